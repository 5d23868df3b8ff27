//! `busway doctor`: checks this host and the site's ports, and sends nothing on any line.

mod coprocessor;
mod port;

use std::io::{Read, Write};
use std::net::TcpListener;
use std::path::Path;
use std::time::{Duration, Instant};

use busway_core::internal::set_priority;
use busway_core::role::Role;
use busway_profibus::internal::COPROCESSOR;
use busway_serial::internal::Pty;

use crate::failure::Failure;
use crate::output::Page;
use crate::{catalog, process};
use port::{advise, check_port};

const SAMPLES: usize = 3000;
/// Long enough for the CPU to go idle, as it does between two requests.
const PAUSE: Duration = Duration::from_micros(300);
/// The priority that is tried where the site asks for none.
const USUAL_PRIORITY: u8 = 50;

#[derive(Default)]
struct Findings {
    page: Page,
    failures: usize,
}

impl Findings {
    fn ok(&mut self, text: impl AsRef<str>) {
        self.page.line(format!("  ok    {}", text.as_ref()));
    }

    fn warn(&mut self, text: impl AsRef<str>) {
        self.page.line(format!("  warn  {}", text.as_ref()));
    }

    fn fail(&mut self, text: impl AsRef<str>) {
        self.page.line(format!("  FAIL  {}", text.as_ref()));
        self.failures += 1;
    }
}

pub(crate) fn run(path: &Path) -> Result<(), Failure> {
    let site = catalog::load(path)?;
    let mut findings = Findings::default();
    findings.page.line("This host");
    catalog::warnings(&site)
        .iter()
        .for_each(|warning| findings.warn(warning));
    match TcpListener::bind(site.listen) {
        Ok(_) => findings.ok(format!("HTTP can listen on {}", site.listen)),
        Err(error) => findings.fail(format!(
            "HTTP cannot listen on {}: {error}; is busway running already?",
            site.listen
        )),
    }
    let worst = check_timing(
        &mut findings,
        site.buses.iter().filter_map(|bus| bus.priority).max(),
    )?;
    let runtime = process::runtime()?;
    let _context = runtime.enter();
    for bus in &site.buses {
        findings
            .page
            .line("")
            .line(format!("Bus {} ({})", bus.name, bus.driver.name));
        if bus.ports().next().is_none() {
            findings.ok("it has no serial port to check");
        }
        for (_, port) in bus.ports() {
            if bus.driver.name == COPROCESSOR {
                runtime.block_on(coprocessor::check(
                    &mut findings,
                    bus,
                    site.users_of(&bus.name),
                    &port,
                ));
                continue;
            }
            let port = check_port(&mut findings, bus, &port);
            if bus.driver.role == Role::CyclicDevice {
                advise(&mut findings, &site, bus, port.as_ref(), worst);
            }
        }
    }
    findings.page.print()?;
    if findings.failures == 0 {
        Ok(())
    } else {
        Err(Failure::run(format!(
            "{} of the checks failed",
            findings.failures
        )))
    }
}

/// Returns the longest wake-up that was seen.
fn check_timing(findings: &mut Findings, wanted: Option<u8>) -> std::io::Result<Duration> {
    let priority = wanted.unwrap_or(USUAL_PRIORITY);
    match (std::thread::spawn(move || set_priority(priority)).join(), wanted) {
        (Ok(Ok(())), Some(_)) => findings.ok(format!("real-time priority {priority} is allowed")),
        (Ok(Ok(())), None) => {
            findings.ok(format!("real-time priority is allowed; `priority = {priority}` in the DP bus would use it"))
        }
        _ => findings.warn(format!(
            "real-time priority {priority} is not allowed; the systemd unit allows it, as does `ulimit -r`"
        )),
    }
    let mut times = wake_ups(wanted)?;
    times.sort();
    let at = |thousandths: usize| times[(times.len() - 1) * thousandths / 1000].as_micros();
    findings.ok(format!(
        "wake-up latency, over {SAMPLES} echoes through a pseudo-terminal: median {} µs, p99 {} µs, longest {} µs",
        at(500),
        at(990),
        at(1000)
    ));
    Ok(times[times.len() - 1])
}

/// Times a thread that sleeps on a terminal, as the DP driver's does.
fn wake_ups(priority: Option<u8>) -> std::io::Result<Vec<Duration>> {
    let pty = Pty::open()?;
    let mut far = pty.open_port()?;
    std::thread::spawn(move || {
        // A refusal has been reported, and the gateway would go on without it too.
        let _ = priority.map(set_priority);
        let mut byte = [0];
        while far
            .read_exact(&mut byte)
            .and_then(|()| far.write_all(&byte))
            .is_ok()
        {}
    });
    let echo = |_| {
        std::thread::sleep(PAUSE);
        let start = Instant::now();
        pty.master()
            .write_all(&[1])
            .and_then(|()| pty.master().read_exact(&mut [0]))
            .map(|()| start.elapsed())
    };
    // The first waits for the thread to start.
    Ok((0..=SAMPLES)
        .map(echo)
        .collect::<std::io::Result<Vec<_>>>()?
        .split_off(1))
}
