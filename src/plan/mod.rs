//! From a [`JoinSpec`] to an execution plan.

mod count;
mod exec;
mod inspect;
mod lower;
mod provenance;
mod recipe;
mod spec;
mod table;

pub(crate) use count::CountTable;
pub(crate) use exec::one_stream_properties;
pub(crate) use inspect::{any_node, has_placeholder, reads_enclosing_recursion, subquery_of};
pub(crate) use lower::drafter;
pub(crate) use provenance::Provenance;
pub(crate) use recipe::{Origin, Recipe, RecipeInput, Selection};
pub(crate) use spec::{Input, JoinSpec, Key, Place};
pub(crate) use table::{JoinTable, unique_scan};
