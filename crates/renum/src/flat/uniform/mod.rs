//! Uniform orders of a layout or of a union of layouts, and counts of their rows.

mod count;
mod order;
mod scattered;
mod stats;
mod sweep_planner;
mod union;
mod window;

pub use count::Count;
pub(crate) use order::FlatOrder;
pub(crate) use union::{DeltaJoin, Union, UnionOrder};
