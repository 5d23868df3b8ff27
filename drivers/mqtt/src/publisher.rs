//! All that outlives a connection: the points, the changes that wait, and the commands.

use std::collections::BTreeSet;
use std::task::{Context, Poll, Waker};
use std::time::{Duration, Instant, SystemTime};

use busway_core::driver::{News, SubscriberLink};
use busway_core::image::{Quality, Value};
use busway_core::role::WriteRefusal;

use crate::buffer::Buffer;
use crate::commands::{Command, Refusal, Unanswered};
use crate::connection::Fault;
use crate::connection::incoming::Received;
use crate::connection::outgoing::Message;
use crate::connection::session::{Event, Session};
use crate::format::{self, Format, Sending};
use crate::meters::Meters;
use crate::points::{PointId, PointTable, Sample};
use crate::settings::Settings;

/// How often the points are searched for heartbeats that are due, and refused ones are tried again.
const SWEEP: Duration = Duration::from_secs(1);
/// How long the bus shows as down after a change was dropped.
const TROUBLE_SHOWN: Duration = Duration::from_secs(10);
/// No point has a longer topic, and no register a longer text. A reply repeats neither beyond this.
const MAX_ECHO: usize = 2048;

pub(crate) struct Publisher {
    points: PointTable,
    buffer: Buffer,
    pub(crate) format: Box<dyn Format>,
    commands: Unanswered,
    meters: Meters,
    heartbeat: Option<Duration>,
    swept: Instant,
    /// The points whose last message the broker has refused. It may still show an older value.
    refused: BTreeSet<PointId>,
    has_outputs: bool,
    is_finishing: bool,
    /// Why changes are being lost, and until when that is shown.
    trouble: Option<(String, Instant)>,
}

impl Publisher {
    pub(crate) fn new(bus: &str, settings: Settings) -> Self {
        Self {
            points: PointTable::new(settings.deadbands),
            buffer: Buffer::new(settings.buffer),
            format: format::new(settings.format),
            commands: Unanswered::default(),
            meters: Meters::new(bus),
            heartbeat: settings.heartbeat,
            swept: Instant::now(),
            refused: BTreeSet::new(),
            has_outputs: false,
            is_finishing: false,
            trouble: None,
        }
    }

    pub(crate) fn handle_news(&mut self, now: Instant, news: News) {
        match news {
            _ if self.is_finishing => {}
            News::Points(list) => {
                for gone in self.points.relist(list) {
                    self.push(now, gone, None);
                }
                for pattern in self.points.idle_deadbands() {
                    tracing::warn!("the deadband for `{pattern}` fits no input");
                }
                self.has_outputs = self.points.listed().any(|(_, known)| known.point.writable);
                self.format.handle_list(&self.points);
            }
            News::Change(change) => {
                let sample = Sample::new(change.value, change.quality, change.time);
                if let Some(point) = self.points.update(now, change.point, &sample) {
                    self.push(now, point, Some(sample));
                }
            }
            _ => {}
        }
    }

    /// Starts a connection. Returns its last will.
    pub(crate) fn begin(&mut self) -> Message {
        self.buffer.rewind();
        self.format.begin()
    }

    /// Deals with all that has come from the broker.
    pub(crate) fn receive(
        &mut self,
        now: Instant,
        session: &mut Session,
        link: &SubscriberLink,
    ) -> Result<(), Fault> {
        while let Some(event) = session.poll_event(now)? {
            match event {
                Event::Accepted => session.subscribe(self.format.subscriptions())?,
                Event::SubscriptionRefused => {
                    tracing::warn!(
                        "the broker refuses busway's subscriptions, so commands may not arrive; check its access rules"
                    );
                }
                Event::Message(message) => self.carry_out(&message, session.is_prompt(now), link),
                Event::Confirmed { changes, refusal } => self.confirm(now, changes, refusal),
            }
        }
        Ok(())
    }

    /// Gives the session what is due, as far as it has room.
    pub(crate) fn send(&mut self, now: Instant, session: &mut Session) -> Result<(), Fault> {
        if !session.is_accepted() {
            return Ok(());
        }
        session.expect_commands(self.has_outputs);
        if self.next_sweep().is_some_and(|due| due <= now) {
            self.swept = now;
            self.repeat_refused();
            self.add_heartbeats(now);
        }
        // Somebody waits for a reply, so it passes the changes.
        while self.format.is_born()
            && session.has_room()
            && let Some(ended) = self.commands.take_ended()
        {
            if let Some(reply) = self.format.reply(&ended, session.largest_message()) {
                session.publish(now, reply)?;
            }
        }
        self.format.send(Sending {
            now,
            points: &self.points,
            buffer: &mut self.buffer,
            session,
            meters: &self.meters,
        })
    }

    /// Ready when commands have ended. Their replies go with the next `send`.
    pub(crate) fn poll_commands(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        self.commands.poll(cx, |ended| {
            self.meters.count_command(ended.outcome.name());
            if let Some(reason) = ended.outcome.reason() {
                tracing::warn!(
                    "a command for {:.200} has ended as `{}`: {reason}",
                    ended.subject,
                    ended.outcome.name()
                );
            }
        })
    }

    /// When `send` has heartbeats to look for, or refused points to try again.
    pub(crate) fn next_sweep(&self) -> Option<Instant> {
        let has_work = !self.is_finishing && (self.heartbeat.is_some() || !self.refused.is_empty());
        has_work.then_some(self.swept + SWEEP)
    }

    /// Why changes have lately been lost.
    pub(crate) fn trouble(&self, now: Instant) -> Option<&str> {
        let (cause, until) = self.trouble.as_ref()?;
        (now < *until).then_some(cause)
    }

    /// Takes no more news. What the broker keeps is no longer refreshed, so it must not stay good.
    pub(crate) fn begin_finish(&mut self, now: Instant) {
        self.is_finishing = true;
        if !self.format.is_retained() {
            return;
        }
        let stale = Sample::without_value(Quality::Stale, SystemTime::now());
        let is_good = |sample: &Sample| sample.quality == Quality::Good;
        let points = self.points.listed();
        let good: Vec<PointId> = points
            .filter(|(_, known)| known.reported().is_some_and(is_good))
            .map(|(point, _)| point)
            .collect();
        for point in good {
            self.push(now, point, Some(stale.clone()));
        }
    }

    /// Ends the commands that are still on their way. Their replies go with the next `send`.
    pub(crate) fn abandon_commands(&mut self) {
        self.commands.abandon();
        let _ = self.poll_commands(&mut Context::from_waker(Waker::noop())); // Nothing waits any more.
    }

    /// Counts what is left at the end.
    pub(crate) fn count_losses(&mut self) {
        self.abandon_commands();
        let count = self.buffer.len();
        self.meters.dropped_at_stop.increment(count as u64);
        self.meters.waiting.set(0);
        if count > 0 {
            tracing::warn!("stopping with {count} changes that the broker is not known to have");
        }
    }

    pub(crate) fn has_sent_all(&self) -> bool {
        self.buffer.len() == 0 && self.commands.is_empty()
    }

    pub(crate) fn update_gauge(&self) {
        self.meters.waiting.set(self.buffer.len() as f64);
    }

    fn confirm(&mut self, now: Instant, changes: usize, refusal: Option<String>) {
        for entry in self.buffer.oldest_taken(changes) {
            if refusal.is_none() {
                self.refused.remove(&entry.point);
                self.meters.delivered.increment(1);
                continue;
            }
            self.refused.insert(entry.point);
            if !entry.is_restored() {
                self.meters.refused_by_broker.increment(1);
            }
        }
        self.buffer.confirm(changes);
        if let Some(cause) = refusal {
            self.note_trouble(now, || cause);
        }
    }

    fn repeat_refused(&mut self) {
        for point in std::mem::take(&mut self.refused) {
            if let Some(sample) = self.points[point].reported() {
                self.buffer.restore(point, sample);
            }
        }
    }

    fn carry_out(&mut self, message: &Received, is_prompt: bool, link: &SubscriberLink) {
        let mut has_refused = false;
        for Command { subject, write } in self.format.handle_message(&self.points, message) {
            let echo = write.as_ref().ok().map(|(_, value)| value.clone());
            let echo =
                echo.filter(|value| !matches!(value, Value::Text(text) if text.len() > MAX_ECHO));
            // What cannot be answered is not carried out either.
            let unanswerable = if subject.len() > MAX_ECHO {
                Some(WriteRefusal::UnknownPoint)
            } else {
                (!self.commands.has_room()).then_some(WriteRefusal::Busy)
            };
            if let Some(refusal) = unanswerable {
                self.meters.count_command(refusal.name());
                has_refused = true;
                continue;
            }
            let answer = match write {
                _ if message.is_retained => Err(Refusal::Retained),
                Err(refusal) => Err(refusal),
                Ok(_) if !is_prompt => Err(Refusal::TooLate),
                // Its hosts take this node for dead.
                Ok(_) if self.format.obstacle().is_some() => Err(WriteRefusal::Unavailable.into()),
                // "Start" must not go on after the speed before it was refused.
                Ok(_) if has_refused => Err(Refusal::Skipped),
                Ok((point, value)) => {
                    let place = self.points[point].place.ok_or(WriteRefusal::UnknownPoint);
                    place
                        .and_then(|place| link.write(place, &value))
                        .map_err(Refusal::from)
                }
            };
            has_refused |= answer.is_err();
            self.commands.add(subject, echo, answer);
        }
    }

    fn add_heartbeats(&mut self, now: Instant) {
        let Some(heartbeat) = self.heartbeat else {
            return;
        };
        let time = SystemTime::now();
        for point in 0..self.points.all().len() {
            // Half a sweep early, so that a heartbeat comes at the nearest sweep, not at the one after.
            if !self.buffer.holds(point)
                && let Some(sample) = self
                    .points
                    .heartbeat(point, now, time, heartbeat - SWEEP / 2)
            {
                self.push(now, point, Some(sample));
            }
        }
    }

    fn push(&mut self, now: Instant, point: PointId, sample: Option<Sample>) {
        if self.buffer.push(point, sample) {
            self.meters.dropped_for_room.increment(1);
            self.note_trouble(now, || {
                "the buffer is full, so old changes are dropped".to_owned()
            });
        }
    }

    /// The first cause stays while the trouble lasts, so that the log gets one line for it.
    fn note_trouble(&mut self, now: Instant, cause: impl FnOnce() -> String) {
        let lasting = self.trouble.take().filter(|(_, until)| now < *until);
        let cause = lasting.map_or_else(cause, |(cause, _)| cause);
        self.trouble = Some((cause, now + TROUBLE_SHOWN));
    }
}
