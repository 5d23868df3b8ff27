//! Rules for the station's keywords, its rates, its modules and their lengths.

use super::{MAX_NAME, Report};
use crate::mismatch::hex;
use crate::read::document::Document;
use crate::read::excerpt;
use crate::read::keyword::{Keyword, Label, Setting};
use crate::station::{MAX_DATA, MAX_PARAMETERS, STANDARD_DIAGNOSIS};
use crate::{DataLengths, Gsd, Module, Rate};

/// STEP 7 takes no more.
const MAX_TSDR: usize = 1023;
const MAX_INFO_TEXT: usize = 256;
/// A device block has at most 62 bytes after its header.
const LAST_DIAGNOSIS_BIT: u16 = 495;

pub(super) fn check(gsd: &Gsd, document: &Document, report: &mut Report) {
    mandatory(gsd, document, report);
    ranges(document, report);
    rates(gsd, document, report);
    diagnosis(gsd, document, report);
    modules(gsd, document, report);
    capacity(gsd, document, report);
    for (label, at) in &document.labels {
        let most = if *label == Label::Info {
            MAX_INFO_TEXT
        } else {
            MAX_NAME
        };
        report.text_length(at.line, &at.value, most);
    }
}

fn mandatory(gsd: &Gsd, document: &Document, report: &mut Report) {
    let labels = [
        Label::Vendor,
        Label::Model,
        Label::Revision,
        Label::Hardware,
        Label::Software,
    ];
    let mut settings = vec![
        Setting::Protocol,
        Setting::StationType,
        Setting::MinInterval,
        Setting::MaxDiagnosis,
    ];
    if gsd.modular {
        settings.extend([Setting::MaxModules, Setting::MaxInputs, Setting::MaxOutputs]);
    }
    if document.is_extended() {
        // Both came with revision 1, as the Ext_ keywords did.
        settings.extend([Setting::GsdRevision, Setting::MaxParameters]);
    }
    let others = [
        (Keyword::Marker, document.has_marker),
        (Keyword::Module, !gsd.modules.is_empty()),
    ];
    let labels = labels.map(|label| (Keyword::Label(label), document.labels.contains_key(&label)));
    let settings = settings
        .iter()
        .map(|s| (Keyword::Setting(*s), document.setting(*s).is_some()));
    for (keyword, is_there) in others.into_iter().chain(labels).chain(settings) {
        if !is_there {
            report.error(
                None,
                format!("expected the keyword {}, found none", keyword.name()),
            );
        }
    }
}

fn ranges(document: &Document, report: &mut Report) {
    for (setting, at) in &document.settings {
        let (least, most) = match setting {
            Setting::Ident | Setting::GsdRevision | Setting::MinInterval => continue,
            // A DP slave.
            Setting::Protocol | Setting::StationType => (0, 0),
            Setting::MaxModules => (1, MAX_DATA),
            Setting::MaxInputs | Setting::MaxOutputs => (0, MAX_DATA),
            Setting::MaxData => (0, 2 * MAX_DATA),
            Setting::MaxDiagnosis => (STANDARD_DIAGNOSIS, MAX_DATA),
            Setting::MaxParameters => (0, MAX_PARAMETERS),
            Setting::MaxTsdr(rate) if supports(document, *rate) => (1, MAX_TSDR),
            Setting::MaxTsdr(_) => continue,
            Setting::Modular
            | Setting::FailSafe
            | Setting::Sync
            | Setting::Freeze
            | Setting::AutoBaud
            | Setting::WatchdogBase
            | Setting::SetAddress
            | Setting::Dpv1
            | Setting::Supports(_) => (0, 1),
        };
        if !(least..=most).contains(&at.value.into()) {
            let range = if least == most {
                format!("{most}")
            } else {
                format!("{least} to {most}")
            };
            report.error(
                at.line,
                format!("{}: expected {range}, found {}", setting.name(), at.value),
            );
        }
    }
}

fn supports(document: &Document, rate: u8) -> bool {
    document
        .setting(Setting::Supports(rate))
        .is_some_and(|flag| flag != 0)
}

fn line_of(document: &Document, setting: Setting) -> Option<usize> {
    document.settings.get(&setting).map(|at| at.line)
}

fn rates(gsd: &Gsd, document: &Document, report: &mut Report) {
    if gsd.rates.is_empty() {
        report.error(
            None,
            "expected a supported rate, such as 19.2_supp = 1, found none",
        );
    }
    for (rate, _) in (0..).zip(Rate::STANDARD) {
        let max_tsdr = Setting::MaxTsdr(rate);
        if supports(document, rate) && document.setting(max_tsdr).is_none() {
            let message = format!("expected {} for this rate, found none", max_tsdr.name());
            report.error(line_of(document, Setting::Supports(rate)), message);
        }
    }
}

fn diagnosis(gsd: &Gsd, document: &Document, report: &mut Report) {
    let bits = &document.diagnosis_bits;
    report.unique("diagnosis bit", bits.iter().map(|at| (at.line, at.value.0)));
    for at in bits {
        let (bit, text) = &at.value;
        report.text_length(at.line, text, MAX_NAME);
        if *bit > LAST_DIAGNOSIS_BIT {
            report.error(
                at.line,
                format!("expected a bit up to {LAST_DIAGNOSIS_BIT}, found {bit}"),
            );
        }
    }
    if !bits.is_empty() {
        let needs = (gsd.diagnosis_len(), "the highest Unit_Diag_Bit");
        at_least(document, Setting::MaxDiagnosis, needs, report);
    }
}

fn modules(gsd: &Gsd, document: &Document, report: &mut Report) {
    let entries = &document.modules;
    report.unique(
        "module name",
        entries.iter().map(|m| (m.name.line, m.name.value.as_str())),
    );
    let numbers = entries.iter().filter_map(|module| module.number.as_ref());
    report.unique(
        "module reference number",
        numbers.map(|at| (at.line, at.value)),
    );
    for (module, entry) in gsd.modules.iter().zip(entries) {
        let line = entry.name.line;
        report.text_length(line, &module.name, MAX_NAME);
        if DataLengths::of(&module.identifiers).is_none() {
            let found = hex(&module.identifiers);
            report.error(
                line,
                format!("expected whole identifiers, found {found}, cut short"),
            );
        }
    }
}

/// A modular station must have room for any one module, a compact one for all together.
fn capacity(gsd: &Gsd, document: &Document, report: &mut Report) {
    fn data(module: &Module) -> DataLengths {
        DataLengths::of(&module.identifiers).unwrap_or_default()
    }
    let needs = |size: fn(&Module) -> usize| {
        let largest = gsd.modules.iter().max_by_key(|module| size(module));
        match largest {
            Some(module) if gsd.modular => {
                (size(module), format!("module {}", excerpt(&module.name)))
            }
            _ => (gsd.modules.iter().map(size).sum(), "all modules".to_owned()),
        }
    };
    let (module_block, whose) = needs(|module| module.parameters.constants.len());
    let parameters = (
        gsd.parameters.constants.len() + module_block,
        format!("the station and {whose}"),
    );
    let identifiers = needs(|module| module.identifiers.len());
    let inputs = needs(|module| data(module).inputs);
    let outputs = needs(|module| data(module).outputs);
    let both = needs(|module| data(module).inputs + data(module).outputs);

    for (what, (len, whose), most) in [
        ("parameter", &parameters, MAX_PARAMETERS),
        ("identifier", &identifiers, MAX_DATA),
        ("input", &inputs, MAX_DATA),
        ("output", &outputs, MAX_DATA),
    ] {
        if *len > most {
            report.error(
                None,
                format!("expected at most {most} {what} bytes, found {len} for {whose}"),
            );
        }
    }
    for (setting, (len, whose)) in [
        (Setting::MaxParameters, parameters),
        (Setting::MaxInputs, inputs),
        (Setting::MaxOutputs, outputs),
        (Setting::MaxData, both),
        (
            Setting::MaxModules,
            if gsd.modular {
                (0, String::new())
            } else {
                needs(|_| 1)
            },
        ),
    ] {
        at_least(document, setting, (len, &whose), report);
    }
}

fn at_least(document: &Document, setting: Setting, needs: (usize, &str), report: &mut Report) {
    let (least, whose) = needs;
    if let Some(at) = document
        .settings
        .get(&setting)
        .filter(|at| usize::from(at.value) < least)
    {
        let (name, found) = (setting.name(), at.value);
        report.error(
            at.line,
            format!("{name}: expected at least {least} for {whose}, found {found}"),
        );
    }
}
