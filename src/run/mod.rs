//! Executes a recipe: record batches to key codes, and random rows back to record batches.
//!
//! ```text
//!  on the runtime       on a thread of its own
//!
//!  read  ------------>  encode --> index <--> cache
//!    ^                               |
//!  files --> fetch <--- gather <--- draw
//!              |
//!            reader
//! ```
//!
//! [`Job`] hands each stage what it needs. `whole` runs the stages from `encode` to `gather` once, unless
//! `lookups` make an index needless or `growth` adds to the cached one, and `shards` runs them for each part of a join. `fetch` is a job of
//! its own, for the columns that were left in large files. So are `matches`, which compares drawn rows with
//! another input, `branches`, which makes one sample of a union, and `postpone`, which orders rows that each had a chance of their own.
//!
//! Nothing heavy runs on the runtime's threads, and dropping the stream raises a flag that every stage looks at.

mod advice;
mod branches;
mod cache;
mod draw;
mod encode;
mod fetch;
mod files;
mod gather;
mod growth;
mod index;
mod job;
mod lookups;
mod matches;
mod narrow;
mod postpone;
mod read;
mod resources;
mod shards;
mod whole;

pub(crate) use branches::{count_branches, merge_branches};
pub(crate) use cache::{Cache, TrimCache, YieldingPool};
pub(crate) use draw::count::{count_by_arrivals, count_row};
pub(crate) use draw::resume::{Resumption, Timetables, start_after};
pub(crate) use fetch::fetch_late;
pub(crate) use files::{Handover, Pass, present_version, row_groups_in_footer};
pub(crate) use job::Job;
pub(crate) use matches::match_rows;
pub(crate) use postpone::postpone;
pub(crate) use resources::{Detour, Failure, RunningJobs, bytes_read, memory_limit};
#[cfg(feature = "cluster")]
pub(crate) use {
    draw::count::{NO_ROWS, add_counts, count_in},
    read::exact_rows,
    shards::Router,
};
