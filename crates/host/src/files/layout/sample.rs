//! The first records of a file, from which its layout is guessed.

use std::collections::HashSet;

use crate::files::cells::Kinds;
use crate::files::records::{Dialect, Records, count_lines};

/// The records that are looked at.
const RECORDS: usize = 500;
/// The most lines that can be a title.
pub(super) const TITLE: usize = 20;

#[derive(Debug)]
pub(super) struct Record {
    pub cells: Vec<String>,
    /// The lines before it, and up to its end.
    pub lines: (usize, usize),
    pub after_gap: bool,
}

impl Record {
    /// The cells up to the last that is not empty.
    pub(super) fn filled(&self) -> usize {
        self.cells.iter().rposition(|cell| !cell.is_empty()).map_or(0, |last| last + 1)
    }

    pub(super) fn fits(&self, width: usize) -> bool {
        self.cells.len() >= width && self.filled() <= width
    }
}

pub(super) struct Sample {
    pub records: Vec<Record>,
    /// The lines that could not be read as a record.
    pub flawed: usize,
}

impl Sample {
    pub(super) fn of(head: &str, dialect: Dialect) -> Self {
        let mut reader = Records::new(head.as_bytes(), dialect);
        let mut sample = Self { records: Vec::new(), flawed: 0 };
        let (mut counted, mut lines) = (0, 0);
        while sample.records.len() < RECORDS && sample.flawed < TITLE {
            match reader.advance() {
                Ok(false) => break,
                Ok(true) => {
                    let before = lines + count_lines(&head.as_bytes()[counted..reader.start]);
                    lines = before + count_lines(&head.as_bytes()[reader.start..reader.position]);
                    counted = reader.position;
                    let cells = reader.fields.iter().map(|field| field.text(head).into_owned()).collect();
                    let unended = usize::from(!head[..counted].ends_with(['\n', '\r']));
                    sample.records.push(Record {
                        cells,
                        lines: (before, lines + unended),
                        after_gap: reader.after_gap,
                    });
                }
                Err(_) => {
                    sample.flawed += 1;
                    let rest = &head[reader.start..];
                    reader.position = reader.start + rest.find(['\n', '\r']).unwrap_or(rest.len());
                }
            }
        }
        sample
    }

    /// The usual number of fields, without last columns that are empty throughout.
    pub(super) fn width(&self) -> usize {
        let count = |len: usize| self.records.iter().filter(|record| record.cells.len() == len).count();
        let lens: HashSet<usize> = self.records.iter().map(|record| record.cells.len()).collect();
        let usual = lens.into_iter().max_by_key(|&len| (count(len), len)).unwrap_or(0);
        self.records.iter().map(Record::filled).filter(|&filled| filled <= usual).max().unwrap_or(usual)
    }
}

/// Whether a cell is something other than words: a number, a date, or a code of digits.
pub(in crate::files) fn is_value(cell: &str) -> bool {
    Kinds::ALL.narrowed(cell) != Kinds::TEXT
        || (cell.bytes().any(|byte| byte.is_ascii_digit())
            && cell.bytes().all(|b| b.is_ascii_digit() || b"+-.,:/ %$".contains(&b)))
}
