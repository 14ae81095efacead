//! The ways in which a cell's text can be a value. Finding a column's type and reading it both go
//! through these, so they cannot disagree.

use chrono::{DateTime, Utc};
use datafusion::arrow::compute::kernels::cast_utils::{Parser, string_to_datetime};
use datafusion::arrow::datatypes::{DataType, Date32Type, TimeUnit};

/// Words that stand for a missing value, or for Namibia.
pub(super) const MISSING: [&str; 7] = ["\\N", "NA", "N/A", "n/a", "#N/A", "NULL", "null"];

/// The kinds of value that a cell can have, in order of preference.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Kind {
    Integer,
    /// `1.5` or `1,234.5`.
    PointNumber,
    /// `1,5` or `1.234,5`.
    CommaNumber,
    Boolean,
    Date,
    DayFirst,
    MonthFirst,
    Timestamp,
    /// A timestamp that may lie outside the years 1677 to 2262, which nanoseconds reach.
    FarTimestamp,
    Text,
}

/// A set of kinds.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Kinds(u16);

impl Kind {
    const ALL: [Self; 10] = [
        Self::Integer,
        Self::PointNumber,
        Self::CommaNumber,
        Self::Boolean,
        Self::Date,
        Self::DayFirst,
        Self::MonthFirst,
        Self::Timestamp,
        Self::FarTimestamp,
        Self::Text,
    ];

    pub(super) fn data_type(self) -> DataType {
        match self {
            Self::Integer => DataType::Int64,
            Self::PointNumber | Self::CommaNumber => DataType::Float64,
            Self::Boolean => DataType::Boolean,
            Self::Date | Self::DayFirst | Self::MonthFirst => DataType::Date32,
            Self::Timestamp => DataType::Timestamp(TimeUnit::Nanosecond, None),
            Self::FarTimestamp => DataType::Timestamp(TimeUnit::Microsecond, None),
            Self::Text => DataType::Utf8,
        }
    }

    fn accepts(self, text: &str) -> bool {
        match self {
            Self::Integer => integer(text).is_some(),
            Self::PointNumber | Self::CommaNumber => number(text, self).is_some(),
            Self::Boolean => boolean(text).is_some(),
            Self::Date | Self::DayFirst | Self::MonthFirst => date(text, self).is_some(),
            Self::Timestamp => nanoseconds(text).is_some(),
            Self::FarTimestamp => microseconds(text).is_some(),
            Self::Text => true,
        }
    }
}

impl Kinds {
    pub(super) const ALL: Self = Self((1 << Kind::ALL.len()) - 1);
    pub(super) const TEXT: Self = Self(1 << Kind::Text as u16);
    const NUMBERS: Self = Self(0b111 | Self::TEXT.0);

    #[inline]
    pub(super) fn has(self, kind: Kind) -> bool {
        self.0 >> kind as u16 & 1 == 1
    }

    pub(super) fn without(self, kind: Kind) -> Self {
        Self(self.0 & !(1 << kind as u16))
    }

    pub(super) fn and(self, other: Self) -> Self {
        Self(self.0 & other.0)
    }

    pub(super) fn best(self) -> Kind {
        Kind::ALL.into_iter().find(|&kind| self.has(kind)).unwrap_or(Kind::Text)
    }

    /// Keeps the kinds that `text` can be.
    #[inline]
    pub(super) fn narrowed(self, text: &str) -> Self {
        if text.len() <= 15 && integer(text).is_some() {
            return self.and(Self::NUMBERS);
        }
        Kind::ALL.into_iter().filter(|&kind| self.has(kind) && !kind.accepts(text)).fold(self, Self::without)
    }
}

/// Whether these are digits that a number would be written with. `007` is a key and not a number.
#[inline]
fn is_plain(digits: &[u8]) -> bool {
    matches!(digits, [b'0'] | [b'1'..=b'9', ..]) && digits.iter().all(u8::is_ascii_digit)
}

#[inline]
pub(super) fn integer(text: &str) -> Option<i64> {
    let digits = text.strip_prefix('-').unwrap_or(text).as_bytes();
    if !matches!(digits, [b'0'] | [b'1'..=b'9', ..]) {
        return None;
    }
    text.parse().ok()
}

/// A whole number of more than 15 digits is none, since a float would change it.
pub(super) fn number(text: &str, kind: Kind) -> Option<f64> {
    let (mark, group) = if kind == Kind::CommaNumber { (',', '.') } else { ('.', ',') };
    let unsigned = text.strip_prefix('-').unwrap_or(text);
    let whole = &unsigned[..unsigned
        .bytes()
        .position(|byte| byte == mark as u8 || byte | 32 == b'e')
        .unwrap_or(unsigned.len())];
    if whole.is_empty() || (is_plain(whole.as_bytes()) && (whole.len() <= 15 || whole != unsigned)) {
        let value: f64 = match mark {
            '.' => text.parse().ok()?,
            _ if text.contains('.') => return None,
            _ => text.replace(',', ".").parse().ok()?,
        };
        return value.is_finite().then_some(value);
    }
    if ["nan", "inf", "infinity"].iter().any(|word| word.eq_ignore_ascii_case(unsigned)) {
        return text.parse().ok();
    }
    // Spreadsheets may group by a no-break space. A plain space could be that of a phone number.
    let group = whole.chars().find(|c| ['\u{a0}', '\u{202f}'].contains(c)).unwrap_or(group);
    let (first, rest) = whole.split_once(group)?;
    let grouped = first.len() <= 3
        && first != "0"
        && is_plain(first.as_bytes())
        && rest.split(group).all(|digits| digits.len() == 3);
    number(&text.replace(group, ""), kind).filter(|_| grouped && !unsigned[whole.len()..].contains(group))
}

pub(super) fn boolean(text: &str) -> Option<bool> {
    [true, false].into_iter().find(|&value| text.eq_ignore_ascii_case(if value { "true" } else { "false" }))
}

/// Days since 1970. The year has four digits.
pub(super) fn date(text: &str, kind: Kind) -> Option<i32> {
    if kind == Kind::Date && text.len() == 10 && text.as_bytes()[4] == b'-' {
        return Date32Type::parse(text);
    }
    let mark = text.chars().find(|c| "-/.".contains(*c))?;
    let mut parts = text.splitn(3, mark);
    let (first, second, third) = (parts.next()?, parts.next()?, parts.next()?);
    let (year, month, day) = match kind {
        Kind::DayFirst => (third, second, first),
        Kind::MonthFirst => (third, first, second),
        _ => (first, second, third),
    };
    let fits = year.len() == 4 && month.len() <= 2 && day.len() <= 2;
    fits.then(|| Date32Type::parse(&format!("{year}-{month:0>2}-{day:0>2}")))?
}

/// Parses a timestamp, which is in UTC if the text has a zone.
fn timestamp(text: &str) -> Option<DateTime<Utc>> {
    (text.as_bytes().get(4) == Some(&b'-')).then(|| string_to_datetime(&Utc, text).ok())?
}

pub(super) fn nanoseconds(text: &str) -> Option<i64> {
    timestamp(text)?.timestamp_nanos_opt()
}

pub(super) fn microseconds(text: &str) -> Option<i64> {
    Some(timestamp(text)?.timestamp_micros())
}
