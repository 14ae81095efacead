//! Finds the match of each drawn row in another input, and keeps the order of the rows.
//!
//! This is a hash join that gives one row for each that it is given. It is for what has no place in the layout
//! of a join: a semi or anti join across inputs, and a lookup above a sample. Unlike DataFusion's, it stops at a
//! row's first match, and leaves the rows without one in their places.

mod chains;
mod matcher;
mod sifter;

pub(crate) use matcher::match_rows;
pub(crate) use sifter::Sifter;
