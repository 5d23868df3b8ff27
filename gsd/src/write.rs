//! Writes a GSD.

use std::collections::HashMap;
use std::fmt::Display;

use crate::read::keyword::{Keyword, Label, Setting};
use crate::station::{MAX_DATA, MAX_PARAMETERS};
use crate::{Allowed, DataType, Field, Gsd, Layout, Rate};

/// The GSD specification's longest line, with room for a backslash.
const WIDTH: usize = 78;

impl Gsd {
    /// Writes a complete GSD for a DP slave, in ASCII with CRLF. Each block's constants hold its
    /// defaults, since some masters read only those.
    ///
    /// A mandatory limit that is `None` is written as the most that DP allows or, for
    /// `Max_Diag_Data_Len`, the least that holds the named bits. A rate outside [`Rate::STANDARD`]
    /// has no keyword, and is left out. In texts, `"` becomes `'` and whatever is not printable
    /// ASCII becomes `?`. Nothing else is corrected: run [`lint`](crate::lint()) on the result.
    pub fn to_text(&self) -> String {
        // Tools want definitions before their use, and only the uses tell which there are.
        let mut shared = Shared::default();
        let mut uses = Lines::default();
        uses.blank();
        uses.parameters(&self.parameters, &mut shared);
        for (bit, text) in &self.diagnosis_bits {
            uses.line(&format!("Unit_Diag_Bit({bit}) = {}", quoted(text)));
        }
        for (number, module) in (1..).zip(&self.modules) {
            uses.blank();
            uses.list(
                &format!("Module = {}", quoted(&module.name)),
                hex(&module.identifiers),
            );
            uses.line(&format!("{number}"));
            if !module.parameters.constants.is_empty() {
                uses.set(Keyword::ModuleLen, module.parameters.constants.len());
            }
            uses.parameters(&module.parameters, &mut shared);
            uses.line("EndModule");
        }

        let mut head = Lines::default();
        head.identity(self);
        head.rates(&self.rates);
        head.abilities(self);
        [
            head.0,
            shared.text_lines.0,
            shared.definition_lines.0,
            uses.0,
        ]
        .concat()
    }
}

#[derive(Default)]
struct Lines(String);

impl Lines {
    fn identity(&mut self, gsd: &Gsd) {
        self.line("#Profibus_DP");
        // The first revision with module reference numbers and DP-V1.
        self.setting(Setting::GsdRevision, 3);
        for (label, text) in [
            (Label::Vendor, &gsd.vendor),
            (Label::Model, &gsd.model),
            (Label::Revision, &gsd.revision),
            (Label::Hardware, &gsd.hardware_release),
            (Label::Software, &gsd.software_release),
        ] {
            self.set(Keyword::Label(label), quoted(text));
        }
        self.setting(Setting::Ident, format!("0x{:04X}", gsd.ident_number));
        self.setting(Setting::Protocol, 0);
        self.setting(Setting::StationType, u8::from(gsd.is_master));
        self.line("FMS_supp = 0");
        // Files the station under "Gateway" in a tool's catalogue.
        self.line("Slave_Family = 9");
        if !gsd.info_text.is_empty() {
            self.set(Keyword::Label(Label::Info), quoted(&gsd.info_text));
        }
    }

    fn rates(&mut self, rates: &[Rate]) {
        self.blank();
        for (index, baud) in (0..).zip(Rate::STANDARD) {
            if let Some(rate) = rates.iter().find(|rate| rate.baud == baud) {
                self.setting(Setting::Supports(index), 1);
                if let Some(max_tsdr) = rate.max_tsdr {
                    self.setting(Setting::MaxTsdr(index), max_tsdr);
                }
            }
        }
    }

    fn abilities(&mut self, gsd: &Gsd) {
        self.blank();
        for (setting, is_set) in [
            (Setting::SetAddress, gsd.set_slave_address),
            (Setting::AutoBaud, gsd.auto_baud),
            (Setting::Freeze, gsd.freeze),
            (Setting::Sync, gsd.sync),
            (Setting::FailSafe, gsd.fail_safe),
            (Setting::Dpv1, gsd.dpv1),
            (Setting::Modular, gsd.modular),
        ] {
            self.setting(setting, u8::from(is_set));
        }
        if gsd.watchdog_base_1ms {
            self.setting(Setting::WatchdogBase, 1);
        }
        let if_modular = |limit| gsd.modular.then_some(limit);
        let each_way = [gsd.max_input_len, gsd.max_output_len];
        let both_ways = each_way
            .iter()
            .map(|len| len.map_or(MAX_DATA, usize::from))
            .sum();
        for (setting, stated, otherwise) in [
            (Setting::MinInterval, gsd.min_slave_interval, Some(1)),
            (Setting::MaxModules, gsd.max_modules, if_modular(MAX_DATA)),
            (Setting::MaxInputs, gsd.max_input_len, if_modular(MAX_DATA)),
            (
                Setting::MaxOutputs,
                gsd.max_output_len,
                if_modular(MAX_DATA),
            ),
            (Setting::MaxData, gsd.max_data_len, if_modular(both_ways)),
            (
                Setting::MaxDiagnosis,
                gsd.max_diag_len,
                Some(gsd.diagnosis_len()),
            ),
            (
                Setting::MaxParameters,
                gsd.max_parameter_len,
                Some(MAX_PARAMETERS),
            ),
        ] {
            if let Some(limit) = stated.map(usize::from).or(otherwise) {
                self.setting(setting, limit);
            }
        }
    }

    fn parameters<'a>(&mut self, layout: &'a Layout, shared: &mut Shared<'a>) {
        if !layout.constants.is_empty() {
            self.list("Ext_User_Prm_Data_Const(0) =", hex(&layout.defaults()));
        }
        for field in &layout.fields {
            let number = shared.definition(field);
            self.line(&format!(
                "Ext_User_Prm_Data_Ref({}) = {number}",
                field.offset
            ));
        }
    }

    fn setting(&mut self, setting: Setting, value: impl Display) {
        self.set(Keyword::Setting(setting), value);
    }

    fn set(&mut self, keyword: Keyword, value: impl Display) {
        self.line(&format!("{} = {value}", keyword.name()));
    }

    /// Continues after a comma where the line is full.
    fn list(&mut self, head: &str, items: impl Iterator<Item = String>) {
        let mut line = format!("{head} ");
        for (index, item) in items.enumerate() {
            if index > 0 {
                line.push(',');
                if line.len() + item.len() + 1 > WIDTH {
                    self.0.extend([&line, "\\\r\n"]);
                    line.clear();
                }
            }
            line.push_str(&item);
        }
        self.0.extend([&line, "\r\n"]);
    }

    /// Continues inside the line's text where it is too long.
    fn line(&mut self, mut line: &str) {
        while line.len() > WIDTH + 1 {
            // Some readers trim a continued line, or take a semicolon at its start for a comment.
            let safe = |at: &usize| !line[*at..].starts_with([' ', ';']);
            let (full, rest) = line.split_at((WIDTH / 2..=WIDTH).rfind(safe).unwrap_or(WIDTH));
            self.0.extend([full, "\\\r\n"]);
            line = rest;
        }
        self.0.extend([line, "\r\n"]);
    }

    fn blank(&mut self) {
        self.line("");
    }
}

type Texts = [(i64, String)];

/// The `PrmText` and `ExtUserPrmData` blocks, each written once and numbered from 1.
#[derive(Default)]
struct Shared<'a> {
    text_lines: Lines,
    definition_lines: Lines,
    text_lists: HashMap<&'a Texts, usize>,
    /// Spares hashing a long list again for each field that shares it.
    text_lists_by_address: HashMap<*const Texts, usize>,
    definitions: HashMap<Definition<'a>, usize>,
}

/// Name, type, default, allowed values and the number of the texts.
type Definition<'a> = (&'a str, DataType, i64, &'a Allowed, Option<usize>);

impl<'a> Shared<'a> {
    fn definition(&mut self, field: &'a Field) -> usize {
        let texts = (!field.texts.is_empty()).then(|| self.text_list(&field.texts));
        let key = (
            field.name.as_str(),
            field.data_type,
            field.default,
            &field.allowed,
            texts,
        );
        let next = self.definitions.len() + 1;
        *self.definitions.entry(key).or_insert_with(|| {
            let lines = &mut self.definition_lines;
            lines.blank();
            lines.set(
                Keyword::Definition,
                format!("{next} {}", quoted(&field.name)),
            );
            let head = format!("{} {}", field.data_type.keyword(), field.default);
            match &field.allowed {
                Allowed::Range(min, max) => lines.line(&format!("{head} {min}-{max}")),
                Allowed::List(codes) => match codes.as_slice() {
                    // No values at all would mean any value.
                    [] => lines.line(&format!("{head} 1-0")),
                    [only] => lines.line(&format!("{head} {only}-{only}")),
                    _ => lines.list(&head, codes.iter().map(i64::to_string)),
                },
            }
            if let Some(number) = texts {
                lines.set(Keyword::TextsRef, number);
            }
            lines.line("EndExtUserPrmData");
            next
        })
    }

    fn text_list(&mut self, texts: &'a Texts) -> usize {
        let next = self.text_lists.len() + 1;
        *self.text_lists_by_address.entry(texts).or_insert_with(|| {
            *self.text_lists.entry(texts).or_insert_with(|| {
                let lines = &mut self.text_lines;
                lines.blank();
                lines.set(Keyword::Texts, next);
                for (code, text) in texts {
                    lines.line(&format!("Text({code}) = {}", quoted(text)));
                }
                lines.line("EndPrmText");
                next
            })
        })
    }
}

fn hex(bytes: &[u8]) -> impl Iterator<Item = String> {
    bytes.iter().map(|byte| format!("0x{byte:02X}"))
}

/// A GSD has no escapes.
fn quoted(text: &str) -> String {
    let printable = text.chars().map(|c| match c {
        '"' => '\'',
        ' '..='~' => c,
        _ => '?',
    });
    format!("\"{}\"", printable.collect::<String>())
}
