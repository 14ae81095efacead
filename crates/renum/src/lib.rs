//! Random-order enumeration of joins over integer codes.
//!
//! This is the internal core of `datafusion-random-join`. Its interface may change in any release.
//!
//! The rows of a join are laid out injectively on the integers `0..N`, the *slots*, some of which
//! stay empty. Drawing slots without replacement and emitting what they hold gives the rows in
//! uniformly random order. A [`Table`] holds key columns and their sorted indexes, a [`Join`] names
//! their variables and any [`Link`]s between them, a [`Sampler`] fixes the slots, and an [`Order`] draws them.
//! Few empty slots make that fast, but the order is uniform however many there are.
//!
//! Each module uses only those before it: `costs`, `support`, `index`, `change`, `join`, `bags`, `order`, `flat`, `tree`,
//! `sampler` and `delta`.
//!
//! ```
//! use std::sync::Arc;
//! use renum::{Atom, Column, Join, Sampler, Table, Tuning, Workers};
//!
//! let columns = [vec![0u32, 1, 2, 2], vec![1, 2, 0, 3]].map(|c| Arc::new(c) as Arc<dyn Column>);
//! let edges = Arc::new(Table::new(4, columns.to_vec()));
//! let atoms = [[0, 1], [1, 2], [2, 0]].map(|v| Atom::new(edges.clone(), v.to_vec(), false));
//! let workers = Workers::unlimited(1);
//! let sampler = Sampler::flat(&Join::new(atoms.to_vec()), &workers)?;
//!
//! let mut order = sampler.order(42, Tuning::default(), &workers)?;
//! let mut triangles = 0;
//! while let Some(pieces) = order.next_rows(None, &workers)? {
//!     triangles += pieces.iter().map(|rows| rows.len).sum::<usize>();
//! }
//! assert_eq!(triangles, 3);
//! # Ok::<(), renum::Error>(())
//! ```

#![allow(clippy::missing_errors_doc, reason = "`Error` documents the ways to fail")]
#![allow(clippy::must_use_candidate, reason = "the crate has one caller")]
#![allow(clippy::inline_always, reason = "`vectorised` reaches only inlined code")]

mod bags;
mod change;
mod costs;
mod delta;
mod flat;
mod index;
mod join;
mod order;
mod sampler;
mod support;
mod tree;

pub use change::{Earlier, GONE};
#[doc(hidden)]
pub use delta::DeltaJoins as Terms;
pub use delta::{DeltaJoins, Growth};
pub use flat::{Count, Judge, Quota, StrataDesign, Verdicts, Weights};
pub use index::{Codes, Column, Index, MAX_ROWS, Move, Moves, NULL, Table, recoded};
pub use join::{
    Atom, Comparison, Join, Link, LinkKind, MAX_ATOMS, MAX_VARIABLES, Pick, Refinement, Relation, Rows, Work,
};
pub use order::{Intervals, Lineup, Order, Progress, Share, Shuffle, Strategy, Timetable, Tuning};
pub use sampler::Sampler;
pub use support::{
    Budget, Buffer, Error, Lease, Result, Unlimited, Vectors, Workers, lock, prefetch, vectorised,
};
pub use tree::Bounds;
