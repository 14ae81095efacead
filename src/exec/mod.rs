//! The operators that DataFusion executes. Those that draw, merge, look up or fetch rows hand that work to `run`.
//!
//! All but the scan of large files and the watch over a full pass are an [`Operation`], for which one type
//! implements `ExecutionPlan`.

mod choose;
mod combine;
mod concat;
mod fetch;

mod computed;
mod join;
mod once;
mod operation;
mod resume;
mod scan;
mod sorted;
mod timed;

pub(crate) use choose::{Choose, Fallback, InShards};
pub(crate) use combine::{Counting, Estimate, Merge};
pub(crate) use concat::Concat;
pub(crate) use fetch::RandomJoinFetchExec;

pub use computed::Announcer;
pub(crate) use computed::{CheaperListing, FullPass};
pub(crate) use join::RandomJoinExec;
pub(crate) use once::{ComputedOnce, HeldRows};
#[cfg(feature = "cluster")]
pub(crate) use operation::{Execution, OperationExec, show};
pub(crate) use operation::{Operation, operator_for};
pub(crate) use resume::Resume;
pub(crate) use scan::RandomJoinScanExec;
pub(crate) use sorted::keeping_its_sort;
pub(crate) use timed::{Postponing, Until};
