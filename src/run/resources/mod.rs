//! What the stages of a job draw on: memory, disk, threads and metrics, and the ways in which they stop.

mod budget;
mod error;
mod failure;
mod half_pool;
mod metrics;
mod spill;
mod thread;

pub(crate) use budget::{Budgets, PoolBudget, RunningJobs, memory_limit};
pub(crate) use error::{RunError, RunResult, SwitchPlan, split_on_overflow, unless_out_of_memory};
pub(crate) use failure::Failure;
pub(crate) use half_pool::with_half_the_pool;
pub(crate) use metrics::{
    DrawMetrics, FetchMetrics, FileMetrics, IndexMetrics, Metrics, ShardMetrics, bytes_read,
};
pub(crate) use spill::{SpillStore, StoredBatch};
pub(crate) use thread::{Outlet, Portion, Threads, on_thread};
