//! The options of a call that say how to draw, and the design that they become.

mod design;
mod options;

pub(super) use design::with_design;
pub(super) use options::DrawOptions;
