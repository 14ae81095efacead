//! The operators that DataFusion executes. Each hands its work to `run`.

mod fallback;
mod join;
mod operator;

pub(crate) use fallback::{Fallback, OrderByRandomExec};
pub(crate) use join::RandomJoinExec;
#[cfg(feature = "cluster")]
pub(crate) use operator::show;
