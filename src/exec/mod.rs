//! The operators that DataFusion executes. Each hands its work to `run`.

mod detour;
mod fallback;
mod fetch;
mod join;
mod once;
mod operation;
mod operator;
mod postpone;
mod resume;
mod scan;
mod shapes;
mod sorted;
mod turns;

pub(crate) use detour::{Detours, LaterPlan};
pub(crate) use fallback::{Fallback, OrderByRandom};
pub(crate) use fetch::RandomJoinFetchExec;
pub(crate) use join::RandomJoinExec;
pub(crate) use once::{ComputedOnce, HeldRows};
pub(crate) use operation::{Operation, operator_for};
#[cfg(feature = "cluster")]
pub(crate) use operator::show;
pub(crate) use postpone::Postponing;
pub(crate) use resume::Resume;
pub(crate) use scan::RandomJoinScanExec;
pub(crate) use shapes::{Counting, Union};
pub(crate) use sorted::keeping_its_sort;
pub(crate) use turns::InTurn;
