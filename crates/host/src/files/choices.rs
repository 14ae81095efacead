//! The options of `CREATE EXTERNAL TABLE ... STORED AS TEXT`. Whatever is not chosen is detected.

use std::any::Any;

use datafusion::common::config_datafusion_err;
use datafusion::config::{ConfigEntry, ConfigExtension, ExtensionOptions};
use datafusion::error::Result;
use encoding_rs::Encoding;

use super::cells::Kind;
use super::records::{DOUBLE_COLON, Escape};

const SEPARATORS: [(&str, u8); 6] = [
    ("comma", b','),
    ("semicolon", b';'),
    ("tab", b'\t'),
    ("pipe", b'|'),
    ("space", b' '),
    ("::", DOUBLE_COLON),
];

#[derive(Debug, Clone, Default, PartialEq, Eq, Hash)]
pub(crate) struct Choices {
    pub(super) encoding: Option<&'static Encoding>,
    pub(super) separator: Option<u8>,
    pub(super) escape: Option<Escape>,
    pub(super) skip: Option<usize>,
    pub(super) header: Option<bool>,
    /// The words that are NULL in every column.
    pub(super) nulls: Option<Vec<String>>,
    /// The spellings of numbers and of dates that are ruled out.
    pub(super) excluded: Vec<Kind>,
}

pub(super) fn separator_name(separator: u8) -> &'static str {
    SEPARATORS.iter().find(|known| known.1 == separator).map_or("comma", |known| known.0)
}

impl ConfigExtension for Choices {
    const PREFIX: &'static str = "text";
}

impl ExtensionOptions for Choices {
    fn as_any(&self) -> &dyn Any {
        self
    }

    fn as_any_mut(&mut self) -> &mut dyn Any {
        self
    }

    fn cloned(&self) -> Box<dyn ExtensionOptions> {
        Box::new(self.clone())
    }

    fn set(&mut self, key: &str, value: &str) -> Result<()> {
        let expected = |what: &str| config_datafusion_err!("{key} must be {what}, not '{value}'");
        match (key, value.to_lowercase().as_str()) {
            ("text.encoding", label) => {
                let encoding = Encoding::for_label_no_replacement(label.as_bytes());
                self.encoding = Some(encoding.ok_or_else(|| expected("an encoding such as 'windows-1252'"))?);
            }
            ("text.separator", name) => {
                let known = SEPARATORS.iter().find(|known| {
                    known.0 == name || (known.1 != DOUBLE_COLON && [known.1] == name.as_bytes())
                });
                self.separator =
                    Some(known.ok_or_else(|| expected("comma, semicolon, tab, pipe, space or ::"))?.1);
            }
            ("text.escape", "quote") => self.escape = Some(Escape::Doubled),
            ("text.escape", "backslash") => self.escape = Some(Escape::Backslash),
            ("text.escape", _) => return Err(expected("quote or backslash")),
            ("text.skip", lines) => {
                self.skip = Some(lines.parse().map_err(|_| expected("a number of lines"))?);
            }
            ("text.header", truth) => {
                self.header = Some(truth.parse().map_err(|_| expected("true or false"))?);
            }
            ("text.null", _) => {
                self.nulls = Some(value.split(',').map(|word| word.trim().to_owned()).collect());
            }
            ("text.decimal", "point") => self.excluded.push(Kind::CommaNumber),
            ("text.decimal", "comma") => self.excluded.push(Kind::PointNumber),
            ("text.decimal", _) => return Err(expected("point or comma")),
            ("text.dates", "dmy") => self.excluded.push(Kind::MonthFirst),
            ("text.dates", "mdy") => self.excluded.push(Kind::DayFirst),
            ("text.dates", _) => return Err(expected("dmy or mdy")),
            _ => {
                let known = "text.encoding, text.separator, text.escape, text.skip, text.header, text.null, text.decimal and text.dates";
                return Err(config_datafusion_err!("there is no option {key}; there are {known}"));
            }
        }
        Ok(())
    }

    fn entries(&self) -> Vec<ConfigEntry> {
        Vec::new()
    }
}
