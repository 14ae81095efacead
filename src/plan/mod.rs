//! From a [`JoinSpec`] to an execution plan.

mod exec;
mod lower;
mod recipe;
mod spec;
mod table;

pub(crate) use recipe::{Origin, Recipe, Selection};
pub(crate) use spec::{Input, JoinSpec, Key, Place};
pub(crate) use table::JoinTable;
