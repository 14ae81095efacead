//! Sweeping: computes the join to find all slots that hold rows. A *walk* is that computation for one cyclic component.

mod collect;
mod dead_ends;
mod estimate;
mod generic_join;
mod intersect;

pub(crate) use collect::Collector;
pub(crate) use estimate::WalkEstimate;
