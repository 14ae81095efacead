//! The tables that stand for requests and for shared subplans in DataFusion's plans, and what those plans ask of them.

mod filters;
mod pushdown;
mod refresh;
mod request;
mod shared;

pub(super) use filters::fraction_passing;
pub(crate) use filters::has_fixed_rows;
pub(crate) use pushdown::Pushdown;
pub(crate) use request::RequestPlanner;
pub(crate) use request::{RequestTable, has_request};
pub(super) use shared::SharedTable;
