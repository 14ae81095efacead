//! Decomposes the rows of a request into a union of joins, its *branches*. What cannot be decomposed is an input.
//!
//! ```text
//!  plan --decomposer--> partial branches --branch--> for each: a LogicalJoin, and what stands above it
//!            |
//!          joins --> attach --> join_tree
//! ```
//!
//! `decomposer` walks a plan from the bottom up, and keeps each of its inputs among the `sources`. `joins` has the rule
//! for each kind of join, which it sees `oriented` from the side whose rows are kept. `calls` joins the branches of a
//! call's inputs on their names. There are three tools:
//!
//! | Tool | For | How |
//! |---|---|---|
//! | A link | Outer, semi, anti and range joins | One input is attached to another in the join's layout |
//! | A lookup | A semi or anti join that no link can make, `DISTINCT`, a key that several inputs make together | Each drawn row is looked up in a hash table |
//! | A further branch | Unions, full joins, `OR`, a left join that no link can make | The branches' rows are merged |

mod attach;
mod branch;
mod calls;
mod conditions;
mod decomposer;
mod distinct;
mod join_tree;
mod joins;
mod oriented;
mod partial;
mod ranges;
mod sources;

pub(super) use branch::{Branch, as_one_input};
pub(super) use decomposer::{AvoidedJoins, Decomposer, Decomposition};
pub(super) use oriented::{JoinKind, OrientedJoin};
