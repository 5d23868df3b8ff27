//! Follows a document's references, and lays out its parameter blocks.

use std::collections::HashMap;
use std::sync::Arc;

use super::document::{At, Block, Document};
use super::keyword::{Keyword, Label, Setting};
use super::{MAX_FILE_SIZE, ReadError, excerpt};
use crate::{Allowed, Field, Gsd, Layout, Module, Rate};

/// Lengths are Unsigned8 in the GSD specification. That only 237 bytes can be sent is for `lint`.
const MAX_BLOCK: usize = 255;

pub(super) fn resolve(document: &Document, file_size: usize) -> Result<Gsd, ReadError> {
    let label = |label| {
        document
            .labels
            .get(&label)
            .map(|at| at.value.clone())
            .unwrap_or_default()
    };
    let number = |setting| document.setting(setting);
    let flag = |setting| number(setting).is_some_and(|value| value != 0);
    let ident_number = number(Setting::Ident)
        .ok_or_else(|| ReadError::of_file("expected a GSD with an Ident_Number, found none"))?;

    let mut layouts = Layouts {
        definitions: definitions(document)?,
        budget: MAX_FILE_SIZE + 4 * file_size,
    };
    // The GSD specification (ISO 15745-3) has the Ext_ keywords exclude User_Prm_Data. A file
    // with both keeps the old form for old masters, often with the modules' bytes counted in.
    let parameters = if document.is_extended() {
        layouts.of(&document.station)?
    } else {
        old_layout(document)?
    };
    let modules = document.modules.iter().map(|entry| {
        Ok(Module::new(
            &entry.name.value,
            entry.identifiers.clone(),
            layouts.of(&entry.block)?,
        ))
    });
    let rates = (0..)
        .zip(Rate::STANDARD)
        .filter(|(index, _)| flag(Setting::Supports(*index)));

    Ok(Gsd {
        vendor: label(Label::Vendor),
        model: label(Label::Model),
        revision: label(Label::Revision),
        hardware_release: label(Label::Hardware),
        software_release: label(Label::Software),
        info_text: label(Label::Info),
        ident_number,
        rates: rates
            .map(|(index, baud)| Rate {
                baud,
                max_tsdr: number(Setting::MaxTsdr(index)),
            })
            .collect(),
        is_master: number(Setting::StationType) == Some(1),
        modular: flag(Setting::Modular),
        fail_safe: flag(Setting::FailSafe),
        sync: flag(Setting::Sync),
        freeze: flag(Setting::Freeze),
        auto_baud: flag(Setting::AutoBaud),
        dpv1: flag(Setting::Dpv1),
        watchdog_base_1ms: flag(Setting::WatchdogBase),
        set_slave_address: flag(Setting::SetAddress),
        max_modules: number(Setting::MaxModules),
        max_input_len: number(Setting::MaxInputs),
        max_output_len: number(Setting::MaxOutputs),
        max_data_len: number(Setting::MaxData),
        max_diag_len: number(Setting::MaxDiagnosis),
        max_parameter_len: number(Setting::MaxParameters),
        min_slave_interval: number(Setting::MinInterval),
        parameters,
        modules: modules.collect::<Result<_, _>>()?,
        diagnosis_bits: document
            .diagnosis_bits
            .iter()
            .map(|at| at.value.clone())
            .collect(),
    })
}

/// Every definition, as a field at offset 0.
fn definitions(document: &Document) -> Result<Table<Field>, ReadError> {
    let mut lists: Table<Arc<[(i64, String)]>> = Table::new(Keyword::Texts);
    for list in &document.text_lists {
        lists.define(
            &list.number,
            list.texts.iter().map(|at| at.value.clone()).collect(),
        );
    }
    let mut fields = Table::new(Keyword::Definition);
    for definition in &document.definitions {
        let texts = definition
            .texts
            .as_ref()
            .map(|at| lists.get(at.value, at.line).cloned());
        let field = Field {
            name: definition.name.clone(),
            offset: 0,
            data_type: definition.data_type.value,
            default: definition.default,
            allowed: definition.allowed.clone(),
            texts: texts.transpose()?.unwrap_or_default(),
        };
        fields.define_by(&definition.number, field, |a, b| {
            // By address, since comparing one long list again and again would not be linear.
            let same_texts = Arc::ptr_eq(&a.texts, &b.texts) || a.texts.len() + b.texts.len() == 0;
            same_texts
                && (&a.name, a.data_type, a.default, &a.allowed)
                    == (&b.name, b.data_type, b.default, &b.allowed)
        });
    }
    Ok(fields)
}

/// Things by reference number. A number with two meanings is an error once it is used.
struct Table<T> {
    keyword: Keyword,
    entries: HashMap<u16, At<T>>,
    rival_lines: HashMap<u16, usize>,
}

impl<T: PartialEq> Table<T> {
    fn new(keyword: Keyword) -> Self {
        Self {
            keyword,
            entries: HashMap::new(),
            rival_lines: HashMap::new(),
        }
    }

    fn define(&mut self, number: &At<u16>, value: T) {
        self.define_by(number, value, T::eq);
    }

    fn define_by(&mut self, number: &At<u16>, value: T, same: impl Fn(&T, &T) -> bool) {
        match self.entries.get(&number.value) {
            None => {
                self.entries.insert(
                    number.value,
                    At {
                        line: number.line,
                        value,
                    },
                );
            }
            Some(first) if same(&first.value, &value) => {}
            Some(_) => {
                self.rival_lines.insert(number.value, number.line);
            }
        }
    }

    fn get(&self, number: u16, line: usize) -> Result<&T, ReadError> {
        let found = match (self.entries.get(&number), self.rival_lines.get(&number)) {
            (Some(only), None) => return Ok(&only.value),
            (Some(first), Some(rival)) => {
                format!("two that differ, on lines {} and {rival}", first.line)
            }
            (None, _) => "none".to_owned(),
        };
        let name = self.keyword.name();
        let cause = format!("expected one {name} = {number} for this reference, found {found}");
        Err(ReadError::at(line, cause))
    }
}

struct Layouts {
    definitions: Table<Field>,
    /// The bytes that fields may still take. Each has its own copy of a name and a list, so a
    /// huge definition with very many references would need memory by the square of the file.
    budget: usize,
}

impl Layouts {
    fn of(&mut self, block: &Block) -> Result<Layout, ReadError> {
        let mut bytes = Bytes::new(Keyword::ModuleLen, block.len.as_ref())?;
        for At {
            line,
            value: (offset, constant),
        } in &block.constants
        {
            bytes
                .cover(*line, usize::from(*offset), constant.len())?
                .copy_from_slice(constant);
        }
        let mut fields = Vec::with_capacity(block.references.len());
        for &At {
            line,
            value: (offset, number),
        } in &block.references
        {
            let definition = self.definitions.get(number, line)?;
            let listed = match &definition.allowed {
                Allowed::List(codes) => size_of_val(codes.as_slice()),
                Allowed::Range(..) => 0,
            };
            let left = self.budget.checked_sub(definition.name.len() + listed);
            self.budget = left.ok_or_else(|| {
                let name = excerpt(&definition.name);
                let cause = format!(
                    "expected parameters of a size that a device could have, found too many \
                     references to long definitions such as {name}"
                );
                ReadError::at(line, cause)
            })?;
            bytes.cover(line, offset.into(), definition.data_type.size())?;
            fields.push(Field {
                offset: offset.into(),
                ..definition.clone()
            });
        }
        Ok(Layout::new(bytes.constants, fields))
    }
}

fn old_layout(document: &Document) -> Result<Layout, ReadError> {
    let mut bytes = Bytes::new(Keyword::OldLen, document.old_len.as_ref())?;
    // Files without parameters often fill in a placeholder after a length of 0.
    let has_none = document.old_len.as_ref().is_some_and(|len| len.value == 0);
    if let Some(At { line, value }) = document.old_data.as_ref().filter(|_| !has_none) {
        bytes.cover(*line, 0, value.len())?.copy_from_slice(value);
    }
    Ok(Layout::new(bytes.constants, Vec::new()))
}

/// A block's constants, which grow as far as its declared length lets them.
struct Bytes {
    constants: Vec<u8>,
    declared_by: Option<Keyword>,
}

impl Bytes {
    fn new(keyword: Keyword, len: Option<&At<u16>>) -> Result<Self, ReadError> {
        let mut bytes = Self {
            constants: Vec::new(),
            declared_by: None,
        };
        if let Some(len) = len {
            bytes.cover(len.line, 0, len.value.into())?;
            bytes.declared_by = Some(keyword);
        }
        Ok(bytes)
    }

    /// Past the declared length there is no telling where a master starts the next block.
    fn cover(&mut self, line: usize, offset: usize, len: usize) -> Result<&mut [u8], ReadError> {
        let end = offset + len;
        let (limit, source) = match self.declared_by {
            Some(keyword) => (self.constants.len(), keyword.name()),
            None => (MAX_BLOCK, "the GSD specification"),
        };
        if end > limit {
            let cause = format!(
                "expected a parameter block of at most {limit} bytes, as {source} says, \
                 found one of {end}"
            );
            return Err(ReadError::at(line, cause));
        }
        self.constants.resize(end.max(self.constants.len()), 0);
        Ok(&mut self.constants[offset..end])
    }
}
