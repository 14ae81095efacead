//! The table functions: from the arguments of a call to a request.

mod arguments;
mod catalog;
mod design;
mod files;
mod function;
mod input;
mod letter_case;
mod names;
mod planner;
mod scope;
mod sorts;
mod statement;
mod table_function;
mod tablesample;
mod wait;
mod ways;

pub(crate) use function::Function;
pub(crate) use planner::CallPlanner;
pub(crate) use sorts::DropSorts;
pub use statement::plan_sql;
pub(crate) use table_function::TableFunction;
pub(crate) use tablesample::SamplePlanner;
