//! Draws from a join: its rows in random order, or only their number (`count`).
//!
//! A `cursor` hands out the rows of an `order`, which is uniform, or one of the `designs`, and rejects those that fail
//! the filter. `sorted` gives the order of a single input without holding it in memory. `merge` makes one order of
//! several, and `resume` finds where an offset ends in that. Two pilot samples choose routes: `pilot` tells whether a
//! filter passes enough rows, and `probe_budget` whether delta joins are quick enough to draw from.

pub(crate) mod count;
mod cursor;
mod demand;
pub(crate) mod merge;
mod order;
mod pilot;
mod probe_budget;
pub(crate) mod resume;
mod seed;
mod sorted;

mod designs;

pub(crate) use cursor::SampleCursor;
pub(crate) use demand::Demand;
pub(crate) use order::OrderInput;
pub(crate) use pilot::PilotSample;
pub(crate) use probe_budget::ProbeBudget;
pub(crate) use seed::seed_for_rows;
pub(crate) use sorted::draw_by_sorting;
