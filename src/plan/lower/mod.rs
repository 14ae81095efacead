//! From a tree of sampling operators to DataFusion's physical plan, from the top down.
//!
//! Each node is told which of its columns and rows are needed, and asks its inputs for no more. `operators` does
//! that. `join` lowers a join, which may find its inputs in large `files`. DataFusion plans the rest, and
//! `computed` watches the joins in that.

mod choices;
mod computed;
mod estimate;
mod files;
mod join;
mod lookup;
mod offsets;
mod operators;
mod picks;
mod retries;

pub(crate) use offsets::OffsetsIntoTables;
pub(super) use operators::Lowering;
