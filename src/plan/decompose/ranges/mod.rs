//! Finds the ranges that a join could follow besides those that are written as such.

mod differences;
mod implied;
mod rivals;

pub(super) use differences::without_differences;
pub(super) use implied::add_implied_bounds;
pub(super) use rivals::{bands, rival_bands, sides_of_inequalities};
