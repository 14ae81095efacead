//! Keeps a random order intact under the operators above it.

mod loss;
mod operators;
mod repartitions;
mod subqueries;
mod windows;

pub(super) use loss::{
    OrderLoss, has_weights, loses_a_shuffle, numbered_request_options, restoring_draw, samples_in,
    would_lose_weights,
};
pub(super) use operators::{becomes_join, is_by_row, is_computed_by_row, is_sample};
pub(crate) use repartitions::KeepOrder;
pub(crate) use subqueries::SubqueriesIntoInputs;
pub(super) use subqueries::move_subqueries;
pub(super) use windows::{keep_order_through, with_calls};
