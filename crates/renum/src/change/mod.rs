//! Index maintenance: finds the rows that stayed in a changed table, and merges the others into its indexes.

mod align;
mod inherit;

pub use inherit::{Earlier, GONE};
