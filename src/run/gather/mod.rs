//! Turns drawn rows into record batches: keys from their codes, and other columns from the inputs.
//!
//! The `finder` says which row of an input was drawn. With a seed that takes the `runs` of equal keys in the order of their
//! `fingerprints`, which are 64-bit hashes of all their columns. If at least half as many rows are drawn as a large input
//! has, its narrow columns are first packed as `records`. Shards leave their `ties` until after the merge.

mod finder;
mod fingerprints;
mod gatherer;
mod records;
mod runs;
mod ties;

pub(crate) use gatherer::Gatherer;

pub(crate) use ties::Ties;
