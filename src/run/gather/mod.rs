//! Turns drawn rows into record batches: keys from their codes, and other columns from the inputs.
//!
//! The `finder` says which row of an input was drawn. With a seed that takes the `runs` of equal keys in
//! the order of their `contents`. Where much of an input is drawn, its narrow columns are packed as `records`.

mod contents;
mod finder;
mod gatherer;
mod records;
mod runs;

pub(crate) use gatherer::Gatherer;
