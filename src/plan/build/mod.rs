//! Makes the tree of sampling operators for a request.
//!
//! `builder` tries the rules in `slices`, `designs`, `keep_order`, `computed`, `estimate` and `calls`. If none applies, `queries` gives a
//! uniform order. Each rule reads a `sample`, which is a request with its final seed and filters. `branches` makes the tree
//! for a union of joins, and `sharing` has their common subplans computed once.

mod branches;
mod builder;
mod calls;
mod computed;
mod designs;
mod estimate;
mod keep_order;
mod queries;
mod retries;
mod sample;
mod sharing;
mod slices;

pub(super) use builder::build;
pub(super) use sample::Sample;
