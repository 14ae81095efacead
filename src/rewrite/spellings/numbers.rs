//! Gives each `random()` of a clause its values, so that it is drawn once for a row and follows a seed.
//!
//! DataFusion copies an expression when it simplifies `BETWEEN`, `IN`, `coalesce` or `floor`, and would draw each copy
//! anew. So no `random()` is left inside another expression.
//!
//! | The rows have | The first `random()` is | Each further one is |
//! |---|---|---|
//! | No seed | A column of its own | The same |
//! | A seed | The row's *number*, which its arrival time gives | A hash of that time |
//! | A seed, and an order that must stay | A hash of the row's position | The same |

use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::error::Result;
use datafusion::functions::math::expr_fn::random;
use datafusion::functions_window::expr_fn::row_number;
use datafusion::logical_expr::expr_rewriter::NamePreserver;
use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder, lit};

use crate::plan::Helper;
use crate::support::logical::{all_columns, any_part, is_random, last_column, project, with_input};

/// Some rows, with further columns that the `values` of a clause's `random()` calls are computed from.
pub(super) struct Numbers {
    pub rows: LogicalPlan,
    /// In the order of the text.
    pub values: Vec<Expr>,
}

impl Numbers {
    /// So many values for each of `rows`, which follow no seed.
    pub(super) fn fresh(rows: LogicalPlan, count: usize) -> Result<Self> {
        let (mut columns, name) = (all_columns(&rows), unused_name(&rows));
        let width = columns.len();
        columns.extend((0..count).map(|draw| random().alias(format!("{name}{draw}"))));
        let rows = project(rows, columns)?;
        Ok(Self { values: all_columns(&rows).split_off(width), rows })
    }

    /// So many values for each of the `timed` rows, whose last column is their arrival time.
    pub(super) fn of_times(timed: LogicalPlan, count: usize) -> Self {
        let time = last_column(&timed);
        let further = (1..count as u64).map(|draw| Helper::Scrambled.call(vec![time.clone(), lit(draw)]));
        Self {
            values: [Helper::Number.call(vec![time.clone()])].into_iter().chain(further).collect(),
            rows: timed,
        }
    }

    /// So many values for each row of a `sample`, which keeps its order. They say nothing about that order.
    pub(super) fn of_positions(sample: LogicalPlan, count: usize, seed: i64) -> Result<Self> {
        // The same positions must give other values than they do further down.
        let level = lit(nodes_with_hashes(&sample));
        let position = row_number().alias(unused_name(&sample));
        let rows = LogicalPlanBuilder::new(sample).window([position])?.build()?;
        let value =
            |draw: u64| Helper::Scrambled.call(vec![lit(seed), level.clone(), last_column(&rows), lit(draw)]);
        Ok(Self { values: (0..count as u64).map(value).collect(), rows })
    }

    /// `node`, which has one input, over these rows and with these values in place of its `random()` calls.
    pub(super) fn for_node(self, node: &LogicalPlan) -> Result<LogicalPlan> {
        let (names, mut values) = (NamePreserver::new(node), self.values.into_iter());
        let replaced = node.clone().map_expressions(|expr| {
            let name = names.save(&expr);
            Ok(Transformed::yes(name.restore(with_values(expr, &mut values)?)))
        });
        with_columns_of(node, with_input(&replaced?.data, &self.rows)?)
    }
}

/// `plan` without the columns that `original` does not have.
pub(super) fn with_columns_of(original: &LogicalPlan, plan: LogicalPlan) -> Result<LogicalPlan> {
    let has_more = plan.schema().fields().len() > original.schema().fields().len();
    if has_more { project(plan, original.schema().columns()) } else { Ok(plan) }
}

/// `expr` with the next of `values` in place of each `random()`.
pub(super) fn with_values(expr: Expr, values: &mut impl Iterator<Item = Expr>) -> Result<Expr> {
    let replaced = expr.transform_up(|part| {
        let value = is_random(&part).then(|| values.next()).flatten();
        Ok(value.map_or(Transformed::no(part), Transformed::yes))
    });
    Ok(replaced?.data)
}

/// The number of `random()` calls in `exprs`.
pub(super) fn draws_in<'a>(exprs: impl IntoIterator<Item = &'a Expr>) -> usize {
    let mut count = 0;
    for expr in exprs {
        // The visitor cannot fail.
        let _ = expr.apply(|part| {
            count += usize::from(is_random(part));
            Ok(if is_random(part) { TreeNodeRecursion::Jump } else { TreeNodeRecursion::Continue })
        });
    }
    count
}

fn unused_name(rows: &LogicalPlan) -> String {
    format!("random_join#draw{}#", rows.schema().fields().len())
}

fn nodes_with_hashes(plan: &LogicalPlan) -> u64 {
    let is_hash = |part: &Expr| Helper::Scrambled.arguments_in(part).is_some();
    let has_hash = plan.expressions().iter().any(|expr| any_part(expr, is_hash));
    u64::from(has_hash) + plan.inputs().into_iter().map(nodes_with_hashes).sum::<u64>()
}
