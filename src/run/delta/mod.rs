//! Delta joins: samples a join whose tables have gained rows, and leaves its indexes and its layout as they are.
//!
//! A table is its *base* and a few `levels` of later rows, which are indexed apart. A new value gets the next free
//! code. The `join` is the union of one delta join for each choice of the base or a level for every input:
//!
//! ```text
//! (R + r)(S + s)  =  R S  +  r S  +  R s  +  r s
//! ```
//!
//! Delta joins can only be probed, so they are for a sample with no seed that needs few probes, as a pilot sample must
//! show. Any other query merges the new rows into the indexes. Levels are merged sooner where there would be too many
//! delta joins.

mod join;
mod levels;

pub(crate) use join::{IncrementalJoin, UpdatedJoin};
