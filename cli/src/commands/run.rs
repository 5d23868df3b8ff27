use std::net::TcpListener;
use std::path::Path;
use std::sync::mpsc::{RecvTimeoutError, Sender, channel};
use std::thread::JoinHandle;
use std::time::Duration;

use busway_core::driver::Direction;
use busway_core::internal::{Capture, Runtime, Site};
use busway_core::role::Role;
use sd_notify::NotifyState;
use tracing_subscriber::filter::LevelFilter;

use crate::args::RunArgs;
use crate::catalog;
use crate::failure::Failure;
use crate::pcapng::{CaptureFile, Packet};
use crate::process::{self, SignalRequest, notify};

/// How often captured frames are written out.
const CAPTURE_PERIOD: Duration = Duration::from_millis(20);

pub(crate) fn run(args: &RunArgs) -> Result<(), Failure> {
    let telemetry = process::observe(args.log_format, LevelFilter::INFO)?;
    process::raise_descriptor_limit();
    let site = catalog::load(&args.site)?;
    let listener = TcpListener::bind(site.listen).map_err(|error| {
        Failure::usage(format!("cannot serve HTTP on {}: {error}; stop the program that has the port, or set another `listen` under [http]", site.listen))
    })?;
    let recorder = args
        .capture
        .as_deref()
        .map(|path| Recorder::start(CaptureFile::create(path, args.bound.capture_size)?))
        .transpose()?;
    let mut runtime = Runtime::new(recorder.as_ref().map(|recorder| recorder.capture.clone()))?;
    tracing::info!(
        "busway {} serves its status on http://{}/",
        env!("CARGO_PKG_VERSION"),
        listener.local_addr()?
    );
    let requests = process::attend(listener, runtime.monitor(), telemetry)?;
    let started = apply(&mut runtime, &site);
    if started.is_ok() {
        notify(&[NotifyState::Ready]);
        requests
            .iter()
            .take_while(|&request| request == SignalRequest::Reload)
            .for_each(|_| reload(&mut runtime, &args.site, &site));
    }
    notify(&[NotifyState::Stopping]);
    runtime.stop();
    recorder.into_iter().for_each(Recorder::finish);
    started
}

fn apply(runtime: &mut Runtime, site: &Site) -> Result<(), Failure> {
    runtime.apply(site)?;
    catalog::warnings(site)
        .iter()
        .for_each(|warning| tracing::warn!("{warning}"));
    Ok(())
}

fn reload(runtime: &mut Runtime, path: &Path, first: &Site) {
    notify(
        &[NotifyState::Reloading]
            .into_iter()
            .chain(NotifyState::monotonic_usec_now())
            .collect::<Vec<_>>(),
    );
    match catalog::load(path) {
        Err(failure) => tracing::error!(
            "not reloaded, and nothing changed: {}",
            failure.text.replace("\n ", ";")
        ),
        Ok(site) => {
            if site.listen != first.listen || (first.lock_memory && !site.lock_memory) {
                tracing::warn!("the change under [http] or [process] takes a restart");
            }
            match apply(runtime, &site) {
                Ok(()) => tracing::info!("reloaded {}", path.display()),
                Err(failure) => tracing::error!("reloaded only in part: {}", failure.text),
            }
        }
    }
    notify(&[NotifyState::Ready]);
}

/// The thread that writes the capture file.
struct Recorder {
    capture: Capture,
    running: Sender<()>,
    thread: JoinHandle<()>,
}

impl Recorder {
    fn start(mut file: CaptureFile) -> Result<Self, Failure> {
        let (capture, (running, stopped)) = (Capture::default(), channel());
        let queue = capture.clone();
        let thread = std::thread::Builder::new()
            .name("capture".into())
            .spawn(move || {
                let mut more = true;
                while more {
                    more = stopped.recv_timeout(CAPTURE_PERIOD) == Err(RecvTimeoutError::Timeout);
                    let written = std::iter::from_fn(|| queue.pop()).try_for_each(|frame| {
                        let request =
                            (frame.direction == Direction::Sent) == (frame.role == Role::Client);
                        file.write(&Packet {
                            bus: &frame.bus,
                            time: frame.time,
                            protocol: frame.protocol,
                            request,
                            bytes: frame.bytes(),
                        })
                    });
                    if let Err(error) = written.and_then(|()| file.flush()) {
                        return tracing::error!("the capture has stopped: {error}");
                    }
                }
            })?;
        Ok(Self {
            capture,
            running,
            thread,
        })
    }

    fn finish(self) {
        drop(self.running);
        // A file that does not take the rest must not hold up the exit.
        for _ in (0..50).take_while(|_| !self.thread.is_finished()) {
            std::thread::sleep(CAPTURE_PERIOD);
        }
        if self.capture.dropped() > 0 {
            tracing::warn!(
                "the capture lacks {} frames that came faster than it was written",
                self.capture.dropped()
            );
        }
    }
}
