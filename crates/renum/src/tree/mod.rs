//! The `tree` method: the algorithm of Chen, Guo, Yang and Miao, *Towards Efficient Random-Order Enumeration for Join
//! Queries*, extended to repeated rows.
//!
//! It splits the ranges of the variables recursively, and bounds the rows of each range, which gives the paper's
//! worst-case guarantee. It bans slots as it draws them, so its memory grows with the rows drawn.

mod access;
mod ban_pick;
mod bounds;
mod cache;
mod cover;
mod factor;
mod multi_head;
mod order;
mod rra_tree;
mod skeleton;
#[cfg(test)]
mod tests;

pub use bounds::Bounds;
pub(crate) use bounds::least_agm_bound;
pub(crate) use order::TreeOrder;
pub(crate) use rra_tree::RraTree;
