//! Probing: from the numbers of slots to the rows that they hold, a batch at a time.

mod batch;
mod prober;

pub(crate) use prober::Prober;
