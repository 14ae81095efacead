//! How far the random joins of a running plan have come.

use std::fmt;
use std::sync::Arc;

use datafusion::common::human_readable_count;
use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::error::Result;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::metrics::{MetricValue, MetricsSet};

/// The progress of a plan, which is displayed as one line.
#[derive(Debug, Clone)]
pub struct Status {
    joins: Vec<Arc<dyn ExecutionPlan>>,
    /// The second passes over large files.
    fetches: Vec<Arc<dyn ExecutionPlan>>,
    estimates: Vec<Arc<dyn ExecutionPlan>>,
}

impl Status {
    /// Returns `None` if `plan` has no random join and no estimate.
    pub fn of(plan: &Arc<dyn ExecutionPlan>) -> Result<Option<Self>> {
        let (mut joins, mut fetches, mut estimates) = <(Vec<_>, Vec<_>, Vec<_>)>::default();
        plan.apply(|node| {
            match node.name() {
                "RandomJoinExec" => joins.push(Arc::clone(node)),
                "RandomJoinFetchExec" => fetches.push(Arc::clone(node)),
                "RandomJoinEstimateExec" => estimates.push(Arc::clone(node)),
                _ => {}
            }
            Ok(TreeNodeRecursion::Continue)
        })?;
        Ok((joins.len() + estimates.len() > 0).then_some(Self { joins, fetches, estimates }))
    }

    /// Whether any join has a limit, or is read only as far as an estimate needs.
    pub fn is_limited(&self) -> bool {
        !self.estimates.is_empty() || self.joins.iter().any(|join| join.fetch().is_some())
    }

    /// The rows of the whole joins, as far as is known.
    pub fn estimate(&self) -> Amount {
        total(&self.joins, "estimated_rows")
    }
}

impl fmt::Display for Status {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if !self.estimates.is_empty() {
            let [rounds, drawn, widest] =
                ["rounds", "rows_drawn", "widest_error_ppm"].map(|name| total(&self.estimates, name));
            return match (rounds.0, widest.0) {
                (0, _) => f.write_str("reading the tables"),
                (round, 0 | usize::MAX) => write!(f, "round {round}, {drawn} rows drawn"),
                (round, ppm) => {
                    write!(f, "round {round}, {drawn} rows drawn, widest interval ±{:.3}%", ppm as f64 / 1e4)
                }
            };
        }
        let [read, drawn, estimate] =
            ["rows_read", "output_rows", "estimated_rows"].map(|name| total(&self.joins, name));
        let [fetched, wanted] = ["rows_fetched", "rows_wanted"].map(|name| total(&self.fetches, name));
        let verb = if self.fetches.is_empty() { "emitted" } else { "drawn" };
        let of_all = if estimate.0 > 0 { format!(" of about {estimate}") } else { String::new() };
        let second_pass =
            if wanted.0 > 0 { format!(", {fetched} of {wanted} input rows fetched") } else { String::new() };
        write!(f, "{read} rows read, {drawn} {verb}{of_all}{second_pass}")
    }
}

/// The sum of a `metric` over some operators.
fn total(operators: &[Arc<dyn ExecutionPlan>], metric: &str) -> Amount {
    let sets: Vec<_> = operators.iter().filter_map(|operator| operator.metrics()).collect();
    let values = sets.iter().flat_map(MetricsSet::iter).map(|metric| metric.value());
    Amount(
        values
            .filter(|value| value.name() == metric)
            .map(MetricValue::as_usize)
            .fold(0, usize::saturating_add),
    )
}

/// A number of rows, rounded for reading.
pub struct Amount(usize);

impl fmt::Display for Amount {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0 {
            usize::MAX => write!(f, "10^19 or more"),
            rows @ 1_000_000_000_000.. => write!(f, "{:.1e}", rows as f64),
            rows => f.write_str(&human_readable_count(rows)),
        }
    }
}
