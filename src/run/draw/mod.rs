//! Draws from a join: its rows in random order (`drawer`), or only their number (`count`). `sorted` gives
//! the order of a single input without holding it in memory.

pub(crate) mod count;
mod drawer;
mod seed;
mod sorted;

pub(crate) use drawer::{Demand, Drawer};
pub(crate) use seed::seed_for_rows;
pub(crate) use sorted::draw_by_sorting;
