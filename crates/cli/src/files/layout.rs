//! Finds the separator, the title and the header of a file from its first lines.

use std::collections::HashSet;

use super::cells::{Kinds, MISSING};
use super::records::{Records, count_lines};

/// In order of preference. A comma comes late because it is also part of numbers and of prose.
const SEPARATORS: [u8; 4] = *b"\t;|,";
/// The records that are looked at.
const SAMPLE: usize = 500;
/// The most records that can be a title.
const TITLE: usize = 20;

#[derive(Debug)]
pub(super) struct Layout {
    pub separator: u8,
    /// The lines before the header or the first row.
    pub top: usize,
    /// The lines before the first row.
    pub skip: usize,
    pub has_header: bool,
    /// Whether the file starts with its rows, or with one line of exactly their names.
    pub starts_plainly: bool,
    pub names: Vec<String>,
    /// What had to be guessed.
    pub notes: Vec<String>,
}

#[derive(Debug)]
struct Record {
    cells: Vec<String>,
    /// The lines before it, and up to its end.
    lines: (usize, usize),
    after_gap: bool,
}

impl Record {
    fn filled(&self) -> usize {
        self.cells.iter().rposition(|cell| !cell.is_empty()).map_or(0, |last| last + 1)
    }

    fn fits(&self, width: usize) -> bool {
        self.cells.len() >= width && self.filled() <= width
    }
}

/// The first records, and how many lines could not be read as one.
fn sample(head: &str, separator: u8) -> (Vec<Record>, usize) {
    let (mut records, mut sample, mut flawed) = (Records::new(head.as_bytes(), separator), Vec::new(), 0);
    let (mut counted, mut lines) = (0, 0);
    while sample.len() < SAMPLE && flawed < TITLE {
        match records.advance() {
            Ok(false) => break,
            Ok(true) => {
                let before = lines + count_lines(&head.as_bytes()[counted..records.start]);
                (counted, lines) = (
                    records.position,
                    before + count_lines(&head.as_bytes()[records.start..records.position]),
                );
                let cells = records.fields.iter().map(|field| field.text(head).into_owned()).collect();
                let unended = usize::from(!head[..counted].ends_with(['\n', '\r']));
                sample.push(Record { cells, lines: (before, lines + unended), after_gap: records.after_gap });
            }
            Err(_) => {
                flawed += 1;
                records.position =
                    head[records.start..].find(['\n', '\r']).map_or(head.len(), |end| records.start + end);
            }
        }
    }
    (sample, flawed)
}

/// The usual number of fields, without last columns that are empty throughout.
fn width(sample: &[Record]) -> usize {
    let count = |len: usize| sample.iter().filter(|record| record.cells.len() == len).count();
    let lens: HashSet<usize> = sample.iter().map(|record| record.cells.len()).collect();
    let usual = lens.into_iter().max_by_key(|&len| (count(len), len)).unwrap_or(0);
    sample.iter().map(Record::filled).filter(|&filled| filled <= usual).max().unwrap_or(usual)
}

/// Whether a cell is something other than words: a number, a date, or a code of digits.
fn is_value(cell: &str) -> bool {
    Kinds::ALL.narrowed(cell) != Kinds::TEXT
        || (cell.bytes().any(|byte| byte.is_ascii_digit())
            && cell.bytes().all(|b| b.is_ascii_digit() || b"+-.,:/ %$".contains(&b)))
}

fn separator(head: &str, extension: &str) -> u8 {
    // The share of lines that have the usual number of fields, if that is more than one.
    let score = |separator: u8| {
        let (sample, flawed) = sample(head, separator);
        let width = width(&sample);
        let fitting = sample.iter().filter(|record| record.fits(width)).count();
        (if width > 1 { fitting * 1000 / (sample.len() + flawed) } else { 0 }, sample)
    };
    let best = SEPARATORS
        .into_iter()
        .rev()
        .map(|separator| (score(separator).0, separator))
        .max_by_key(|best| best.0);
    let (best, separator) = best.filter(|best| best.0 > 0).unwrap_or((0, b','));
    let (spaced, sample) = score(b' ');
    // Spaces may just as well be inside the values of a single column.
    let has_values = sample.last().is_some_and(|last| last.cells.iter().all(|cell| is_value(cell)));
    let plausible = has_values || (spaced == 1000 && !extension.ends_with("sv"));
    if plausible && spaced > best { b' ' } else { separator }
}

/// Whether `first` names the columns of `rows`, and whether that is beyond doubt.
fn is_header(first: &Record, rows: &[Record], width: usize) -> (bool, bool) {
    let is_present = |cell: &&str| !cell.is_empty() && !MISSING.contains(cell);
    let (mut header, mut data) = (false, false);
    for (column, own) in first.cells[..width].iter().enumerate() {
        let cells: Vec<&str> = rows
            .iter()
            .filter_map(|row| row.cells.get(column))
            .map(String::as_str)
            .filter(is_present)
            .collect();
        let typed = cells.iter().filter(|cell| is_value(cell)).count() * 2 > cells.len();
        if typed && is_present(&own.as_str()) && !is_value(own) {
            return (true, true);
        }
        // Codes such as JFK have one length and no small letters.
        let is_code = |cell: &str| cell.len() == cells[0].len() && !cell.chars().any(char::is_lowercase);
        let coded =
            cells.len() > 1 && cells.iter().filter(|cell| is_code(cell)).count() * 10 >= cells.len() * 9;
        header |= !typed && coded && own.chars().any(char::is_lowercase);
        data |= is_value(own) || cells.contains(&own.as_str()) || (coded && cells.len() > 20 && is_code(own));
        data |= column > 0 && !is_present(&own.as_str());
    }
    (!data, header && !data)
}

impl Layout {
    /// `head` is whole lines. What is `given` is not guessed: the separator, the lines to skip, and
    /// whether there is a header.
    pub(super) fn of(
        head: &str,
        extension: &str,
        given: (Option<u8>, Option<usize>, Option<bool>),
    ) -> Option<Self> {
        let mut notes = Vec::new();
        let separator = given.0.unwrap_or_else(|| separator(head, extension));
        let (mut sample, _) = sample(head, separator);
        sample.retain(|record| record.lines.0 >= given.1.unwrap_or(0));
        let width = width(&sample);
        let is_title = |&place: &usize| {
            let (record, rest) = (&sample[place], &sample[place + 1..]);
            let heads =
                |next: &Record| next.fits(width) && is_header(next, &rest[1..], width) == (true, true);
            let alone = width > 1 && record.filled() == 1 && !is_value(&record.cells[0]);
            // A row of headings over groups of columns has gaps, and the names come under it.
            let groups = record.cells.iter().take(width).skip(1).any(String::is_empty);
            !record.fits(width)
                || rest.first().is_some_and(|next| {
                    (alone && (width > 2 || next.after_gap))
                        || ((alone || next.after_gap || groups) && heads(next))
                })
        };
        let titles =
            if given.1.is_some() { 0 } else { (0..sample.len().min(TITLE)).take_while(is_title).count() };
        let (first, rows) = sample[titles..].split_first()?;
        if let Some(title) = sample[..titles].iter().find(|title| !title.cells[0].starts_with('#')) {
            notes.push(format!(
                "the lines before line {} ({:?}) are taken for a title",
                first.lines.0 + 1,
                title.cells[0]
            ));
        }
        let width = width.min(first.cells.len());
        let (has_header, certain) =
            given.2.map_or_else(|| is_header(first, rows, width), |given| (given, true));
        if !certain {
            let taken =
                if has_header { "a header" } else { "data, so the columns are column_1, column_2 and so on" };
            notes.push(format!(
                "line {} ({}) is taken for {taken}",
                first.lines.0 + 1,
                first.cells[..width.min(4)].join(", ")
            ));
        }
        if let Some((second, rest)) = rows.split_first()
            && has_header
            && given.2.is_none()
            && second.fits(width)
            && is_header(second, rest, width) == (true, true)
            && second.cells.iter().all(|cell| !is_value(cell))
            && rest.iter().flat_map(|row| &row.cells).any(|cell| is_value(cell))
        {
            notes.push(format!(
                "line {} may be units or more names, and is taken for data",
                second.lines.0 + 1
            ));
        }
        if separator == b' '
            && given.0.is_none()
            && !rows.iter().flat_map(|row| &row.cells).any(|cell| is_value(cell))
        {
            notes.push("spaces are taken to separate columns".into());
        }
        let mut names: Vec<String> = Vec::new();
        for (column, cell) in first.cells[..width].iter().enumerate() {
            let mut name = if has_header { cell.trim().to_owned() } else { String::new() };
            while name.is_empty() || names.contains(&name) {
                name = format!("{}_{}", if name.is_empty() { "column" } else { &name }, column + 1);
            }
            names.push(name);
        }
        let (top, skip) = (first.lines.0, if has_header { first.lines.1 } else { first.lines.0 });
        let padded_quote = head.lines().next().is_some_and(|line| line.contains(" \""));
        let starts_plainly = top == 0 && skip <= 1 && first.cells.len() == width && !padded_quote;
        Some(Self { separator, top, skip, has_header, starts_plainly, names, notes })
    }
}
