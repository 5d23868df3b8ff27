//! A seeded plant in virtual time: the real DP responder, gateway, mapper and Modbus state machines
//! of every profile, between a PLC and devices that restart, on wires that spoil bytes.
//!
//! `PLANT_TRANSACTIONS` sets how many Modbus transactions each profile runs, and `PLANT_SEED` the
//! first seed. `ledger` holds the invariants.

#[allow(dead_code, reason = "the plant needs only its sites and devices")]
#[path = "../profiles/bench.rs"]
mod bench;
mod field;
mod ledger;
mod plc;
mod setups;
mod wire;
mod world;

fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |text| text.parse().unwrap())
}

fn simulate(profile: &str) {
    let (mut transactions, mut faults, mut triggers, mut seconds) = (0, 0, 0, 0);
    let mut seeds = setting("PLANT_SEED", 1)..;
    while transactions < setting("PLANT_TRANSACTIONS", 12_000) {
        let run = world::World::new(profile, seeds.next().unwrap()).run();
        (transactions, faults, triggers, seconds) = (
            transactions + run.transactions,
            faults + run.faults,
            triggers + run.triggers,
            seconds.max(run.recovery.as_millis()),
        );
    }
    assert!(faults > transactions / 50, "the wires were too kind");
    println!(
        "{profile}: {transactions} transactions, {faults} faults, {triggers} triggers; healthy again within {seconds} ms"
    );
}

macro_rules! profiles {
    ($($test:ident: $profile:literal),*) => {$(
        #[test]
        fn $test() {
            simulate($profile);
        }
    )*};
}

profiles!(lmp_100: "lmp-100", lmp_100_m: "lmp-100-m", pm_127_master: "pm-127-master", pm_127_slave: "pm-127-slave", digigate: "digigate", native: "native");
