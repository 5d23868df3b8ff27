//! The shell around the publisher: it connects, waits, and connects again.

use std::future::poll_fn;
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use busway_core::async_trait;
use busway_core::driver::{Backoff, Bus, Driver, Error, Info, Subscriber, SubscriberLink};
use busway_core::settings::Settings as _;

use crate::claim::TopicClaim;
use crate::connection::Fault;
use crate::connection::outgoing::Login;
use crate::connection::session::Session;
use crate::connection::transport::{Transport, closed};
use crate::publisher::Publisher;
use crate::settings::{Access, Keys, Settings};

const PAUSES: Backoff = Backoff::new(Duration::from_millis(250), Duration::from_secs(8));
/// Only a connection that has lasted this long resets the pauses. A broker that throws busway out
/// at once must not be asked four times a second.
const STABLE: Duration = Duration::from_secs(10);
/// The most news between two looks at the broker.
const BURST: usize = 1000;
/// How long acknowledgements may collect in the socket.
const GATHERING: Duration = Duration::from_micros(500);
/// The part of a stop that may go to changes that wait. The rest is for the death message.
const LAST_CHANGES: Duration = Duration::from_millis(500);

/// The part of that in which commands may still end. The rest is for their replies.
const LAST_OUTCOMES: Duration = Duration::from_millis(300);

/// The driver `mqtt`.
pub struct Mqtt {
    bus: Bus,
    access: Access,
    /// The start of its topics, and its hold on them while it runs.
    topics: String,
    claim: Option<TopicClaim>,
    publisher: Publisher,
    connection: Connection,
    pauses: Backoff,
    /// Why the last connection ended, until the next is accepted.
    fault: Option<Fault>,
    /// What the runtime was last told is wrong; `None` before it was told anything.
    shown: Option<Vec<String>>,
}

type Opening = Pin<Box<dyn Future<Output = Result<(Transport, Login), Fault>> + Send>>;

enum Connection {
    Paused { until: Instant },
    Opening(Opening),
    Open(Box<OpenConnection>),
}

struct OpenConnection {
    transport: Transport,
    session: Session,
    since: Instant,
    /// When the death message was given to the session. Nothing follows it.
    left: Option<Instant>,
}

impl Driver for Mqtt {
    fn info() -> Info {
        let summary = "Publishes points to an MQTT broker, as JSON or Sparkplug B";
        Info::new("mqtt", env!("CARGO_PKG_VERSION"), summary).with(Keys::DECLARED)
    }

    fn new(bus: Bus) -> Result<Self, Error> {
        let settings = Settings::read(&bus)?;
        Ok(Self {
            access: settings.access.clone(),
            topics: settings.format.root(),
            claim: None,
            publisher: Publisher::new(&bus.name(), settings),
            connection: Connection::Paused {
                until: Instant::now(),
            },
            pauses: PAUSES,
            fault: None,
            shown: None,
            bus,
        })
    }
}

#[async_trait]
impl Subscriber for Mqtt {
    async fn run(&mut self, link: SubscriberLink) -> Result<(), Error> {
        self.claim = Some(TopicClaim::take(&self.access.url, &self.topics)?);
        if self.access.password_file.is_some() && !self.access.url.is_tls {
            tracing::warn!(
                "the password crosses the network unencrypted; mqtts:// would protect it"
            );
        }
        loop {
            self.tend(Instant::now());
            self.wait(&link, None).await;
        }
    }

    async fn finish(&mut self, link: SubscriberLink) {
        let start = Instant::now();
        let give_up = start + LAST_CHANGES;
        while let Some(news) = link.next_now() {
            self.publisher.handle_news(start, news);
        }
        self.publisher.begin_finish(start);
        while let Connection::Open(open) = &mut self.connection
            && open.session.is_accepted()
            && self.publisher.format.obstacle().is_none()
        {
            let now = Instant::now();
            if open.left.is_none() && (self.publisher.has_sent_all() || now >= give_up) {
                self.leave(now);
                break;
            }
            let mut limit = start + LAST_OUTCOMES;
            if now >= limit {
                self.publisher.abandon_commands();
                limit = give_up;
            }
            self.tend(now);
            if let Connection::Open(open) = &mut self.connection
                && let Err(fault) = open.session.hasten(now)
            {
                self.disconnect(fault);
            }
            self.wait(&link, Some(limit)).await;
        }
        self.publisher.count_losses();
        // To close first could reset the connection, with the death message still unread.
        if let Connection::Open(open) = &mut self.connection
            && open.left.is_some()
        {
            let OpenConnection {
                transport, session, ..
            } = &mut **open;
            while poll_fn(|cx| {
                transport
                    .poll_exchange(cx, session.output())
                    .map(|read| read.is_ok())
            })
            .await
            {}
        }
    }
}

impl Mqtt {
    /// Does what is due, without waiting.
    fn tend(&mut self, now: Instant) {
        self.bus.alive();
        let result = match &mut self.connection {
            Connection::Paused { until } if *until <= now => {
                self.connection =
                    Connection::Opening(Box::pin(Transport::open(self.access.clone())));
                Ok(())
            }
            Connection::Paused { .. } | Connection::Opening(_) => Ok(()),
            Connection::Open(open) => match open.left {
                Some(left) if now >= left + LAST_CHANGES => Err(closed()),
                Some(_) => Ok(()),
                None if self.publisher.format.must_reconnect() => {
                    self.leave(now);
                    Ok(())
                }
                None => self
                    .publisher
                    .send(now, &mut open.session)
                    .and_then(|()| open.session.handle_time(now)),
            },
        };
        if let Err(fault) = result {
            self.disconnect(fault);
        }
        self.publisher.update_gauge();
        self.show(now);
    }

    /// Waits for news, the broker, a command's outcome or a deadline, and takes in what has come.
    async fn wait(&mut self, link: &SubscriberLink, limit: Option<Instant>) {
        // A broker acknowledges messages one by one, and to wake for each costs more than all other
        // work. This thread serves nothing else, and tokio's timer would still wake it.
        if let Connection::Open(open) = &self.connection
            && open.session.expects_many_answers()
        {
            std::thread::sleep(GATHERING);
        }
        // Once a second at least, since what `show` tells also changes with time alone.
        let deadlines = [self.deadline(), limit];
        let deadline = deadlines
            .into_iter()
            .flatten()
            .fold(Instant::now() + Duration::from_secs(1), Instant::min);
        tokio::select! {
            first = link.next() => {
                let now = Instant::now();
                let more = std::iter::from_fn(|| link.next_now());
                for news in [first].into_iter().chain(more).take(BURST) {
                    self.publisher.handle_news(now, news);
                }
            }
            result = poll_fn(|cx| self.poll_broker_and_commands(cx, link)) => {
                if let Err(fault) = result {
                    self.disconnect(fault);
                }
            }
            () = tokio::time::sleep_until(deadline.into()) => {}
        }
    }

    fn deadline(&self) -> Option<Instant> {
        match &self.connection {
            Connection::Paused { until } => Some(*until),
            Connection::Opening(_) => None,
            Connection::Open(open) => {
                if let Some(left) = open.left {
                    return Some(left + LAST_CHANGES);
                }
                let sweep = self
                    .publisher
                    .next_sweep()
                    .filter(|_| open.session.is_accepted());
                sweep.into_iter().chain([open.session.deadline()]).min()
            }
        }
    }

    fn poll_broker_and_commands(
        &mut self,
        cx: &mut Context<'_>,
        link: &SubscriberLink,
    ) -> Poll<Result<(), Fault>> {
        let broker = self.poll_broker(cx, link);
        let commands = self.publisher.poll_commands(cx);
        if broker.is_ready() {
            broker
        } else {
            commands.map(Ok)
        }
    }

    fn poll_broker(
        &mut self,
        cx: &mut Context<'_>,
        link: &SubscriberLink,
    ) -> Poll<Result<(), Fault>> {
        match &mut self.connection {
            Connection::Paused { .. } => return Poll::Pending,
            Connection::Opening(opening) => {
                let (transport, login) = std::task::ready!(opening.as_mut().poll(cx))?;
                let since = Instant::now();
                let session =
                    Session::new(since, self.access.version, login, self.publisher.begin())?;
                self.connection = Connection::Open(Box::new(OpenConnection {
                    transport,
                    session,
                    since,
                    left: None,
                }));
            }
            Connection::Open(open) => {
                let bytes =
                    std::task::ready!(open.transport.poll_exchange(cx, open.session.output()))?;
                if !bytes.is_empty() && open.left.is_none() {
                    let now = Instant::now();
                    open.session.handle_bytes(now, bytes);
                    self.publisher.receive(now, &mut open.session, link)?;
                }
            }
        }
        Poll::Ready(Ok(()))
    }

    /// Ends the connection in order. The broker then closes it.
    fn leave(&mut self, now: Instant) {
        let Connection::Open(open) = &mut self.connection else {
            return;
        };
        open.left = Some(now);
        // Without room for the message, the last will says the same once the socket closes.
        if open.session.has_room()
            && open
                .session
                .publish(now, self.publisher.format.death())
                .is_ok()
        {
            let _ = open.session.disconnect(); // This packet has nothing in it that could fail.
        }
    }

    fn disconnect(&mut self, mut fault: Fault) {
        let mut has_left = false;
        match &self.connection {
            Connection::Open(open) if open.session.is_accepted() => {
                has_left = open.left.is_some();
                if open.since.elapsed() >= STABLE {
                    self.pauses.reset();
                } else if fault == closed() {
                    fault.0 += " soon after its start; another client may have the same `client_id`, or another busway the same `prefix`";
                }
            }
            // A broker that cannot read the first bytes has no way to say so.
            _ if fault == closed() => fault.0 += self.advice_for_silent_refusal(),
            _ => {}
        }
        if !has_left {
            self.fault = Some(fault);
        }
        self.connection = Connection::Paused {
            until: Instant::now() + self.pauses.next_pause(),
        };
    }

    fn advice_for_silent_refusal(&self) -> &'static str {
        if self.access.url.is_tls {
            " at once; check that this port takes TLS, and that the broker accepts `cert_file` or needs none"
        } else {
            " at once; check whether this port needs mqtts://, or the broker `protocol = \"3.1.1\"`"
        }
    }

    /// Tells the runtime whether changes reach the broker, and if not, why.
    fn show(&mut self, now: Instant) {
        let is_accepted =
            matches!(&self.connection, Connection::Open(open) if open.session.is_accepted());
        if is_accepted {
            self.fault = None;
        }
        let cause = match &self.fault {
            Some(Fault(cause)) => Some(cause.clone()),
            None if is_accepted => self.publisher.format.obstacle(),
            None => return,
        };
        let causes: Vec<String> = cause
            .into_iter()
            .chain(self.publisher.trouble(now).map(str::to_owned))
            .collect();
        if self.shown.as_ref() == Some(&causes) {
            return;
        }
        let url = &self.access.url;
        if causes.is_empty() {
            self.bus.link_up(&format!("publishing to {url}"));
        } else {
            self.bus
                .link_down(&format!("broker {url}: {}", causes.join("; ")));
        }
        self.shown = Some(causes);
    }
}
