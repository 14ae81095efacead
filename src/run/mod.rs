//! Executes a recipe: record batches to key codes, and random rows back to record batches.
//!
//! ```text
//!  on the runtime       on a thread of its own
//!
//!  read  ------------>  encode --> index <--> cache
//!                                    |
//!  reader <-- channel <-- gather <-- draw
//! ```
//!
//! [`Job`] hands each stage what it needs. `shards` runs the stages from `encode` on once for each part of
//! a join. Nothing heavy runs on the runtime's threads, and dropping the stream raises a flag that every
//! stage looks at.

mod advice;
mod cache;
mod draw;
mod encode;
mod gather;
mod index;
mod job;
mod read;
mod resources;
mod shards;

pub(crate) use cache::{Cache, TrimCache, YieldingPool};
pub(crate) use job::Job;
pub(crate) use resources::{RunningJobs, memory_limit};
#[cfg(feature = "cluster")]
pub(crate) use {
    draw::count::{NO_ROWS, add_counts, count_in, count_row},
    read::exact_rows,
    shards::Router,
};
