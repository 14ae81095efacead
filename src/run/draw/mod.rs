//! Draws from a join: its rows in random order (`drawer`), or only their number (`count`). `sorted` gives
//! the order of a single input without holding it in memory. A `trial` tells whether a filter passes enough
//! rows, and `merge` makes one order of several. A drawer's `supply` follows the recipe's design, with `weighted` for weights.
//! `resume` finds where an offset ends in a merged order, and an `allowance` says whether to draw from tables that have grown as they are.

mod allowance;
pub(crate) mod count;
mod drawer;
pub(crate) mod merge;
pub(crate) mod resume;
mod seed;
mod sorted;
mod supply;
mod trial;
mod weighted;

pub(crate) use allowance::Allowance;
pub(crate) use drawer::{Demand, Drawer};
pub(crate) use seed::seed_for_rows;
pub(crate) use sorted::draw_by_sorting;
pub(crate) use supply::Source;
pub(crate) use trial::Trial;
