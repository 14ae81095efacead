//! Puts the result of an estimate together.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, BooleanArray, Float64Array, RecordBatch, UInt32Array};
use arrow::compute::{SortColumn, SortOptions, cast_with_options, lexsort_to_indices, take_record_batch};
use arrow::datatypes::DataType;
use datafusion::common::cast::as_boolean_array;
use datafusion::common::exec_datafusion_err;
use datafusion::common::format::DEFAULT_CAST_OPTIONS;
use datafusion::error::Result;
use datafusion::physical_expr::PhysicalExpr;

use super::intervals::{Interval, is_estimated};
use crate::spec::Estimator;
use crate::support::arrays::cast_exactly;
use crate::support::batch::batch_of;

/// What is known of all groups.
pub(super) struct Findings<'a> {
    /// The keys and the aggregates. Those that are exact have the types that their plans gave them.
    pub grouped: Vec<ArrayRef>,
    /// For each group, the intervals of the columns that are estimated. There are none if all aggregates are exact.
    pub intervals: Option<&'a [Vec<Interval>]>,
    pub are_exact: BooleanArray,
}

/// The result, in the order that the query asks for and then by its keys.
pub(super) fn table(estimator: &Estimator, findings: Findings<'_>) -> Result<RecordBatch> {
    let Findings { grouped: as_given, intervals, are_exact } = findings;
    let (rows, fields) = (are_exact.len(), estimator.grouped.fields());
    let typed = as_given.iter().zip(fields).map(|(column, field)| cast_exactly(column, field.data_type()));
    let grouped = batch_of(&estimator.grouped, typed.collect::<Result<_, _>>()?, rows)?;
    let evaluated = |value: &Arc<dyn PhysicalExpr>| value.evaluate(&grouped)?.into_array(rows);

    let (mut columns, mut estimated) = (Vec::new(), 0);
    for column in &estimator.columns {
        match (intervals.filter(|_| is_estimated(estimator, column)), &column.aggregates[..]) {
            (_, []) => columns.push(evaluated(&column.value)?),
            (Some(intervals), _) => {
                let ends: [fn(&Interval) -> f64; 3] =
                    [|_| 0.0, |interval| -interval.below, |interval| interval.above];
                columns.extend(ends.map(|distance| {
                    let end = |interval: &Interval| {
                        Some(
                            interval.value?
                                + Some(distance(interval)).filter(|distance| distance.is_finite())?,
                        )
                    };
                    Arc::new(
                        intervals.iter().map(|of_group| end(&of_group[estimated])).collect::<Float64Array>(),
                    ) as ArrayRef
                }));
                estimated += 1;
            }
            (None, &[only]) if column.is_bare => {
                columns.extend(std::iter::repeat_n(Arc::clone(&as_given[only]), 3));
            }
            (None, _) => columns.extend(std::iter::repeat_n(evaluated(&column.value)?, 3)),
        }
    }
    columns.push(Arc::new(are_exact));
    let shown = columns.iter().zip(estimator.result.fields()).map(|(column, field)| {
        cast_with_options(column, field.data_type(), &DEFAULT_CAST_OPTIONS).map_err(|error| {
            match field.data_type() {
                DataType::Decimal128(..) => exec_datafusion_err!(
                    "random_join_estimate: {} has more than 38 digits; multiply it by 1.0",
                    field.name()
                ),
                _ => error.into(),
            }
        })
    });
    let table = batch_of(&estimator.result, shown.collect::<Result<_>>()?, rows)?;

    let mut order = estimator
        .order
        .iter()
        .map(|key| key.evaluate_to_sort_column(&grouped))
        .collect::<Result<Vec<_>>>()?;
    let options = Some(SortOptions { descending: false, nulls_first: false });
    order.extend(
        grouped.columns()[..estimator.keys].iter().map(|key| SortColumn { values: Arc::clone(key), options }),
    );
    let mut places = if order.is_empty() {
        UInt32Array::from_iter_values(0..rows as u32)
    } else {
        lexsort_to_indices(&order, None)?
    };
    if let Some(having) = &estimator.having {
        let verdicts = evaluated(having)?;
        let verdicts = as_boolean_array(&verdicts)?;
        places = places
            .values()
            .iter()
            .copied()
            .filter(|&row| verdicts.is_valid(row as usize) && verdicts.value(row as usize))
            .collect();
    }
    let skip = estimator.skip.min(places.len());
    Ok(take_record_batch(
        &table,
        &places.slice(skip, estimator.fetch.unwrap_or(usize::MAX).min(places.len() - skip)),
    )?)
}
