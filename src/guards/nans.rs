//! Statistics replace a NaN, or rule it out.
//!
//! Parquet's minimum and maximum leave NaN out, and DataFusion orders it beyond all numbers. So it takes a column of
//! 1.0 and NaN for the constant 1.0, answers `max` from the footer, and skips a row group whose NaN would pass `x > 5`.

use std::collections::HashSet;
use std::sync::Arc;

use arrow::datatypes::Schema;
use datafusion::common::stats::Precision;
use datafusion::common::tree_node::Transformed;
use datafusion::common::{ScalarValue, Statistics};
use datafusion::config::ConfigOptions;
use datafusion::datasource::physical_plan::{FileScanConfig, FileScanConfigBuilder, ParquetSource};
use datafusion::datasource::source::DataSourceExec;
use datafusion::error::Result;
use datafusion::logical_expr::Operator;
use datafusion::physical_expr::expressions::{BinaryExpr, Column, Literal};
use datafusion::physical_expr::split_conjunction;
use datafusion::physical_expr::utils::collect_columns;
use datafusion::physical_plan::{ExecutionPlan, PhysicalExpr};

fn floats_in(schema: &Schema) -> HashSet<usize> {
    (0..schema.fields().len()).filter(|&column| schema.field(column).data_type().is_floating()).collect()
}

fn parquet_scan(node: &Arc<dyn ExecutionPlan>) -> Option<(&DataSourceExec, &FileScanConfig)> {
    let scan = node.downcast_ref::<DataSourceExec>()?;
    Some((scan, scan.downcast_to_file_source::<ParquetSource>()?.0))
}

/// Drops the minimum and maximum of each float column from the statistics of `table` and its files.
pub(crate) fn without_float_ranges(table: &FileScanConfig) -> FileScanConfig {
    let floats = floats_in(table.file_schema());
    if floats.is_empty() {
        return table.clone();
    }
    let forget = |statistics: &mut Statistics| {
        for (_, column) in
            statistics.column_statistics.iter_mut().enumerate().filter(|(place, _)| floats.contains(place))
        {
            (column.min_value, column.max_value) = (Precision::Absent, Precision::Absent);
        }
    };
    let (mut statistics, mut groups) = (table.statistics(), table.file_groups.clone());
    forget(&mut statistics);
    for group in &mut groups {
        group.statistics_mut().map(forget);
        for file in 0..group.len() {
            group[file].statistics.as_mut().map(Arc::make_mut).map(forget);
        }
    }
    FileScanConfigBuilder::from(table.clone()).with_statistics(statistics).with_file_groups(groups).build()
}

#[allow(clippy::unnecessary_wraps, reason = "the type of a guard")]
pub(super) fn guard_statistics(node: Arc<dyn ExecutionPlan>) -> Result<Transformed<Arc<dyn ExecutionPlan>>> {
    Ok(match parquet_scan(&node).filter(|(_, table)| !floats_in(table.file_schema()).is_empty()) {
        Some((scan, table)) => {
            Transformed::yes(Arc::new(scan.clone().with_data_source(Arc::new(without_float_ranges(table)))))
        }
        None => Transformed::no(node),
    })
}

/// The float columns of `node`, if it scans Parquet.
pub(super) fn float_columns(node: &Arc<dyn ExecutionPlan>) -> HashSet<usize> {
    parquet_scan(node).map(|_| floats_in(&node.schema())).unwrap_or_default()
}

/// Returns the columns among `floats` in which a NaN may pass all `filters`. No NaN lies between two numbers,
/// so a range may still skip row groups.
pub(super) fn without_both_bounds(
    floats: &HashSet<usize>,
    filters: &[Arc<dyn PhysicalExpr>],
    config: &ConfigOptions,
) -> HashSet<usize> {
    // A scan that applies filters itself does not apply them to a row group that lies within the range.
    if config.execution.parquet.pushdown_filters {
        return floats.clone();
    }
    let bounded = |operators: [Operator; 3]| -> HashSet<usize> {
        let bounds = filters.iter().filter_map(bound_by_a_number);
        bounds.filter(|(_, operator)| operators.contains(operator)).map(|(column, _)| column).collect()
    };
    let above = bounded([Operator::Lt, Operator::LtEq, Operator::Eq]);
    let below = bounded([Operator::Gt, Operator::GtEq, Operator::Eq]);
    floats - &(&above & &below)
}

fn bound_by_a_number(filter: &Arc<dyn PhysicalExpr>) -> Option<(usize, Operator)> {
    let comparison = filter.downcast_ref::<BinaryExpr>()?;
    let is_number = match comparison.right().downcast_ref::<Literal>()?.value() {
        ScalarValue::Float32(Some(bound)) => !bound.is_nan(),
        ScalarValue::Float64(Some(bound)) => !bound.is_nan(),
        _ => false,
    };
    is_number.then_some((comparison.left().downcast_ref::<Column>()?.index(), *comparison.op()))
}

/// The conditions of `filter` by which statistics may rule out rows of a table with this `schema`.
pub(crate) fn prunable(
    filter: &Arc<dyn PhysicalExpr>,
    schema: &Schema,
    config: &ConfigOptions,
) -> Vec<Arc<dyn PhysicalExpr>> {
    let mut conditions: Vec<_> = split_conjunction(filter).into_iter().cloned().collect();
    let closed = without_both_bounds(&floats_in(schema), &conditions, config);
    conditions.retain(|condition| {
        collect_columns(condition).iter().all(|column| !closed.contains(&column.index()))
    });
    conditions
}
