//! Reaches a far offset in an order that is made of several joins, or that drops rows above its join.
//!
//! The plan runs twice. The first run gives only arrival times, and finds that of the last row to skip. The second
//! starts after that time.

use datafusion::error::Result;
use futures::TryStreamExt;
use renum::{Timetable, lock};

use super::merge::arrivals;
use crate::spec::Timetables;
use crate::support::batch::Batches;

/// The time of the last of so many `rows` among `times`, or a time after all if there are fewer. `timetables` is
/// where the joins behind them leave theirs, if no row is dropped above those.
pub(crate) async fn start_after(
    rows: usize,
    mut times: Batches,
    timetables: Option<&Timetables>,
) -> Result<f64> {
    let mut left = rows;
    while let Some(batch) = times.try_next().await? {
        // All joins have started by the time that one row is known to be the first.
        let known = timetables
            .filter(|_| left == rows)
            .and_then(|timetables| lock(timetables).values().cloned().collect());
        if let Some(timetables) = known.filter(|_| batch.num_rows() > 0) {
            return Ok(least_time(rows as u128, timetables));
        }
        if left <= batch.num_rows() {
            return Ok(arrivals(&batch)[left - 1]);
        }
        left -= batch.num_rows();
    }
    Ok(f64::INFINITY)
}

/// The least time by which so many `rows` have arrived. Times order as their bits do.
fn least_time(rows: u128, mut timetables: Vec<Timetable>) -> f64 {
    let mut bits = 0..f64::INFINITY.to_bits();
    while !bits.is_empty() {
        let middle = bits.start.midpoint(bits.end);
        let counts = timetables.iter_mut().map(|timetable| timetable.arrived_by(f64::from_bits(middle)));
        if counts.fold(0, u128::saturating_add) < rows {
            bits.start = middle + 1;
        } else {
            bits.end = middle;
        }
    }
    f64::from_bits(bits.start)
}
