//! Questions about DataFusion's plans, expressions and types that the planner asks at several of its steps.

mod aggregate_calls;
mod aggregate_query;
mod bounds;
mod comparisons;
mod key_type;
mod obstacles;
mod provenance;
mod scans;

pub(super) use aggregate_calls::AggregateCall;
pub(super) use aggregate_query::AggregateQuery;
pub(crate) use bounds::Bounds;
pub(super) use comparisons::{comparison, is_movable, mirrored, operator_of, text_of};
pub(crate) use key_type::type_to_compare_in;
pub(super) use key_type::{Mismatch, common_type};
pub(super) use obstacles::{has_joins_or_unions, is_repeatable, obstacle_in};
pub(crate) use provenance::provenance_of;
pub(super) use scans::{is_parquet_table, is_unique_scan, unique_scan};
