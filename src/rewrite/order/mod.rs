//! Keeps a random order intact under the operators above it.

mod operators;
mod repartitions;
mod subqueries;
mod windows;

pub(super) use operators::{becomes_join, is_by_row, is_sample};
pub(crate) use repartitions::KeepOrder;
pub(crate) use subqueries::SubqueriesIntoInputs;
pub(super) use subqueries::move_subqueries;
pub(super) use windows::{keep_order_through, with_calls};
