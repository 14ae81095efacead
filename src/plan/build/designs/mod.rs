//! The rules for samples that have a [`Design`](crate::spec::Design). Most restate a design as a simpler one.
//!
//! | Design | Is drawn as | Module |
//! |---|---|---|
//! | With replacement | The same sample without, whose rows come again between the new ones | `replacement` |
//! | A chance for each row | The fraction of the largest chance, thinned | `chances` |
//! | A quota that is an expression, or a share of each stratum | Strata, each drawn up to a bound on its quota | `quotas` |
//! | No value twice, without strata | The earliest row of each value | `unique` |
//! | Strata with one quota, weights, no value twice within strata | Random joins, once each branch has the design | `joins`, `branch` |
//!
//! What the joins cannot draw takes a `full_pass`, which is also their fallback.

mod branch;
mod chances;
mod full_pass;
mod joins;
mod quotas;
mod replacement;
mod unique;

pub(super) use branch::QUOTA;
pub(super) use chances::by_chances;
pub(super) use joins::{by_joins, by_strata_or_weights, has_empty_slots};
pub(super) use quotas::by_quotas;
pub(super) use replacement::with_replacement;
pub(super) use unique::first_of_each_value;
