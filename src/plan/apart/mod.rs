//! Takes the rows of a request apart into inputs, keys and links. What cannot be taken apart is an input.
//!
//! ```text
//!  plan --query--> branches of a union --pieces--> for each: a JoinSpec, and what stands above it
//!          |
//!        joins --> hang --> tree
//! ```
//!
//! `query` walks a plan from the bottom up, and keeps each of its inputs among the `sources`. `joins` has the rule
//! for each kind of join, whose two sides are a `meeting`. Where it can, it lets one side `hang` from the other,
//! which takes a `tree` of inputs. `natural` reads the names of a call's inputs, and `calls` joins their branches on those.

mod branch;
mod calls;
mod conditions;
mod differences;
mod hang;
mod joins;
mod key_type;
mod meeting;
mod natural;
mod obstacles;
mod parts;
mod pieces;
mod prejoin;
mod query;
mod sources;
mod tree;

pub(super) use conditions::{comparison, is_movable, text_of};
pub(super) use key_type::type_to_compare_in;
pub(super) use meeting::{Kind, Meeting};
pub(crate) use natural::join_by_name;
pub(super) use obstacles::is_repeatable;
pub(crate) use parts::Refusal;
pub(super) use pieces::{Aim, Match, Pieces, Unlinked};
pub(super) use prejoin::Prejoin;
pub(super) use query::{Apart, RequestOf, Walk, as_one_input};
