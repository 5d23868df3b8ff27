//! A plant of Modbus TCP devices on loopback, each with a bus of its own.

use std::fmt::Write as _;
use std::io::{Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};
use std::time::{Instant, SystemTime};

use super::gateway::{Drivers, Site};

/// Its devices stay until the process ends.
pub struct Network {
    pub site: Site,
    pub devices: Vec<Arc<Device>>,
}

pub struct Device {
    pub address: SocketAddr,
    pub replies: AtomicUsize,
    /// The longest time between two requests, in microseconds.
    pub longest_pause: AtomicUsize,
    /// When each of the latest 256 replies left, by the byte that fills its registers.
    pub reply_times: Mutex<[SystemTime; 256]>,
}

impl Network {
    /// One gateway that reads `points` registers of each device, once a second. A device for whose
    /// number `is_dead` holds takes the connection, and never answers.
    pub fn new(devices: usize, points: usize, is_dead: fn(usize) -> bool) -> Self {
        let mut tables = String::new();
        let mut map = String::from("name,bus,slave,address,type,period\n");
        let mut all = Vec::new();
        for device in 0..devices {
            let listener = TcpListener::bind("127.0.0.1:0").unwrap();
            let address = listener.local_addr().unwrap();
            writeln!(
                tables,
                "[bus.b{device}]\ndriver = \"modbus-master\"\ntcp = \"{address}\""
            )
            .unwrap();
            for point in 0..points {
                writeln!(map, "d{device}p{point},b{device},1,holding:{point},u16,1s").unwrap();
            }
            let own = Arc::new(Device {
                address,
                replies: AtomicUsize::new(0),
                longest_pause: AtomicUsize::new(0),
                reply_times: Mutex::new([SystemTime::UNIX_EPOCH; 256]),
            });
            all.push(own.clone());
            std::thread::spawn(move || {
                for stream in listener.incoming().flatten() {
                    answer(stream, is_dead(device), &own);
                }
            });
        }
        let buses: Vec<String> = (0..devices).map(|device| format!("b{device}")).collect();
        write!(
            tables,
            "[gateway.g]\nprofile = \"native\"\nfield = {buses:?}\npoints = \"map.csv\""
        )
        .unwrap();
        let site = Site::new(Drivers::Bundled, &tables);
        std::fs::write(site.path("map.csv"), map).unwrap();
        Self { site, devices: all }
    }

    /// Makes the gateway read every `period`, and publish to the bus `broker`, which `bus` describes.
    pub fn publish(&self, period: &str, bus: &str) {
        let edit = |name: &str, change: &dyn Fn(String) -> String| {
            let text = std::fs::read_to_string(self.site.path(name)).unwrap();
            std::fs::write(self.site.path(name), change(text)).unwrap();
        };
        edit("map.csv", &|map| {
            map.replace(",1s\n", &format!(",{period}\n"))
        });
        edit("site.toml", &|site| {
            format!("{site}\npublish = \"broker\"\n{bus}")
        });
    }

    /// How many devices have answered.
    pub fn heard(&self) -> usize {
        self.replies().filter(|&count| count > 0).count()
    }

    /// How many requests each device has answered.
    pub fn replies(&self) -> impl Iterator<Item = usize> {
        self.devices
            .iter()
            .map(|device| device.replies.load(Ordering::Relaxed))
    }
}

/// Answers each read with registers that all change from one reply to the next.
fn answer(mut stream: TcpStream, is_dead: bool, device: &Device) {
    let mut latest = Instant::now();
    let mut request = [0; 12];
    while stream.read_exact(&mut request).is_ok() {
        let pause = std::mem::replace(&mut latest, Instant::now()).elapsed();
        device
            .longest_pause
            .fetch_max(pause.as_micros() as usize, Ordering::Relaxed);
        if is_dead {
            continue;
        }
        let length = 2 * request[11];
        let value = device.replies.fetch_add(1, Ordering::Relaxed) as u8;
        let mut reply = vec![request[0], request[1], 0, 0, 0, length + 3, 1, 3, length];
        reply.resize(reply.len() + usize::from(length), value);
        device.reply_times.lock().unwrap()[usize::from(value)] = SystemTime::now();
        if stream.write_all(&reply).is_err() {
            return;
        }
    }
}
