//! The orders in which rows are not equally likely.

mod stratified;
mod weighted;

pub(super) use stratified::StrataSampler;
pub(super) use weighted::WeightedOrder;
