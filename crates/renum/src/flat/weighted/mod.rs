//! Weighted sampling without replacement, by a weight that is a sum of products with a factor for each atom.
//!
//! Each row arrives after an exponential time whose rate is its weight, as in Efraimidis-Spirakis sampling. That is the
//! same as drawing the rows one by one, and lets the orders of disjoint joins merge. A `decision_tree` follows the
//! layout, with sums of weights where that has numbers of slots. `rejection` draws from it, until `passes` are cheaper.

mod decision_tree;
mod join;
mod level;
mod order;
mod passes;
mod rejection;
mod strata;
mod sum_tree;
mod weights;

pub(crate) use join::WeightedJoin;
pub(crate) use order::WeightedOrder;
pub(crate) use strata::WeightedStrata;
pub use weights::Weights;
