//! Whether probing delta joins for a whole sample is cheaper than merging new rows into the indexes.
//!
//! A pilot sample with a seed of its own decides, so the choice says nothing about the sample.

use renum::{Sampler, Tuning, Workers};

use super::demand::Demand;
use crate::costs::order::DRAW_NS;
use crate::costs::time::{DELTA_FREE_NS, DELTA_PILOT_ROWS, MERGE_ROW_NS};
use crate::run::gather::Gatherer;
use crate::run::resources::RunResult;
use crate::spec::{Method, PhysicalJoin, Task};

pub(crate) struct ProbeBudget {
    /// The most probes that a sample may take.
    probes: f64,
    /// The rows that must be drawn, which is infinite if there is no end in sight.
    rows: f64,
    /// The share of all slots after which the sample ends.
    share: f64,
}

impl ProbeBudget {
    /// The budget for a sample of `join`. `None` if the join needs one layout for all rows.
    pub(crate) fn new(join: &PhysicalJoin, demand: Demand, input_rows: u128) -> Option<Self> {
        let is_plain = join.task == Task::Draw && join.is_uniform() && join.has_only_keys();
        if !is_plain || join.options.seed.is_some() || join.options.method == Some(Method::Tree) {
            return None;
        }
        let limit = demand.fetch.or(demand.likely).filter(|_| join.slice.start().is_none());
        Some(Self {
            probes: DELTA_FREE_NS.max(input_rows as f64 * MERGE_ROW_NS) / DRAW_NS as f64,
            rows: limit.map_or(f64::INFINITY, |limit| limit as f64 + join.slice.offset as f64),
            share: -(-join.slice.deadline()).exp_m1(),
        })
    }

    /// The budget cannot suffice for a join with more slots, even if each holds a row.
    pub(crate) fn most_slots(&self) -> f64 {
        if self.rows <= self.probes { f64::INFINITY } else { self.probes / self.share }
    }

    /// Whether enough slots of `sampler` hold rows that pass the `gatherer`'s filter.
    pub(crate) fn suffices(
        &self,
        sampler: &Sampler,
        gatherer: &Gatherer<'_>,
        workers: &Workers,
    ) -> RunResult<bool> {
        if sampler.bound() as f64 * self.share <= self.probes {
            return Ok(true);
        }
        let wanted = self.rows.min(DELTA_PILOT_ROWS);
        let most_probes = self.probes * wanted / self.rows.max(1.0);
        let mut order = sampler.order(0, Tuning::default(), workers)?;
        let mut passed = 0.0;
        while passed < wanted && (order.progress().slots_tried as f64) < most_probes {
            let Some(pieces) = order.next_rows(Some(DELTA_PILOT_ROWS as u64), workers)? else { break };
            for mut rows in pieces {
                gatherer.filter(&mut rows, workers)?;
                passed += rows.len as f64;
            }
        }
        Ok(order.progress().slots_tried as f64 * self.rows <= self.probes * passed)
    }
}
