//! Finds each column's type from all of its cells, and says where that took an assumption.

use datafusion::arrow::datatypes::DataType;
use datafusion::common::exec_datafusion_err;
use datafusion::error::{DataFusionError, Result};

use super::cells::{Kind, Kinds, MISSING};
use super::choices::Choices;
use super::records::{Field, Flaw, Records};
use super::source::{Format, Piece};

/// Calls `row` with the text, the fields and the position of each row of a piece. Returns the
/// number of comment lines that may have been meant as rows.
pub(super) fn each_row<'a>(
    piece: &'a Piece,
    Format { dialect, width, least_width, .. }: Format,
    mut row: impl FnMut(&'a str, &[Field], usize),
) -> Result<usize> {
    let complaint = |position, what: &str| -> DataFusionError {
        exec_datafusion_err!("line {} {what}", piece.line_at(position))
    };
    let text = str::from_utf8(&piece.bytes);
    let text = text.map_err(|error| {
        complaint(error.valid_up_to(), "is not valid UTF-8; repair it, or set text.encoding")
    })?;
    let mut records = Records::new(&piece.bytes, dialect);
    loop {
        match records.advance() {
            Ok(true) => {}
            Ok(false) => return Ok(records.doubtful_comments),
            Err(Flaw::OpenQuote) => return Err(complaint(records.start, "has a quote that is never closed")),
            Err(Flaw::TextAfterQuote) => {
                return Err(complaint(
                    records.start,
                    "has text after a closing quote; write a quote inside quotes as \"\", or set text.escape",
                ));
            }
        }
        if (least_width..width).contains(&records.fields.len()) {
            records.fields.resize(width, Field::EMPTY);
        }
        match records.fields.split_at_checked(width) {
            Some((fields, extra)) if extra.iter().all(Field::is_empty) => row(text, fields, records.start),
            _ if piece.bytes[records.start] == b'#' => {}
            _ => {
                let what = format!(
                    "has {} fields where the table has {width}; repair it, or set text.separator",
                    records.fields.len()
                );
                return Err(complaint(records.start, &what));
            }
        }
    }
}

/// What the cells of a column have shown.
#[derive(Debug, Clone)]
pub(super) struct Profile {
    kinds: Kinds,
    /// Whether any cell was neither empty nor a word for a missing value.
    has_values: bool,
    /// Which of [`MISSING`] have occurred, a bit each.
    missing: u8,
    /// The first cell that was not a plain integer.
    example: Option<String>,
    /// The cell that made the column text, with its line.
    turned: Option<(String, usize)>,
    /// Whether the first value that differs from that cell is a number, a date or the like. `None` until one has come.
    has_typed_values: Option<bool>,
}

impl Default for Profile {
    fn default() -> Self {
        Self {
            kinds: Kinds::ALL,
            has_values: false,
            missing: 0,
            example: None,
            turned: None,
            has_typed_values: None,
        }
    }
}

/// A column's kind, or `None` if it has no values.
pub(super) type Settled = Option<Kind>;

/// How a column is read.
#[derive(Debug, Clone)]
pub(super) struct Reading {
    /// The kind of the column, or `None` if it has no values, but for any `words`.
    pub kind: Option<Kind>,
    /// The words for a missing value that are kept, if the column is text.
    pub words: Vec<String>,
    pub nulls: Vec<String>,
}

impl Reading {
    pub(super) fn data_type(&self) -> DataType {
        self.kind.map_or(DataType::Null, Kind::data_type)
    }
}

impl Profile {
    #[inline]
    pub(super) fn see(&mut self, cell: &str, choices: &Choices, line: impl FnOnce() -> usize) {
        if cell.is_empty()
            || choices.nulls.as_ref().is_some_and(|nulls| nulls.iter().any(|null| null == cell))
        {
            return;
        }
        if matches!(cell.as_bytes()[0], b'\\' | b'N' | b'n' | b'#')
            && choices.nulls.is_none()
            && let Some(word) = MISSING.iter().position(|&word| word == cell)
        {
            self.missing |= 1 << word;
            return;
        }
        if self.kinds != Kinds::TEXT {
            self.kinds = self.kinds.narrowed(cell);
            if self.example.is_none() && !self.kinds.has(Kind::Integer) {
                self.example = Some(cell.to_owned());
            }
            if self.kinds == Kinds::TEXT {
                self.turned = Some((cell.to_owned(), line()));
            } else {
                self.has_typed_values = Some(true);
            }
        } else if self.has_typed_values.is_none()
            && self.turned.as_ref().is_some_and(|(turned, _)| turned != cell)
        {
            self.has_typed_values = Some(Kinds::ALL.narrowed(cell) != Kinds::TEXT);
        }
        self.has_values = true;
    }

    /// Adds what a later piece, which starts at `line`, has shown.
    pub(super) fn merge(&mut self, later: Self, line: usize) {
        if self.kinds != Kinds::TEXT {
            self.turned = later.turned.or_else(|| Some((later.example.clone()?, line)));
        }
        self.kinds = self.kinds.and(later.kinds);
        self.has_values |= later.has_values;
        self.has_typed_values = self.has_typed_values.or(later.has_typed_values);
        self.missing |= later.missing;
        self.example = self.example.take().or(later.example);
    }

    /// The column's kind so far, unless more cells of that kind could still settle how it is read.
    pub(super) fn settled_kind(&self) -> Option<Settled> {
        let kind = self.kinds.best();
        let is_open = kind == Kind::PointNumber && self.kinds.has(Kind::CommaNumber);
        (!is_open).then_some(self.has_values.then_some(kind))
    }

    pub(super) fn missing_words(&self) -> impl Iterator<Item = &'static str> {
        let missing = self.missing;
        (0..).zip(MISSING).filter(move |(bit, _)| missing >> bit & 1 == 1).map(|(_, word)| word)
    }

    /// Adds to `notes` what had to be assumed about the column, and to `options` what would settle it. It
    /// `may_be_nodes` of a graph, which are then matched by their values and not by their spelling.
    pub(super) fn reading(
        &self,
        choices: &Choices,
        separator: u8,
        may_be_nodes: bool,
        notes: &mut Vec<String>,
        options: &mut Vec<(&str, String)>,
    ) -> Reading {
        let kinds = choices.excluded.iter().copied().fold(self.kinds, Kinds::without);
        let (mut kind, example) = (kinds.best(), self.example.as_deref().unwrap_or_default());
        if !self.has_values {
            kind = Kind::Text;
        } else if kind == Kind::DayFirst && kinds.has(Kind::MonthFirst) {
            notes.push(format!(
                "dates such as {example} are kept as text, since day and month could be either way round"
            ));
            options.push(("dates", "dmy".into()));
            kind = Kind::Text;
        } else if kind == Kind::PointNumber && kinds.has(Kind::CommaNumber) && example.contains([',', '.']) {
            // A file that is not separated by semicolons is unlikely to group thousands by points.
            if example.contains(',') || separator == b';' {
                notes.push(format!(
                    "numbers such as {example} are kept as text, since that could be a decimal or thousands"
                ));
                options.push(("decimal", "comma".into()));
                kind = Kind::Text;
            } else {
                notes.push(format!(
                    "numbers such as {example} are read as floats, though the point could group thousands"
                ));
                options.push(("decimal", "point".into()));
            }
        } else if kind == Kind::PointNumber && may_be_nodes {
            notes.push(format!("numbers such as {example} are read as floats; if they name nodes, declare the column as VARCHAR"));
        } else if let Some((cell, line)) = &self.turned
            && kind == Kind::Text
            && self.has_typed_values == Some(true)
            && !cell.bytes().all(|byte| byte.is_ascii_digit())
        {
            notes.push(format!("all values are text because of {cell:?}, at line {line} or soon after"));
        }
        // In text, only the word that can be nothing else is taken for a missing value.
        let is_null = |word: &&str| kind != Kind::Text || *word == MISSING[0];
        for word in self.missing_words() {
            notes.push(format!("{word} is {}", if is_null(&word) { "read as NULL" } else { "kept as text" }));
        }
        let nulls = choices
            .nulls
            .clone()
            .unwrap_or_else(|| self.missing_words().filter(is_null).map(String::from).collect());
        let words = self.missing_words().filter(|word| !is_null(word)).map(String::from).collect();
        Reading { kind: self.has_values.then_some(kind), words, nulls }
    }
}
