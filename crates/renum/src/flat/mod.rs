//! The `flat` method: the slots are laid out ahead, and a keyed permutation orders them.
//!
//! Each folder uses only those before it. `layout` says which slot holds which row. `probe` reads given slots, and
//! `sweep` finds all that hold rows. `build` computes a layout. `uniform`, `weighted` and `strata` draw from one.

mod arrivals;
mod build;
mod layout;
mod probe;
mod strata;
mod sweep;
mod uniform;
mod weighted;

pub(crate) use build::{EarShape, cores, has_cyclic_component_among_several};
pub(crate) use layout::Layout;
pub use strata::{Judge, Quota, StrataDesign, Verdicts};
pub use uniform::Count;
pub(crate) use uniform::{DeltaJoin, FlatOrder, Union, UnionOrder};
pub(crate) use weighted::WeightedOrder;
pub use weighted::Weights;
