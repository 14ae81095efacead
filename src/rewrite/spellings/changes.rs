//! `random()` that must stay in its expression: in a `DELETE` or an `UPDATE`, which hands that to its table, and where
//! it is drawn for each outer row of a subquery.

use datafusion::common::{DFSchema, plan_err};
use datafusion::config::ConfigOptions;
use datafusion::error::Result;
use datafusion::functions::math::expr_fn::random;
use datafusion::logical_expr::simplify::SimplifyContext;
use datafusion::logical_expr::utils::split_conjunction;
use datafusion::logical_expr::{Expr, LogicalPlan, WriteOp, lit};
use datafusion::optimizer::simplify_expressions::ExprSimplifier;

use super::fractions::exact_fraction;
use super::numbers::draws_in;
use crate::support::logical::{filtered, has_random, unaliased};

pub(super) fn changes_rows(node: &LogicalPlan) -> bool {
    matches!(node, LogicalPlan::Dml(dml) if matches!(dml.op, WriteOp::Delete | WriteOp::Update))
}

/// This very filter or projection in a form in which DataFusion copies no `random()`, or an error if there is none.
pub(super) fn drawn_once(node: &LogicalPlan, config: &ConfigOptions) -> Result<Option<LogicalPlan>> {
    let input = node.inputs()[0];
    let LogicalPlan::Filter(filter) = node else {
        return node
            .expressions()
            .iter()
            .try_for_each(|value| refuse_copies(value, input.schema()))
            .map(|()| None);
    };
    let mut conditions = Vec::new();
    for condition in split_conjunction(&filter.predicate) {
        let chance = exact_fraction(condition, config).map(|fraction| random().lt(lit(fraction.chance())));
        conditions.push(
            chance
                .map_or_else(|| refuse_copies(condition, input.schema()).map(|()| condition.clone()), Ok)?,
        );
    }
    has_random(&filter.predicate).then(|| filtered(input.clone(), &conditions)).transpose()
}

/// Fails if DataFusion would copy a `random()` of `expr`.
pub(super) fn refuse_copies(expr: &Expr, schema: &DFSchema) -> Result<()> {
    if !has_random(expr) {
        return Ok(());
    }
    let context = SimplifyContext::builder().with_schema(schema.clone().into()).build();
    if draws_in([&ExprSimplifier::new(context).simplify(expr.clone())?]) > draws_in([expr]) {
        return plan_err!(
            "the random() of {} would be drawn more than once for a row; in DELETE, UPDATE and a correlated \
             subquery, keep it out of BETWEEN, IN, coalesce and a comparison of floor",
            unaliased(expr).human_display()
        );
    }
    Ok(())
}
