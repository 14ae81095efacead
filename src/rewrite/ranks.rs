//! Finds the bounds that a filter puts on the ranks that a window below it computes.

use std::sync::Arc;

use arrow::datatypes::DataType;
use datafusion::common::Column;
use datafusion::config::ConfigOptions;
use datafusion::error::Result;
use datafusion::logical_expr::utils::split_conjunction;
use datafusion::logical_expr::{BinaryExpr, Expr, Filter, LogicalPlan, Operator, Window};

use crate::support::logical::{
    all_columns, as_float, has_subquery, is_row_wise, substitute, unaliased, with_input,
};

/// A filter above a window, with nothing between them that looks at more than one row.
pub(super) struct FilteredWindow<'a> {
    filter: &'a Filter,
    /// The nodes between the two, the topmost first.
    path: Vec<&'a LogicalPlan>,
    pub window: &'a Window,
    /// The conditions of the filter, over the columns of the window.
    conditions: Vec<Expr>,
    /// Whether a rank may be part of an expression.
    follows_expressions: bool,
}

/// A rank passes only if it is at most `limit` plus `shift`.
pub(super) struct RankBound<'a> {
    pub limit: &'a Expr,
    pub shift: f64,
}

impl RankBound<'_> {
    /// The last rank that passes, if that is a constant.
    pub(super) fn last(&self, config: &ConfigOptions) -> Option<usize> {
        // A float holds larger numbers only roughly.
        as_float(self.limit, config)
            .map(|last| last + self.shift)
            .filter(|&last| last < 2.0_f64.powi(53))
            .map(|last| last as usize)
    }
}

impl<'a> FilteredWindow<'a> {
    /// `follows_expressions` tells for the window whether its ranks may be part of expressions.
    pub(super) fn of(
        filter: &'a Filter,
        follows_expressions: impl Fn(&Window) -> bool,
    ) -> Result<Option<Self>> {
        let below = |node: &&'a LogicalPlan| is_row_wise(node).then(|| node.inputs()[0]);
        let mut path: Vec<&LogicalPlan> = std::iter::successors(Some(&*filter.input), below).collect();
        let Some(LogicalPlan::Window(window)) = path.pop() else {
            return Ok(None);
        };
        let follows_expressions = follows_expressions(window);
        let mut conditions: Vec<Expr> = split_conjunction(&filter.predicate).into_iter().cloned().collect();
        for node in &path {
            let values = if let LogicalPlan::Projection(list) = node {
                list.expr.clone()
            } else {
                all_columns(node.inputs()[0])
            };
            let values: Vec<Expr> = values.iter().map(unaliased).cloned().collect();
            let is_passed_on = |column: &Column| {
                node.schema().index_of_column(column).is_ok_and(|place| values[place].try_as_col().is_some())
            };
            conditions.retain(|condition| {
                follows_expressions || condition.column_refs().into_iter().all(is_passed_on)
            });
            conditions = conditions
                .into_iter()
                .map(|condition| substitute(condition, node.schema(), &values))
                .collect::<Result<_>>()?;
        }
        Ok(Some(Self { filter, path, window, conditions, follows_expressions }))
    }

    /// The bounds on the columns for which `is_rank` holds. None of them reads such a column.
    pub(super) fn bounds(
        &self,
        is_rank: &dyn Fn(&Expr) -> bool,
        config: &ConfigOptions,
    ) -> Vec<RankBound<'_>> {
        let is_of_the_row = |limit: &Expr| {
            let reads_a_rank = limit.column_refs().into_iter().any(|column| is_rank(&column.clone().into()));
            !reads_a_rank && !limit.is_volatile() && !has_subquery(limit) && !limit.contains_outer()
        };
        let sides = self.conditions.iter().flat_map(upper_bounds).filter(|(_, limit)| is_of_the_row(limit));
        sides
            .filter_map(|(rank, limit)| Some(RankBound { limit, shift: self.shift(rank, is_rank, config)? }))
            .collect()
    }

    /// By how much a rank is more than `value`, if that is a rank plus or minus constants.
    fn shift(&self, value: &Expr, is_rank: &dyn Fn(&Expr) -> bool, config: &ConfigOptions) -> Option<f64> {
        use DataType::{Decimal128, Decimal256, Float64, Int64, UInt64};
        match unaliased(value) {
            rank if is_rank(rank) => Some(0.0),
            Expr::Cast(cast)
                if matches!(
                    cast.field.data_type(),
                    Int64 | UInt64 | Float64 | Decimal128(_, 0..) | Decimal256(_, 0..)
                ) =>
            {
                self.shift(&cast.expr, is_rank, config)
            }
            Expr::BinaryExpr(BinaryExpr { left, op: op @ (Operator::Minus | Operator::Plus), right })
                if self.follows_expressions =>
            {
                let step = as_float(right, config).filter(|step| step.fract() == 0.0)?;
                Some(self.shift(left, is_rank, config)? + if *op == Operator::Minus { step } else { -step })
            }
            _ => None,
        }
    }

    /// The filter, over other `rows` in the place of the window.
    pub(super) fn over(&self, rows: LogicalPlan) -> Result<Filter> {
        let input = self.path.iter().rev().try_fold(rows, |input, node| with_input(node, &input))?;
        Filter::try_new(self.filter.predicate.clone(), Arc::new(input))
    }
}

/// Each pair of values of which `condition` holds only where the first is at most the second.
fn upper_bounds(condition: &Expr) -> Vec<(&Expr, &Expr)> {
    match condition {
        Expr::BinaryExpr(BinaryExpr { left, op, right }) => match op {
            Operator::Lt | Operator::LtEq => vec![(left, right)],
            Operator::Gt | Operator::GtEq => vec![(right, left)],
            Operator::Eq => vec![(left, right), (right, left)],
            _ => Vec::new(),
        },
        Expr::Between(between) if !between.negated => vec![(&between.expr, &between.high)],
        _ => Vec::new(),
    }
}
