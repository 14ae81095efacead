//! Delimited text files as people really have them.
//!
//! DataFusion's own reader takes every `.csv` to have commas and a header. A misread header makes a
//! natural join a cross product without a word, so this looks at a file before it reads it.

mod agreement;
mod cells;
mod choices;
mod detect;
mod hints;
mod layout;
mod plain;
mod profile;
mod reader;
mod records;
mod source;

pub(crate) use agreement::agreed_choices;
pub(crate) use choices::Choices;
pub(crate) use detect::{TextFile, detect};
pub(crate) use hints::{notes_on, statement};
pub(crate) use reader::TextReader;
pub(crate) use source::extension_of;
