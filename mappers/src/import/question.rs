//! What a table does not settle, and the options that answer it.

use super::options::Role;

const SAMPLES: usize = 3;
/// With more unknown types than this, the column is more likely not the types at all.
const MAX_QUESTIONS: usize = 60;

/// One thing that the user must say.
#[derive(Debug, Clone)]
pub struct Question {
    /// The question.
    pub text: String,
    /// Cells that it is about.
    pub samples: Vec<String>,
    /// The ways to answer it.
    pub answers: Vec<Answer>,
}

/// An option that answers a question.
#[derive(Debug, Clone)]
pub struct Answer {
    /// The option, without its dashes.
    pub option: &'static str,
    /// Its value, or the start of that.
    pub value: String,
    /// What the user must add to the value, such as `TYPE`.
    pub blank: &'static str,
    /// What it says.
    pub meaning: &'static str,
}

#[derive(Default)]
pub(super) struct Questions(Vec<Question>);

/// The questions that any row may raise.
pub(super) enum Topic<'a> {
    Base,
    Table,
    DefaultType,
    Type(&'a str),
    StringLength,
    /// A word for a byte order, and whether it is the only one that is not known.
    Order(&'a str, bool),
}

impl Answer {
    pub(super) fn new(
        option: &'static str,
        value: impl Into<String>,
        meaning: &'static str,
    ) -> Self {
        Self {
            option,
            value: value.into(),
            blank: "",
            meaning,
        }
    }

    pub(super) fn column(role: Role, column: &str, meaning: &'static str) -> Self {
        Self::new("column", format!("{}={column}", role.name()), meaning)
    }

    pub(super) fn with_blank(mut self, blank: &'static str) -> Self {
        self.blank = blank;
        self
    }
}

impl Questions {
    pub(super) fn add(&mut self, text: String, samples: Vec<String>, answers: Vec<Answer>) {
        self.0.push(Question {
            text,
            samples,
            answers,
        });
    }

    /// Raises a question, or gives it one more sample.
    pub(super) fn ask(&mut self, topic: &Topic<'_>, sample: impl FnOnce() -> String) {
        let text = topic.text();
        if let Some(question) = self.0.iter_mut().find(|question| question.text == text) {
            if question.samples.len() < SAMPLES {
                question.samples.push(sample());
            }
        } else if self.0.len() < MAX_QUESTIONS {
            self.add(text, vec![sample()], topic.answers());
        }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(super) fn into_list(self) -> Vec<Question> {
        self.0
    }
}

impl Topic<'_> {
    fn text(&self) -> String {
        match self {
            Self::Base => {
                "How do the addresses count? The device's manual says it; `busway read` shows it."
                    .into()
            }
            Self::Table => "Which Modbus table are these rows in?".into(),
            Self::DefaultType => "Which type have the rows that name none?".into(),
            Self::Type(text) => format!("What is the type \"{text:.48}\"?"),
            Self::StringLength => "Do the lengths count bytes or registers?".into(),
            Self::Order(text, _) => {
                format!("Which byte order is \"{text:.48}\"? ABCD is the high byte first.")
            }
        }
    }

    fn answers(&self) -> Vec<Answer> {
        let each = |option: &'static str, choices: &[(&str, &'static str)]| {
            let answer =
                |&(value, meaning): &(&str, &'static str)| Answer::new(option, value, meaning);
            choices.iter().map(answer).collect::<Vec<_>>()
        };
        match self {
            Self::Base => each(
                "base",
                &[
                    ("0", "as on the wire: the first register is 0"),
                    ("1", "the first register is 1"),
                    (
                        "modicon",
                        "the first holding register is 40001, the first input register 30001",
                    ),
                ],
            ),
            Self::Table => {
                let mut answers = each(
                    "table",
                    &[
                        ("holding", "function 3"),
                        ("input", "function 4"),
                        ("coil", "function 1"),
                        ("discrete", "function 2"),
                    ],
                );
                let meaning = "it names the table or the function, or says which rows are writable";
                answers.push(Answer::column(Role::Table, "", meaning).with_blank("COLUMN"));
                answers
            }
            Self::DefaultType => vec![
                Answer::new("default-type", "", "such as u16, i16 or f32; or skip")
                    .with_blank("TYPE"),
                Answer::column(Role::Type, "", "it names the types").with_blank("COLUMN"),
            ],
            Self::Type(text) => {
                let meaning = "such as u16, i32, f32, i16*0.1 or u32_CDAB; or skip";
                vec![Answer::new("type", format!("{text}="), meaning).with_blank("TYPE")]
            }
            Self::StringLength => each(
                "string-length",
                &[
                    ("registers", "a register holds two characters"),
                    ("bytes", "a byte holds one"),
                ],
            ),
            Self::Order(text, is_only) => {
                let orders = [
                    ("CDAB", "the low word first"),
                    ("DCBA", "the low byte first"),
                    ("BADC", "the bytes of each word swapped"),
                    ("ABCD", "the high byte first"),
                ];
                let word = if *is_only {
                    String::new()
                } else {
                    format!("{text}=")
                };
                orders
                    .map(|(order, meaning)| Answer::new("order", format!("{word}{order}"), meaning))
                    .into()
            }
        }
    }
}
