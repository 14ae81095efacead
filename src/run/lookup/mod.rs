//! Looks each drawn row up in a hash table of another input, and keeps the order of the rows.
//!
//! This is a hash join that gives one row for each that it is given. It does what no link can: a semi or anti join across
//! inputs or with other conditions, and an inner or left join above a sample. That last is fair only if the other input's
//! keys are unique, which is checked before the first row. Unlike DataFusion's hash join, it stops at a row's first match,
//! and leaves the rows without one in their places.
//!
//! `picks` is a lookup that draws among the matches of each row.

mod chains;
mod checks;
mod intern;
mod picks;
mod runs;
mod stream;
mod table;

pub(crate) use checks::{RowChecker, whole_rows};
pub(crate) use intern::Interner;
pub(crate) use picks::pick_rows;
pub(crate) use stream::look_up_rows;
