//! From a request to an execution plan.
//!
//! ```text
//!  Request --apart--> JoinSpec --lower--> Recipe and child plans --> RandomJoinExec
//! ```
//!
//! A request waits in DataFusion's plan as a [`RequestTable`], so that the optimizer hands it the
//! columns, filters and limit that stand above it. `route` then chooses how it runs. The joins, matches and
//! unions that it is taken apart into are tables too, for the same reason, and `assemble` makes one plan of them.

mod apart;
mod assemble;
mod bounds;
mod children;
mod count;
mod designs;
mod functions;
mod join_table;
mod kept;
mod lower;
mod match_table;
mod offsets;
mod predicates;
mod provenance;
mod pushdown;
mod refresh;
mod resume;
mod route;
mod scan;
mod shared_parts;
mod shuffle;
mod table;
mod union_table;
mod varying;

pub(crate) use apart::{Refusal, join_by_name};
pub(crate) use bounds::Bounds;
pub(crate) use children::keep_view_types;
pub(crate) use functions::Helper;
#[cfg(feature = "cluster")]
pub(crate) use join_table::Cluster;
pub(crate) use offsets::OffsetsIntoTables;
#[cfg(feature = "cluster")]
pub(crate) use provenance::provenance_of;
pub(crate) use pushdown::has_fixed_rows;
pub(crate) use shuffle::{earliest_first, fraction_by_fresh_times, with_fresh_times};
pub(crate) use table::{RequestTable, has_request};
