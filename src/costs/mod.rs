//! The thresholds that choose between routes. This module imports nothing.
//!
//! Those in [`order`] can decide a seeded order, and those in [`time`] cannot. The unit of a cost is one *draw*: the time
//! that it takes to read one slot at random. A cost is a number of draws, or the rows that a step handles in one draw.
//! The other constants are sizes and ratios. Sizes of buffers and limits of formats stay where they are used.

pub(crate) mod order;
pub(crate) mod time;
