//! Takes the rows of a request apart into inputs and keys. What cannot be taken apart is an input.
//!
//! A call and a query say in different words which columns are equal: `natural` reads names, and
//! `query` reads join conditions. Both fill in the same [`parts::Parts`], which types the keys.

mod key_type;
mod natural;
mod parts;
mod query;

pub(crate) use natural::join_by_name;
pub(crate) use parts::Refusal;
pub(super) use query::{Pieces, as_one_input, join_by_condition};
