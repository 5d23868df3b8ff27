//! A simulated PLC: profirust's DP master on a pseudo-terminal.

#![allow(missing_docs)]

use std::fs::File;
use std::io::{Read, Write};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};
use std::time::Instant;

use busway_mappers::internal::Project;
use profirust::{Baudrate, dp, fdl, phy, time};
use rustix::event::{PollFd, PollFlags, Timespec, poll};

pub const BAUD: u32 = 187_500;
/// A third of a second: a busy host must not make the simulated bus fail.
const SLOT_BITS: u16 = 62_500;
const WATCHDOG_MS: u64 = 3000;
const POLL: Timespec = Timespec {
    tv_sec: 0,
    tv_nsec: 500_000,
};
/// A master listens for other masters at its start, and then keeps polling for them, a slot time
/// each. There are none, so its clock skips those waits.
const HEAD_START_US: i64 = 10_000_000;
const SLOT_US: i64 = SLOT_BITS as i64 * 1_000_000 / BAUD as i64;
const FDL_STATUS: u8 = 0x49;

/// It runs until it is dropped.
pub struct Plc(Arc<Mutex<Image>>);

/// What the PLC's program sees of its one station.
pub struct Image {
    pub inputs: Vec<u8>,
    pub outputs: Vec<u8>,
    pub exchanging: bool,
}

struct Wire {
    file: File,
    received: Vec<u8>,
    skipped_us: i64,
}

impl Plc {
    /// Starts a master with `project` as its station `address`.
    pub fn start(file: File, address: u8, project: Project) -> std::io::Result<Self> {
        let lengths = project.lengths();
        let image = Arc::new(Mutex::new(Image {
            inputs: vec![0; lengths.inputs],
            outputs: vec![0; lengths.outputs],
            exchanging: false,
        }));
        let shared = Arc::downgrade(&image);
        std::thread::Builder::new()
            .name("plc".into())
            .spawn(move || {
                run(
                    Wire {
                        file,
                        received: Vec::new(),
                        skipped_us: HEAD_START_US,
                    },
                    address,
                    &project,
                    &shared,
                )
            })?;
        Ok(Self(image))
    }

    pub fn image(&self) -> MutexGuard<'_, Image> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

fn run(mut wire: Wire, address: u8, project: &Project, shared: &Weak<Mutex<Image>>) {
    let options = dp::PeripheralOptions {
        ident_number: project.gsd.ident_number,
        user_parameters: Some(&project.parameters),
        config: Some(&project.configuration),
        ..Default::default()
    };
    let (lengths, mut master) = (project.lengths(), dp::DpMaster::new(Vec::new()));
    let handle = master.add(dp::Peripheral::new(
        address,
        options,
        vec![0; lengths.inputs],
        vec![0; lengths.outputs],
    ));
    let mut parameters = fdl::ParametersBuilder::new(0, Baudrate::B187500);
    parameters
        .slot_bits(SLOT_BITS)
        .highest_station_address(1)
        .max_retry_limit(3)
        .watchdog_timeout(time::Duration::from_millis(WATCHDOG_MS));
    let mut link = fdl::FdlActiveStation::new(parameters.build());
    link.set_online();
    master.enter_operate();
    link.poll(time::Instant::ZERO, &mut wire, &mut master);
    let start = Instant::now();
    while let Some(image) = shared.upgrade() {
        let now = time::Instant::from_micros(start.elapsed().as_micros() as i64 + wire.skipped_us);
        if wire.fill().is_err() {
            return;
        }
        link.poll(now, &mut wire, &mut master);
        let (mut image, station) = (
            image.lock().unwrap_or_else(PoisonError::into_inner),
            master.get_mut(handle),
        );
        image.exchanging = station.is_running();
        image.inputs.copy_from_slice(station.pi_i());
        station.pi_q_mut().copy_from_slice(&image.outputs);
    }
}

impl Wire {
    /// Takes what has come, after a short wait for it.
    fn fill(&mut self) -> std::io::Result<()> {
        if poll(&mut [PollFd::new(&self.file, PollFlags::IN)], Some(&POLL)) == Ok(1) {
            let mut bytes = [0; 512];
            let count = self.file.read(&mut bytes)?;
            self.received.extend(&bytes[..count]);
        }
        Ok(())
    }
}

impl phy::ProfibusPhy for Wire {
    fn poll_transmission(&mut self, _: time::Instant) -> bool {
        false
    }

    fn transmit_data<F: FnOnce(&mut [u8]) -> (usize, R), R>(
        &mut self,
        _: time::Instant,
        fill: F,
    ) -> R {
        let mut frame = [0; 256];
        let (length, result) = fill(&mut frame);
        if let [0x10, _, _, FDL_STATUS, _, _] = frame[..length] {
            self.skipped_us += SLOT_US;
        }
        // A frame that is lost here shows as a missing reply, as on a cut wire.
        let _ = self.file.write_all(&frame[..length]);
        result
    }

    fn receive_data<F: FnOnce(&[u8]) -> (usize, R), R>(&mut self, _: time::Instant, take: F) -> R {
        let (taken, result) = take(&self.received);
        self.received.drain(..taken);
        result
    }
}
