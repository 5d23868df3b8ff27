//! What may go on the line, and when: rules 1 to 3, 5 and 6, and that writes never freeze reads.

use std::time::{Duration, Instant};

use busway_core::role::{Failure, Reply, Request};

use super::{Oracle, Progress, Target, Wanted};
use crate::neighbour::DEAD_SLAVE;
use crate::scenario::{ATTEMPTS, Kind, READS};

/// After this many writes in a row, a read may go ahead of the next.
const WRITES_BEFORE_A_READ: u32 = 8;
/// Writes that go on for this long without a read have frozen the inputs.
const FROZEN: Duration = Duration::from_millis(2500);
const MANY_WRITES: u32 = 100;
/// A read's attempt begins with the frame gap that follows a change of the line's settings. The
/// event of a lost PLC may skip 10 ms on top of that.
const FRAME_GAP: Duration = Duration::from_millis(15);

impl Oracle<'_> {
    /// A request is given to the driver.
    pub(crate) fn request_is_chosen(&mut self, now: Instant, request: &Request) {
        let is_read = !request.access.function().is_write();
        self.read_chosen_in_order = (is_read && self.passed_by(request).is_none()).then_some(now);
    }

    /// The first byte of a request leaves. `is_scanning` says whether inputs are wanted.
    pub(crate) fn request_leaves(&mut self, now: Instant, request: &Request, is_scanning: bool) {
        self.unread_since = None;
        self.check_nothing_waits(now, request);
        if !request.access.function().is_write() {
            self.on_line = None;
            // The read of an output's register is a part of its write.
            if READS.contains(&(request.slave, request.access.start())) {
                self.writes_in_a_row = 0;
                self.last_read = now;
            } else {
                self.writes_in_a_row += 1;
            }
            return;
        }
        self.writes_in_a_row += 1;
        let is_frozen = self.writes_in_a_row > MANY_WRITES && now > self.last_read + FROZEN;
        assert!(
            !(is_frozen && is_scanning),
            "rule 7: writes have frozen the reads"
        );

        let index = self.find(request.slave, request.access.start());
        let target = &mut self.targets[index];
        let value = target.value_in(&request.data);
        self.lost += target.check_write(value);
        self.on_line = Some(index);
    }

    pub(crate) fn neighbours_request_ends(&mut self, reply: &Reply) {
        // Without a port, no device could have read its inputs.
        if *reply == Reply::Failed(Failure::Unavailable) {
            self.unread_since = None;
        }
    }

    /// A request has ended, on the line or for want of one.
    pub(crate) fn request_ends(&mut self, request: &Request, reply: &Reply) {
        let on_line = self.on_line.take();
        if let Reply::Failed(_) = reply {
            // From here on, the inputs are flagged one by one, as on a real device.
            self.unread_since = None;
        }
        let device = &mut self.devices[usize::from(request.slave) - 1];
        match reply {
            Reply::NotSent(_) | Reply::Failed(Failure::Unavailable) => {}
            Reply::Failed(Failure::Timeout) => {
                device.misses += 1;
                device.known_misses += 1;
            }
            // A device that was dead is live again only once the whole write of a bit has worked.
            Reply::Data(_)
                if device.misses > 1
                    && !READS.contains(&(request.slave, request.access.start())) =>
            {
                device.known_misses = 0
            }
            _ => *device = Default::default(),
        }
        let misses = device.misses;
        let is_away = misses > ATTEMPTS.into() || *reply == Reply::Failed(Failure::Unavailable);
        for target in &mut self.targets {
            target.was_away |= is_away && target.slave == request.slave;
        }
        if let Reply::Failed(failure) = reply
            && request.access.function().is_write()
        {
            self.excuse_commands(request.slave, *failure);
        }
        if let Some(index) = on_line {
            let target = &mut self.targets[index];
            let value = target.value_in(&request.data);
            target.was_away &= *reply != Reply::Written;
            self.lost += target.note_end(value, reply);
            if target.progress == Progress::MissedOnce && misses > 1 {
                target.progress = Progress::Tried;
            }
        } else if let Reply::Failed(_) | Reply::NotSent(_) = reply {
            self.writes_in_a_row += u32::from(*reply == Reply::Failed(Failure::Unavailable));
            self.note_unsent(request, reply);
        }
    }

    /// A write may fail without a frame: its port is away, or it is a bit whose register cannot be read.
    fn note_unsent(&mut self, request: &Request, reply: &Reply) {
        let is_its_own = |target: &&mut Target| {
            target.slave == request.slave && target.address == request.access.start()
        };
        if let Some(target) = self.targets.iter_mut().find(is_its_own) {
            let is_refused = matches!(reply, Reply::Failed(Failure::Exception(1..=3)));
            if target.progress != Progress::Refused {
                target.progress = if is_refused {
                    Progress::Refused
                } else {
                    Progress::Tried
                };
            }
        }
    }

    fn excuse_commands(&mut self, slave: u8, failure: Failure) {
        for target in &mut self.targets {
            let is_affected = match failure {
                Failure::Unavailable => true,
                Failure::Timeout => target.slave == slave,
                _ => false,
            };
            for command in &mut target.commands {
                command.excused |= is_affected;
            }
        }
    }

    /// Rule 5, for the first byte of any gateway's request.
    pub(crate) fn check_nothing_waits(&self, now: Instant, request: &Request) {
        if self
            .read_chosen_in_order
            .is_some_and(|chosen| now <= chosen + FRAME_GAP)
        {
            return;
        }
        if let Some(target) = self.passed_by(request) {
            panic!(
                "rule 5: `{}` of slave {} went ahead of {target:?}",
                request.access, request.slave
            );
        }
    }

    /// No request may go to a dead device, while a live one waits for a changed or safe value. And
    /// no read at all may go ahead of a safe value.
    fn passed_by(&self, request: &Request) -> Option<&Target> {
        if self.writes_in_a_row >= WRITES_BEFORE_A_READ {
            return None;
        }
        let is_read = !request.access.function().is_write();
        let goes_to_the_dead = request.slave == DEAD_SLAVE
            || self.devices[usize::from(request.slave) - 1].known_misses > 1;
        self.targets.iter().find(|target| {
            let is_live = self.devices[usize::from(target.slave) - 1].misses <= 1;
            let is_behind_commands = self
                .targets
                .iter()
                .any(|other| other.slave == target.slave && !other.commands.is_empty());
            let is_waiting = target.lacks_its_value()
                && matches!(target.progress, Progress::Unsent | Progress::MissedOnce);
            if !is_live || !is_waiting || is_behind_commands {
                return false;
            }
            let is_safe = matches!(target.wanted, Wanted::Safe(_)) && target.kind != Kind::Bit;
            (goes_to_the_dead && request.slave != target.slave) || (is_safe && is_read)
        })
    }
}

impl Target {
    /// Rules 1 to 3 and 6: only what is asked, once and in order. Returns how many one-time writes
    /// were passed over, and so are lost.
    fn check_write(&mut self, value: u16) -> u64 {
        let most_attempts = if self.kind.is_foreign() { 1 } else { ATTEMPTS };
        let position = self
            .commands
            .iter()
            .position(|command| command.value == value && command.attempts < most_attempts);
        let passed_over = self
            .commands
            .drain(..position.unwrap_or(self.commands.len()));
        let passed_over: Vec<_> = passed_over.collect();

        if position.is_some() {
            self.commands[0].attempts += 1;
            if self.wanted == Wanted::Real(value) {
                self.progress = Progress::Tried;
            }
        } else {
            let is_asked = match self.wanted {
                Wanted::Real(_) if self.kind == Kind::Foreign => false,
                Wanted::Real(wanted) | Wanted::Safe(wanted) => value == wanted,
                Wanted::None => false,
            };
            let rule = match self.kind {
                Kind::Pulse | Kind::Handshake => "2 or 3",
                Kind::Foreign | Kind::ForeignCyclic => "6",
                _ => "1 or 2",
            };
            assert!(
                is_asked,
                "rule {rule}: {value} was written, unasked or again, to {self:?}"
            );
            self.progress = match self.progress {
                Progress::Unsent => Progress::SentOnce,
                Progress::Refused => Progress::Refused,
                _ => Progress::Tried,
            };
        }
        assert!(
            passed_over.iter().all(|command| command.excused),
            "rule 3 or 6: {value} was written, and {passed_over:?} never were, to {self:?}"
        );
        passed_over.len() as u64
    }

    /// Returns how many writes are lost by this end.
    fn note_end(&mut self, value: u16, reply: &Reply) -> u64 {
        if let Some(command) = self.commands.front_mut()
            && command.value == value
        {
            command.excused = true;
            let is_over = matches!(reply, Reply::Written | Reply::Failed(Failure::Exception(_)));
            if is_over {
                self.commands.pop_front();
            }
            return u64::from(is_over && *reply != Reply::Written);
        }
        match (reply, self.wanted) {
            (Reply::Failed(Failure::Exception(1..=3)), Wanted::Safe(safe)) if safe == value => {
                self.progress = Progress::Refused
            }
            (Reply::Failed(Failure::Exception(_)), Wanted::Real(wanted) | Wanted::Safe(wanted))
                if wanted == value && self.progress == Progress::Unsent =>
            {
                self.progress = Progress::Tried
            }
            (Reply::Failed(Failure::Timeout), _) if self.progress == Progress::SentOnce => {
                self.progress = Progress::MissedOnce
            }
            _ => {}
        }
        0
    }
}
