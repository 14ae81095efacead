//! A session of the package's own, which is that of the shell. Python's part of it is `_session.py`.

mod call;
mod catalog;
mod exchange;
mod exports;
mod function;
mod origins;
mod rows;
mod statement;
mod tables;
mod types;
mod wait;
mod warnings;

pub(crate) use exports::Session;
pub(crate) use rows::Rows;
pub(crate) use warnings::FullPassWarning;
