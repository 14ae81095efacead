//! Finds `random()` in an expression, or behind a column.

use datafusion::common::Column;
use datafusion::error::Result;
use datafusion::logical_expr::{Expr, LogicalPlan, Projection, Sort};

use crate::support::logical::{is_random, named_as, project, unaliased, with_input};

/// Whether the first key of `sort` is `random()`, selected or not. Ties are too rare for other keys to matter.
pub(crate) fn is_shuffle(sort: &Sort) -> bool {
    sort.expr.first().is_some_and(|key| {
        is_random(&key.expr)
            || Trace::of_expr(&key.expr, &sort.input)
                .is_some_and(|trace| trace.value().is_some_and(is_random))
    })
}

/// The way from a column down to the node that computes it, through nodes that only pass it on.
pub(super) struct Trace<'a> {
    /// The topmost first.
    pub path: Vec<&'a LogicalPlan>,
    pub origin: &'a LogicalPlan,
    /// The column's place among those of the origin.
    pub place: usize,
}

impl<'a> Trace<'a> {
    /// `None` unless `expr` is a column of `plan`.
    pub(super) fn of_expr(expr: &Expr, plan: &'a LogicalPlan) -> Option<Self> {
        Self::of(unaliased(expr).try_as_col()?, plan)
    }

    pub(super) fn of(column: &Column, plan: &'a LogicalPlan) -> Option<Self> {
        let mut trace =
            Self { path: Vec::new(), origin: plan, place: plan.schema().index_of_column(column).ok()? };
        loop {
            let input = match trace.origin {
                LogicalPlan::Filter(filter) => &filter.input,
                LogicalPlan::SubqueryAlias(alias) => &alias.input,
                LogicalPlan::Projection(Projection { expr, input, .. }) => {
                    let Expr::Column(below) = unaliased(&expr[trace.place]) else {
                        return Some(trace);
                    };
                    trace.place = input.schema().index_of_column(below).ok()?;
                    input
                }
                _ => return Some(trace),
            };
            trace.path.push(trace.origin);
            trace.origin = input;
        }
    }

    /// The expression that a `SELECT` list gives the column, if that is where it comes from.
    pub(super) fn value(&self) -> Option<&'a Expr> {
        match self.origin {
            LogicalPlan::Projection(projection) => Some(unaliased(&projection.expr[self.place])),
            _ => None,
        }
    }

    /// What the origin reads.
    pub(super) fn input(&self) -> LogicalPlan {
        self.origin.inputs()[0].clone()
    }

    /// The traced plan, in which the `SELECT` list reads `input` and gives the column `value`.
    pub(super) fn with_value(&self, value: Expr, input: LogicalPlan) -> Result<LogicalPlan> {
        let mut columns = self.origin.expressions();
        columns[self.place] = named_as(value, self.origin.schema().qualified_field(self.place).into());
        self.with_origin(project(input, columns)?)
    }

    /// The traced plan, with another node in place of the origin.
    pub(super) fn with_origin(&self, origin: LogicalPlan) -> Result<LogicalPlan> {
        self.path.iter().rev().try_fold(origin, |input, node| with_input(node, &input))
    }
}
