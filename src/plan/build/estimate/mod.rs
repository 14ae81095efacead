//! The rule for `random_join_estimate`. It finds each aggregate in the cheapest way that is right.
//!
//! | Aggregates | Are | Module |
//! |---|---|---|
//! | Counts, sums and means of products of single inputs' values; `min`, `max` and distinct counts of one input | Computed in one pass up the join tree, if there is no cycle | `measures`, `join_tree`, `pass`, `exact` |
//! | `count(*)`, where every slot holds a row | The sizes of strata | `exact` |
//! | Any other that a sample can tell | Estimated, in rounds | `rounds` |
//! | All, if there is no join to avoid, or no sample will do | Computed by DataFusion | `exact` |

mod exact;
mod join_tree;
mod measures;
mod pass;
mod rounds;
mod rows;
mod rule;

pub(super) use rule::aggregates;
