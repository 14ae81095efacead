//! Codes, indexes and layouts of earlier queries, kept for later ones.
//!
//! Nothing is reused on trust. Each query still reads its inputs, and takes over a key column only
//! if the values that it read equal those that the column was encoded from. For an in-memory table
//! they are the same immutable buffers, which the cache holds, so the comparison is of addresses.
//! Indexes and layouts are then found by the identity of their columns.
//!
//! Where the values differ, the batches are paired with those of the latest column or table of the same origin, by their
//! addresses or else by their values, and the changes are merged in. A merge gives the very indexes that a sort would, so a
//! seed's order does not depend on the past.

mod entry;
mod pool;
mod store;
mod table;

pub(crate) use entry::{CachedJoin, JoinShape};
pub(crate) use pool::{TrimCache, YieldingPool};
pub(crate) use store::Cache;
pub(crate) use table::{ColumnOrigin, EncodedColumn, KeyTable};
