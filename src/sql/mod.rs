//! The table functions: from the arguments of a call to a request.
//!
//! `planners` reads a call from the syntax tree, and `table_function` does the rest: it parses the
//! `arguments`, finds each `input` in the `catalog`, resolves the column `names`, and adds the `design`.
//! `statement` and `letter_case` plan a whole text, for a query argument and for the shell and Python.

mod arguments;
mod catalog;
mod design;
mod draw_options;
mod files;
mod function;
mod input;
mod letter_case;
mod names;
mod planners;
mod statement;
mod table_function;

pub(crate) use function::Function;
pub(crate) use planners::{CallPlanner, DropSorts, SamplePlanner};
pub use statement::plan_sql;
pub(crate) use table_function::TableFunction;
