//! Makes up a vendor's GSD: the meaning of one of ours, in another layout, with other codes and
//! spellings. Fields, texts and modules keep their order, so that a test can find them again.

#![allow(missing_docs)]

use busway_gsd::{Allowed, DataLengths, DataType, Field, Gsd, Layout, Module};
use busway_mappers::internal::Project;
use fastrand::Rng;

pub struct Disguise {
    ours: Gsd,
    pub theirs: Gsd,
}

impl Disguise {
    pub fn new(ours: &Gsd, seed: u64) -> Self {
        let rng = &mut Rng::with_seed(seed);
        let mut theirs = ours.clone();
        (theirs.vendor, theirs.model, theirs.ident_number) = (
            "Made-up vendor".into(),
            "Made-up gateway".into(),
            rng.u16(1..0x7FFF),
        );
        let rule_style = rng.usize(..6);
        theirs.parameters = layout(&ours.parameters, rng, rule_style, 237);
        let tagged = ours
            .modules
            .iter()
            .any(|module| module.identifiers.len() == 3);
        for (index, module) in theirs.modules.iter_mut().enumerate() {
            let mut parameters = layout(&module.parameters, rng, 0, 0);
            if tagged {
                // Modules of one length share their identifier, and a first byte or two tell them apart.
                module.identifiers = vec![module.identifiers[0] - 1, module.identifiers[1]];
                parameters = tag(parameters, index as u16 ^ seed as u16, rng.bool());
            }
            *module = Module::new(
                spell(&module.name, rng),
                module.identifiers.clone(),
                parameters,
            );
        }
        Self {
            ours: ours.clone(),
            theirs: Gsd::parse(theirs.to_text().as_bytes()).unwrap(),
        }
    }

    /// The project that makes the same choices as `project`, from the vendor's GSD.
    pub fn translate(&self, project: &Project) -> Project {
        let mut translated = Project::new(self.theirs.clone());
        translated.parameters = translate(
            &self.ours.parameters,
            &self.theirs.parameters,
            &project.parameters,
        );
        translated.configuration.clear();
        for slot in &self
            .ours
            .readings(&project.configuration, &project.parameters, 1)
            .unwrap()[0]
        {
            let (ours, theirs) = (
                &self.ours.modules[slot.module],
                &self.theirs.modules[slot.module],
            );
            translated.configuration.extend(&theirs.identifiers);
            translated.parameters.extend(translate(
                &ours.parameters,
                &theirs.parameters,
                &project.parameters[slot.parameters.clone()],
            ));
        }
        assert_eq!(
            DataLengths::of(&translated.configuration),
            Some(project.lengths())
        );
        translated
    }
}

fn translate(ours: &Layout, theirs: &Layout, block: &[u8]) -> Vec<u8> {
    let mut translated = theirs.defaults();
    for (ours, theirs) in ours.fields.iter().zip(&theirs.fields) {
        let code = ours.read(block).unwrap();
        let code = ours.text(code).map_or(code, |text| {
            let same = |other: &str| {
                digits(other) == digits(text) && letters(other).starts_with(&letters(text))
            };
            let exact = theirs
                .texts
                .iter()
                .filter(|(_, other)| same(other))
                .min_by_key(|(_, other)| letters(other).len());
            exact.unwrap().0
        });
        assert!(theirs.write(&mut translated, code));
    }
    translated
}

fn digits(text: &str) -> String {
    text.chars().filter(char::is_ascii_digit).collect()
}

fn letters(text: &str) -> String {
    text.to_lowercase()
        .replace("bps", "")
        .replace("ms", "")
        .chars()
        .filter(char::is_ascii_alphabetic)
        .collect()
}

/// Deals the fields out again, in at most `limit` bytes if that is not 0.
fn layout(ours: &Layout, rng: &mut Rng, rule_style: usize, limit: usize) -> Layout {
    let tight = limit != 0 && ours.constants.len() > 100;
    let mut fields: Vec<Field> = ours
        .fields
        .iter()
        .map(|field| recode(field, rng, rule_style, tight))
        .collect();
    let mut order: Vec<usize> = (0..fields.len()).collect();
    rng.shuffle(&mut order);
    // Wide bit areas first, so that the narrow ones fill their bytes up.
    order.sort_by_key(|&index| {
        if let DataType::Bits { first, last } = fields[index].data_type {
            8 - (last - first)
        } else {
            0
        }
    });
    let mut bytes: Vec<(usize, u8, Vec<usize>)> = Vec::new();
    for index in order {
        match fields[index].data_type {
            DataType::Bits { first, last } => {
                let width = last - first + 1;
                let open = bytes
                    .iter()
                    .position(|&(_, used, _)| used + width <= 8)
                    .unwrap_or_else(|| {
                        bytes.push((1, 0, vec![]));
                        bytes.len() - 1
                    });
                fields[index].data_type = DataType::Bits {
                    first: bytes[open].1,
                    last: bytes[open].1 + width - 1,
                };
                bytes[open].1 += width;
                bytes[open].2.push(index);
            }
            DataType::Unsigned8 => bytes.push((1, 8, vec![index])),
            _ => bytes.push((2, 8, vec![index])),
        }
    }
    rng.shuffle(&mut bytes);
    let mut constants = Vec::new();
    for (length, _, members) in bytes {
        constants.extend((!tight && rng.u8(..4) == 0).then(|| rng.u8(..)));
        members
            .into_iter()
            .for_each(|index| fields[index].offset = constants.len());
        constants.extend(vec![0; length]);
    }
    assert!(limit == 0 || constants.len() <= limit);
    Layout::new(constants, fields)
}

fn recode(ours: &Field, rng: &mut Rng, rule_style: usize, tight: bool) -> Field {
    let name = match ours
        .name
        .strip_prefix('R')
        .and_then(|rest| Some((rest.get(..2)?.parse::<u8>().ok()?, &rest[3..])))
    {
        None => spell(&ours.name, rng),
        Some((_, name)) if rule_style == 0 => name.to_owned(),
        Some((rule, name)) => {
            let styles = [
                format!("R{rule:02} - {name}"),
                format!("[R{rule}] {name}"),
                format!("Rule {rule}: {name}"),
                format!("{name} {rule:02}"),
                format!("{name} (R{rule})"),
            ];
            spell(&styles[rule_style - 1], rng)
        }
    };
    if ours.texts.is_empty() {
        let widened = if !tight && rng.bool() {
            DataType::Unsigned16
        } else {
            ours.data_type
        };
        return Field::new(name, 0, widened, ours.default, ours.allowed.clone(), vec![]);
    }
    let width = (usize::BITS - (ours.texts.len() - 1).leading_zeros()).max(1) as u8;
    let (data_type, room) = match rng.u8(..3) {
        0 if !tight => (DataType::Unsigned8, 256),
        1 if !tight => (DataType::Unsigned16, 1000),
        _ => (
            DataType::Bits {
                first: 0,
                last: width - 1,
            },
            1 << width,
        ),
    };
    let mut codes: Vec<i64> = (0..room).collect();
    rng.shuffle(&mut codes);
    codes.truncate(ours.texts.len());
    let texts = codes
        .iter()
        .zip(ours.texts.iter())
        .map(|(&code, (_, text))| (code, respell_value(text, rng)))
        .collect();
    let default = codes[ours
        .texts
        .iter()
        .position(|(code, _)| *code == ours.default)
        .unwrap()];
    Field::new(name, 0, data_type, default, Allowed::List(codes), texts)
}

fn respell_value(text: &str, rng: &mut Rng) -> String {
    let unit = ["bps", "ms"].into_iter().find(|unit| text.ends_with(unit));
    match unit.filter(|_| text.starts_with(|c: char| c.is_ascii_digit())) {
        Some(unit) => format!(
            "{}{}",
            digits(text),
            [
                String::new(),
                unit.to_owned(),
                format!(" {}", unit.to_uppercase())
            ][rng.usize(..3)]
        ),
        None => spell(text, rng),
    }
}

fn spell(text: &str, rng: &mut Rng) -> String {
    match rng.u8(..6) {
        0 => text.to_uppercase(),
        1 => text.to_lowercase(),
        2 => text.replace(' ', "_"),
        3 => text
            .replace(" (ms)", "")
            .replace(" (bps)", "")
            .replace('(', "[")
            .replace(')', "]"),
        4 => format!("{} ", text.replace(' ', "  ")),
        _ => text.to_owned(),
    }
}

/// Puts `tag` ahead of a module's parameters, as a constant or as a parameter of one value.
fn tag(parameters: Layout, tag: u16, as_parameter: bool) -> Layout {
    let mut fields = parameters.fields;
    fields.iter_mut().for_each(|field| field.offset += 2);
    fields.extend(as_parameter.then(|| {
        Field::new(
            "Function",
            0,
            DataType::Unsigned16,
            tag.into(),
            Allowed::List(vec![tag.into()]),
            vec![],
        )
    }));
    Layout::new(
        [&tag.to_be_bytes()[..], &parameters.constants].concat(),
        fields,
    )
}
