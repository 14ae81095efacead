//! Codes, indexes and layouts of earlier queries, kept for later ones.
//!
//! Nothing is reused on trust. Each query still reads its inputs, and takes over a key column only
//! if the values that it read equal those that the column was encoded from. For an in-memory table
//! they are the same immutable buffers, which the cache holds, so the comparison is of addresses.
//! Indexes and layouts are then found by the identity of their columns.

mod entry;
mod pool;
mod store;

pub(crate) use entry::{CachedJoin, ColumnOrigin, EncodedColumn, KeyTable, LayoutKey};
pub(crate) use pool::{TrimCache, YieldingPool};
pub(crate) use store::Cache;
