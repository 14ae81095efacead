//! A layout, and the vectorised searches in its indexes.

mod columns;
mod cursors;
mod node;
mod range_join;
mod search;
mod slots;

pub(crate) use columns::{Columns, gather, select, set, split};
pub(crate) use cursors::Cursors;
pub(crate) use node::Node;
pub(crate) use range_join::{RangeJoin, sort_order};
pub(crate) use search::LANES;
pub(crate) use slots::{
    Check, Component, DegreePartition, Ear, Factor, Layout, Member, SpanningTree, Step, cap_of,
};
