//! Tables of codes, and their sorted indexes.
//!
//! Only key columns are indexed. Rows with equal keys collapse into one *tuple*, which has a *run* of row numbers, and
//! whose *weight* is the length of that run. The caller gathers the other columns for the rows that are drawn (late
//! materialisation). As variables they would give far more slots: N^3 for a triangle over N edges, in place of N^1.5.

mod column;
mod merge;
mod mirror;
mod moves;
mod presorted;
mod sizes;
mod sort;
mod subset;
mod table;
mod tuples;
mod wide_keys;

pub use column::{Codes, Column, MAX_ROWS, NULL, recoded};
pub use moves::{Move, Moves};
pub(crate) use presorted::unsorted;
pub(crate) use sizes::{BLOCK, GuideTable, Sizes};
pub(crate) use table::Access;
pub use table::Table;
pub use tuples::Index;
pub(crate) use tuples::Shared;
