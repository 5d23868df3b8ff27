//! Which PLC projects a `native` gateway accepts after its points have changed.

use busway_core::role::Verdict;

use crate::bench::*;
use crate::native::{MAP, site};

/// The signature of `MAP` in a GSD that does not sign units: CRC-64/XZ of each point's name, type
/// and access, a line each; computed with `xz --check=crc64`.
const LEGACY_SIGNATURE: u64 = 0x2A90_2B16_8A49_30B3;

/// A gateway with one output, whose scale, offset and unit are `cells`.
fn power(cells: &str) -> Bench {
    let map = format!(
        "name,slave,address,type,access,scale,offset,unit\npower,1,40001,u16,write,{cells}\n"
    );
    Bench::of(&site(map.as_bytes(), "").unwrap())
}

#[test]
fn a_project_is_refused_once_a_number_means_something_else() {
    for (before, after) in [
        ("10,,W", "0.01,,kW"),
        ("10,,mW", "10,,MW"),
        (",,W", ",,kW"),
        (",,", ",,kW"),
        (",,W", ",,"),
        ("10,,", "0.01,,"),
        ("10,,", "10,-5,"),
    ] {
        let mut bench = power(after);
        bench.project = power(before).project;
        bench.assert_refused(Verdict::BadParameters, &["another layout", "unit"]);
    }
}

#[test]
fn a_project_still_fits_a_device_that_counts_the_same_unit_in_other_steps() {
    let mut bench = power("0.1,,W");
    bench.project = power("10,,W").project;
    bench.start().output(0, &500_f32.to_be_bytes()).run(10);
    assert_eq!(bench.writes(), ["1 f6 0+1 1388"]);
}

#[test]
fn the_signature_of_a_scale_without_a_unit_is_fixed() {
    // Of the lines "with units", "power", "f32", "write" and "scale 0.1 offset -5".
    let expected = 0x3F02_7F33_8CC8_C563_u64;
    assert_eq!(
        power("0.10,-5.0,").project.parameters,
        expected.to_be_bytes()
    );
}

#[test]
fn a_gsd_that_signs_no_units_is_accepted_with_a_warning() {
    let mut bench = Bench::of(&site(MAP.as_bytes(), "").unwrap());
    let current = bench.project.parameters.clone();
    bench.project.parameters = LEGACY_SIGNATURE.to_be_bytes().into();
    let shown = bench.start().status().mapper.parameters;
    assert_eq!(shown[0].1, "2A902B168A4930B3");
    assert_mentions(&shown[1].1, &["units", "busway gsd export --site"]);

    bench.project.parameters = current;
    assert_eq!(bench.start().status().mapper.parameters.len(), 1);
}

#[test]
fn a_gsd_that_signs_no_units_is_still_refused_for_other_points() {
    let mut bench = Bench::of(&site(MAP.replace("volts", "amps").as_bytes(), "").unwrap());
    bench.project.parameters = LEGACY_SIGNATURE.to_be_bytes().into();
    assert_eq!(bench.offer(), Verdict::BadParameters);
}

#[test]
fn a_gsd_cuts_at_32_bytes_between_values_and_an_older_configuration_still_fits() {
    let rows: String = (0..9)
        .map(|index| format!("p{index},1,holding:{},f32\n", 2 * index))
        .collect();
    let map = format!("name,slave,address,type\n{rows}");
    let site = site(map.as_bytes(), "").unwrap();

    // A word of quality bits and seven values, and then two values.
    let mut bench = Bench::of(&site);
    assert_eq!(bench.project.configuration, [0x40, 0xCE, 0x40, 0xC3]);
    bench.start();

    let mut bench = Bench::of(&site);
    bench.project.configuration = vec![0x40, 0xD2];
    bench.start();
}
