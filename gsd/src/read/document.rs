//! A GSD as it is written: with its line numbers, and its references not yet followed.

use std::collections::BTreeMap;

use super::cursor::Cursor;
use super::keyword::{Keyword, Label, Setting};
use super::statements::Statement;
use super::{ReadError, excerpt};
use crate::{Allowed, DataType};

#[derive(Default)]
pub(crate) struct Document {
    pub(crate) has_marker: bool,
    pub(crate) labels: BTreeMap<Label, At<String>>,
    pub(crate) settings: BTreeMap<Setting, At<u16>>,
    pub(crate) diagnosis_bits: Vec<At<(u16, String)>>,
    pub(crate) old_data: Option<At<Vec<u8>>>,
    pub(crate) old_len: Option<At<u16>>,
    pub(crate) text_lists: Vec<TextList>,
    pub(crate) definitions: Vec<Definition>,
    pub(crate) station: Block,
    pub(crate) modules: Vec<ModuleEntry>,
    /// Faults that leave no doubt about the meaning, but that an engineering tool refuses.
    pub(crate) blemishes: Vec<ReadError>,
    /// Faults that makers' files have, each with how it was read.
    pub(crate) assumptions: Vec<ReadError>,
}

/// A value, and the line that gave it.
pub(crate) struct At<T> {
    pub(crate) line: usize,
    pub(crate) value: T,
}

/// `PrmText`.
pub(crate) struct TextList {
    pub(crate) number: At<u16>,
    pub(crate) texts: Vec<At<(i64, String)>>,
}

/// `ExtUserPrmData`.
pub(crate) struct Definition {
    pub(crate) number: At<u16>,
    pub(crate) name: String,
    pub(crate) data_type: At<DataType>,
    pub(crate) default: i64,
    pub(crate) allowed: Allowed,
    pub(crate) texts: Option<At<u16>>,
}

/// The `Ext_` parameter lines of the station or of one module.
#[derive(Default)]
pub(crate) struct Block {
    pub(crate) len: Option<At<u16>>,
    /// Offsets, and the bytes from there on.
    pub(crate) constants: Vec<At<(u16, Vec<u8>)>>,
    /// Offsets, and the numbers of definitions.
    pub(crate) references: Vec<At<(u16, u16)>>,
}

pub(crate) struct ModuleEntry {
    pub(crate) name: At<String>,
    pub(crate) identifiers: Vec<u8>,
    pub(crate) number: Option<At<u16>>,
    pub(crate) block: Block,
}

impl Block {
    pub(crate) fn is_empty(&self) -> bool {
        self.len.is_none() && self.constants.is_empty() && self.references.is_empty()
    }
}

impl Document {
    pub(super) fn of(statements: &[Statement]) -> Result<Self, ReadError> {
        let mut reader = Reader {
            statements,
            document: Self::default(),
            module: None,
            after_bytes: false,
        };
        while let Some((keyword, cursor)) = reader.next_if(|_| true) {
            reader.statement(keyword, cursor)?;
            reader.after_bytes = matches!(
                keyword,
                Keyword::Constant | Keyword::Module | Keyword::OldData | Keyword::Number
            );
        }
        match reader.module {
            Some(module) => Err(unended(&module, module.name.line, "the end of the file")),
            None => Ok(reader.document),
        }
    }

    pub(crate) fn setting(&self, setting: Setting) -> Option<u16> {
        self.settings.get(&setting).map(|at| at.value)
    }

    /// Whether the `Ext_` keywords describe the parameters, in place of `User_Prm_Data`.
    pub(crate) fn is_extended(&self) -> bool {
        !self.station.is_empty() || self.modules.iter().any(|module| !module.block.is_empty())
    }
}

struct Reader<'a> {
    statements: &'a [Statement],
    document: Document,
    /// The module whose `EndModule` is still to come.
    module: Option<ModuleEntry>,
    /// The statement before may end in a list of bytes, which a line of numbers could continue.
    after_bytes: bool,
}

impl<'a> Reader<'a> {
    fn next_if(&mut self, wanted: impl Fn(Keyword) -> bool) -> Option<(Keyword, Cursor<'a>)> {
        let (next, rest) = self
            .statements
            .split_first()
            .filter(|(s, _)| wanted(s.keyword))?;
        self.statements = rest;
        Some((next.keyword, Cursor::new(next)))
    }

    fn statement(&mut self, keyword: Keyword, mut cursor: Cursor) -> Result<(), ReadError> {
        const OFFSET: &str = "an offset in bytes";
        let line = cursor.line;
        let document = &mut self.document;
        match (keyword, &mut self.module) {
            (Keyword::Marker, _) => document.has_marker = true,
            (Keyword::Texts, _) => self.text_list(cursor)?,
            (Keyword::Definition, _) => self.definition(cursor)?,
            (Keyword::Constant, _) => {
                let offset = cursor.index(OFFSET)?;
                cursor.sign('=')?;
                self.block().constants.push(At {
                    line,
                    value: (offset, cursor.bytes()?),
                });
            }
            (Keyword::Reference, _) => {
                let value = (cursor.index(OFFSET)?, cursor.assigned_word()?);
                self.block().references.push(At { line, value });
            }

            (Keyword::Module, Some(open)) => return Err(unended(open, line, "another Module")),
            (Keyword::Module, None) => {
                cursor.sign('=')?;
                self.module = Some(ModuleEntry {
                    name: At {
                        line,
                        value: cursor.string()?,
                    },
                    identifiers: cursor.bytes()?,
                    number: None,
                    block: Block::default(),
                });
            }
            (Keyword::Number, Some(open)) if open.number.is_none() && open.block.is_empty() => {
                open.number = Some(At {
                    line,
                    value: cursor.word()?,
                });
                cursor.end()?;
            }
            (Keyword::Number, Some(_)) if !self.after_bytes && cursor.is_one_number() => {
                let found = excerpt(cursor.ahead());
                let cause = format!("expected a keyword, found only {found}; the line is skipped");
                document.assumptions.push(ReadError::at(line, cause));
            }
            (Keyword::ModuleLen, Some(open)) => {
                set_once(&mut open.block.len, keyword, line, cursor.assigned_word()?)?;
            }
            (Keyword::EndModule, Some(_)) => {
                cursor.end()?;
                document.modules.extend(self.module.take());
            }
            // A module has texts of its own under the station's keywords.
            (Keyword::Label(_) | Keyword::DiagnosisBit, Some(_)) => {}

            (Keyword::Label(label), None) => self.label(label, cursor),
            (Keyword::DiagnosisBit, None) => {
                let bit = cursor.index("a bit number");
                match bit.and_then(|bit| Ok((bit, cursor.assigned_string()?))) {
                    Ok(value) => document.diagnosis_bits.push(At { line, value }),
                    Err(blemish) => document.blemishes.push(blemish),
                }
            }
            // A fault in one of these is no reason to refuse a file that is otherwise sound.
            (Keyword::Setting(setting @ (Setting::WatchdogBase | Setting::SetAddress)), _) => {
                match cursor.assigned_word() {
                    Ok(value) => _ = document.settings.insert(setting, At { line, value }),
                    Err(blemish) => document.blemishes.push(blemish),
                }
            }
            (Keyword::Setting(setting), None) => {
                let mut known = document.settings.remove(&setting);
                set_once(&mut known, keyword, line, cursor.assigned_word()?)?;
                document.settings.extend(known.map(|at| (setting, at)));
            }
            (Keyword::OldLen, None) => {
                set_once(
                    &mut document.old_len,
                    keyword,
                    line,
                    cursor.assigned_word()?,
                )?;
            }
            (Keyword::OldData, None) => {
                cursor.sign('=')?;
                let bytes = if cursor.ahead().is_empty() {
                    Vec::new()
                } else {
                    cursor.bytes()?
                };
                set_once(&mut document.old_data, keyword, line, bytes)?;
            }
            (Keyword::Setting(_) | Keyword::OldLen | Keyword::OldData, Some(open)) => {
                return Err(unended(open, line, keyword.name()));
            }

            (Keyword::EndTexts | Keyword::EndDefinition, _) => {
                document.blemishes.push(misplaced(keyword, &cursor));
            }
            _ => return Err(misplaced(keyword, &cursor)),
        }
        Ok(())
    }

    fn block(&mut self) -> &mut Block {
        self.module
            .as_mut()
            .map_or(&mut self.document.station, |module| &mut module.block)
    }

    /// Nothing is decoded by a label, so one with bad quotes is taken as it stands.
    fn label(&mut self, label: Label, mut cursor: Cursor) {
        let (line, raw) = (cursor.line, cursor.ahead());
        let value = cursor.assigned_string().unwrap_or_else(|blemish| {
            self.document.blemishes.push(blemish);
            raw.trim_start_matches('=')
                .trim()
                .trim_matches('"')
                .to_owned()
        });
        self.document
            .labels
            .entry(label)
            .or_insert(At { line, value });
    }

    fn text_list(&mut self, mut head: Cursor) -> Result<(), ReadError> {
        let number = At {
            line: head.line,
            value: head.assigned_word()?,
        };
        let mut texts = Vec::new();
        while let Some((_, mut cursor)) = self.next_if(|keyword| keyword == Keyword::Text) {
            let value = (cursor.index("a value")?, cursor.assigned_string()?);
            texts.push(At {
                line: cursor.line,
                value,
            });
        }
        self.document.text_lists.push(TextList { number, texts });
        self.close(Keyword::EndTexts, head.line)
    }

    fn definition(&mut self, mut head: Cursor) -> Result<(), ReadError> {
        head.sign('=')?;
        let number = At {
            line: head.line,
            value: head.word()?,
        };
        let name = head.string()?;
        head.end()?;
        let (mut typed, mut texts) = (None, None);
        let belongs = |k| {
            matches!(
                k,
                Keyword::WholeBytes(_) | Keyword::Bits | Keyword::TextsRef
            )
        };
        while let Some((keyword, mut cursor)) = self.next_if(belongs) {
            let data_type = match keyword {
                Keyword::WholeBytes(data_type) => data_type,
                Keyword::Bits => cursor.bits()?,
                _ => {
                    set_once(&mut texts, keyword, cursor.line, cursor.assigned_word()?)?;
                    continue;
                }
            };
            let values = match cursor.range_alone(data_type) {
                Some((lowest, highest)) => {
                    let cause = format!(
                        "expected a default value for {}, found only its range; {lowest} is taken",
                        excerpt(&name)
                    );
                    let assumption = ReadError::at(cursor.line, cause);
                    self.document.assumptions.push(assumption);
                    (lowest, Allowed::Range(lowest, highest))
                }
                None => cursor.values(data_type)?,
            };
            set_once(&mut typed, keyword, cursor.line, (data_type, values))?;
        }
        let Some(At {
            line,
            value: (value, (default, allowed)),
        }) = typed
        else {
            let cause = format!(
                "expected a data type for {} (Bit, BitArea, or Unsigned or Signed 8, 16 or 32), \
                 found none",
                excerpt(&name)
            );
            return Err(ReadError::at(head.line, cause));
        };
        let data_type = At { line, value };
        let definition = Definition {
            number,
            name,
            data_type,
            default,
            allowed,
            texts,
        };
        self.document.definitions.push(definition);
        self.close(Keyword::EndDefinition, head.line)
    }

    fn close(&mut self, end: Keyword, start: usize) -> Result<(), ReadError> {
        if let Some((_, cursor)) = self.next_if(|keyword| keyword == end) {
            return cursor.end();
        }
        let cause = format!("expected {} to end this block, found none", end.name());
        self.document.blemishes.push(ReadError::at(start, cause));
        Ok(())
    }
}

/// Tools differ on whether the first or the last of two values counts, so neither does.
fn set_once<T: PartialEq>(
    known: &mut Option<At<T>>,
    keyword: Keyword,
    line: usize,
    value: T,
) -> Result<(), ReadError> {
    if let Some(first) = known.as_ref().filter(|first| first.value != value) {
        let cause = format!(
            "{}: expected one value, found another than on line {}; remove the wrong line",
            keyword.name(),
            first.line
        );
        return Err(ReadError::at(line, cause));
    }
    known.get_or_insert(At { line, value });
    Ok(())
}

fn unended(module: &ModuleEntry, line: usize, found: &str) -> ReadError {
    let name = excerpt(&module.name.value);
    ReadError::at(
        line,
        format!("expected EndModule for {name}, found {found}"),
    )
}

fn misplaced(keyword: Keyword, cursor: &Cursor) -> ReadError {
    let parent = match keyword {
        Keyword::Number => {
            let cause = format!(
                "expected a keyword, found {}; a line that goes on must end in a backslash",
                excerpt(cursor.ahead())
            );
            return ReadError::at(cursor.line, cause);
        }
        Keyword::Text | Keyword::EndTexts => Keyword::Texts,
        Keyword::ModuleLen | Keyword::EndModule => Keyword::Module,
        _ => Keyword::Definition,
    };
    let (name, parent) = (keyword.name(), parent.name());
    ReadError::at(
        cursor.line,
        format!("expected {name} within {parent}, found it outside"),
    )
}
