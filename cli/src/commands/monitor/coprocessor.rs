//! Listens to a DP line through a co-processor. Its session has no stations, so it sends nothing there.

use std::time::Duration;

use busway_coprocessor::internal::{Decoder, FromBoard, TrafficKind};
use busway_profibus::internal::{BoardLink, Note, Rate, Terms};
use busway_serial::internal::{Input, Port};

use super::Seen;
use super::dp::DpDecoder;
use super::printer::Printer;
use crate::failure::Failure;

/// Long, since a terminal that is scrolled back holds this program up.
const TIMEOUT: Duration = Duration::from_secs(60);

/// Tells a co-processor's port from an adapter's, by listening.
#[derive(Default)]
pub(super) struct Sniffer(Decoder);

impl Sniffer {
    pub(super) fn hears_board(&mut self, input: &Input) -> bool {
        let Input::Bytes(chunk) = input else {
            return false;
        };
        let mut bytes = &chunk[..];
        while let Some(frame) = self.0.pull(&mut bytes) {
            if frame.is_ok() {
                return true;
            }
        }
        false
    }
}

pub(super) async fn listen(
    port: Port,
    baud: Option<u32>,
    decoder: &mut DpDecoder,
    printer: &mut Printer,
) -> Result<(), Failure> {
    let rate = baud.and_then(Rate::of);
    if let (Some(baud), None) = (baud, rate) {
        return Err(Failure::usage(format!(
            "a co-processor has only the rates of PROFIBUS, and {baud} is none; leave --baud out"
        )));
    }
    let terms = Terms {
        timeout: TIMEOUT,
        rate,
        traffic: true,
    };
    let mut board = BoardLink::over(port, terms);
    let mut has_warned = false;
    loop {
        let mut seen = Vec::new();
        let take = |message: FromBoard<'_>| match message {
            FromBoard::Traffic(TrafficKind::Noise, bytes) => {
                seen.extend(decoder.describe(Note::Noise(bytes)));
            }
            FromBoard::Traffic(_, bytes) => seen.extend(decoder.describe(Note::Frame(bytes))),
            FromBoard::Hello(hello) => seen.push(Seen::remark(format!(
                "listening through a co-processor with firmware {}",
                hello.firmware.escape_debug()
            ))),
            FromBoard::Rate(found) if found != 0 && rate.is_none() => {
                seen.push(Seen::remark(format!("found the bus at {found} baud")));
            }
            FromBoard::Counters(counters) if counters.lost_traffic > 0 && !has_warned => {
                has_warned = true;
                let words = "the bus is busier than the link, so frames are missing, tokens first";
                seen.push(Seen::remark(words.to_owned()));
            }
            _ => {}
        };
        let result = board.turn(None, take).await;
        printer.print(seen)?;
        result.map_err(|error| Failure::run(format!("port {}: {error}", printer.port_name)))?;
    }
}
