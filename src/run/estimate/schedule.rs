//! Decides how many rows each group gets in the next round, or that no number would do.

use super::intervals::Interval;
use super::sums::GroupSums;
use crate::costs::order::{LEAST_GROUP_ROWS, MOST_ROUND_ROWS, ROUND_GROWTH, ROUND_MARGIN};

/// What a group that is not done still needs.
#[derive(Debug, Clone, Copy)]
pub(super) struct Need {
    pub group: usize,
    /// Its widest interval, by its place among those of the group, and the relative error of that.
    pub widest: (usize, f64),
    /// The rows that it probably needs in all, and the fewest that could do.
    likely_rows: f64,
    pub least_rows: f64,
    drawn: f64,
    size: f64,
}

impl Need {
    /// `None` if all `intervals` of the group are within `error`, and can be trusted.
    pub(super) fn of(group: usize, sums: &GroupSums, intervals: &[Interval], error: f64) -> Option<Self> {
        let widest = intervals.iter().map(Interval::error).enumerate().max_by(|a, b| a.1.total_cmp(&b.1))?;
        if sums.is_whole || (widest.1 <= error && sums.drawn >= LEAST_GROUP_ROWS) {
            return None;
        }
        let rows_for = |interval: &Interval, present: f64| {
            let times = match present / error {
                // Where nothing has been seen, the next row may be the first.
                _ if present.is_infinite() => 1.0 / error,
                times if present <= interval.unseen * (1.0 + f64::EPSILON.sqrt()) => times,
                times => times * times,
            };
            (sums.drawn * times).max(LEAST_GROUP_ROWS)
        };
        let most = |present: fn(&Interval) -> f64| {
            intervals.iter().map(|interval| rows_for(interval, present(interval))).fold(0.0, f64::max)
        };
        let (likely_rows, least_rows) = (most(Interval::error), most(Interval::least_error));
        Some(Self { group, widest, likely_rows, least_rows, drawn: sums.drawn, size: sums.size() })
    }

    /// About the rows that are still to be drawn of the group.
    pub(super) fn rows(&self) -> f64 {
        (self.likely_rows - self.drawn).min(self.size)
    }

    /// Whether one round can have all rows of the group.
    pub(super) fn fits_a_round(&self) -> bool {
        self.all_rows() <= MOST_ROUND_ROWS
    }

    /// A number that the rows of the group are unlikely to pass.
    fn all_rows(&self) -> f64 {
        self.size * (1.0 + 5.0 / self.drawn.sqrt())
    }

    fn next_rows(&self) -> f64 {
        let rows =
            (ROUND_MARGIN * self.likely_rows - self.drawn).clamp(self.drawn / 8.0, ROUND_GROWTH * self.drawn);
        if 2.0 * rows >= self.size && self.fits_a_round() {
            self.all_rows()
        } else {
            rows.min(MOST_ROUND_ROWS)
        }
    }
}

/// The groups of the next round, each with its rows. They are at most `room` in all, and go to the widest intervals first.
pub(super) fn next_round(needs: &mut [Need], mut room: f64) -> Vec<(usize, u64)> {
    needs.sort_by(|a, b| b.widest.1.total_cmp(&a.widest.1));
    let mut round = Vec::new();
    for need in needs {
        let rows = if round.is_empty() { need.next_rows().min(room) } else { need.next_rows() };
        if rows <= room {
            room -= rows;
            round.push((need.group, rows.ceil() as u64));
        }
    }
    round
}
