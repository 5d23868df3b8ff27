//! Many Modbus TCP devices under one gateway.

use std::fmt::Write;
use std::process::Command;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use rig::gateway::Gateway;
use rig::network::Network;
use rig::{ms, wait_until};

const SETTLING: Duration = Duration::from_secs(5);
const MEASURING: Duration = Duration::from_secs(15);

/// Each device has 100 points, read once a second, and a tenth of the devices are dead.
pub(crate) fn devices() {
    // This process plays the devices, and needs two descriptors for each.
    let mut limit = rustix::process::getrlimit(rustix::process::Resource::Nofile);
    limit.current = limit.maximum;
    rustix::process::setrlimit(rustix::process::Resource::Nofile, limit).unwrap();

    let [few, many] = [50, 500].map(|devices| {
        let network = Network::new(devices, 100, |device| device % 10 == 9);
        let gateway = Gateway::start(&mut network.site.command("run site.toml"));
        wait_until("every device", || network.heard() == devices / 10 * 9);
        let (cpu, reads) = load(&network, &gateway);
        let descriptors = gateway.descriptors();
        println!(
            "  {devices} devices: {:.2}% of a core, {reads:.0} reads a second, {descriptors} descriptors",
            100.0 * cpu
        );
        (cpu, descriptors as f64)
    });
    println!(
        "  ten times the devices: {:.1} times the CPU, and {:.1} descriptors for each bus",
        many.0 / few.0,
        (many.1 - few.1) / 450.0
    );
}

/// The share of a core that `program` takes, and the requests that it makes each second.
pub(crate) fn load(network: &Network, program: &Gateway) -> (f64, f64) {
    std::thread::sleep(SETTLING);
    let cpu_before = program.cpu();
    let replies_before: usize = network.replies().sum();
    let start = Instant::now();
    std::thread::sleep(MEASURING);
    let seconds = start.elapsed().as_secs_f64();
    let replies = network.replies().sum::<usize>() - replies_before;
    (
        (program.cpu() - cpu_before) / seconds,
        replies as f64 / seconds,
    )
}

/// The same 100 points of 50 live devices, by busway and by collectd's Modbus plugin. collectd has
/// no output plugin, which saves it work.
pub(crate) fn collectd() {
    let network = Network::new(50, 100, |_| false);
    for _ in 0..2 {
        let collectd = collectd_command(&network, "");
        let [ours, theirs] = [network.site.command("run site.toml"), collectd]
            .map(|mut command| load(&network, &Gateway::start(&mut command)));
        assert!(theirs.1 > 0.0, "collectd has read nothing");
        println!(
            "  busway {:.2}% of a core, with {:.0} requests a second; collectd {:.1}%, with {:.0}: {:.0} times as much",
            100.0 * ours.0,
            ours.1,
            100.0 * theirs.0,
            theirs.1,
            theirs.0 / ours.0
        );
    }
}

/// collectd, reading 100 points of each device. `more` continues its settings.
pub(crate) fn collectd_command(network: &Network, more: &str) -> Command {
    let settings = network.site.path("collectd.conf");
    std::fs::write(&settings, collectd_settings(network) + more).unwrap();
    let mut command = Command::new("/usr/sbin/collectd");
    command.args(["-f", "-C"]).arg(settings);
    command
}

fn collectd_settings(network: &Network) -> String {
    let folder = network.site.path("");
    let mut text = format!(
        "Hostname \"bench\"\nBaseDir {folder:?}\nInterval 1\nLoadPlugin modbus\n<Plugin modbus>\n"
    );
    let mut collect = String::new();
    for point in 0..100 {
        let data =
            format!("RegisterBase {point}\nRegisterType Uint16\nType gauge\nInstance \"p{point}\"");
        writeln!(text, "<Data \"p{point}\">\n{data}\n</Data>").unwrap();
        writeln!(collect, "Collect \"p{point}\"").unwrap();
    }
    for (number, device) in network.devices.iter().enumerate() {
        let place = format!("Address \"127.0.0.1\"\nPort \"{}\"", device.address.port());
        writeln!(
            text,
            "<Host \"d{number}\">\n{place}\n<Slave 1>\n{collect}</Slave>\n</Host>"
        )
        .unwrap();
    }
    text + "</Plugin>\n"
}

/// The longest pause of a device that is read every 2 ms, in a gateway of 100,000 points.
pub(crate) fn pause() {
    let network = Network::new(101, 1000, |_| false);
    let map = std::fs::read_to_string(network.site.path("map.csv")).unwrap();
    let others = map
        .lines()
        .filter(|row| !row.starts_with("d0p"))
        .take(100_000);
    let map: Vec<&str> = others.chain(["watched,b0,1,holding:0,u16,2ms"]).collect();
    std::fs::write(network.site.path("map.csv"), map.join("\n")).unwrap();
    let gateway = Gateway::start(&mut network.site.command("run site.toml"));
    wait_until("every device", || network.heard() == 101);
    std::thread::sleep(SETTLING);

    let routes = ["", "/metrics", "/api/v1/status"];
    let mut pauses = routes.map(|_| Vec::new());
    for (side, route) in routes.iter().enumerate().cycle().take(7 * routes.len()) {
        let longest = &network.devices[0].longest_pause;
        longest.store(0, Ordering::Relaxed);
        let start = Instant::now();
        if !route.is_empty() {
            assert_eq!(gateway.get(route).0, 200);
        }
        std::thread::sleep(ms(2000).saturating_sub(start.elapsed()));
        pauses[side].push(longest.load(Ordering::Relaxed) as f64 / 1000.0);
    }
    for (route, mut pauses) in routes.into_iter().zip(pauses) {
        pauses.sort_by(f64::total_cmp);
        let cause = if route.is_empty() {
            "no request"
        } else {
            route
        };
        println!(
            "  {cause:15} the longest pause in 2 s: {:.1} ms at the median of 7, {:.1} ms at most",
            pauses[3], pauses[6]
        );
    }
}
