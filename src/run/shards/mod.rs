//! Splits a join into shards that are sampled apart, and merges their rows by arrival time.
//!
//! ```text
//!  scans --deal--> piles, in memory or spilled --split--> shards --sample--> runs --merge--> rows
//! ```
//!
//! Which shards there are depends on the inputs' rows and the number asked for, and on nothing else.
//! Memory only decides whether they are open at once or take turns. On a cluster, an earlier stage has
//! marked each row with its shard, and a task takes the same steps with the shards that reach it.

mod dealer;
mod grid;
mod needs;
mod route;
mod sample;
mod shard;
mod split;

pub(crate) use dealer::{Dealer, Dealing};
pub(crate) use grid::Grid;
pub(crate) use needs::MemoryNeeds;
#[cfg(feature = "cluster")]
pub(crate) use route::Router;
pub(crate) use sample::ShardSampler;
pub(crate) use shard::Shard;
pub(crate) use split::{Splitter, is_overfull};
