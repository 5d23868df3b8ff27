//! A parameter that the profile does not know must stay at its default, or be left unused.

use busway_core::role::Verdict;
use busway_gsd::{Allowed, DataType, Field, Gsd, Layout, Module};

use crate::bench::*;
use crate::binding::{edited, field, warnings, with};
use crate::gsd_files::{digigate, lmp100, pm127_master, pm127_slave};

const NAME: &str = "Word order";
const DISMISSAL: &str = "\"Word order\" = \"\"";

/// Gives `layout` one more byte, with a parameter that no profile knows.
fn add_unknown(layout: &mut Layout, default: i64) {
    let texts = vec![(0, "High first".to_owned()), (1, "Low first".to_owned())];
    layout.fields.push(Field::new(
        NAME,
        layout.constants.len(),
        DataType::Unsigned8,
        default,
        Allowed::Range(0, 1),
        texts,
    ));
    layout.constants.push(0);
}

fn module<'a>(gsd: &'a mut Gsd, name: &str) -> &'a mut Module {
    let found = gsd.modules.iter_mut().find(|module| module.name == name);
    found.unwrap()
}

/// Each modular profile with its GSD, and each kind of module in it.
fn modular_profiles() -> Vec<(&'static str, Gsd, &'static str)> {
    vec![
        ("lmp-100-m", lmp100(true), "8 words output"),
        ("pm-127-master", pm127_master(), "Read 2 Words (4xxxx)"),
        ("pm-127-master", pm127_master(), "Status (8 Commands)"),
        ("pm-127-master", pm127_master(), "Exception Codes"),
        ("pm-127-slave", pm127_slave(), "2 Words Input (4xxxx)"),
        ("pm-127-slave", pm127_slave(), "Status"),
        ("digigate", digigate(), "2 words input"),
    ]
}

/// Checks the default, a change, and the change under the alias that the refusal advises.
/// `configure` makes the project, with the given values for the unknown parameter.
#[track_caller]
fn assert_guarded(profile: &str, gsd: &Gsd, configure: impl Fn(&mut Bench, &[(&str, &str)])) {
    let changed = [(NAME, "Low first")];
    let site = with(profile, gsd, "").unwrap();
    assert_mentions(&warnings(&site), &[NAME, "Prm_Fault"]);

    let mut bench = Bench::of(&site);
    configure(&mut bench, &[]);
    bench.start();

    let mut bench = Bench::of(&site);
    configure(&mut bench, &changed);
    bench.assert_refused(
        Verdict::BadParameters,
        &["\"High first\"", "\"Low first\"", DISMISSAL],
    );

    let site = with(profile, gsd, DISMISSAL).unwrap();
    assert_eq!(warnings(&site), "");
    let mut bench = Bench::of(&site);
    configure(&mut bench, &changed);
    bench.start();
}

#[test]
fn a_changed_unknown_station_parameter_is_refused_in_every_profile() {
    for (profile, mut gsd, name) in modular_profiles() {
        add_unknown(&mut gsd.parameters, 0);
        assert_guarded(profile, &gsd, |bench, values| {
            bench.set(values).add(name, &[]);
        });
    }
}

#[test]
fn a_changed_unknown_module_parameter_is_refused_in_every_profile() {
    for (profile, mut gsd, name) in modular_profiles() {
        add_unknown(&mut module(&mut gsd, name).parameters, 0);
        assert_guarded(profile, &gsd, |bench, values| {
            bench.add(name, &[]).add(name, values);
        });
    }
}

#[test]
fn a_changed_unknown_parameter_in_the_module_of_a_compact_station_is_refused() {
    let mut gsd = lmp100(false);
    let mut rules = gsd.parameters.fields.split_off(8);
    // The control register gives up its byte, since all 237 are taken.
    gsd.parameters.fields.pop();
    gsd.parameters.constants.truncate(8);
    for rule in &mut rules {
        rule.offset -= 9;
    }
    gsd.modules[0].parameters = Layout::new(vec![], rules);
    add_unknown(&mut gsd.modules[0].parameters, 0);
    assert_guarded("lmp-100", &gsd, |bench, values| {
        bench.project.parameters[236] = u8::from(!values.is_empty());
        // A known parameter of that module may change: this is the slave of rule 1.
        bench.project.parameters[9] = 7;
    });
}

#[test]
fn a_control_register_under_another_name_cannot_shift_the_outputs() {
    let mut gsd = edited(lmp100(false), "Control register", "Ctrl reg.");
    field(&mut gsd, "Ctrl reg.").texts = [(0, "Not used".into()), (1, "Used".into())].into();
    let project = |aliases: &str| {
        let mut bench = Bench::of(&with("lmp-100", &gsd, aliases).unwrap());
        bench.set(&[("Ctrl reg.", "Not used")]);
        bench.rule(1, "Write Single Register", [1, 1, 1], &[]);
        bench
    };
    project("").assert_refused(Verdict::BadParameters, &["\"Ctrl reg.\"", "\"Not used\""]);

    let mut bench = project(
        "\"Ctrl reg.\" = \"Control register\"\n\"Not used\" = \"Disabled\"\nUsed = \"Enabled\"",
    );
    bench.start();
    bench.outputs[17] = 9;
    bench.output(0, &[0, 1]).run(10);
    assert_eq!(bench.writes(), ["1 f6 0+1 0001"]);
}

/// An LMP-100 whose control register has this name, and this default: 0 for "Not used", 1 for "Used".
fn with_control_register(name: &str, default: i64) -> Gsd {
    let mut gsd = edited(lmp100(false), "Control register", name);
    let control = field(&mut gsd, name);
    control.texts = [(0, "Not used".into()), (1, "Used".into())].into();
    control.default = default;
    gsd
}

#[test]
fn a_control_register_under_another_name_that_is_off_by_default_needs_an_alias() {
    for (name, default) in [
        ("Ctrl reg.", 0),
        ("UseCtlReg", 0),
        ("CNTRL_WORD", 0),
        ("Control word", 0),
        ("Steuerwort", 0),
        ("Registro de controle", 0),
        ("Mot de contrôle", 0),
        ("Palavra de comando", 0),
        ("Omit ctrl reg.", 1),
    ] {
        let gsd = with_control_register(name, default);
        let error = with("lmp-100", &gsd, "").err().expect(name);
        let alias = format!("\"{name}\" = \"Control register\"");
        assert_mentions(&error, &["may be the same", &alias]);
        with("lmp-100", &gsd, &format!("\"{name}\" = \"\"")).unwrap();
    }
}

#[test]
fn a_control_register_under_another_name_still_loads_if_its_default_may_mean_on() {
    let mut gsd = with_control_register("Ctrl reg.", 1);
    field(&mut gsd, "Ctrl reg.").texts = [(0, "Hidden".into()), (1, "16 bytes".into())].into();
    with("lmp-100", &gsd, "").unwrap();
}

#[test]
fn a_name_that_only_shares_letters_with_the_control_register_still_loads() {
    for name in ["Flow ctrl", "RTS ctl", "Detect loss", "Last write"] {
        with("lmp-100", &with_control_register(name, 0), "").expect(name);
    }
}

#[test]
fn one_byte_order_for_all_rules_needs_an_alias_if_it_swaps_by_default() {
    for name in ["Byte order", "Endianness", "Bytes tauschen"] {
        for (default, loads) in [(0, true), (1, false)] {
            let mut gsd = lmp100(true);
            let layout = &mut gsd.parameters;
            layout
                .fields
                .retain(|field| !field.name.contains("Byte swap"));
            add_unknown(layout, default);
            let site = with("lmp-100-m", &edited(gsd, NAME, name), "");
            assert_eq!(site.is_ok(), loads, "{name}");
        }
    }
}

#[test]
fn modules_that_differ_only_in_a_default_are_both_accepted() {
    let mut gsd = digigate();
    let mut twin = module(&mut gsd, "2 words input").clone();
    twin.name = "2 words input, low first".into();
    add_unknown(&mut twin.parameters, 1);
    add_unknown(&mut module(&mut gsd, "2 words input").parameters, 0);
    gsd.modules.push(twin);
    let mut bench = Bench::of(&with("digigate", &gsd, "").unwrap());
    bench.add("2 words input", &[]);
    bench.add("2 words input, low first", &[]);
    assert_eq!(bench.start().inputs().len(), 8);
}

#[test]
fn a_digigate_refuses_an_alias_that_does_nothing() {
    let error = with("digigate", &digigate(), DISMISSAL).err().unwrap();
    assert_mentions(&error, &[NAME, "no effect"]);
}

#[test]
fn the_watchdog_base_is_the_drivers_parameter_and_may_be_changed() {
    let mut gsd = digigate();
    gsd.watchdog_base_1ms = true;
    let bit = DataType::Bits { first: 2, last: 2 };
    let base = Field::new("WD base", 0, bit, 0, Allowed::Range(0, 1), vec![]);
    gsd.parameters = Layout::new(vec![0; 3], vec![base]);
    let site = with("digigate", &gsd, "").unwrap();
    assert_eq!(warnings(&site), "");

    gsd.watchdog_base_1ms = false;
    let site = with("digigate", &gsd, "").unwrap();
    assert_mentions(&warnings(&site), &["WD base"]);
}
