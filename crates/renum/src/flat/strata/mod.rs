//! Stratified sampling: some rows of each stratum.
//!
//! The atom that has the strata's variables is the root, and is sorted by them. Its component has one partition, so
//! each stratum is one range of slots. That range gets a permutation of its own, whose first rows are the stratum's
//! sample.

mod sampler;
mod shuffle;

pub use sampler::Quota;
