//! The constants that choose between layouts and between ways of working.
//!
//! Those in `order` can decide a seeded order, and those in `time` cannot. A name that ends in `_NS` is a cost, in
//! nanoseconds on one core. The others are counts and ratios. Block sizes and the limits of formats are with their
//! code.
//!
//! `benches/costs.py` in the repository times each at a quarter of its value and at four times that, on the workload that
//! its section names. A time that stays within the noise of a quarter is called *flat*.

pub(crate) mod order;
pub(crate) mod time;
