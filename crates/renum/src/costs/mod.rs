//! The constants that choose between layouts and between ways of working.
//!
//! Those in `order` can decide a seeded order, and those in `time` cannot. A name that ends in `_NS` is a cost, in
//! nanoseconds on one core. The others are counts and ratios. Block sizes and the limits of formats are with their
//! code.

pub(crate) mod order;
pub(crate) mod time;
