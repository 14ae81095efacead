//! From a request to an execution plan.
//!
//! ```text
//!  Request --apart--> JoinSpec --lower--> Recipe and child plans --> RandomJoinExec
//! ```
//!
//! A request waits in DataFusion's plan as a [`RequestTable`], so that the optimizer hands it the
//! columns, filters and limit that stand above it. `route` then chooses how it runs.

mod apart;
mod children;
mod join_table;
mod lower;
mod predicates;
mod provenance;
mod route;
mod scan;
mod table;

pub(crate) use apart::{Refusal, join_by_name};
pub(crate) use children::keep_view_types;
#[cfg(feature = "cluster")]
pub(crate) use join_table::Cluster;
#[cfg(feature = "cluster")]
pub(crate) use provenance::provenance_of;
pub(crate) use route::{sorted_by_fresh_times, with_fresh_times};
pub(crate) use table::{RequestTable, has_request};
