//! Fits sampling to the way in which people already write SQL.
//!
//! `spellings` finds the plain ways to ask for a random order, and turns each into a request. `order`
//! keeps DataFusion from undoing that order on its way to a `LIMIT`.

mod order;
mod spellings;

pub(crate) use order::{KeepOrder, SubqueriesIntoInputs};
pub(crate) use spellings::{
    Clause, NotWhilePreparing, RENAMED_CALL, Spellings, Unit, is_guarded, is_shuffle, rewrite_input,
};
