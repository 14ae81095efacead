//! Turns drawn rows into record batches: keys from their codes, and other columns from the inputs.

mod finder;
mod gatherer;

pub(crate) use gatherer::Gatherer;
