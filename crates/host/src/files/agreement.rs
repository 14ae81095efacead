//! What the files of one table show about each other. One writer made them, so they agree on a header and on how to
//! escape a quote.

use super::choices::Choices;
use super::detect::TextFile;
use super::layout::is_value;
use super::records::Escape;

/// The choices with which to look at `files` again, if some of them were guessed otherwise with the `given` ones.
pub(crate) fn agreed_choices(files: &[&TextFile], given: &Choices) -> Option<Choices> {
    let header = given.header.or_else(|| common_header(files));
    let is_escaped = |file: &&TextFile| file.format.dialect.escape == Escape::Backslash;
    let escape = given.escape.or(files.iter().any(is_escaped).then_some(Escape::Backslash));
    let differs = |file: &&TextFile| {
        header.is_some_and(|header| header != file.layout.header.is_some())
            || (escape.is_some() && escape != Some(file.format.dialect.escape))
    };
    files.iter().any(differs).then(|| Choices { escape, header, ..given.clone() })
}

/// Whether all `files` have a header or none has, if their first lines tell.
fn common_header(files: &[&TextFile]) -> Option<bool> {
    let [first, others @ ..] = files else {
        return None;
    };
    let first_line = &first.layout.first_line;
    if others.is_empty() {
        None
    } else if others.iter().all(|file| file.layout.first_line == *first_line) {
        first_line.iter().any(|cell| !is_value(cell)).then_some(true)
    } else if files.iter().any(|file| file.layout.header.is_some() && !file.layout.header_is_a_guess) {
        None
    } else {
        let is_in_each = |cell: &String| {
            others
                .iter()
                .all(|file| file.layout.first_line.iter().any(|other| other.eq_ignore_ascii_case(cell)))
        };
        let starts_with_a_row =
            |file: &&TextFile| file.layout.header.is_none() || file.layout.header_may_be_an_edge;
        (files.iter().any(starts_with_a_row) || !first_line.iter().any(is_in_each)).then_some(false)
    }
}
