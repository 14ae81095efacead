//! Finds the columns of a table, from its files and from the names of their folders.

pub(super) mod columns;
pub(super) mod inference;
pub(super) mod partitions;
mod released;
