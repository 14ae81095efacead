//! Works with the distinct values of each input in place of its rows: for `DISTINCT`, and for groups over several inputs.

mod bags;
mod projections;
mod witnesses;

pub(super) use bags::add_bag;
pub(super) use witnesses::distinct_rows;
