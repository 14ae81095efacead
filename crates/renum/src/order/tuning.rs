//! The choices in drawing an order.

use crate::costs::order::MAX_TREE_BURST;

/// How an order of the `flat` method is produced. The choice never changes the order.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub enum Strategy {
    /// Whichever looks cheaper.
    #[default]
    Cheapest,
    /// Read every position's slot.
    Probe,
    /// Sweep whenever the join is cyclic, with windows of at most this many bytes.
    Sweep(usize),
}

/// One of several disjoint parts of an order, which together are all of it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
pub struct Share {
    /// The number of this part, counted from 0.
    pub part: u32,
    /// The number of parts, which is below 2^31.
    pub parts: u32,
}

impl Share {
    /// The whole order.
    pub const ALL: Self = Self { part: 0, parts: 1 };
}

/// The choices in drawing an order. The default is what measures best.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Tuning {
    /// How `flat` produces its order. It has no effect on the order.
    pub strategy: Strategy,
    /// The trivial intervals that `tree` bans. Each kind gives another order for the same seed.
    pub intervals: Intervals,
    /// For `tree`: the most picks at a time. With 1, it is the paper's loop. This too changes the order.
    pub burst: usize,
    /// The most memory for the tree's node cache. It has no effect on the order.
    pub cache_bytes: usize,
    /// Whether rows get arrival times. Orders of disjoint joins with different seeds, merged by those
    /// times, are a uniformly random order of all their rows.
    pub timed: bool,
    /// The orders that are open at once, among which the default amounts of memory are divided.
    pub sharers: usize,
    /// The part of the order to give.
    pub share: Share,
}

impl Default for Tuning {
    fn default() -> Self {
        Self {
            strategy: Strategy::Cheapest,
            intervals: Intervals::Merged,
            burst: MAX_TREE_BURST,
            cache_bytes: 64 << 20,
            timed: false,
            sharers: 1,
            share: Share::ALL,
        }
    }
}

/// How many empty slots one access of the `tree` method discovers.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Intervals {
    /// Only the slot itself.
    Points,
    /// The paper's L: the whole trivial interval of the node in which the slot falls.
    Larger,
    /// The paper's M: that, merged with those of last children, which adjoin their parents'.
    Merged,
    /// The paper's B: the merged interval of every node on the path, whether the slot is empty or not.
    Batched,
}
