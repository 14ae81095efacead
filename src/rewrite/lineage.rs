//! Follows a column down to the node that computes it, to find a `random()` behind it.

use datafusion::common::Column;
use datafusion::error::Result;
use datafusion::logical_expr::{Expr, LogicalPlan, Projection, Sort};

use crate::support::logical::{is_random, named_as, project, unaliased, with_input};

/// Whether the first key of `sort` is `random()`, selected or not. Ties are too rare for other keys to matter.
pub(crate) fn is_shuffle(sort: &Sort) -> bool {
    sort.expr.first().is_some_and(|key| {
        is_random(&key.expr)
            || ColumnLineage::of_expr(&key.expr, &sort.input)
                .is_some_and(|lineage| lineage.value().is_some_and(is_random))
    })
}

/// The path from a column down to the node that computes it, through nodes that only pass it on.
pub(super) struct ColumnLineage<'a> {
    /// The nodes that pass the column on, the topmost first.
    pub path: Vec<&'a LogicalPlan>,
    /// The node that computes the column.
    pub source: &'a LogicalPlan,
    /// The column's place among those of the source.
    pub place: usize,
}

impl<'a> ColumnLineage<'a> {
    /// Returns `None` unless `expr` is a column of `plan`.
    pub(super) fn of_expr(expr: &Expr, plan: &'a LogicalPlan) -> Option<Self> {
        Self::of(unaliased(expr).try_as_col()?, plan)
    }

    pub(super) fn of(column: &Column, plan: &'a LogicalPlan) -> Option<Self> {
        let mut lineage =
            Self { path: Vec::new(), source: plan, place: plan.schema().index_of_column(column).ok()? };
        loop {
            let input = match lineage.source {
                LogicalPlan::Filter(filter) => &filter.input,
                LogicalPlan::SubqueryAlias(alias) => &alias.input,
                LogicalPlan::Projection(Projection { expr, input, .. }) => {
                    let Expr::Column(below) = unaliased(&expr[lineage.place]) else {
                        return Some(lineage);
                    };
                    lineage.place = input.schema().index_of_column(below).ok()?;
                    input
                }
                _ => return Some(lineage),
            };
            lineage.path.push(lineage.source);
            lineage.source = input;
        }
    }

    /// Returns the column's expression, if its source is a select list.
    pub(super) fn value(&self) -> Option<&'a Expr> {
        match self.source {
            LogicalPlan::Projection(projection) => Some(unaliased(&projection.expr[self.place])),
            _ => None,
        }
    }

    /// Returns the input of the source.
    pub(super) fn input(&self) -> LogicalPlan {
        self.source.inputs()[0].clone()
    }

    /// Rebuilds the plan so that the source, a select list, reads `input` and gives the column `value`.
    pub(super) fn with_value(&self, value: Expr, input: LogicalPlan) -> Result<LogicalPlan> {
        let mut columns = self.source.expressions();
        columns[self.place] = named_as(value, self.source.schema().qualified_field(self.place).into());
        self.with_source(project(input, columns)?)
    }

    /// Rebuilds the plan over another `source`.
    pub(super) fn with_source(&self, source: LogicalPlan) -> Result<LogicalPlan> {
        self.path.iter().rev().try_fold(source, |input, node| with_input(node, &input))
    }
}
