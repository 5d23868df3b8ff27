use std::path::Path;
use std::time::{Duration, Instant};

use busway_core::role::{Access, Failure as Outcome, Function, Line, Mode, Reply, Request};
use busway_modbus::internal::{Master, Timing};
use busway_serial::PortSettings;
use busway_serial::internal::{Input, Port};
use indicatif::{ProgressBar, ProgressStyle};
use tokio::time::timeout_at;

use crate::args::ScanArgs;
use crate::failure::Failure;
use crate::output::{Page, remark, row};
use crate::process;

/// How long the line must be quiet before the scan takes it.
const LISTEN: Duration = Duration::from_millis(1200);
/// Less than this is a glitch, and not another master.
const TRAFFIC: usize = 8;

pub(crate) fn run(args: &ScanArgs) -> Result<(), Failure> {
    process::runtime()?.block_on(scan(args))
}

async fn scan(args: &ScanArgs) -> Result<(), Failure> {
    let line = |(baud, parity)| {
        let mut line = Line::new(baud, parity);
        (line.mode, line.data_bits) = args
            .ascii
            .map_or((Mode::Rtu, 8), |bits| (Mode::Ascii, bits));
        line
    };
    let lines: Vec<Line> = args
        .baud
        .iter()
        .flat_map(|&baud| args.parity.iter().map(move |&parity| (baud, parity)))
        .map(line)
        .collect();
    let name = args.port.port.display();
    let mut port = open_if_quiet(&args.port.port, &args.port.settings()).await?;

    let style = ProgressStyle::with_template("{msg:28} {wide_bar} {pos}/{len}, {eta} left")
        .map_err(std::io::Error::other)?;
    let bar = ProgressBar::new((lines.len() * args.slaves.len()) as u64).with_style(style);
    let (mut found, mut garbled) = (Vec::new(), Vec::new());
    for line in lines {
        if let Err(cause) = port.set_line(line) {
            bar.suspend(|| remark(&format!("skipping {line}: {cause}")));
            bar.inc(args.slaves.len() as u64);
            continue;
        }
        let mut master = Master::new(Timing::serial(line, None));
        for slave in args.slaves.clone() {
            bar.set_message(format!("{line}, {} found", found.len()));
            match ask(
                &mut port,
                &mut master,
                slave,
                Duration::from_millis(args.timeout_ms.into()),
            )
            .await?
            {
                Reply::Data(data) => found.push(row([
                    &slave.to_string(),
                    &line.to_string(),
                    &format!("holding:0 is {}", u16::from_be_bytes([data[0], data[1]])),
                ])),
                Reply::Failed(refusal @ Outcome::Exception(_)) => found.push(row([
                    &slave.to_string(),
                    &line.to_string(),
                    &refusal.to_string(),
                ])),
                Reply::Failed(Outcome::Timeout) => {}
                _ => garbled.push(format!("{slave} at {line}")),
            }
            bar.inc(1);
        }
        if !found.is_empty() && !args.all {
            break;
        }
    }
    bar.finish_and_clear();
    if !garbled.is_empty() {
        remark(&format!(
            "garbled replies, as from two slaves at one address or a near setting: {}",
            garbled[..garbled.len().min(10)].join(", ")
        ));
    }
    if found.is_empty() {
        return Err(Failure::run(format!(
            "no slave answered on {name}; swap the A and B wires, or try a longer --timeout-ms or --ascii 7"
        )));
    }
    Page::default()
        .table([row(["Slave", "Line", "Reply"])].into_iter().chain(found))
        .print()
}

/// Opens a port on which no other master is talking.
pub(super) async fn open_if_quiet(path: &Path, settings: &PortSettings) -> Result<Port, Failure> {
    let name = path.display();
    let neutral = Line::new(9600, busway_core::role::Parity::None);
    let mut port = Port::open(settings, neutral)
        .map_err(|cause| Failure::usage(format!("port {name}: {cause}")))?;
    if is_busy(&mut port).await? {
        return Err(Failure::run(format!(
            "another master is talking on {name}, and two would collide; stop it, or watch it with `busway monitor`"
        )));
    }
    Ok(port)
}

async fn is_busy(port: &mut Port) -> std::io::Result<bool> {
    let (end, mut heard) = (Instant::now() + LISTEN, 0);
    while let (Ok(input), true) = (timeout_at(end.into(), port.read()).await, heard < TRAFFIC) {
        heard += if let Input::Bytes(bytes) = input? {
            bytes.len()
        } else {
            1
        };
    }
    Ok(heard >= TRAFFIC)
}

/// Reads one register. Any slave answers that, if only with an exception.
async fn ask(
    port: &mut Port,
    master: &mut Master,
    slave: u8,
    timeout: Duration,
) -> std::io::Result<Reply> {
    let access =
        Access::new(Function::ReadHoldingRegisters, 0, 1).map_err(std::io::Error::other)?;
    master.submit(
        Instant::now(),
        &Request::new(slave, access, Vec::new(), timeout),
    );
    loop {
        if let Some(frame) = master.poll_transmit(Instant::now()) {
            master.handle_sent(port.write(&frame).await?);
        }
        match timeout_at(
            master.poll_timeout().unwrap_or_else(Instant::now).into(),
            port.read(),
        )
        .await
        {
            Ok(input) => match input? {
                Input::Bytes(bytes) => master.handle_input(Instant::now(), Some(&bytes)),
                Input::Damaged => master.handle_input(Instant::now(), None),
            },
            Err(_) => master.handle_timeout(Instant::now()),
        }
        while master.poll_note().is_some() {}
        if let Some(reply) = master.poll_reply() {
            return Ok(reply);
        }
    }
}
