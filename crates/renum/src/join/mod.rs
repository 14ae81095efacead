//! What is joined, and what a result looks like: atoms, variables, links and rows.

mod link;
mod query;
mod refinement;
mod rows;
mod sum_cache;
mod variables;

pub use link::{Comparison, Link, LinkKind, Relation};
pub(crate) use query::DeltaOf;
pub use query::{Atom, Join, MAX_ATOMS, MAX_VARIABLES, Work};
pub use refinement::Refinement;
pub(crate) use rows::Outputs;
pub use rows::{Pick, Rows};
pub(crate) use sum_cache::CacheKey;
pub(crate) use variables::{VariableSet, members_of, set_of};
