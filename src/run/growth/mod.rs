//! Samples a join whose tables have gained rows, and leaves its indexes and its layout as they are.
//!
//! The new rows of each table are indexed apart, in `levels`. The `join` then has [terms](renum::Terms) for them, which
//! can only be probed. So this is for a sample with no seed that needs few probes. Any other
//! query merges the new rows into the indexes.

mod join;
mod levels;

pub(crate) use join::{GrowingJoin, Grown};
