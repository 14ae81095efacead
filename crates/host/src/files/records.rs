//! Cuts text into records and fields.
//!
//! This is RFC 4180 with what real files add: any line end, runs of spaces as a separator, spaces
//! around fields and before quotes, comments, quotes in the middle of a plain field, the `::` of
//! `MovieLens`, and the `{'weight': 3}` that `NetworkX` writes after an edge. `csv-core` cannot do this for us: it
//! splits `1, "a, b"` into three fields, gives `""` and nothing alike, and takes text after a closing quote without a word.

use std::borrow::Cow;
use std::ops::Range;

/// Stands for the separator `::`. Such files have no quoting.
pub(super) const DOUBLE_COLON: u8 = b':';

/// How fields are separated and quoted.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Dialect {
    pub separator: u8,
    pub escape: Escape,
}

/// How a quote is written inside quotes.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Escape {
    Doubled,
    /// A backslash escapes a quote or a backslash, as Spark writes them.
    Backslash,
}

#[derive(Debug, Clone)]
pub(super) struct Field {
    /// The field's text without its quotes, or else without the spaces around it.
    span: Range<usize>,
    /// How quotes are escaped in the field, or `None` if it is not quoted.
    escape: Option<Escape>,
}

impl Field {
    pub(super) const EMPTY: Self = Self { span: 0..0, escape: None };

    #[inline]
    pub(super) fn text<'a>(&self, all: &'a str) -> Cow<'a, str> {
        let text = &all[self.span.clone()];
        match self.escape {
            Some(Escape::Doubled) if text.contains('"') => text.replace("\"\"", "\"").into(),
            Some(Escape::Backslash) if text.contains('\\') => text
                .split("\\\\")
                .map(|part| part.replace("\\\"", "\""))
                .collect::<Vec<_>>()
                .join("\\")
                .into(),
            _ => text.into(),
        }
    }

    #[inline]
    pub(super) fn is_quoted(&self) -> bool {
        self.escape.is_some()
    }

    #[inline]
    pub(super) fn is_empty(&self) -> bool {
        self.span.is_empty()
    }
}

/// What keeps the rest of a text from being read.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Flaw {
    OpenQuote,
    TextAfterQuote,
}

pub(super) struct Records<'a> {
    bytes: &'a [u8],
    separator: u8,
    escape: Escape,
    /// Where the next record is looked for.
    pub position: usize,
    /// Where the last record began.
    pub start: usize,
    pub fields: Vec<Field>,
    /// Whether a blank line came before the last record.
    pub after_gap: bool,
    /// The comment lines so far that hold a separator, and so may have been meant as rows.
    pub doubtful_comments: usize,
}

impl<'a> Records<'a> {
    pub(super) fn new(bytes: &'a [u8], Dialect { separator, escape }: Dialect) -> Self {
        Self {
            bytes,
            separator,
            escape,
            position: 0,
            start: 0,
            fields: Vec::new(),
            after_gap: false,
            doubtful_comments: 0,
        }
    }

    #[inline]
    fn peek(&self) -> Option<u8> {
        self.bytes.get(self.position).copied()
    }

    #[inline]
    fn is_padding(&self, byte: u8) -> bool {
        byte == b' ' || (byte == b'\t' && self.separator != b'\t')
    }

    #[inline]
    fn skip_padding(&mut self) {
        while self.peek().is_some_and(|byte| self.is_padding(byte)) {
            self.position += 1;
        }
    }

    #[inline]
    fn end_line(&mut self) {
        let both = self.bytes[self.position..].starts_with(b"\r\n");
        self.position = self.bytes.len().min(self.position + 1 + usize::from(both));
    }

    /// `#ff0000,red` and `#,name` are rows, so a comment needs a space or more after its sign.
    #[inline]
    fn at_comment(&self) -> bool {
        let rest = &self.bytes[self.position..];
        rest.first() == Some(&b'#') && (self.separator == b' ' || matches!(rest.get(1), Some(b' ' | b'#')))
    }

    /// Reads the next record that has any content into `self.fields`, and tells whether there is one.
    #[inline]
    pub(super) fn advance(&mut self) -> Result<bool, Flaw> {
        self.after_gap = false;
        while self.position < self.bytes.len() {
            self.start = self.position;
            if self.at_comment() {
                let line = self.rest_of_line();
                self.doubtful_comments +=
                    usize::from(self.separator != b' ' && line.contains(&self.separator));
                self.position += line.len();
                self.end_line();
                continue;
            }
            self.fields.clear();
            while self.field()? {}
            self.end_line();
            if self.fields.iter().any(|field| field.is_quoted() || !field.is_empty()) {
                return Ok(true);
            }
            self.after_gap = true;
        }
        Ok(false)
    }

    fn rest_of_line(&self) -> &'a [u8] {
        let rest = &self.bytes[self.position..];
        &rest[..memchr::memchr2(b'\n', b'\r', rest).unwrap_or(rest.len())]
    }

    /// Takes the next `len` bytes for a field, without the spaces at their end.
    #[inline]
    fn plain_field(&mut self, len: usize) {
        let (start, mut end) = (self.position, self.position + len);
        while end > start && self.is_padding(self.bytes[end - 1]) {
            end -= 1;
        }
        self.fields.push(Field { span: start..end, escape: None });
        self.position += len;
    }

    /// The place of the quote that closes the one at the present position.
    #[inline]
    fn closing_quote(&self) -> Option<usize> {
        let (escape, mut place) =
            (if self.escape == Escape::Backslash { b'\\' } else { b'"' }, self.position + 1);
        loop {
            place += memchr::memchr2(b'"', escape, self.bytes.get(place..)?)?;
            let escapes_the_next =
                self.bytes[place] == b'\\' || (escape == b'"' && self.bytes.get(place + 1) == Some(&b'"'));
            if !escapes_the_next {
                return Some(place);
            }
            place += 2;
        }
    }

    /// Reads a field, and tells whether another follows on its line.
    #[inline]
    fn field(&mut self) -> Result<bool, Flaw> {
        self.skip_padding();
        let (start, spaced) = (self.position, self.separator == b' ');
        if self.separator == DOUBLE_COLON {
            let line = self.rest_of_line();
            let len = line.windows(2).position(|pair| pair == b"::");
            self.plain_field(len.unwrap_or(line.len()));
            self.position += if len.is_some() { 2 } else { 0 };
            return Ok(len.is_some());
        }
        if spaced && self.peek() == Some(b'{') && self.rest_of_line().trim_ascii_end().ends_with(b"}") {
            self.plain_field(self.rest_of_line().len());
        } else if self.peek() == Some(b'"') {
            self.position = self.closing_quote().ok_or(Flaw::OpenQuote)? + 1;
            self.fields.push(Field { span: start + 1..self.position - 1, escape: Some(self.escape) });
        } else {
            let (rest, other) = (&self.bytes[start..], if spaced { b'\t' } else { self.separator });
            let ends =
                |&byte: &u8| (byte == self.separator) | (byte == other) | (byte == b'\n') | (byte == b'\r');
            self.plain_field(rest.iter().position(ends).unwrap_or(rest.len()));
        }
        let end = self.position;
        self.skip_padding();
        match self.peek() {
            None | Some(b'\n' | b'\r') => Ok(false),
            Some(byte) if byte == self.separator => {
                self.position += 1;
                Ok(true)
            }
            Some(_) if spaced && self.position > end => Ok(true),
            Some(_) => Err(Flaw::TextAfterQuote),
        }
    }
}

/// The length of the whole records at the front of `bytes`, which more may follow.
pub(super) fn whole_records(bytes: &[u8], dialect: Dialect) -> usize {
    // A final carriage return may be half of a line end.
    let open = bytes.strip_suffix(b"\r").unwrap_or(bytes);
    let lines = &bytes[..memchr::memrchr2(b'\n', b'\r', open).map_or(0, |end| end + 1)];
    // Quotes come in pairs, unless one is open, is escaped or stands in the middle of a plain field.
    if dialect.escape == Escape::Doubled && memchr::memchr_iter(b'"', lines).count().is_multiple_of(2) {
        return lines.len();
    }
    let mut records = Records::new(lines, dialect);
    loop {
        match records.advance() {
            Ok(true) => {}
            Err(Flaw::OpenQuote) => return records.start,
            // Whoever reads the record will report its flaw.
            Ok(false) | Err(Flaw::TextAfterQuote) => return lines.len(),
        }
    }
}

/// The number of line ends in `bytes`.
pub(super) fn count_lines(bytes: &[u8]) -> usize {
    let lone = memchr::memchr_iter(b'\r', bytes).filter(|&place| bytes.get(place + 1) != Some(&b'\n'));
    memchr::memchr_iter(b'\n', bytes).count() + lone.count()
}
