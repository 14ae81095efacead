//! What the stages of a job draw on: memory, disk, threads and metrics, and the ways in which they stop.

mod budget;
mod failure;
mod half;
mod metrics;
mod stop;
mod store;
mod thread;

pub(crate) use budget::{Budgets, PoolBudget, RunningJobs, memory_limit};
pub(crate) use failure::Failure;
pub(crate) use half::with_half_the_pool;
pub(crate) use metrics::{
    DrawMetrics, FetchMetrics, FileMetrics, IndexMetrics, Metrics, ShardMetrics, bytes_read,
};
pub(crate) use stop::{Detour, Outcome, Stop, halving, unless_out_of_memory};
pub(crate) use store::{Piece, Store};
pub(crate) use thread::{Outlet, Portion, Threads, on_thread};
