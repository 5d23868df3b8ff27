//! A seeded plant: a minute of trouble on every side, and then the wait for health.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::{Duration, Instant};

use busway_core::metrics::with_local_recorder;
use busway_core::role::{Reply, Request};
use busway_modbus::internal::{Framing, Master, Session};
use fastrand::Rng;

use crate::bench::{access, ms};
use crate::busway::{Busway, DP_LINE, Life};
use crate::field::{Field, Medium};
use crate::given_up::GivenUp;
use crate::oracle::word;
use crate::plc::Plc;
use crate::scenario::{Kind, READS, Scenario, TIMEOUT};
use crate::setting;
use crate::wire::Wire;

const TROUBLE: Duration = Duration::from_secs(60);
/// Once the faults end, everything must be healthy within this. A stop alone may take 12 s.
const RECOVERY_LIMIT: Duration = Duration::from_secs(30);
/// How often a register changes, a SCADA may write, and the operator may act.
const TICK: Duration = ms(50);

struct Plant<'a> {
    scenario: &'a Scenario,
    now: Instant,
    rng: Rng,
    busway: Busway<'a>,
    plc: Plc<'a>,
    dp: [Wire; 2],
    field: Field,
    /// The master of a gateway that is a slave, and whether it has a request in progress.
    foreign_master: Option<(Session, bool)>,
    foreign_transactions: u64,
    is_calm: bool,
    tick: Instant,
    restarts: u64,
}

#[derive(Default)]
struct Totals {
    transactions: u64,
    faults: u64,
    one_time_writes: u64,
    restarts: u64,
    slowest_recovery: Duration,
}

impl<'a> Plant<'a> {
    fn new(scenario: &'a Scenario, medium: Medium, seed: u64) -> Self {
        let now = Instant::now();
        let mut rng = Rng::with_seed(seed);
        let is_slave = scenario.kinds[0] == Kind::Polled;
        let mut plant = Self {
            scenario,
            now,
            busway: Busway::new(now, scenario, medium.timing()),
            plc: Plc::new(now, scenario, rng.fork()),
            dp: [Wire::new(rng.fork(), true), Wire::new(rng.fork(), true)],
            field: Field::new(now, medium, &mut rng),
            foreign_master: is_slave
                .then(|| (Session::new(now, Master::new(medium.timing())), false)),
            foreign_transactions: 0,
            is_calm: false,
            tick: now,
            restarts: 0,
            rng,
        };
        plant.change_inputs();
        plant
    }

    fn run(&mut self, given_up: &GivenUp, totals: &mut Totals) {
        let calm = self.now + TROUBLE;
        while self.now < calm {
            self.step();
        }
        self.is_calm = true;
        for wire in self.dp.iter_mut().chain(&mut self.field.wires) {
            wire.faulty = false;
        }
        self.plc.calm_down(self.now);
        self.change_inputs();
        while let Some(trouble) = self.trouble() {
            assert!(
                self.now < calm + RECOVERY_LIMIT,
                "not healthy after the faults ended: {trouble}"
            );
            self.step();
        }
        totals.slowest_recovery = totals.slowest_recovery.max(self.now - calm);

        // A last stop brings out whatever is still queued.
        self.busway.stop(self.now);
        while self.busway.life != Life::Stopped {
            self.step();
        }
        self.busway.oracle.check_given_up(given_up.count());
        totals.transactions += self.busway.transactions + self.foreign_transactions;
        totals.faults += self
            .dp
            .iter()
            .chain(&self.field.wires)
            .map(|wire| wire.faults)
            .sum::<u64>();
        totals.one_time_writes += self.busway.oracle.commands;
        totals.restarts += self.restarts;
    }

    fn trouble(&mut self) -> Option<String> {
        if self.busway.life != Life::Running {
            return Some("the gateway is not running".into());
        }
        let has_inputs =
            self.plc.is_exchanging() && self.busway.oracle.are_current(&self.plc.inputs);
        if self.scenario.has_plc() && !has_inputs {
            return Some("the PLC lacks the registers' values".into());
        }
        if let Some(missing) = self.busway.oracle.undelivered() {
            return Some(format!("rule 3, 4 or 6: it never arrived: {missing}"));
        }
        let rows = self.busway.check_status(self.now);
        let mut reads = rows.iter().filter(|row| row.registers.starts_with("read"));
        if let Some(row) = reads.find(|row| row.health.failing_since.is_some()) {
            return Some(format!("{} is failing", row.name));
        }
        self.busway.oracle.not_shown_as_good(&rows)
    }

    fn change_inputs(&mut self) {
        for index in 0..READS.len() {
            self.busway
                .oracle
                .change_register(index, self.plc.program.fresh());
        }
    }

    fn step(&mut self) {
        let now = self.now;
        if self.tick <= now {
            self.tick = now + TICK;
            self.make_trouble();
            self.busway.check_status(now);
            self.busway.oracle.check_inputs(&self.plc.inputs);
        }
        let mut due = Vec::new();
        if self.scenario.has_plc() {
            self.run_dp();
            due.extend([self.dp[0].due(), self.dp[1].due(), Some(self.plc.due())]);
        }
        if self.foreign_master.is_some() {
            due.push(self.run_foreign_master());
        } else {
            self.run_devices();
        }
        due.extend([self.field.due(), Some(self.busway.due())]);
        let next = due.into_iter().flatten().fold(self.tick, Instant::min);
        self.now = next.max(now + Duration::from_micros(1));
    }

    /// What the process, the SCADA and the operator do.
    fn make_trouble(&mut self) {
        if self.busway.life == Life::Stopped && self.rng.u8(..10) == 0 {
            self.busway.start(self.now);
        }
        if self.is_calm {
            return;
        }
        let register = self.rng.usize(..READS.len());
        self.busway
            .oracle
            .change_register(register, self.plc.program.fresh());
        if !self.scenario.has_plc() && self.rng.u8(..4) == 0 {
            for _ in 0..self.rng.u8(1..4) {
                let output = self.rng.usize(..self.scenario.kinds.len());
                self.busway
                    .scada_writes(self.now, output, self.plc.program.fresh());
            }
        }
        if self.busway.life == Life::Running && self.rng.u16(..400) == 0 {
            self.restarts += 1;
            if self.rng.bool() {
                self.busway.reload(self.now);
            } else {
                self.busway.stop(self.now);
            }
        }
    }

    fn run_dp(&mut self) {
        let now = self.now;
        self.plc.act(now, &mut self.dp);
        while let Some(input) = self.dp[0].receive(now) {
            self.busway.hear_plc(now, input.as_deref());
        }
        if let Some(reply) = self.busway.answer_plc(now) {
            self.dp[1].send(now + DP_LINE.characters(reply.len()), &reply);
        }
    }

    fn run_devices(&mut self) {
        let Busway {
            session, oracle, ..
        } = &mut self.busway;
        self.field.act(self.now, session, |slave, access, data| {
            if !access.function().is_write() {
                return Reply::registers(&[oracle.device_gives(slave, access.start())]);
            }
            oracle.device_takes(slave, access.start(), data);
            Reply::Written
        });
        while let Some(action) = self.busway.poll_line(self.now) {
            self.field
                .carry_out(self.now, action, &mut self.busway.session);
        }
        if std::mem::take(&mut self.busway.is_new_gateway) {
            self.field.close(self.now);
        }
    }

    /// The gateway is slave 1, beside a neighbour. Returns when the master is next due.
    fn run_foreign_master(&mut self) -> Option<Instant> {
        let now = self.now;
        let (mut master, mut is_asking) = self.foreign_master.take()?;
        let busway = &mut self.busway;
        self.field.act(now, &mut master, |slave, access, data| {
            if slave != 1 {
                // The neighbour's data is a request to the gateway, to write what no register held.
                return Reply::Data(Framing::Rtu.encode(1, 0, &[6, 0, 0, 0xFF, 0xFF]));
            }
            let reply = busway.serve(now, 0, access, data);
            if let Reply::Data(data) = &reply {
                busway
                    .oracle
                    .master_polls(access.start().into(), word(data));
            }
            reply
        });
        busway.is_new_gateway = false;
        busway.poll_line(now);

        master.handle_timeout(now);
        loop {
            while let Some(action) = master.poll_action(now) {
                self.field.carry_out(now, action, &mut master);
            }
            while master.poll_note().is_some() {}
            is_asking &= master.poll_reply().is_none();
            if is_asking {
                break;
            }
            master.submit(now, &self.foreign_request());
            is_asking = true;
            self.foreign_transactions += 1;
        }
        let due = master.poll_timeout();
        self.foreign_master = Some((master, is_asking));
        due
    }

    fn foreign_request(&mut self) -> Request {
        let (slave, access, data) = match self.rng.u16(..8) {
            index @ ..4 => {
                let value = self.busway.oracle.registers[usize::from(index)];
                let function = if index < 2 { 6 } else { 16 };
                (1, access(function, index, 1), value.to_be_bytes().to_vec())
            }
            index @ ..6 => (1, access(4, index - 4, 1), vec![]),
            _ => (2, access(3, 0, 4), vec![]),
        };
        Request::new(slave, access, data, TIMEOUT)
    }
}

fn simulate(profile: &'static str, kinds: &[Kind]) {
    const MEDIA: [Medium; 5] = [
        Medium::Rtu,
        Medium::RtuOverTcp,
        Medium::Ascii,
        Medium::Tcp,
        Medium::TcpOnce,
    ];
    let scenarios = [false, true].map(|hold| Scenario::new(profile, kinds, hold));
    let mut totals = Totals::default();
    let mut seed = setting("PLANT_SEED", 0);
    while totals.transactions < setting("PLANT_TRANSACTIONS", 12_000) {
        let scenario = &scenarios[seed as usize % scenarios.len()];
        let medium = MEDIA[seed as usize % MEDIA.len()];
        let given_up = GivenUp::default();
        let run = || Plant::new(scenario, medium, seed).run(&given_up, &mut totals);
        with_local_recorder(&given_up, || catch_unwind(AssertUnwindSafe(run)))
            .unwrap_or_else(|_| panic!("PLANT_SEED={seed}, over {medium:?}"));
        seed += 1;
    }
    let Totals {
        transactions,
        faults,
        one_time_writes,
        restarts,
        slowest_recovery,
    } = totals;
    assert!(faults > transactions / 50, "the wires were too kind");
    println!(
        "{profile}, {kinds:?}: {transactions} transactions, {faults} faults, {one_time_writes} one-time writes, {restarts} reloads and stops; healthy again within {slowest_recovery:.1?}"
    );
}

macro_rules! plants {
    ($($test:ident: $profile:literal [$($kind:ident),*]),*) => {$(
        #[test]
        fn $test() {
            simulate($profile, &[$(Kind::$kind),*]);
        }
    )*};
}

plants!(
    lmp_100: "lmp-100" [Cyclic, OnChange, Pulse],
    lmp_100_m: "lmp-100-m" [OnChange, Pulse, Cyclic],
    pm_127_master: "pm-127-master" [Cyclic, Cyclic],
    pm_127_slave: "pm-127-slave" [Polled, Polled],
    digigate: "digigate" [Handshake, Handshake],
    native: "native" [OnChange, Cyclic, OnChange],
    native_bits: "native" [Bit, Bit],
    scada: "native" [Foreign, ForeignCyclic, Foreign]
);
