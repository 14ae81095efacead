//! Whether probing for a whole sample is cheaper than merging new rows into the indexes.
//!
//! The trial has a seed of its own, so the choice says nothing about the sample.

use renum::{Sampler, Tuning, Workers};

use super::drawer::Demand;
use crate::run::gather::Gatherer;
use crate::run::resources::Outcome;
use crate::spec::{Method, Recipe, Task};

/// A merge and a new layout take about as long for so many input rows as one probe does.
const ROWS_PER_PROBE: f64 = 32.0;
/// So many probes take about a millisecond.
const FREE_PROBES: f64 = 16_384.0;
/// The rows that a trial looks for.
const TRIAL_ROWS: f64 = 16.0;

pub(crate) struct Allowance {
    /// The most that a sample may take.
    probes: f64,
    /// The rows that must be drawn, which is infinite if there is no end in sight.
    rows: f64,
    /// The share of all slots after which the sample ends.
    share: f64,
}

impl Allowance {
    /// `None` if the `recipe` needs one layout for all rows.
    pub(crate) fn new(recipe: &Recipe, demand: Demand, input_rows: u128) -> Option<Self> {
        let is_plain = recipe.task == Task::Draw && recipe.design.is_none() && recipe.links.is_empty();
        if !is_plain || recipe.options.seed.is_some() || recipe.options.method == Some(Method::Tree) {
            return None;
        }
        let limit = demand.fetch.or(demand.likely).filter(|_| recipe.cut.start().is_none());
        Some(Self {
            probes: FREE_PROBES.max(input_rows as f64 / ROWS_PER_PROBE),
            rows: limit.map_or(f64::INFINITY, |limit| limit as f64 + recipe.cut.offset as f64),
            share: -(-recipe.cut.deadline()).exp_m1(),
        })
    }

    /// It cannot suffice for a join with more slots, even if each holds a row.
    pub(crate) fn most_slots(&self) -> f64 {
        if self.rows <= self.probes { f64::INFINITY } else { self.probes / self.share }
    }

    /// Whether enough slots of `sampler` hold rows that pass the `gatherer`'s filter.
    pub(crate) fn suffices(
        &self,
        sampler: &Sampler,
        gatherer: &Gatherer<'_>,
        workers: &Workers,
    ) -> Outcome<bool> {
        if sampler.bound() as f64 * self.share <= self.probes {
            return Ok(true);
        }
        let wanted = self.rows.min(TRIAL_ROWS);
        let most_probes = self.probes * wanted / self.rows.max(1.0);
        let mut order = sampler.order(0, Tuning::default(), workers)?;
        let mut passed = 0.0;
        while passed < wanted && (order.progress().slots_tried as f64) < most_probes {
            let Some(pieces) = order.next_rows(Some(TRIAL_ROWS as u64), workers)? else { break };
            for mut rows in pieces {
                gatherer.filter(&mut rows, workers)?;
                passed += rows.len as f64;
            }
        }
        Ok(order.progress().slots_tried as f64 * self.rows <= self.probes * passed)
    }
}
