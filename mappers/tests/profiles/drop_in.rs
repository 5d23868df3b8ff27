//! Under any vendor's GSD, the same choices give the same Modbus traffic and the same inputs.

use busway_core::role::{Failure, Reply};
use busway_gsd::{Allowed, Layout};
use fastrand::Rng;
use proptest::prelude::*;

use crate::bench::*;
use busway_disguise::Disguise;

/// Gives each field a random valid value, small enough to fit the buffers.
fn choose(layout: &Layout, block: &mut [u8], rng: &mut Rng) {
    for field in &layout.fields {
        let code = match field.allowed {
            _ if field.name.contains("function code") && rng.u8(..3) > 0 => 0,
            _ if field.name.contains("silence") || field.name.contains("Delay") => rng.i64(0..2),
            Allowed::Range(least, most) if field.texts.is_empty() => rng.i64(
                least
                    ..=most.min(
                        least
                            + if field.name.contains("variables") {
                                3
                            } else {
                                300
                            },
                    ),
            ),
            _ => field.texts[rng.usize(..field.texts.len())].0,
        };
        field.write(block, code);
    }
}

fn random_project(profile: &str, bench: &mut Bench, rng: &mut Rng) {
    let gsd = bench.project.gsd.clone();
    choose(&gsd.parameters, &mut bench.project.parameters, rng);
    if profile == "lmp-100-m" {
        (0..6).for_each(|_| _ = bench.add("16 words input", &[]).add("16 words output", &[]));
    }
    for _ in 0..if gsd.modular { 10 } else { 0 } {
        let (module, mut trial) = (
            &gsd.modules[rng.usize(..gsd.modules.len())],
            bench.project.clone(),
        );
        let start = trial.parameters.len();
        trial.add(&module.name, &[]).unwrap();
        choose(&module.parameters, &mut trial.parameters[start..], rng);
        if trial.lengths().inputs.max(trial.lengths().outputs) <= 244 {
            bench.project = trial;
        }
    }
}

/// All that the PLC and the Modbus side can see of a short run.
fn observe(bench: &mut Bench, seed: u64) -> String {
    let rng = &mut Rng::with_seed(seed);
    let mut seen = String::new();
    bench.fail(rng.u8(1..10), Some(Failure::Timeout)).start();
    for _ in 0..3 {
        let outputs: Vec<u8> = bench
            .outputs
            .iter()
            .map(|_| [0, 0xFF, rng.u8(..)][rng.usize(..3)])
            .collect();
        bench.output(0, &outputs).run(1500);
        let served: Vec<Reply> = [(16, 0, 1), (5, 3, 1), (4, 0, 1), (2, 0, 8)]
            .map(|request| bench.serve(0, request, &[1, 2][..if request.0 == 16 { 2 } else { 1 }]))
            .into();
        seen += &format!(
            "{:?} {:?} {served:?} {:?}\n",
            bench.sent,
            bench.gateway.snapshot(),
            bench.gateway.listener(bench.now, 0)
        );
    }
    seen
}

fn same_under_a_vendors_gsd(profile: &str, seed: u64) -> Result<(), TestCaseError> {
    let mut ours = Bench::new(profile, "");
    random_project(profile, &mut ours, &mut Rng::with_seed(seed));
    let disguise = Disguise::new(&ours.project.gsd, seed);
    let site = load(
        &site_text(profile, "gsd = \"vendor.gsd\""),
        &[("vendor.gsd", disguise.theirs.to_text().as_bytes())],
    )
    .map_err(TestCaseError::fail)?;
    let mut theirs = Bench::of(&site);
    theirs.project = disguise.translate(&ours.project);
    prop_assert_ne!(&theirs.project.parameters, &ours.project.parameters);
    prop_assert_eq!(observe(&mut theirs, seed), observe(&mut ours, seed));
    Ok(())
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 24, max_shrink_iters: 0, ..ProptestConfig::default() })]

    #[test]
    fn lmp_100(seed: u64) {
        same_under_a_vendors_gsd("lmp-100", seed)?;
    }

    #[test]
    fn lmp_100_m(seed: u64) {
        same_under_a_vendors_gsd("lmp-100-m", seed)?;
    }

    #[test]
    fn pm_127_master(seed: u64) {
        same_under_a_vendors_gsd("pm-127-master", seed)?;
    }

    #[test]
    fn pm_127_slave(seed: u64) {
        same_under_a_vendors_gsd("pm-127-slave", seed)?;
    }

    #[test]
    fn no_bytes_from_a_plc_make_a_mapper_panic(
        profile in proptest::sample::select(&["lmp-100", "lmp-100-m", "pm-127-master", "pm-127-slave", "digigate"][..]), seed: u64,
    ) {
        let (mut bench, rng) = (Bench::new(profile, ""), &mut Rng::with_seed(seed));
        random_project(profile, &mut bench, rng);
        let valid = bench.project.clone();
        for _ in 0..100 {
            (bench.project.parameters, bench.project.configuration) = (valid.parameters.clone(), valid.configuration.clone());
            let bytes = if rng.bool() { &mut bench.project.parameters } else { &mut bench.project.configuration };
            bytes.iter_mut().for_each(|byte| *byte = if rng.u8(..30) == 0 { rng.u8(..) } else { *byte });
            bytes.truncate(rng.usize(..bytes.len() * 8 + 1));
            bench.offer();
            bench.output(0, &[]).run(50);
            prop_assert_ne!(bench.gateway.phase(), busway_core::internal::Phase::Failed);
        }
    }
}
