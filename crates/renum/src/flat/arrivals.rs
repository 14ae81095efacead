//! The rows of many strata, each stratum's in the order of their arrival times.

use std::ops::Range;

use crate::{Result, Rows};

/// Some strata, each with its number and about how many more of its rows are wanted.
pub(crate) type Draws<'a, S> = Vec<(usize, &'a mut S, usize)>;

/// A way to draw from strata. A stratum's rows and times depend on its seed alone, however many are drawn at a time.
pub(crate) trait Arrivals: Sync {
    type Stratum: Send;

    /// Starts the stratum that has these root `tuples`.
    fn open(&self, tuples: Range<u32>) -> Self::Stratum;

    /// Works for a short while. Returns rows with their times, and the number of each row's stratum.
    fn draw(&self, draws: Draws<'_, Self::Stratum>) -> Result<(Rows, Vec<usize>)>;

    /// No row of `stratum` that is still to be drawn arrives before this time. It is infinite after the last row.
    fn frontier(stratum: &Self::Stratum) -> f64;

    fn bytes(stratum: &Self::Stratum) -> usize;
}
