//! `NOT IN (subquery)` ignores NULLs.
//!
//! `x IN (subquery)` is unknown, and not false, if nothing matches while `x` or a row of the subquery is NULL. DataFusion
//! knows that only for an uncorrelated `NOT IN` on a column that is a condition by itself. Wherever else unknown and
//! false would give other rows, this asks for those NULLs separately. Each of the questions is still a hash join.

use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{DFSchema, ScalarValue};
use datafusion::error::Result;
use datafusion::logical_expr::expr::{Exists, InSubquery};
use datafusion::logical_expr::utils::merge_schema;
use datafusion::logical_expr::{
    BinaryExpr, Expr, ExprSchemable, LogicalPlan, LogicalPlanBuilder, Operator, Subquery, lit,
};

use crate::support::logical::{any_own_expr, column_at, has_subquery};

/// What a filter needs to know of one of its subexpressions.
#[derive(Clone, Copy)]
struct Role {
    /// The one truth value that must be told from the other two, or `None` if all three matter.
    sought: Option<bool>,
    /// Whether a row passes only if the subexpression has the sought value.
    is_required: bool,
}

const ANY_VALUE: Role = Role { sought: None, is_required: false };

pub(super) fn guard(node: LogicalPlan) -> Result<Transformed<LogicalPlan>> {
    if !matches!(node, LogicalPlan::Filter(_) | LogicalPlan::Join(_)) || !any_own_expr(&node, has_subquery) {
        return Ok(Transformed::no(node));
    }
    let schema = merge_schema(&node.inputs());
    node.map_expressions(|condition| {
        guarded(condition, Role { sought: Some(true), is_required: true }, &schema)
    })
}

fn guarded(subexpr: Expr, role: Role, schema: &DFSchema) -> Result<Transformed<Expr>> {
    let of_children = match &subexpr {
        Expr::InSubquery(test) if !is_right(test, role, schema)? => {
            return with_nulls(test).map(Transformed::yes);
        }
        Expr::Not(_) => Role { sought: role.sought.map(|value| !value), ..role },
        Expr::BinaryExpr(BinaryExpr { op: op @ (Operator::And | Operator::Or), .. }) => {
            Role { is_required: role.is_required && role.sought == Some(*op == Operator::And), ..role }
        }
        Expr::IsTrue(_) | Expr::IsNotTrue(_) => Role { sought: Some(true), is_required: false },
        _ => ANY_VALUE,
    };
    subexpr.map_children(|child| guarded(child, of_children, schema))
}

/// Whether DataFusion's own plan for `test` gives the right rows.
fn is_right(test: &InSubquery, role: Role, schema: &DFSchema) -> Result<bool> {
    let rows_may_be_null = test.subquery.subquery.schema().field(0).is_nullable();
    let seeks_a_match = role.sought == Some(!test.negated);
    if seeks_a_match || !(rows_may_be_null || test.expr.nullable(schema)?) {
        return Ok(true);
    }
    // DataFusion looks for NULLs only if a column can have them, whatever is computed from that.
    let columns = test.expr.column_refs();
    let is_nullable =
        |column| schema.qualified_field_from_column(column).is_ok_and(|(_, field)| field.is_nullable());
    Ok(role.is_required
        && test.subquery.outer_ref_columns.is_empty()
        && !columns.is_empty()
        && (rows_may_be_null || columns.into_iter().any(is_nullable)))
}

/// Expresses `test` by subqueries that are true or false, never unknown.
fn with_nulls(test: &InSubquery) -> Result<Expr> {
    let InSubquery { expr: value, subquery, negated } = test;
    let rows = || LogicalPlanBuilder::from(Arc::clone(&subquery.subquery));
    let has_match = Expr::InSubquery(InSubquery { negated: false, ..test.clone() }).is_true();
    let has_null = exists(subquery, rows().filter(column_at(&subquery.subquery, 0).is_null())?)?;
    let meets_a_null = has_null.or(value.clone().is_null().and(exists(subquery, rows())?));
    let is_in = has_match.or(meets_a_null.and(lit(ScalarValue::Boolean(None))));
    Ok(if *negated { !is_in } else { is_in })
}

/// Builds an `EXISTS` over `rows`, which come from `subquery`.
fn exists(subquery: &Subquery, rows: LogicalPlanBuilder) -> Result<Expr> {
    // Without a correlation, each outer row would be compared with all of them.
    let rows = if subquery.outer_ref_columns.is_empty() { rows.limit(0, Some(1))? } else { rows };
    Ok(Expr::Exists(Exists::new(subquery.with_plan(rows.build()?.into()), false)))
}
