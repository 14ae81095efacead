//! The operators that DataFusion executes. Each hands its work to `run`.

mod fallback;
mod fetch;
mod join;
mod operator;
mod scan;

pub(crate) use fallback::{Fallback, OrderByRandomExec};
pub(crate) use fetch::RandomJoinFetchExec;
pub(crate) use join::RandomJoinExec;
#[cfg(feature = "cluster")]
pub(crate) use operator::show;
pub(crate) use scan::RandomJoinScanExec;
