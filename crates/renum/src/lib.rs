//! Random-order enumeration of joins over integer codes.
//!
//! This is the internal core of `datafusion-random-join`. Its interface may change in any release.
//!
//! The rows of a join are laid out injectively on the integers `0..N`, the *slots*, some of which
//! stay empty. Drawing slots without replacement and emitting what they hold gives the rows in
//! uniformly random order. A [`Table`] holds key columns and their sorted indexes, a [`Join`] names
//! their variables and any [`Link`]s between them, a [`Sampler`] fixes the slots, and an [`Order`] draws them.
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
#![allow(clippy::inline_always, reason = "`simd::vectorised` reaches only inlined code")]

mod change;
mod clock;
mod error;
mod flat;
mod index;
mod join;
mod lineup;
mod link;
mod memory;
mod order;
mod permutation;
mod radix;
mod rows;
mod sampler;
mod shuffle;
mod simd;
mod sizes;
mod table;
mod timetable;
mod tree;
mod word;
mod workers;

pub use change::{Earlier, GONE, Move, Moves};
pub use error::{Error, Result};
pub use flat::{Count, Growth, Quota, Refinement, Strategy, Terms, Weights};
pub use index::Index;
pub use join::{Atom, Join, MAX_ATOMS, MAX_VARIABLES, Work};
pub use lineup::Lineup;
pub use link::{Comparison, Link, LinkKind, Relation};
pub use memory::{Budget, Buffer, Lease, Unlimited};
pub use order::{Order, Progress, Share};
pub use rows::{Pick, Rows};
pub use sampler::{Sampler, Tuning};
pub use shuffle::Shuffle;
pub use simd::{Vectors, prefetch, vectorised};
pub use table::{Codes, Column, MAX_ROWS, NULL, Table, recoded};
pub use timetable::Timetable;
pub use tree::{Bounds, Intervals};
pub use workers::{Workers, lock};
