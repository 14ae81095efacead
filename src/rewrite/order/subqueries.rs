//! Moves a subquery in the `WHERE` of a call into the input whose columns it uses.
//!
//! Above the call it would cost a draw for each row that it drops. This rule runs first, before DataFusion
//! turns the subquery into a join.

use std::sync::Arc;

use datafusion::common::Column;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::config::ConfigOptions;
use datafusion::error::Result;
use datafusion::logical_expr::utils::{conjunction, split_conjunction};
use datafusion::logical_expr::{Expr, Filter, LogicalPlan, LogicalPlanBuilder, Projection};
use datafusion::optimizer::{ApplyOrder, OptimizerConfig, OptimizerRule};

use super::operators::becomes_join;
use crate::plan::{RequestTable, has_fixed_rows, join_by_name};
use crate::spec::{LogicalJoin, Rows};
use crate::support::logical::{any_expr, has_placeholder, named_as, subquery_of, substitute, with_input};

#[derive(Debug)]
pub(crate) struct SubqueriesIntoInputs;

impl OptimizerRule for SubqueriesIntoInputs {
    fn name(&self) -> &'static str {
        "random_join_subqueries"
    }

    fn apply_order(&self) -> Option<ApplyOrder> {
        Some(ApplyOrder::BottomUp)
    }

    fn rewrite(&self, plan: LogicalPlan, config: &dyn OptimizerConfig) -> Result<Transformed<LogicalPlan>> {
        let config = config.options();
        let filtered = match &plan {
            LogicalPlan::Filter(filter) if becomes_join(&filter.predicate, &config) => {
                move_subqueries(filter, &config)?
            }
            _ => None,
        };
        Ok(filtered.map_or(Transformed::no(plan), Transformed::yes))
    }
}

/// Moves the subqueries of `filter` into the inputs of the call below it. Returns `None` if none can be
/// moved.
pub(in crate::rewrite) fn move_subqueries(
    filter: &Filter,
    config: &ConfigOptions,
) -> Result<Option<LogicalPlan>> {
    let Some(CallBelow { table, mut join, columns }) = CallBelow::of(&filter.input)? else {
        return Ok(None);
    };
    let (predicates, mut remaining) = (split_conjunction(&filter.predicate), Vec::new());
    for &predicate in &predicates {
        if !becomes_join(predicate, config)
            || !move_into_input(predicate, &filter.input, &columns, &mut join)?
        {
            remaining.push(predicate);
        }
    }
    if remaining.len() == predicates.len() {
        return Ok(None);
    }
    let table = table.changed(|request| {
        if let Rows::Natural(inputs) = &mut request.rows {
            inputs.iter_mut().zip(join.inputs).for_each(|(named, filtered)| named.plan = filtered.plan);
        }
    })?;
    let input = with_table(&filter.input, table)?;
    Ok(Some(match conjunction(remaining.into_iter().cloned()) {
        Some(predicate) => LogicalPlan::Filter(Filter::try_new(predicate, Arc::new(input))?),
        None => input,
    }))
}

/// Returns the call of `random_join` that `node` scans, and its join.
fn call_scanned_by(node: &LogicalPlan) -> Option<(RequestTable, LogicalJoin)> {
    let table = RequestTable::scanned_by(node)
        .filter(|table| table.request().draw.is_shuffle() && !has_fixed_rows(table.request()))?;
    let Rows::Natural(inputs) = &table.request().rows else {
        return None;
    };
    let join = join_by_name(inputs).ok()?;
    Some((table, join))
}

/// A `random_join` under operators that treat each row by itself.
struct CallBelow {
    table: RequestTable,
    join: LogicalJoin,
    /// The columns of the topmost operator, in terms of the join's.
    columns: Vec<Expr>,
}

impl CallBelow {
    fn of(plan: &LogicalPlan) -> Result<Option<Self>> {
        match plan {
            LogicalPlan::TableScan(scan) if scan.fetch.is_none() => {
                let column = |column: Column| Expr::Column(Column::new_unqualified(column.name));
                let columns = scan.projected_schema.columns().into_iter().map(column).collect();
                Ok(call_scanned_by(plan).map(|(table, join)| Self { table, join, columns }))
            }
            LogicalPlan::Projection(Projection { expr, input, .. }) => {
                let Some(Self { table, join, columns }) = Self::of(input)? else {
                    return Ok(None);
                };
                let columns = expr.iter().map(|expr| substitute(expr.clone(), input.schema(), &columns));
                Ok(Some(Self { table, join, columns: columns.collect::<Result<_>>()? }))
            }
            LogicalPlan::SubqueryAlias(alias) => Self::of(&alias.input),
            LogicalPlan::Filter(filter) => Self::of(&filter.input),
            _ => Ok(None),
        }
    }
}

/// Puts `table` in place of the table at the bottom of `plan`.
fn with_table(plan: &LogicalPlan, table: RequestTable) -> Result<LogicalPlan> {
    match plan {
        LogicalPlan::TableScan(scan) => table.in_place_of(scan),
        _ => with_input(plan, &with_table(plan.inputs()[0], table)?),
    }
}

/// Filters one input by `predicate`, which is over the `columns` of `above`. Tells whether any input has those.
fn move_into_input(
    predicate: &Expr,
    above: &LogicalPlan,
    columns: &[Expr],
    join: &mut LogicalJoin,
) -> Result<bool> {
    let mut used: Vec<Column> = predicate.column_refs().into_iter().cloned().collect();
    let mut movable = !predicate.is_volatile() && !has_placeholder(predicate) && !predicate.contains_outer();
    predicate.exists(|subexpr| {
        if let Some(query) = subquery_of(subexpr) {
            movable &= !any_expr(&query.subquery, has_placeholder);
            for outer in &query.outer_ref_columns {
                if let Expr::OuterReferenceColumn(_, column) = outer {
                    movable &= above.schema().has_column(column);
                    used.push(column.clone());
                }
            }
        }
        Ok(false)
    })?;
    used.sort();
    used.dedup();

    for input in (0..join.inputs.len()).filter(|_| movable) {
        // The input gets the used columns under the names that the predicate knows them by, so
        // that neither it nor its subqueries need to be rewritten.
        let named = |column: &Column| {
            let value = &columns[above.schema().index_of_column(column).ok()?];
            Some(named_as(join.in_terms_of(input, value).filter(|v| !v.is_volatile())?, column.clone()))
        };
        let Some(named) = used.iter().map(named).collect::<Option<Vec<_>>>() else {
            continue;
        };
        let input_columns = join.inputs[input].plan.schema().columns();
        let hidden = |place: usize| Column::new_unqualified(format!("random_join#{place}"));
        let hide = input_columns
            .iter()
            .enumerate()
            .map(|(place, column)| named_as(column.clone().into(), hidden(place)));
        let restore = input_columns
            .iter()
            .enumerate()
            .map(|(place, column)| named_as(hidden(place).into(), column.clone()));
        let plan = LogicalPlanBuilder::new(join.inputs[input].plan.clone()).project(hide.chain(named))?;
        join.inputs[input].plan = plan.filter(predicate.clone())?.project(restore)?.build()?;
        return Ok(true);
    }
    Ok(false)
}
