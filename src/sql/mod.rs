//! The functions of SQL, and the way from the arguments of a call to a request.
//!
//! `planners` reads a call from the syntax tree, and `table_function` does the rest: it parses the
//! `arguments`, finds each `input` in the `catalog`, resolves the column `names`, and adds the design of its `draws`.
//! `statement`, `letter_case`, `parameters` and `spellings` plan a whole text, for a query argument and for the shell and Python.
//! `function` names the table functions and words their errors. `files` serves a call that names a file's columns by
//! position. `stable_random` is the scalar function of that name. `register` adds it all to a session.

mod arguments;
mod catalog;
mod draws;
mod files;
mod function;
mod input;
mod letter_case;
mod names;
mod parameters;
mod planners;
mod register;
mod spellings;
mod stable_random;
mod statement;
mod table_function;

pub use parameters::set_parameters;
pub use register::register;
pub use spellings::with_our_spelling;
#[cfg(feature = "cluster")]
pub(crate) use stable_random::stable_random;
pub use statement::plan_sql;
