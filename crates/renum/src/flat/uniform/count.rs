//! The number of a join's rows: exact where that is cheap, and otherwise from a sample of slots.

use super::order::FlatOrder;
use crate::costs::order::{FIRST_COUNT_PROBES, versioned_probe_ns};
use crate::support::Word;
use crate::{Result, Workers};

/// A 95% interval is 1.96 standard deviations each way. The rest makes up for stopping when the
/// interval happens to look narrow.
const SIGMAS: f64 = 2.0;

/// The size of a join.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Count {
    /// The best guess.
    pub estimate: u128,
    /// The lower end of a 95% interval.
    pub low: u128,
    /// The upper end of that interval.
    pub high: u128,
    /// Whether the estimate and both ends are the true size.
    pub exact: bool,
}

impl Count {
    fn exactly(rows: u128) -> Self {
        Self { estimate: rows, low: rows, high: rows, exact: true }
    }
}

impl<W: Word> FlatOrder<W> {
    /// Probes until the interval is within `error` of the estimate each way, or until a pass over
    /// the join is cheaper than the probes that are still needed. Threads have no effect on the result.
    pub(crate) fn count(mut self, error: f64, workers: &Workers) -> Result<Count> {
        let mut step = FIRST_COUNT_PROBES;
        while self.stats.total.is_none() {
            let goal = self.stats.position + (step as u128).min(self.stats.left());
            while self.stats.position < goal {
                let found = self.probe(goal - self.stats.position, workers)?;
                self.stats.rows += found.iter().map(|rows| rows.len as u128).sum::<u128>();
            }
            if self.stats.left() == 0 {
                return Ok(Count::exactly(self.stats.rows));
            }
            let count = self.interval();
            let widest = (count.high - count.estimate).max(count.estimate - count.low);
            if widest as f64 <= error * count.estimate as f64 {
                return Ok(count);
            }
            let (tried, rate) = (self.stats.position as f64, self.stats.rate(0.0));
            let needed = ((SIGMAS / error).powi(2) * (1.0 - rate) / rate - tried).max(tried / 16.0);
            let probing =
                needed.min(self.stats.left() as f64) * versioned_probe_ns(self.layout.probe_steps());
            if error == 0.0
                || probing > self.layout.least_walk_cost()
                    && probing > self.planner.walk_cost(&self.layout, workers)?
            {
                self.stats.total = Some(self.layout.count(workers)?);
            }
            step = needed.min(tried);
        }
        Ok(Count::exactly(self.stats.total.unwrap_or(0)))
    }

    /// Wilson's score interval, for a sample without replacement. Unlike the plain normal interval
    /// it holds when nearly all slots are empty, or nearly none.
    fn interval(&self) -> Count {
        let (rows, tried, all) = (self.stats.rows, self.stats.position as f64, self.stats.end as f64);
        let share = rows as f64 / tried;
        let spread = SIGMAS.powi(2) * (1.0 - tried / all) / tried;
        let centre = (share + spread / 2.0) / (1.0 + spread);
        let half = (spread * share * (1.0 - share) + spread.powi(2) / 4.0).sqrt() / (1.0 + spread);
        let possible =
            |size: f64| (size as u128).clamp(rows, self.layout.slots().min(rows + self.stats.left()));
        let (low, high) =
            (possible(((centre - half) * all).floor()), possible(((centre + half) * all).ceil()));
        Count { estimate: possible((share * all).round()).clamp(low, high), low, high, exact: false }
    }
}
