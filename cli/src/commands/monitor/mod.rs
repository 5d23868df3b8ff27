//! `busway monitor`: decodes a line. Nothing here can send on it.

mod coprocessor;
mod dp;
mod modbus;
mod printer;

use std::time::{Duration, Instant};

use busway_core::driver::{Protocol, Timer};
use busway_core::role::Line;
use busway_serial::internal::{Input, Port};

use crate::args::{MonitorArgs, Spoken};
use crate::failure::Failure;
use crate::output::{Page, hex, remark};
use crate::process;
use crate::signals::{SIGINT, SIGTERM, Signal};
use coprocessor::Sniffer;
use dp::DpDecoder;
use printer::Printer;

/// Turns a line's traffic into words.
trait Decoder {
    /// The settings that the port must have now.
    fn line(&self) -> Line;
    /// Notes that the port cannot do them. Returns whether there are others to try.
    fn refuse_line(&mut self, now: Instant) -> bool;
    /// Takes what came, or with `None` only the time.
    fn handle(&mut self, now: Instant, input: Option<&Input>) -> Vec<Seen>;
    fn poll_timeout(&self) -> Option<Instant>;
    /// A heading, and a row for each station.
    fn stations(&self) -> Vec<Vec<String>>;
}

/// A frame, or noise.
struct Seen {
    bytes: Vec<u8>,
    protocol: Protocol,
    request: bool,
    /// A frame that says the same as the last of its kind is not printed; without a kind, it always is.
    kind: Option<String>,
    lines: Vec<String>,
}

impl Seen {
    fn noise(bytes: &[u8], what: &str) -> Self {
        let more = if bytes.len() > 24 { " ..." } else { "" };
        let start = hex(&bytes[..bytes.len().min(24)]);
        Self {
            bytes: bytes.to_vec(),
            ..Self::remark(format!("{what}: {start}{more}"))
        }
    }

    /// A line about the bus, with no bytes.
    fn remark(words: String) -> Self {
        Self {
            bytes: Vec::new(),
            protocol: Protocol::Other,
            request: false,
            kind: None,
            lines: vec![words],
        }
    }
}

pub(crate) fn run(args: &MonitorArgs) -> Result<(), Failure> {
    let gsd = args.gsd.as_deref().map(super::gsd::read).transpose()?;
    match args.protocol {
        Spoken::Dp => {
            let listen = async |mut port: Port, decoder: &mut DpDecoder, printer: &mut Printer| {
                let mut sniffer = Sniffer::default();
                let is_board = |input: &Input| sniffer.hears_board(input);
                listen(&mut port, decoder, printer, is_board).await?;
                coprocessor::listen(port, args.baud, decoder, printer).await
            };
            monitor(args, DpDecoder::new(args.baud, gsd), listen)
        }
        _ if gsd.is_some() => Err(Failure::usage("--gsd goes with --protocol dp")),
        _ => monitor(
            args,
            modbus::ModbusDecoder::new(args),
            async |mut port, decoder, printer| listen(&mut port, decoder, printer, |_| false).await,
        ),
    }
}

/// Opens the port, has `listen` read it until the user has had enough, and lists the stations.
fn monitor<D: Decoder>(
    args: &MonitorArgs,
    mut decoder: D,
    listen: impl AsyncFnOnce(Port, &mut D, &mut Printer) -> Result<(), Failure>,
) -> Result<(), Failure> {
    let runtime = process::runtime()?;
    let _context = runtime.enter();
    let name = args.port.port.display().to_string();
    let port = Port::open(&args.port.settings(), decoder.line())
        .map_err(|cause| Failure::usage(format!("port {name}: {cause}")))?;
    let mut printer = Printer::new(args)?;
    let mut interrupt = Signal::new(SIGINT)?;
    let mut terminate = Signal::new(SIGTERM)?;
    let duration = args
        .seconds
        .map_or(Duration::MAX, |seconds| Duration::from_secs(seconds.into()));

    remark(&format!("listening on {name}; Ctrl-C lists the stations"));
    let result = runtime.block_on(async {
        tokio::select! {
            biased;
            () = interrupt.recv() => Ok(()),
            () = terminate.recv() => Ok(()),
            () = tokio::time::sleep(duration) => Ok(()),
            result = listen(port, &mut decoder, &mut printer) => result,
        }
    });
    match decoder.stations() {
        stations if stations.len() > 1 => Page::default()
            .line("")
            .line("Stations:")
            .table(stations)
            .print()?,
        _ => remark(
            "no frames were heard; check --protocol, --baud, --parity, and the A and B wires",
        ),
    }
    result
}

/// Decodes what an adapter brings, until `is_board` finds that the port is a co-processor's.
async fn listen(
    port: &mut Port,
    decoder: &mut impl Decoder,
    printer: &mut Printer,
    mut is_board: impl FnMut(&Input) -> bool,
) -> Result<(), Failure> {
    let name = printer.port_name.clone();
    let mut timer = Timer::new()?;
    let mut line = decoder.line();
    let mut has_heard_frames = false;
    loop {
        let input = tokio::select! {
            biased;
            input = port.read() => Some(
                input.map_err(|error| Failure::run(format!("port {name} was lost: {error}")))?
            ),
            result = timer.sleep_until(decoder.poll_timeout()) => result.map(|()| None)?,
        };
        // On a real line, a station's data could look like a board's words.
        if !has_heard_frames && input.as_ref().is_some_and(&mut is_board) {
            return Ok(());
        }
        let seen = decoder.handle(Instant::now(), input.as_ref());
        // A single byte, such as a short acknowledgement, turns up in anything.
        has_heard_frames |= seen
            .iter()
            .any(|seen| seen.kind.is_some() && seen.bytes.len() > 3);
        printer.print(seen)?;
        while line != decoder.line() {
            line = decoder.line();
            if let Err(cause) = port.set_line(line)
                && !decoder.refuse_line(Instant::now())
            {
                return Err(Failure::run(format!("port {name}: {cause}")));
            }
        }
    }
}
