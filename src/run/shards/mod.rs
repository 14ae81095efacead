//! Splits a join into shards that are sampled apart, and merges their rows by arrival time.
//!
//! ```text
//!  scans --partition--> rows in memory or spilled --split--> shards --pipeline--> runs --merge--> rows
//! ```
//!
//! Each shard runs the same pipeline as a whole join, with a seed of its own. Which shards there are depends on the
//! inputs' rows and the number asked for, and on nothing else. Memory only decides whether they are open at once or
//! take turns. In a stratified sample each shard gives the first rows of each stratum, and the merge keeps the
//! earliest of those. The plan above does so again, across branches and tasks.
//!
//! On a cluster, an earlier stage has marked each row with its shard, and a task takes the same steps with the shards that
//! reach it.

mod grid;
mod hub;
mod keys;
mod needs;
mod partition;
mod quota;
mod route;
mod sample;
mod shard;
mod split;

pub(crate) use grid::Grid;
pub(crate) use needs::MemoryNeeds;
pub(crate) use partition::{PartitionBy, Partitioner};
pub(crate) use quota::Quotas;
pub(crate) use sample::ShardSampler;
pub(crate) use split::{Splitter, is_overfull};
#[cfg(feature = "cluster")]
pub(crate) use {route::Router, sample::rows_of_first_round};
