//! The rows that an estimate aggregates, as a plan and as branches.

use std::sync::Arc;

use datafusion::common::Column;
use datafusion::error::Result;
use datafusion::logical_expr::{Expr, LogicalPlan, Union};

use crate::plan::analysis::{AggregateQuery, is_movable};
use crate::plan::build::sample::Sample;
use crate::plan::decompose::Branch;
use crate::spec::Options;
use crate::support::logical::{all_columns, project, substitute};

#[derive(Clone)]
pub(super) struct AggregatedRows {
    /// It has only the columns that the query reads.
    pub plan: LogicalPlan,
    /// None if the rows have no join to avoid, or may differ each time that they are read.
    pub branches: Vec<Branch>,
}

impl AggregatedRows {
    pub(super) fn of(query: &AggregateQuery, sample: &Sample<'_>) -> Result<Self> {
        let values = query.keys.iter().chain(query.calls.iter().map(|call| &call.call));
        let read: Vec<&Column> = values.flat_map(Expr::column_refs).collect();
        let mut columns = all_columns(&query.rows);
        columns.retain(|value| value.try_as_col().is_some_and(|column| read.contains(&column)));
        let plan = project(query.rows.clone(), columns)?;
        // DataFusion runs the exact plans, so shards do not limit their shapes.
        let whole =
            Sample { options: Options { shards: None, ..sample.options }, avoided: None, ..sample.clone() };
        let plan = sample.planner()?.optimize(&plan)?;
        let mut branches = whole.inspect(plan.clone())?;
        let is_usable = query.keys.iter().all(is_movable)
            && branches.iter().all(Branch::is_repeatable)
            && !branches.iter().all(Branch::is_one_input);
        branches.retain(|_| is_usable);
        Ok(Self { plan, branches })
    }

    /// A `value` of the rows, in terms of the join of `branch`.
    pub(super) fn in_branch(&self, value: &Expr, branch: &Branch) -> Result<Expr> {
        substitute(value.clone(), self.plan.schema(), &branch.columns)
    }
}

/// The input of `branch` that has all columns of `value`, with `value` in terms of that input. The `preferred` input is
/// taken if it has them, as it may for a key.
pub(super) fn in_one_input(value: &Expr, branch: &Branch, preferred: usize) -> Option<(usize, Expr)> {
    let join = &branch.join;
    if !value.any_column_refs() {
        return Some((preferred, value.clone()));
    }
    let mut inputs = [preferred].into_iter().chain(0..join.inputs.len());
    inputs.find_map(|input| Some((input, join.where_present(input, value)?)))
}

pub(super) fn union_all(mut plans: Vec<LogicalPlan>) -> Result<LogicalPlan> {
    if plans.len() == 1 {
        return Ok(plans.remove(0));
    }
    Union::try_new_with_loose_types(plans.into_iter().map(Arc::new).collect()).map(LogicalPlan::Union)
}
