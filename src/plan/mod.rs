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
#[cfg(feature = "cluster")]
pub(crate) use exec::{RandomJoinExec, show};
pub(crate) use inspect::{any_node, has_placeholder, reads_enclosing_recursion, subquery_of};
pub(crate) use lower::draft;
pub(crate) use provenance::Provenance;
#[cfg(feature = "cluster")]
pub(crate) use recipe::{Filter, RecipeScan, Variable};
pub(crate) use recipe::{Origin, Recipe, RecipeInput, Selection};
pub(crate) use spec::{Input, JoinSpec, Key, Place};
pub(crate) use table::{JoinTable, unique_scan};
