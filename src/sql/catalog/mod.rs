//! Resolves the text of an input to a logical plan, with the tables and CTEs that the calling statement sees.

mod resolve;
mod scope;
mod wait;

pub(super) use resolve::{Catalog, parse_query, references};
pub(super) use scope::Scope;
