//! The thresholds that choose between routes. This module imports nothing.
//!
//! Those in [`order`] can decide a seeded order, and those in [`time`] cannot. A name that ends in `_NS` is a cost, in
//! nanoseconds, as in the core. The other constants are sizes and ratios. Sizes of buffers and limits of formats stay where
//! they are used.
//!
//! `benches/costs.py` times each threshold at a quarter of its value and at four times that, on the workload that its
//! section names. A time that stays within the noise of a quarter is called *flat*.

pub(crate) mod order;
pub(crate) mod time;
