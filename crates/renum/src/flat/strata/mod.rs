//! Stratified sampling: some rows of each stratum.
//!
//! The atom that has the strata's variables is the root, and is sorted by them. Its component has one partition, so
//! each stratum is one range of slots. That range gets a permutation of its own, whose first rows are the stratum's
//! sample. That is `uniform`. With weights, or where no value may be taken twice, the rows compete in a `race`.

mod design;
mod race;
mod ranges;
mod sampler;
mod shuffle;
mod sizes;
mod uniform;

pub use design::{Judge, Quota, StrataDesign, Verdicts};
