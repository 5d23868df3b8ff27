//! Who is woken, and when.

use std::sync::mpsc::{Receiver, channel};
use std::time::Duration;

use super::*;
use crate::config::Table;
use crate::image::{Image, WiringError};
use crate::mapper::{
    Blueprint, Context, Controller, Description, FieldBus, Mapper, Refusal, Status, View,
};
use crate::role::{Access, Function, Identity, Reply, Request};
use crate::runtime::supervisor::wait_until;

const CLIENT: usize = 0;
const SERVER: usize = 1;
/// Only a test that fails waits so long.
const LIMIT: Duration = Duration::from_secs(20);
const HOUR: Duration = Duration::from_secs(3600);

/// What the mapper wants, and how many replies it has had.
#[derive(Default)]
struct Script {
    due: Option<Instant>,
    listener: Option<Listener>,
    replies: usize,
    is_independent: bool,
}

#[derive(Clone, Default)]
struct ScriptedMapper(Arc<Mutex<Script>>);

struct Bench {
    shared: Arc<SharedGateway>,
    script: Arc<Mutex<Script>>,
    rings: [Mutex<Receiver<()>>; 2],
}

impl Bench {
    fn new() -> Self {
        Self::of(ScriptedMapper::default())
    }

    fn of(mapper: ScriptedMapper) -> Self {
        let roles = [Role::Client, Role::Server];
        let field = roles.map(|role| FieldBus {
            name: role.to_string(),
            role,
            line: None,
            any_function: false,
            settings: Table::parse("site.toml".as_ref(), "").unwrap(),
        });
        let plan = GatewayPlan::new("g", None, field.into(), Box::new(mapper.clone())).unwrap();
        let buses = roles.map(|role| Arc::new(Bus::new("bus", role, None)));
        let rings = buses.each_ref().map(|bus| {
            let (ring, rings) = channel();
            bus.doorbell
                .set_waker(Some(Box::new(move || _ = ring.send(()))));
            rings.recv().unwrap();
            Mutex::new(rings)
        });
        Self {
            rings,
            shared: SharedGateway::start(Arc::new(plan), buses.into(), None).unwrap(),
            script: mapper.0,
        }
    }

    /// Changes the mapper's mind during a call, as a report or a reply does.
    fn change(&self, change: impl FnOnce(&mut Script)) {
        self.shared.with(|gateway, now| {
            change(&mut lock(&self.script));
            gateway.handle_tick(now);
        });
    }

    fn ask(&self) -> Next {
        self.shared.next_request(CLIENT, || true)
    }

    fn was_rung(&self, bus: usize) -> bool {
        lock(&self.rings[bus]).try_iter().count() > 0
    }
}

#[test]
fn a_sleeping_client_is_woken_once_and_only_for_sooner_work() {
    let bench = Bench::new();
    let later = Instant::now() + 2 * HOUR;
    bench.change(|script| script.due = Some(later));
    assert_eq!(bench.ask(), Next::At(later));

    bench.change(|script| script.due = Some(later + HOUR));
    assert!(!bench.was_rung(CLIENT));
    bench.change(|script| script.due = Some(later - HOUR));
    assert!(bench.was_rung(CLIENT));
    bench.change(|script| script.due = Some(Instant::now()));
    assert!(!bench.was_rung(CLIENT));
}

#[test]
fn a_client_with_a_request_is_not_woken() {
    let bench = Bench::new();
    bench.change(|script| script.due = Some(Instant::now()));
    assert!(matches!(bench.ask(), Next::Send(_)));
    bench.change(|script| script.due = Some(Instant::now()));
    assert!(!bench.was_rung(CLIENT));
}

#[test]
fn a_driver_that_has_lost_its_trust_gets_no_request() {
    let bench = Bench::new();
    bench.change(|script| script.due = Some(Instant::now()));
    assert_eq!(bench.shared.next_request(CLIENT, || false), Next::Nothing);
    assert!(matches!(bench.ask(), Next::Send(_)));
}

#[test]
fn a_server_is_woken_when_its_listener_changes() {
    let bench = Bench::new();
    for listener in [Some(Listener::new(7, None)), None] {
        bench.change(|script| script.listener = listener);
        assert!(bench.was_rung(SERVER));
        bench.change(|_| {});
        assert!(!bench.was_rung(SERVER));
    }
}

#[test]
fn a_reply_concerns_every_bus_unless_the_mapper_says_that_they_are_independent() {
    for (is_independent, affected) in [(false, 0..2), (true, 0..1)] {
        let mapper = ScriptedMapper::default();
        lock(&mapper.0).is_independent = is_independent;
        let bench = Bench::of(mapper);
        bench.change(|script| script.due = Some(Instant::now()));
        assert!(matches!(bench.ask(), Next::Send(_)));
        let found = bench.shared.with(|gateway, now| {
            gateway.handle_reply(now, CLIENT, Reply::Data(vec![0, 0]));
            gateway.take_affected()
        });
        assert_eq!(found, affected);
    }
}

#[test]
fn no_wake_up_is_lost_between_two_threads() {
    let bench = Bench::new();
    thread::scope(|scope| {
        let client = scope.spawn(|| {
            let rings = lock(&bench.rings[CLIENT]);
            while lock(&bench.script).replies < 2000 {
                if let Next::Send(_) = bench.ask() {
                    let reply = Reply::Data(vec![0, 0]);
                    let shared = &bench.shared;
                    shared.with(|gateway, now| gateway.handle_reply(now, CLIENT, reply));
                } else {
                    rings.recv_timeout(LIMIT).expect("a wake-up");
                }
            }
        });
        while !client.is_finished() {
            bench.change(|script| script.due = Some(Instant::now()));
            thread::yield_now();
        }
    });
}

#[test]
fn without_a_driver_the_gateways_own_thread_fails_the_requests() {
    let bench = Bench::new();
    let shared = &bench.shared;
    shared.with(|gateway, now| gateway.set_driver(now, CLIENT, false));
    bench.change(|script| script.due = Some(Instant::now()));
    assert!(wait_until(LIMIT, || lock(&bench.script).replies == 1));
}

#[test]
fn its_own_thread_does_not_keep_a_gateway_alive() {
    let Bench { shared, script, .. } = Bench::new();
    drop(shared);
    assert!(wait_until(LIMIT, || Arc::strong_count(&script) == 1));
}

impl Blueprint for ScriptedMapper {
    fn identity(&self) -> Identity {
        Identity::default()
    }

    fn device_description(&self) -> Vec<u8> {
        Vec::new()
    }

    fn describe(&self) -> Description {
        Description::default()
    }

    fn start(&self, _: &mut Image, _: Instant) -> Result<Box<dyn Mapper>, WiringError> {
        Ok(Box::new(self.clone()))
    }
}

impl Mapper for ScriptedMapper {
    fn check_parameters(&mut self, _: &mut Context<'_>, _: &[u8]) -> Result<(), Refusal> {
        Ok(())
    }

    fn configure(&mut self, _: &mut Context<'_>, _: &[u8], _: &[u8]) -> Result<usize, Refusal> {
        Ok(0)
    }

    fn handle_controller(&mut self, _: &mut Context<'_>, _: Controller<'_>) {}

    fn request_due(&self, _: usize) -> Option<Instant> {
        lock(&self.0).due
    }

    fn poll_request(&mut self, _: &mut Context<'_>, _: usize) -> Option<Request> {
        lock(&self.0).due = None;
        let access = Access::new(Function::ReadHoldingRegisters, 0, 1).unwrap();
        let timeout = Duration::from_millis(10);
        Some(Request::new(1, access, Vec::new(), timeout))
    }

    fn handle_reply(&mut self, _: &mut Context<'_>, _: usize, _: Reply) {
        lock(&self.0).replies += 1;
    }

    fn has_independent_buses(&self) -> bool {
        lock(&self.0).is_independent
    }

    fn listener(&self, _: usize) -> Option<Listener> {
        lock(&self.0).listener
    }

    fn status(&self, _: &View<'_>) -> Status {
        Status::default()
    }
}
