//! The row that `random_join_count` returns.

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use datafusion::common::{ScalarValue, internal_datafusion_err};
use datafusion::error::Result;
use renum::{Count, Progress, Workers};

use crate::run::encode::IndexedJoin;
use crate::run::resources::{DrawMetrics, Outcome, Outlet, Stop};
use crate::support::batch::batch_of;

/// The relative error of a count that is given none.
const COUNT_ERROR: f64 = 0.01;

pub(crate) const NO_ROWS: Count = Count { estimate: 0, low: 0, high: 0, exact: true };

/// The number of rows of `join`, to within the share `error` each way.
pub(crate) fn count(
    join: &IndexedJoin,
    seed: u64,
    error: Option<f64>,
    metrics: &DrawMetrics,
    workers: &Workers,
) -> Outcome<Count> {
    let count = join.sampler.count(seed, error.unwrap_or(COUNT_ERROR), workers)?;
    metrics.record(&Progress::default(), &Progress::default());
    Ok(count.ok_or_else(|| internal_datafusion_err!("a count needs the flat method"))?)
}

pub(crate) fn send_count(
    count: Count,
    schema: &SchemaRef,
    outlet: &Outlet,
    workers: &Workers,
) -> Outcome<()> {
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
    if total.high >> 126 == 0 { Ok(total) } else { Err(Stop::from(renum::Error::TooManySlots).into()) }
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
#[cfg(feature = "cluster")]
pub(crate) fn count_in(batch: &RecordBatch, row: usize) -> Count {
    use arrow::array::AsArray;
    let size = |column: usize| {
        batch.column(column).as_primitive::<arrow::datatypes::Decimal128Type>().value(row) as u128
    };
    Count { estimate: size(0), low: size(1), high: size(2), exact: batch.column(3).as_boolean().value(row) }
}
