//! Asks a co-processor who it is, and has it test itself.

use std::path::Path;
use std::time::{Duration, Instant};

use busway_coprocessor::internal::{FromBoard, SelfTest, ToBoard};
use busway_core::internal::BusPlan;
use busway_profibus::internal::{BoardLink, LINK_TIMEOUT_MS, LinkError, Terms};

use super::Findings;

/// The session has no stations, so the board sends nothing on the DP line.
pub(super) async fn check(findings: &mut Findings, bus: &BusPlan, stations: usize, path: &Path) {
    let setting = bus.table.get("link_timeout_ms");
    let timeout_ms = setting.and_then(|node| node.integer(0..=u64::MAX).ok());
    let terms = Terms {
        timeout: Duration::from_millis(timeout_ms.unwrap_or(LINK_TIMEOUT_MS)),
        rate: None,
        traffic: false,
    };
    match ask(findings, stations, path, terms).await {
        Ok(SelfTest::Passed) => findings.ok("its self-test has passed"),
        Ok(SelfTest::Simulated) => findings.warn("it is simulated, and has no self-test"),
        Ok(SelfTest::UartFailed) => findings.fail(
            "its self-test has failed: its UART does not receive what it sends to itself; flash \
             the firmware again, or replace the board",
        ),
        Ok(SelfTest::LineLow) => findings.fail(
            "its self-test has failed: GP1 is always low, and an idle line is high; check the \
             transceiver's supply, and whether A and B are swapped",
        ),
        Err(error) => return findings.fail(format!("port {}: {error}", path.display())),
    }
    findings
        .ok("the board times the replies, so every rate works with the master's default slot time");
}

async fn ask(
    findings: &mut Findings,
    stations: usize,
    path: &Path,
    terms: Terms,
) -> Result<SelfTest, LinkError> {
    let mut board = BoardLink::open(path, terms)?;
    while !board.connection.is_running() {
        let greet = |message: FromBoard<'_>| {
            if let FromBoard::Hello(hello) = message {
                findings.ok(format!(
                    "port {} has a co-processor with firmware version {}, link version {}, and \
                     room for {} stations",
                    path.display(),
                    hello.firmware.escape_debug(),
                    hello.link_version,
                    hello.capacity
                ));
                if stations > hello.capacity.into() {
                    findings.fail(format!(
                        "the bus has {stations} stations; move some to another co-processor"
                    ));
                }
            }
        };
        board.turn(None, greet).await?;
    }

    board.connection.send(&ToBoard::SelfTest);
    let limit = Instant::now() + 2 * terms.timeout;
    while Instant::now() < limit {
        let mut result = None;
        let take = |message: FromBoard<'_>| {
            if let FromBoard::SelfTest(found) = message {
                result = Some(found);
            }
        };
        board.turn(Some(limit), take).await?;
        if let Some(result) = result {
            return Ok(result);
        }
    }
    Err(LinkError::Silent(2 * terms.timeout))
}
