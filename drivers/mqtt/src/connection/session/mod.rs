//! MQTT on one connection, without I/O.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use bytes::{Bytes, BytesMut};

use super::Fault;
use super::incoming::{Incoming, Limits, PacketReader, Received};
use super::outgoing::{Login, Message, Outgoing, Subscription, text};
use crate::settings::Version;

/// The broker publishes the last will after one and a half times this many silent seconds.
const KEEP_ALIVE: u16 = 20;
/// How long a broker that owes an answer may be silent.
const PATIENCE: Duration = Duration::from_secs(15);
const IDLE_PING: Duration = Duration::from_secs(10);
/// While commands can come, or changes wait for a ping to confirm them.
const BUSY_PING: Duration = Duration::from_secs(1);
/// So many changes at QoS 0 are confirmed without waiting for the next ping's time.
const CHANGES_PER_PING: usize = 1024;
/// A command that may be older than this is refused.
const MAX_COMMAND_AGE: Duration = Duration::from_secs(5);
/// After a stall, the broker gets this long to pass on what other clients sent meanwhile.
const SETTLING: Duration = Duration::from_secs(1);
const MAX_UNACKNOWLEDGED: usize = 1024;
/// Past this many bytes, changes stay in the buffer rather than in `output`.
const MAX_OUTPUT: usize = 64 * 1024;

/// Feed it with `handle_bytes`, and drain `poll_event`. Then `publish` while it `has_room`, call
/// `handle_time`, send its `output`, and come back by its `deadline`.
pub(crate) struct Session {
    version: Version,
    reader: PacketReader,
    output: BytesMut,
    /// `None` until the broker has accepted the connection.
    limits: Option<Limits>,
    /// What the broker has still to answer, oldest first.
    receipts: VecDeque<Receipt>,
    unacknowledged: usize,
    latest_id: u16,
    /// The changes that were sent since the latest receipt was asked for.
    uncovered_changes: usize,
    is_ping_open: bool,
    pinged: Instant,
    /// The later of the broker's last bytes, and the start of its debt of an answer.
    silent_since: Instant,
    /// When the latest answered ping left. All that comes after its answer left the broker later.
    proven_live: Instant,
    /// The end of the settling after a stall.
    settled: Instant,
    expects_commands: bool,
}

#[derive(Debug, PartialEq)]
pub(crate) enum Event {
    Accepted,
    SubscriptionRefused,
    Message(Received),
    /// The broker has dealt with this many more changes, in the order in which they were sent.
    Confirmed {
        changes: usize,
        refusal: Option<String>,
    },
}

/// An answer that proves that the broker has read up to some point of the stream.
struct Receipt {
    /// A message's identifier and topic; `None` for a ping.
    message: Option<(u16, Bytes)>,
    changes: usize,
    is_answered: bool,
    refusal: Option<String>,
}

impl Session {
    pub(crate) fn new(
        now: Instant,
        version: Version,
        login: Login,
        will: Message,
    ) -> Result<Self, Fault> {
        let mut session = Self {
            version,
            reader: PacketReader::new(version),
            output: BytesMut::new(),
            limits: None,
            receipts: VecDeque::new(),
            unacknowledged: 0,
            latest_id: 0,
            uncovered_changes: 0,
            is_ping_open: false,
            pinged: now,
            silent_since: now,
            proven_live: now,
            settled: now,
            expects_commands: false,
        };
        session.write(Outgoing::Connect {
            login,
            will,
            keep_alive: KEEP_ALIVE,
        })?;
        Ok(session)
    }

    pub(crate) fn handle_bytes(&mut self, now: Instant, bytes: &[u8]) {
        self.silent_since = now;
        self.reader.extend(bytes);
    }

    pub(crate) fn poll_event(&mut self, now: Instant) -> Result<Option<Event>, Fault> {
        loop {
            if self
                .receipts
                .front()
                .is_some_and(|oldest| oldest.is_answered)
                && let Some(Receipt {
                    changes, refusal, ..
                }) = self.receipts.pop_front()
            {
                return Ok(Some(Event::Confirmed { changes, refusal }));
            }
            let Some(packet) = self.reader.next()? else {
                return Ok(None);
            };
            if let Some(event) = self.handle_packet(now, packet)? {
                return Ok(Some(event));
            }
        }
    }

    fn handle_packet(&mut self, now: Instant, packet: Incoming) -> Result<Option<Event>, Fault> {
        match packet {
            Incoming::Accepted(_) if self.is_accepted() => return Err(unasked()),
            Incoming::Accepted(limits) => {
                self.limits = Some(limits);
                return Ok(Some(Event::Accepted));
            }
            Incoming::Subscribed { is_granted: true } => {}
            Incoming::Subscribed { is_granted: false } => {
                return Ok(Some(Event::SubscriptionRefused));
            }
            Incoming::Publish {
                id,
                is_repeated,
                message,
            } => {
                if id != 0 {
                    self.write(Outgoing::Acknowledge(id))?;
                }
                // The session began with this connection, so the first copy came on it too.
                return Ok((!is_repeated).then_some(Event::Message(message)));
            }
            Incoming::Acknowledged(id, refusal) => {
                let receipt = self.answer(Some(id))?;
                if let (Some(cause), Some((_, topic))) = (refusal, &receipt.message) {
                    receipt.refusal =
                        Some(format!("it refuses messages to {}: {cause}", text(topic)));
                }
                self.unacknowledged -= 1;
            }
            Incoming::Pong => {
                self.answer(None)?;
                self.is_ping_open = false;
                if now.duration_since(self.proven_live) > MAX_COMMAND_AGE {
                    self.settled = now + SETTLING;
                }
                self.proven_live = self.pinged;
            }
        }
        Ok(None)
    }

    /// Marks the receipt of the message `id`, or of the ping.
    fn answer(&mut self, id: Option<u16>) -> Result<&mut Receipt, Fault> {
        let is_meant = |receipt: &&mut Receipt| {
            !receipt.is_answered && receipt.message.as_ref().map(|(own, _)| *own) == id
        };
        let receipt = self
            .receipts
            .iter_mut()
            .find(is_meant)
            .ok_or_else(unasked)?;
        receipt.is_answered = true;
        Ok(receipt)
    }

    /// Whether a command that has just come is known to be new. After a stall of busway, the
    /// network or the broker, old ones come out of the connection as if they were.
    pub(crate) fn is_prompt(&self, now: Instant) -> bool {
        now.duration_since(self.proven_live) <= MAX_COMMAND_AGE && now >= self.settled
    }

    /// While commands are expected, pings come often enough to prove that they are new.
    pub(crate) fn expect_commands(&mut self, expects: bool) {
        self.expects_commands = expects;
    }

    pub(crate) fn is_accepted(&self) -> bool {
        self.limits.is_some()
    }

    pub(crate) fn has_room(&self) -> bool {
        let Some(limits) = &self.limits else {
            return false;
        };
        let most = limits
            .unacknowledged
            .map_or(MAX_UNACKNOWLEDGED, usize::from);
        // A broker that leaves one message unanswered must not make the receipts grow for ever.
        self.unacknowledged < most
            && self.receipts.len() < MAX_UNACKNOWLEDGED
            && self.output.len() < MAX_OUTPUT
    }

    /// Whether all is sent, and a run of acknowledgements is about to come.
    pub(crate) fn expects_many_answers(&self) -> bool {
        const MANY: usize = 8;
        self.unacknowledged >= MANY && self.output.is_empty()
    }

    /// The most bytes of topic and payload that the broker takes in one message.
    pub(crate) fn largest_message(&self) -> usize {
        /// The fixed header, the topic's length, the identifier and the properties' length.
        const OVERHEAD: u32 = 5 + 2 + 2 + 1;
        let limit = self.limits.as_ref().and_then(|limits| limits.packet_size);
        limit.map_or(usize::MAX, |size| size.saturating_sub(OVERHEAD) as usize)
    }

    /// Says that the latest `count` changes from the buffer go with the next message or ping.
    pub(crate) fn cover(&mut self, count: usize) {
        self.uncovered_changes += count;
    }

    pub(crate) fn publish(&mut self, now: Instant, message: Message) -> Result<(), Fault> {
        if message.len() > self.largest_message() {
            return Err(Fault(format!(
                "the message to {} is larger than the {} bytes that it takes; raise its limit for a packet",
                text(&message.topic),
                self.largest_message()
            )));
        }
        let mut id = 0;
        if message.is_acknowledged {
            id = self.next_id();
            self.unacknowledged += 1;
            self.await_receipt(now, Some((id, message.topic.clone())));
        }
        self.write(Outgoing::Publish(id, message))
    }

    pub(crate) fn subscribe(&mut self, subscriptions: Vec<Subscription>) -> Result<(), Fault> {
        let id = self.next_id();
        self.write(Outgoing::Subscribe(id, subscriptions))
    }

    /// After this, the broker drops the last will.
    pub(crate) fn disconnect(&mut self) -> Result<(), Fault> {
        self.write(Outgoing::Disconnect)
    }

    /// Pings when that is due, and gives up on a silent broker.
    pub(crate) fn handle_time(&mut self, now: Instant) -> Result<(), Fault> {
        if self.is_owed_an_answer() && now >= self.silent_since + PATIENCE {
            return Err(Fault(format!(
                "it has not answered for {} s",
                PATIENCE.as_secs()
            )));
        }
        if self.next_ping().is_some_and(|due| due <= now) {
            self.ping(now)?;
        }
        Ok(())
    }

    /// Asks for the confirmation of changes at QoS 0, without waiting for the next ping's time.
    pub(crate) fn hasten(&mut self, now: Instant) -> Result<(), Fault> {
        if self.uncovered_changes > 0 && !self.is_ping_open {
            self.ping(now)?;
        }
        Ok(())
    }

    pub(crate) fn deadline(&self) -> Instant {
        let give_up = self.silent_since + PATIENCE;
        match self.next_ping() {
            Some(ping) if !self.is_owed_an_answer() => ping,
            Some(ping) => ping.min(give_up),
            None => give_up,
        }
    }

    /// The bytes to send. The caller removes those that have gone.
    pub(crate) fn output(&mut self) -> &mut BytesMut {
        &mut self.output
    }

    fn next_ping(&self) -> Option<Instant> {
        // Only one at a time: the answer to a newer one could pass an old command in a stalled broker.
        let limits = self.limits.as_ref().filter(|_| !self.is_ping_open)?;
        let pause = if self.uncovered_changes >= CHANGES_PER_PING {
            Duration::ZERO
        } else if self.expects_commands || self.uncovered_changes > 0 {
            BUSY_PING
        } else {
            let wanted = limits.keep_alive.filter(|&seconds| seconds > 0);
            wanted.map_or(IDLE_PING, |seconds| {
                IDLE_PING.min(Duration::from_secs(seconds.into()))
            })
        };
        Some(self.pinged + pause)
    }

    fn ping(&mut self, now: Instant) -> Result<(), Fault> {
        self.is_ping_open = true;
        self.pinged = now;
        self.await_receipt(now, None);
        self.write(Outgoing::Ping)
    }

    fn await_receipt(&mut self, now: Instant, message: Option<(u16, Bytes)>) {
        if !self.is_owed_an_answer() {
            self.silent_since = now;
        }
        self.receipts.push_back(Receipt {
            message,
            changes: std::mem::take(&mut self.uncovered_changes),
            is_answered: false,
            refusal: None,
        });
    }

    fn is_owed_an_answer(&self) -> bool {
        !self.is_accepted() || !self.receipts.is_empty()
    }

    fn next_id(&mut self) -> u16 {
        self.latest_id = self.latest_id.checked_add(1).unwrap_or(1);
        self.latest_id
    }

    fn write(&mut self, packet: Outgoing) -> Result<(), Fault> {
        packet.write(self.version, &mut self.output).map(drop)
    }
}

fn unasked() -> Fault {
    Fault::new("it sent an answer that nothing has asked for")
}

#[cfg(test)]
pub(crate) mod tests;
