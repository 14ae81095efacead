//! What a caller asks of a stratified sample.

use crate::{Rows, Weights};

/// What is wanted of each stratum.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
pub struct Quota {
    /// The most rows of one stratum.
    pub rows: u64,
    /// If true, rows have arrival times, and the earliest comes first. The earliest of a stratum in several disjoint
    /// joins are then a sample of all its rows. If not, rows are shuffled, and arrive at 1, 2, 3 and so on in each
    /// stratum.
    pub timed: bool,
}

/// How the rows of each stratum are drawn.
#[derive(Debug, Clone, Copy)]
pub struct StrataDesign<'a> {
    /// What is wanted of each stratum.
    pub quota: Quota,
    /// Whether the [`Verdicts`] give each stratum a quota of its own.
    pub has_quotas: bool,
    /// The terms whose sum is at least a row's weight, each a product. With none, all rows are equally likely.
    pub weights: &'a [Vec<Weights>],
    /// Whether the rows of all strata are taken in one random order, and a row is skipped if an earlier one has its value.
    pub is_unique: bool,
}

/// What the caller knows of some drawn rows. All lists but the first have an entry for each of its places, or none.
#[derive(Debug, Default)]
pub struct Verdicts {
    /// The places of the rows that count, ascending.
    pub places: Vec<usize>,
    /// The quota of each row's stratum.
    pub quotas: Vec<u64>,
    /// The weight by which each row was drawn, over its true weight. It is at least 1.
    pub slacks: Vec<f64>,
    /// A number for each row's value, which equal values share.
    pub values: Vec<usize>,
}

/// Gives the verdicts on some drawn rows.
pub type Judge<'a, E> = dyn Fn(&Rows) -> Result<Verdicts, E> + Sync + 'a;

impl StrataDesign<'_> {
    /// The rows to draw from a stratum before anything is known of it.
    pub(super) fn first_quota(&self) -> u64 {
        if self.has_quotas { self.quota.rows.min(1) } else { self.quota.rows }
    }

    /// The quota of a stratum, given the `verdicts` and the place among them of one of its rows.
    pub(super) fn quota_by(&self, verdicts: &Verdicts, place: usize) -> u64 {
        verdicts.quotas.get(place).map_or(self.quota.rows, |&quota| quota.min(self.quota.rows))
    }
}
