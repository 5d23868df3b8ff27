//! What a table says in prose. No import can apply that, so the user is told where it stands.

use super::first_few;
use super::table::Table;
use crate::points::headings::Heading;

const TOPICS: [(&str, &[&str]); 2] = [
    (
        "a byte order",
        &[
            "word first",
            "byte first",
            "endian",
            "swapped",
            "lsw",
            "low word",
        ],
    ),
    (
        "a scale or an offset",
        &["multiplied", "divided", "multiply", "divide by", "offset"],
    ),
];

pub(super) fn notes(table: &Table<'_>) -> Vec<String> {
    let mut prose = table.columns();
    prose.retain(|&column| {
        matches!(
            Heading::of(table.heading(column)),
            Heading::Description | Heading::Remark
        )
    });
    let of_rows = table
        .rows
        .iter()
        .flat_map(|row| prose.iter().map(|&column| (row.line, row.cell(column))));
    let of_titles = table
        .remarks
        .iter()
        .flat_map(|row| row.filled().map(|(_, text)| (row.line, text)));
    let texts: Vec<(usize, &str)> = of_titles.chain(of_rows).collect();

    let mut notes = Vec::new();
    for (topic, words) in TOPICS {
        let is_about_it = |(_, text): &&(usize, &str)| {
            let text = text.to_lowercase();
            words.iter().any(|word| text.contains(word))
        };
        let found: Vec<String> = texts
            .iter()
            .filter(is_about_it)
            .map(|(line, text)| format!("row {line} \"{text:.80}\""))
            .collect();
        if !found.is_empty() {
            notes.push(format!(
                "these texts speak of {topic}, which is not applied: {}",
                first_few(&found, "; ")
            ));
        }
    }
    notes
}
