//! A session with a board, on its open port.

use std::path::Path;
use std::time::{Duration, Instant};

use busway_coprocessor::internal::{FromBoard, ToBoard};
use busway_core::role::{Line, Parity};
use busway_serial::PortSettings;
use busway_serial::internal::{Input, Port, Turning};

use super::connection::{Connection, LinkError, Terms};

/// USB has no rate. This is any but 1200 baud, which sends many boards to their boot loader.
const LINE: Line = Line::new(115_200, Parity::None);
const WRITE_RETRY: Duration = Duration::from_millis(1);
/// How long the board may take to confirm that the session has ended.
const STOP_WAIT: Duration = Duration::from_millis(200);

/// Dropping it ends the session, and so takes the board's stations off the bus.
pub struct BoardLink {
    port: Port,
    /// For sending. What is sent leaves during the next [`turn`](Self::turn).
    pub connection: Connection,
}

impl BoardLink {
    /// Opens the port at `path`, on the current tokio runtime.
    pub fn open(path: &Path, terms: Terms) -> Result<Self, LinkError> {
        let settings = PortSettings::at(path.to_owned(), false, Turning::Adapter);
        let port = Port::open(&settings, LINE).map_err(LinkError::Port)?;
        Ok(Self::over(port, terms))
    }

    /// Waits for a board on a port that is open already.
    pub fn over(port: Port, terms: Terms) -> Self {
        Self {
            port,
            connection: Connection::new(Instant::now(), terms),
        }
    }

    /// Sends what is due, and waits for the board, at most `until` then. `take` gets its messages.
    /// It can be cancelled safely.
    pub async fn turn(
        &mut self,
        until: Option<Instant>,
        take: impl FnMut(FromBoard<'_>),
    ) -> Result<(), LinkError> {
        self.connection.handle_timeout(Instant::now())?;
        self.write()?;
        let mut wake = self.connection.poll_timeout();
        wake = until.map_or(wake, |until| until.min(wake));
        if !self.connection.outgoing().is_empty() {
            wake = wake.min(Instant::now() + WRITE_RETRY);
        }
        let Ok(input) = tokio::time::timeout_at(wake.into(), self.port.read()).await else {
            return Ok(());
        };
        let now = Instant::now();
        match input.map_err(lost)? {
            Input::Bytes(bytes) => self.connection.handle_bytes(now, &bytes, take),
            // Any byte will do to spoil the frame.
            Input::Damaged => self.connection.handle_bytes(now, &[0xFF], take),
        }
    }

    fn write(&mut self) -> Result<(), LinkError> {
        let outgoing = self.connection.outgoing();
        if !outgoing.is_empty() {
            let written = self.port.write_now(outgoing).map_err(lost)?;
            outgoing.drain(..written);
        }
        Ok(())
    }
}

fn lost(error: std::io::Error) -> LinkError {
    LinkError::Port(format!(
        "it was lost ({error}); the co-processor was unplugged or reset"
    ))
}

impl Drop for BoardLink {
    fn drop(&mut self) {
        if !self.connection.is_running() {
            return;
        }
        // Closing the port drops what has not left yet, so this waits for the board's word.
        self.connection.send(&ToBoard::Stop);
        let limit = Instant::now() + STOP_WAIT;
        while self.write().is_ok() && Instant::now() < limit {
            match self.port.read_now() {
                Some(Input::Bytes(bytes)) if self.connection.hears_ending(&bytes) => return,
                Some(_) => {}
                None => std::thread::sleep(WRITE_RETRY),
            }
        }
    }
}
