//! Executes a physical join: record batches to key codes, and random rows back to record batches.
//!
//! ```text
//!  on the runtime       on a thread of its own
//!
//!  read  ------------>  encode --> index <--> cache
//!    ^                               |
//!  files --> fetch <--- gather <--- draw
//!              |
//!        record batches
//! ```
//!
//! A [`Job`] reads the inputs, and runs the `pipeline` of the stages from `encode` to `gather`: once for a `whole` join,
//! or once for each of its `shards`. A whole join with no seed has three short cuts. `foreign_key` sampling needs no index
//! of the large inputs, a `semi_join` reduction shrinks them first, and `delta` joins add new rows to a cached join.
//!
//! Three modules work on rows that have been drawn. `fetch` gets the columns that were left in large files, `lookup`
//! compares the rows with another input, and `stream` merges, reorders or repeats them by their arrival times.
//!
//! `estimate` draws round after round of such samples, and makes intervals of them.
//!
//! `resources` has a job's memory, disk, threads and metrics. `advice` says in an error how many shards would fit.
//!
//! Nothing heavy runs on the runtime's threads, and dropping the stream raises a flag that every stage looks at.

mod advice;
mod cache;
mod delta;
mod draw;
mod encode;
mod estimate;
mod fetch;
mod files;
mod foreign_key;
mod gather;
mod index;
mod job;
mod lookup;
mod pipeline;

mod read;
mod resources;
mod semi_join;
mod shards;
mod stream;
mod whole;

pub(crate) use cache::{Cache, TrimCache, YieldingPool};
pub(crate) use draw::count::{arrivals_needed, count_by_arrivals, count_in, count_row};
pub(crate) use draw::merge::arrivals;
pub(crate) use draw::resume::start_after;
pub(crate) use estimate::{EstimatePlans, RoundSampler, estimate};
pub(crate) use fetch::fetch_late;
pub(crate) use files::{Pass, PrefetchedRows, present_version, row_groups_in_footer};
pub(crate) use job::Job;
pub(crate) use lookup::{look_up_rows, pick_rows};

pub(crate) use read::exact_rows;
pub(crate) use resources::{Failure, RunningJobs, SwitchPlan, bytes_read, memory_limit, with_half_the_pool};

pub(crate) use stream::{Replacement, count_branches, merge_branches, postpone, repeat};
#[cfg(feature = "cluster")]
pub(crate) use {
    draw::count::{NO_ROWS, add_counts},
    files::{changed_file, verify_file},
    shards::{Router, rows_of_first_round},
};
