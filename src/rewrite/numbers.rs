//! Gives each `random()` of a clause its values, so that it is drawn once for a row and follows a seed.
//!
//! DataFusion copies an expression when it simplifies `BETWEEN`, `IN`, `coalesce` or `floor`, and would draw each copy
//! anew. So no `random()` is left inside another expression.
//!
//! | The rows have | The first `random()` is | Each further one is |
//! |---|---|---|
//! | No seed | A column of its own | A column of its own |
//! | A seed | The row's *number*, which its arrival time gives | A hash of that time |
//! | A seed, and an order that must stay | A hash of the row's position | Another hash of that position |
//!
//! Numbered rows come by ascending number, so whatever takes the first of them needs another order. It gets a
//! request to shuffle them. Where every slot holds a row, the join serves that with a second permutation,
//! which picks positions whose times are looked up. Any other join is shuffled again, in a full pass.

use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::common::{DFSchema, plan_err};
use datafusion::error::Result;
use datafusion::functions::math::expr_fn::random;
use datafusion::functions_window::expr_fn::row_number;
use datafusion::logical_expr::expr_rewriter::NamePreserver;
use datafusion::logical_expr::simplify::SimplifyContext;
use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder, lit};
use datafusion::optimizer::simplify_expressions::ExprSimplifier;

use crate::plan::InternalFunction;
use crate::support::logical::{
    all_columns, any_subexpr, has_random, is_random, last_column, project, unaliased, with_input,
};

/// Some rows, with further columns that the `values` of a clause's `random()` calls are computed from.
pub(super) struct RandomNumbers {
    pub rows: LogicalPlan,
    /// The value of each `random()`, in the order of the text.
    pub values: Vec<Expr>,
}

impl RandomNumbers {
    /// Gives each of `rows` `count` values that follow no seed.
    pub(super) fn fresh(rows: LogicalPlan, count: usize) -> Result<Self> {
        let (mut columns, name) = (all_columns(&rows), unused_name(&rows));
        let width = columns.len();
        columns.extend((0..count).map(|draw| random().alias(format!("{name}{draw}"))));
        let rows = project(rows, columns)?;
        Ok(Self { values: all_columns(&rows).split_off(width), rows })
    }

    /// Gives each of the `timed` rows `count` values, from its last column, which is its arrival time.
    pub(super) fn of_times(timed: LogicalPlan, count: usize) -> Self {
        let time = last_column(&timed);
        let further =
            (1..count as u64).map(|draw| InternalFunction::Scrambled.call(vec![time.clone(), lit(draw)]));
        Self {
            values: [InternalFunction::Number.call(vec![time.clone()])].into_iter().chain(further).collect(),
            rows: timed,
        }
    }

    /// Gives each row of `sample` `count` values, and keeps its order. The values say nothing about that
    /// order.
    pub(super) fn of_positions(sample: LogicalPlan, count: usize, seed: i64) -> Result<Self> {
        // The same positions must give other values than they do further down.
        let level = lit(nodes_with_hashes(&sample));
        let position = row_number().alias(unused_name(&sample));
        let rows = LogicalPlanBuilder::new(sample).window([position])?.build()?;
        let value = |draw: u64| {
            InternalFunction::Scrambled.call(vec![lit(seed), level.clone(), last_column(&rows), lit(draw)])
        };
        Ok(Self { values: (0..count as u64).map(value).collect(), rows })
    }

    /// Rebuilds `node`, which has one input, over these rows and with these values in place of its `random()`
    /// calls.
    pub(super) fn for_node(self, node: &LogicalPlan) -> Result<LogicalPlan> {
        let (names, mut values) = (NamePreserver::new(node), self.values.into_iter());
        let replaced = node.clone().map_expressions(|expr| {
            let name = names.save(&expr);
            Ok(Transformed::yes(name.restore(with_values(expr, &mut values)?)))
        });
        with_columns_of(node, with_input(&replaced?.data, &self.rows)?)
    }
}

/// Drops the columns of `plan` that `original` does not have.
pub(super) fn with_columns_of(original: &LogicalPlan, plan: LogicalPlan) -> Result<LogicalPlan> {
    let has_more = plan.schema().fields().len() > original.schema().fields().len();
    if has_more { project(plan, original.schema().columns()) } else { Ok(plan) }
}

/// Replaces each `random()` in `expr` by the next of `values`.
pub(super) fn with_values(expr: Expr, values: &mut impl Iterator<Item = Expr>) -> Result<Expr> {
    let replaced = expr.transform_up(|subexpr| {
        let value = is_random(&subexpr).then(|| values.next()).flatten();
        Ok(value.map_or(Transformed::no(subexpr), Transformed::yes))
    });
    Ok(replaced?.data)
}

/// The number of `random()` calls in `exprs`.
pub(super) fn draws_in<'a>(exprs: impl IntoIterator<Item = &'a Expr>) -> usize {
    let mut count = 0;
    for expr in exprs {
        // The visitor cannot fail.
        let _ = expr.apply(|subexpr| {
            count += usize::from(is_random(subexpr));
            Ok(if is_random(subexpr) { TreeNodeRecursion::Jump } else { TreeNodeRecursion::Continue })
        });
    }
    count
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

fn unused_name(rows: &LogicalPlan) -> String {
    format!("random_join#draw{}#", rows.schema().fields().len())
}

fn nodes_with_hashes(plan: &LogicalPlan) -> u64 {
    let is_hash = |subexpr: &Expr| InternalFunction::Scrambled.arguments_in(subexpr).is_some();
    let has_hash = plan.expressions().iter().any(|expr| any_subexpr(expr, is_hash));
    u64::from(has_hash) + plan.inputs().into_iter().map(nodes_with_hashes).sum::<u64>()
}
