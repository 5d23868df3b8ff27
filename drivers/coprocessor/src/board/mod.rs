//! The firmware's logic: one loop, with no interrupts.
//!
//! The line always comes first. All other work is cut into steps of a few microseconds, and the
//! line is looked at between any two. So a reply is never later than one step and its own making.
//!
//! The steps are `inline(never)`: merged into one function, each would pay for the set-up of all.

mod gateways;
mod hardware;
mod host;
mod line;
mod outbox;
mod queue;

pub use gateways::CAPACITY;
pub use hardware::{Hardware, PACKET};
pub use outbox::QUEUE_MEMORY;

use busway_dp::internal::Station;

use crate::link::message::Ending;
use gateways::{RemoteGateways, Slot};
use host::{Host, Inbox};
use line::Line;

/// The steps of other work, in the order in which they come round.
const STEPS: [Step; 12] = {
    use Step::{Encode, Link, Receive, Send, Tend};
    [
        Link, Receive, Encode, Receive, Encode, Send, Receive, Encode, Receive, Encode, Send, Tend,
    ]
};

/// A co-processor. Call [`poll`](Self::poll) for ever.
#[repr(C)]
pub struct Board<'a> {
    is_catching_up: bool,
    step: usize,
    /// What [`Step::Tend`] sees to next: each slot, then the line, the host and the lamp.
    chore: usize,
    line: Line<'a>,
    host: Host,
    inbox: Inbox,
    gateways: RemoteGateways<'a>,
}

/// The large parts of a board, which do not fit a small stack. Each serves one board.
pub struct StationMemory {
    stations: [Station; CAPACITY],
    slots: [Slot; CAPACITY],
}

impl StationMemory {
    /// Without stations.
    pub const EMPTY: Self = Self {
        stations: [Station::VACANT; CAPACITY],
        slots: [Slot::VACANT; CAPACITY],
    };
}

#[derive(Clone, Copy)]
enum Step {
    Link,
    Receive,
    Encode,
    Send,
    Tend,
}

impl<'a> Board<'a> {
    /// A board without a host. `reset` is why it has started; `queue_memory` should be
    /// [`QUEUE_MEMORY`] bytes.
    pub fn new(
        hardware: &mut impl Hardware,
        reset: Ending,
        memory: &'a mut StationMemory,
        queue_memory: &'a mut [u8],
    ) -> Self {
        Self {
            is_catching_up: false,
            step: 0,
            chore: 0,
            host: Host::new(reset),
            inbox: Inbox::new(),
            line: Line::new(hardware, &mut memory.stations),
            gateways: RemoteGateways::new(&mut memory.slots, queue_memory),
        }
    }

    /// Takes one frame from the line, or else does one step of other work.
    #[inline]
    pub fn poll(&mut self, hardware: &mut impl Hardware) {
        if !self.line.poll(hardware, &mut self.gateways) {
            return;
        }
        // What requests have left to do gets every other turn, or it would pile up before a reply.
        self.is_catching_up = !self.is_catching_up && self.line.stations.is_behind();
        if self.is_catching_up {
            self.line.stations.catch_up(&mut self.gateways);
        } else {
            self.take_step(hardware);
        }
    }

    #[inline(never)]
    fn take_step(&mut self, hardware: &mut impl Hardware) {
        let Self {
            host,
            line,
            gateways,
            ..
        } = self;
        match STEPS[self.step] {
            Step::Link => {
                if hardware.poll_link() {
                    host.end(Ending::Stopped, line, gateways);
                }
            }
            Step::Receive => self.inbox.step(host, line, gateways, hardware),
            Step::Encode => gateways.outbox.encode(),
            Step::Send => gateways.outbox.send(hardware),
            Step::Tend => self.do_chore(hardware),
        }
        self.step += 1;
        if self.step == STEPS.len() {
            self.step = 0;
        }
    }

    #[inline(never)]
    fn do_chore(&mut self, hardware: &mut impl Hardware) {
        const LINE: usize = CAPACITY;
        const HOST: usize = LINE + 1;
        let now = self.line.quiet_at();
        let chore = self.chore;
        let counters_due = self.host.counters_due & 1 << chore != 0;
        self.host.counters_due &= !(1 << chore);
        self.chore += 1;
        match chore {
            ..LINE => {
                let gateways = &mut self.gateways;
                self.line.stations.handle_timeout(now, chore, gateways);
                if counters_due {
                    gateways.send_station_counters(chore);
                }
            }
            LINE => {
                self.line.tuner.handle_timeout(now);
                self.line.follow_tuner(hardware);
                if counters_due {
                    self.gateways.send_counters();
                }
            }
            HOST => self.host.tend(&mut self.line, &mut self.gateways),
            _ => {
                hardware.set_lamp(self.is_lamp_on());
                self.chore = 0;
            }
        }
    }

    /// The lamp's pattern has eight parts of 2²⁷ ns, which make about a second.
    fn is_lamp_on(&self) -> bool {
        let stations = &self.line.stations;
        let pattern: u8 = if !self.host.is_there() {
            0b0000_0001
        } else if self.line.tuner.is_searching() {
            0b0000_1111
        } else if (0..CAPACITY).any(|slot| stations.is_exchanging(slot) == Some(true)) {
            0b1111_1111
        } else {
            0b0101_0101
        };
        let part = self.line.quiet_at().0 >> 27 & 7;
        pattern >> part & 1 == 1
    }
}
