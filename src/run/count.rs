//! The row that `random_join_count` returns.

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use datafusion::common::{ScalarValue, internal_datafusion_err};
use datafusion::error::Result;
use renum::{Count, Workers};

use super::Job;
use super::memory::Outcome;
use super::prepared::Prepared;
use crate::batch::batch_of;

/// The relative error of a count that is given none.
const COUNT_ERROR: f64 = 0.01;

pub(crate) const NO_ROWS: Count = Count { estimate: 0, low: 0, high: 0, exact: true };

impl Job {
    pub(super) fn count(&self, prepared: &Prepared, seed: u64, workers: &Workers) -> Outcome<Count> {
        let count =
            prepared.sampler.count(seed, self.recipe.options.error.unwrap_or(COUNT_ERROR), workers)?;
        self.metrics.peak_memory.raise_to(self.budget.meter.peak() as u128);
        Ok(count.ok_or_else(|| internal_datafusion_err!("a count needs the flat method"))?)
    }
}

/// The count of two disjoint joins. Adding the ends of independent intervals errs on the safe side.
pub(crate) fn sum(a: Count, b: Count) -> Result<Count> {
    let total = Count {
        estimate: a.estimate + b.estimate,
        low: a.low + b.low,
        high: a.high + b.high,
        exact: a.exact && b.exact,
    };
    if total.high >> 126 == 0 {
        Ok(total)
    } else {
        Err(super::memory::Stop::from(renum::Error::TooManySlots).into())
    }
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
