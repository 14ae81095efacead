//! From a request to an execution plan.
//!
//! ```text
//!  Request --build--> SamplePlan --optimizer--> SamplePlan --lower--> ExecutionPlan
//! ```
//!
//! A request waits in DataFusion's plan as a [`RequestTable`], so that the optimizer hands it the columns, filters and
//! limit that stand above it. When that table is scanned, `planner` takes the three steps above.
//!
//! DataFusion plans the windows, sorts and expressions in a tree. A subtree or a further request below one of those stands
//! in its plan as a table, and takes the remaining steps when that table is scanned.
//!
//! | Module | Job |
//! |---|---|
//! | `tree` | The tree of sampling operators |
//! | `build` | Makes the tree. It has a rule for each way to draw |
//! | `optimizer` | Rewrites the tree: filters move into joins, and joins get alternatives |
//! | `lower` | Makes DataFusion's operators of the tree, with only the columns and rows that are needed |
//! | `decompose` | Turns a query into a union of joins, for `build` |
//! | `join` | Builds and rearranges one logical join |
//! | `tables` | The tables that stand for requests and shared subplans in DataFusion's plans |
//! | `site` | Where a plan will run: in this process or on a cluster |
//! | `analysis`, `varying` | Questions about DataFusion's plans and expressions |
//! | `children`, `wide_joins` | Have DataFusion plan the subplans of a request, but for joins of very many tables |
//! | `fresh_times`, `functions` | Arrival times that follow no seed, and the scalar functions that only these plans call |

mod analysis;
mod build;
mod children;
mod decompose;
mod fresh_times;
mod functions;
mod join;
mod lower;
mod optimizer;
mod planner;
mod site;
mod tables;
mod tree;
mod varying;
mod wide_joins;

pub(crate) use analysis::{Bounds, provenance_of, type_to_compare_in};
pub(crate) use children::keep_view_types;
pub(crate) use fresh_times::{earliest_first, fraction_by_fresh_times, with_fresh_times};
pub(crate) use functions::InternalFunction;
pub(crate) use join::{Refusal, join_by_name};
pub(crate) use lower::OffsetsIntoTables;
pub(crate) use planner::request_table;
pub(crate) use tables::{RequestTable, has_fixed_rows, has_request};
pub(crate) use varying::has_varying_column;
#[cfg(feature = "cluster")]
pub(crate) use {
    planner::plan_at,
    site::{Site, Stager},
    tables::{Pushdown, RequestPlanner},
};
