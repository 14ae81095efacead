//! The operators that DataFusion executes. Each hands its work to `run`.
//!
//! All but the scan of large files are an [`Operation`], for which one type implements `ExecutionPlan`.

mod choose;
mod combine;
mod concat;
mod fetch;
mod join;
mod once;
mod operation;
mod postpone;
mod resume;
mod scan;
mod sorted;

pub(crate) use choose::{Choose, Fallback, LaterPlan};
pub(crate) use combine::{Counting, Merge};
pub(crate) use concat::Concat;
pub(crate) use fetch::RandomJoinFetchExec;
pub(crate) use join::RandomJoinExec;
pub(crate) use once::{ComputedOnce, HeldRows};
#[cfg(feature = "cluster")]
pub(crate) use operation::show;
pub(crate) use operation::{Operation, operator_for};
pub(crate) use postpone::Postponing;
pub(crate) use resume::Resume;
pub(crate) use scan::RandomJoinScanExec;
pub(crate) use sorted::keeping_its_sort;
