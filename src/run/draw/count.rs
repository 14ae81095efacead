//! The row that `random_join_count` returns.

use arrow::array::{AsArray, RecordBatch};
use arrow::datatypes::{Decimal128Type, SchemaRef};
use datafusion::common::{ScalarValue, internal_datafusion_err};
use datafusion::error::Result;
use futures::TryStreamExt;
use renum::{Count, Progress, Workers};

use super::merge::arrivals;
use crate::costs::order::{EXACT_COUNT_ROWS, EXACT_COUNT_TIMES};
use crate::run::encode::IndexedJoin;
use crate::run::resources::{DrawMetrics, Outlet, RunError, RunResult};
use crate::spec::Options;
use crate::support::batch::{Batches, batch_of};

/// The standard deviations each way of an interval, which makes it a little more than 95%.
const SIGMAS: f64 = 2.0;
/// The fewest rows that an estimate from arrival times rests on.
const LEAST_ROWS: f64 = 1024.0;

pub(crate) const NO_ROWS: Count = Count { estimate: 0, low: 0, high: 0, exact: true };

/// The number of rows of `indexed`, to within the share `error` each way.
pub(crate) fn count(
    indexed: &IndexedJoin,
    seed: u64,
    error: f64,
    metrics: &DrawMetrics,
    workers: &Workers,
) -> RunResult<Count> {
    let count = indexed.sampler.count(seed, error, workers)?;
    metrics.record(&Progress::default(), &Progress::default());
    Ok(count.ok_or_else(|| internal_datafusion_err!("a count needs the flat method"))?)
}

/// The arrivals that give a count the error that the `options` ask for.
fn arrivals_for_error(options: Options) -> f64 {
    (SIGMAS / options.error_or_default()).powi(2)
}

/// The arrivals after which a count that is not exact ends.
pub(crate) fn arrivals_needed(options: Options) -> f64 {
    arrivals_for_error(options).max(LEAST_ROWS).ceil()
}

/// The number of `rows`, which come in the order of the arrival times in their last column.
///
/// A time stands for a uniform number, and the kth least of N such is about k / N. So the first rows tell
/// the size, however many draws each of them took.
pub(crate) async fn count_by_arrivals(mut rows: Batches, options: Options) -> Result<Count> {
    let needed = arrivals_needed(options);
    let most_read = if options.has_order_version(2) {
        EXACT_COUNT_ROWS.min(EXACT_COUNT_TIMES * arrivals_for_error(options))
    } else {
        EXACT_COUNT_ROWS
    };
    let (last, mut seen) = (needed as u128 - 1, 0);
    while let Some(batch) = rows.try_next().await? {
        let times = arrivals(&batch);
        if let Some(&time) = last.checked_sub(seen).and_then(|row| times.get(usize::try_from(row).ok()?)) {
            let share = -(-time).exp_m1();
            let estimate = (needed - 1.0) / share;
            let half = SIGMAS * ((1.0 - share) / needed).sqrt() * estimate;
            if estimate > most_read {
                let [estimate, low, high] =
                    [estimate, estimate - half, estimate + half].map(|size| size as u128);
                return add_counts(NO_ROWS, Count { estimate, low, high, exact: false });
            }
        }
        seen += times.len() as u128;
    }
    Ok(Count { estimate: seen, low: seen, high: seen, exact: true })
}

pub(crate) fn send_count(
    count: Count,
    schema: &SchemaRef,
    outlet: &Outlet,
    workers: &Workers,
) -> RunResult<()> {
    Ok(outlet.send(vec![count_row(schema, count)?], workers.lease(0)?)?)
}

/// The count of two disjoint joins. Adding the ends of independent intervals errs on the safe side.
pub(crate) fn add_counts(a: Count, b: Count) -> Result<Count> {
    let total = Count {
        estimate: a.estimate + b.estimate,
        low: a.low + b.low,
        high: a.high + b.high,
        exact: a.exact && b.exact,
    };
    if total.high >> 126 == 0 { Ok(total) } else { Err(RunError::from(renum::Error::TooManySlots).into()) }
}

/// The fields of `count` that `schema` has.
pub(crate) fn count_row(schema: &SchemaRef, count: Count) -> Result<RecordBatch> {
    let size = |rows: u128| ScalarValue::Decimal128(Some(rows as i128), 38, 0);
    let columns = schema.fields().iter().map(|field| match field.name().as_str() {
        "estimate" => size(count.estimate).to_array(),
        "low" => size(count.low).to_array(),
        "high" => size(count.high).to_array(),
        _ => ScalarValue::from(count.exact).to_array(),
    });
    Ok(batch_of(schema, columns.collect::<Result<_>>()?, 1)?)
}

/// The count in a row of a batch that has all fields.
pub(crate) fn count_in(batch: &RecordBatch, row: usize) -> Count {
    let size = |column: usize| batch.column(column).as_primitive::<Decimal128Type>().value(row) as u128;
    Count { estimate: size(0), low: size(1), high: size(2), exact: batch.column(3).as_boolean().value(row) }
}
