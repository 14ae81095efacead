//! Guards against the faults of DataFusion 55 and Arrow 59, one in each file.
//!
//! Each guard has a test in `tests/sql/guards` that shows its fault on a stock context. When an upgrade makes that test
//! fail, the guard can go.
//!
//! | When | Guards |
//! |---|---|
//! | On the syntax tree | `using_names` |
//! | Before the logical optimizer | `long_unions`, `using_chains`, `set_operations`, `subqueries_in_on`, `set_comparisons`, `not_in`, `correlated_names`, `correlated_shapes`, `table_functions`, `intervals`, `far_timestamps`, `lossy_casts` |
//! | After it | `dropped_conditions` |
//! | Before files are listed | `stale_listings`, `stale_footers` |
//! | Around physical rules | `namesakes`, `nans`, `thresholds`, `nested_loops` |
//! | As settings | `spill_files`, `int96` |
//!
//! In the shell and in Python they hold for every query. In any other session they hold for the statements that draw a
//! sample, and leave the others as they are.

mod correlated_names;
mod correlated_shapes;
mod dropped_conditions;
mod far_timestamps;
mod int96;
mod intervals;
mod long_unions;
mod lossy_casts;
mod namesakes;
mod nans;
mod nested_loops;
mod not_in;
mod rules;
mod set_comparisons;
mod set_operations;
mod spill_files;
mod stale_footers;
mod stale_listings;
mod subqueries_in_on;
mod table_functions;
mod thresholds;
mod using_chains;
mod using_names;

pub(crate) use nans::{prunable, without_float_ranges};
pub use rules::guard_every_query;
pub(crate) use rules::{LogicalGuards, guard_nested_loops, guard_pushdown, guarded};
pub(crate) use set_operations::COPY_NUMBER;
pub(crate) use spill_files::for_children;
pub(crate) use stale_footers::forget_replaced_files;
pub use stale_footers::forget_replaced_footer;
pub(crate) use stale_listings::forget_listings;
pub(crate) use using_names::with_merged_keys;
