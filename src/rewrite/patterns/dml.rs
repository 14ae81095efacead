//! `random()` in a `DELETE` or an `UPDATE`. The statement hands its expressions to its table, so the
//! `random()` must stay in them.

use datafusion::config::ConfigOptions;
use datafusion::error::Result;
use datafusion::functions::math::expr_fn::random;
use datafusion::logical_expr::utils::split_conjunction;
use datafusion::logical_expr::{LogicalPlan, WriteOp, lit};

use super::fractions::exact_fraction;
use crate::rewrite::numbers::refuse_copies;
use crate::support::logical::{filtered, has_random};

pub(in crate::rewrite) fn is_delete_or_update(node: &LogicalPlan) -> bool {
    matches!(node, LogicalPlan::Dml(dml) if matches!(dml.op, WriteOp::Delete | WriteOp::Update))
}

/// Puts a filter or a projection in a form in which DataFusion copies no `random()`. Fails if there is no
/// such form.
pub(in crate::rewrite) fn drawn_once(
    node: &LogicalPlan,
    config: &ConfigOptions,
) -> Result<Option<LogicalPlan>> {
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
