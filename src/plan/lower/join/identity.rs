//! Decides what tells the rows of an input apart under a seed. Their order must not move with a column that differs from
//! run to run, nor with an aggregate or a window function that is merely selected.

use datafusion::common::Dependency;
use datafusion::error::Result;
use datafusion::functions_window::expr_fn::row_number;
use datafusion::logical_expr::{Expr, ExprFunctionExt, LogicalPlan, LogicalPlanBuilder, lit};

use super::released::hash_as_released;
use crate::plan::functions::InternalFunction;
use crate::plan::varying::Variation;
use crate::spec::{FingerprintSource, Input, Role};
use crate::support::logical::{all_columns, column_at, last_column, project};

/// Where the fingerprints of `input` come from. Its plan may gain a last column for that.
pub(super) fn identify(input: &mut Input, role: Role, variation: &Variation) -> Result<FingerprintSource> {
    let mut varying = variation.of_columns(&input.plan);
    if let LogicalPlan::Aggregate(aggregate) = &input.plan
        && role == Role::WholeQuery
        && variation.options.has_order_version(2)
    {
        let keys = varying.len() - aggregate.aggr_expr.len();
        varying[keys..].fill(true);
    }
    let (varying, mut steady): (Vec<usize>, Vec<usize>) =
        input.visible.iter().partition(|&&column| varying[column]);
    let is_key = input.plan.schema().functional_dependencies().iter().any(|dependency| {
        dependency.mode == Dependency::Single
            && dependency.source_indices.iter().all(|column| steady.contains(column))
            && varying.iter().all(|column| dependency.target_indices.contains(column))
    });
    if !variation.options.has_order_version(2) {
        hash_as_released(&mut input.plan, &mut steady)?;
    }
    if varying.is_empty() || is_key {
        return Ok(FingerprintSource::Columns(steady));
    }
    input.plan = with_fingerprints(&input.plan, &steady, &varying)?;
    Ok(FingerprintSource::Fingerprints(input.plan.schema().fields().len() - 1))
}

/// `rows` with a last column of fingerprints. Rows that are equal in the `steady` columns go by their rank in the
/// `varying` ones, which a rounding error changes only between rows that are all but equal.
fn with_fingerprints(rows: &LogicalPlan, steady: &[usize], varying: &[usize]) -> Result<LogicalPlan> {
    let fingerprint = |earlier: Expr, columns: &[usize]| {
        InternalFunction::Fingerprint.call(
            [earlier].into_iter().chain(columns.iter().map(|&column| column_at(rows, column))).collect(),
        )
    };
    // DataFusion cannot sort every nested type.
    let sort_key = |&column: &usize| {
        let is_nested = rows.schema().field(column).data_type().is_nested();
        if is_nested { fingerprint(lit(0_u64), &[column]) } else { column_at(rows, column) }.sort(true, false)
    };
    // Ballista cannot partition by a function that is not DataFusion's own, so this is a column.
    let mut columns = all_columns(rows);
    columns.push(fingerprint(lit(0_u64), steady).alias("random_join#steady"));
    let keyed = project(rows.clone(), columns)?;
    let rank = row_number().partition_by(vec![last_column(&keyed)]);
    let rank = rank.order_by(varying.iter().map(sort_key).collect()).build()?.alias("random_join#tie");
    let ranked = LogicalPlanBuilder::new(keyed).window([rank])?.build()?;
    let mut columns = all_columns(rows);
    columns.push(fingerprint(last_column(&ranked) - lit(1_u64), steady).alias("random_join#fingerprint"));
    project(ranked, columns)
}
