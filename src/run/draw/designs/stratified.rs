//! Stratified sampling. The join checks all predicates and lookups itself, to know when a stratum has enough rows.

use datafusion::common::{exec_datafusion_err, internal_datafusion_err};
use renum::{Lineup, Rows, StrataDesign, Verdicts, Workers};

use super::weighted::{slacks_of, tops_of};
use crate::run::encode::IndexedJoin;
use crate::run::gather::Gatherer;
use crate::run::lookup::RowChecker;
use crate::run::resources::{Failure, RunResult};
use crate::spec::{JoinStrata, PhysicalJoin};

pub(in crate::run::draw) struct StrataSampler<'a> {
    pub join: &'a PhysicalJoin,
    pub strata: &'a JoinStrata,
    pub indexed: &'a IndexedJoin,
    pub checker: Option<&'a RowChecker>,
    pub gatherer: &'a Gatherer<'a>,
    pub workers: &'a Workers,
}

impl StrataSampler<'_> {
    pub(in crate::run::draw) fn draw(&self, seed: u64) -> RunResult<Lineup> {
        if self.strata.gives_sizes {
            return self.sizes();
        }
        let weights = self.join.weights.as_ref().map(|weights| tops_of(weights, self.indexed)).transpose()?;
        let checks = self.strata.checks.as_ref();
        let design = StrataDesign {
            quota: self.strata.quota,
            has_quotas: checks.is_some_and(|checks| checks.quota.is_some()),
            weights: weights.as_deref().unwrap_or_default(),
            is_unique: checks.is_some_and(|checks| !checks.unique.is_empty()),
        };
        let lineup =
            self.indexed.sampler.by_strata(design, seed, &|rows| self.verdicts(rows), self.workers)?;
        Ok(lineup.ok_or_else(Failure::irregular_weight)?)
    }

    /// The quota of each of `rows`. Those of a stratum come together, and only the first of them is looked up.
    fn quotas(&self, mut rows: Rows, checker: &RowChecker) -> RunResult<Vec<u64>> {
        let keys: Vec<&[u32]> =
            self.strata.variables.iter().map(|&variable| &rows.codes[variable][..]).collect();
        let is_first = |&row: &usize| row == 0 || keys.iter().any(|codes| codes[row] != codes[row - 1]);
        let (firsts, len): (Vec<usize>, _) = ((0..rows.len).filter(is_first).collect(), rows.len);
        rows.keep(&firsts);
        let checked =
            checker.verdicts(self.gatherer.gather(&checker.checks.projection, &rows, self.workers)?)?;
        let mut quotas = Vec::with_capacity(len);
        for (quota, end) in checked.quotas.into_iter().zip(firsts.into_iter().skip(1).chain([len])) {
            quotas.resize(end, quota);
        }
        Ok(quotas)
    }

    /// One row of each stratum, which arrives at the stratum's size.
    fn sizes(&self) -> RunResult<Lineup> {
        let drops_rows = self.gatherer.has_filter() || self.checker.is_some();
        let judge = |rows: &Rows| self.verdicts(rows);
        let counted = self.indexed.sampler.stratum_sizes(drops_rows.then_some(&judge as _), self.workers)?;
        let (rows, sizes) = counted.ok_or_else(|| internal_datafusion_err!("groups need the flat method"))?;
        if sizes.iter().any(|size| size >> f64::MANTISSA_DIGITS > 0) {
            let complaint =
                "a group has 2^53 rows or more, too many for its size or a share; ask for a number of rows";
            return Err(exec_datafusion_err!("random_join: {complaint}").into());
        }
        let arrivals = sizes.into_iter().map(|size| size as f64).collect();
        Ok(Lineup::by_arrival(Rows { arrivals, ..rows }, self.workers)?)
    }

    fn verdicts(&self, rows: &Rows) -> RunResult<Verdicts> {
        let Self { gatherer, workers, .. } = *self;
        let mut rows = rows.clone();
        let mut places = gatherer.filter(&mut rows, workers)?.unwrap_or_else(|| (0..rows.len).collect());
        let mut slacks = Vec::new();
        if let Some(weights) = &self.join.weights {
            slacks = slacks_of(&rows, weights, gatherer, workers)?;
            let weighty: Vec<usize> = (0..rows.len).filter(|&row| slacks[row].is_finite()).collect();
            rows.keep(&weighty);
            (places, slacks) = (at(&places, &weighty), at(&slacks, &weighty));
        }
        let Some(checker) = self.checker.filter(|_| rows.len > 0) else {
            return Ok(Verdicts { places, slacks, ..Verdicts::default() });
        };
        if checker.checks.is_only_quota {
            return Ok(Verdicts {
                places,
                slacks,
                quotas: self.quotas(rows, checker)?,
                ..Verdicts::default()
            });
        }
        let checked = checker.verdicts(gatherer.gather(&checker.checks.projection, &rows, workers)?)?;
        Ok(Verdicts { places: at(&places, &checked.places), slacks: at(&slacks, &checked.places), ..checked })
    }
}

/// The `values` at some `places`, or none if there are no values.
fn at<T: Copy>(values: &[T], places: &[usize]) -> Vec<T> {
    places.iter().filter_map(|&place| values.get(place).copied()).collect()
}
