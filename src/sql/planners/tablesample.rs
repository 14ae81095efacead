//! Keeps `TABLESAMPLE` in the plan. DataFusion parses it and drops it.
//!
//! Whether the clause is honoured depends on where its table is used, which is not known yet. So it becomes a
//! filter that passes every row, and that `rewrite` replaces or removes.

use datafusion::common::{DFSchema, ScalarValue};
use datafusion::error::Result;
use datafusion::logical_expr::planner::{
    PlannedRelation, RelationPlanner, RelationPlannerContext, RelationPlanning,
};
use datafusion::logical_expr::{Expr, lit};
use datafusion::sql::sqlparser::ast::{
    Expr as SqlExpr, TableFactor, TableSample, TableSampleKind, TableSampleUnit,
};

use crate::rewrite::{SampleClause, SampleUnit};
use crate::support::logical::filtered;
use crate::support::stack::with_room;

#[derive(Debug)]
pub(crate) struct SamplePlanner;

impl RelationPlanner for SamplePlanner {
    fn plan_relation(
        &self,
        mut relation: TableFactor,
        context: &mut dyn RelationPlannerContext,
    ) -> Result<RelationPlanning> {
        let sample = match &mut relation {
            TableFactor::Table { sample, .. } | TableFactor::Derived { sample, .. } => sample.take(),
            _ => None,
        };
        let Some(TableSampleKind::BeforeTableAlias(sample) | TableSampleKind::AfterTableAlias(sample)) =
            sample
        else {
            return Ok(RelationPlanning::Original(Box::new(relation)));
        };
        let marker = clause(&sample, context).into_marker();
        let plan = filtered(with_room(|| context.plan(relation))?, &[marker])?;
        Ok(RelationPlanning::Planned(Box::new(PlannedRelation::new(plan, None))))
    }
}

/// Plans the quantity and the seed of `sample`. Its method is ignored: each row is drawn by itself, which is
/// what sampling by blocks approximates.
fn clause(sample: &TableSample, context: &mut dyn RelationPlannerContext) -> SampleClause {
    let mut plan = |value: SqlExpr| context.sql_expr_to_logical_expr(value, &DFSchema::empty()).ok();
    let known = sample.quantity.as_ref().filter(|_| sample.bucket.is_none() && sample.offset.is_none());
    let planned = known.and_then(|quantity| {
        let unit = match quantity.unit {
            Some(TableSampleUnit::Rows) => SampleUnit::Rows,
            Some(TableSampleUnit::Percent) => SampleUnit::Percent,
            // Without parentheses, a number is a share in some dialects and a count in others.
            None => quantity.parenthesized.then_some(SampleUnit::Percent)?,
        };
        let seed = sample
            .seed
            .clone()
            .map_or(Some(lit(ScalarValue::Null)), |seed| plan(SqlExpr::Value(seed.value)))?;
        Some((Some(unit), plan(quantity.value.clone())?, seed))
    });
    let nothing = || -> Expr { lit(ScalarValue::Null) };
    let (unit, quantity, seed) = planned.unwrap_or_else(|| (None, nothing(), nothing()));
    SampleClause { text: sample.to_string(), unit, quantity, seed }
}
