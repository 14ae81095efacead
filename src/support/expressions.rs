//! Changes to the expressions of a node of a logical plan.

use datafusion::common::DFSchema;
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::error::Result;
use datafusion::logical_expr::expr_rewriter::NamePreserver;
use datafusion::logical_expr::utils::merge_schema;
use datafusion::logical_expr::{Expr, LogicalPlan};

use super::logical::{any_own_expr, any_part};

/// `node`, in which `replace` has had a go at each part that `is_candidate`, the innermost first. It is given the columns that
/// the part can read, and must keep its type. The node's columns keep their names.
pub(crate) fn map_parts(
    node: LogicalPlan,
    is_candidate: impl Fn(&Expr) -> bool,
    replace: impl Fn(&Expr, &DFSchema) -> Result<Option<Expr>>,
) -> Result<Transformed<LogicalPlan>> {
    // The filters of a scan have been through the optimizer.
    if matches!(node, LogicalPlan::TableScan(_)) || !any_own_expr(&node, |expr| any_part(expr, &is_candidate))
    {
        return Ok(Transformed::no(node));
    }
    let (schema, names) = (merge_schema(&node.inputs()), NamePreserver::new(&node));
    let replace_in = |expr: Expr| {
        let name = names.save(&expr);
        let replaced = expr.transform_up(|part| {
            let replacement = if is_candidate(&part) { replace(&part, &schema)? } else { None };
            Ok(replacement.map_or(Transformed::no(part), Transformed::yes))
        })?;
        Ok(replaced.update_data(|expr| name.restore(expr)))
    };
    // Each member of a grouping set is a column.
    node.map_expressions(|expr| {
        if matches!(expr, Expr::GroupingSet(_)) { expr.map_children(replace_in) } else { replace_in(expr) }
    })
}

/// The parts that stand directly in `expr`.
pub(crate) fn operands_of(expr: &Expr) -> Vec<&Expr> {
    let mut operands = Vec::new();
    let listed = expr.apply_children(|operand| {
        operands.push(operand);
        Ok(TreeNodeRecursion::Continue)
    });
    listed.map(|_| operands).unwrap_or_default()
}
