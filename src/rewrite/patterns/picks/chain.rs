//! A uniform pick by equal keys from one table. It becomes the next step of the picks that its outer rows come from, so a
//! walk is one request, and its table is read once.

use datafusion::common::Column;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::error::Result;
use datafusion::logical_expr::{BinaryExpr, Cast, Expr, ExprSchemable, LogicalPlan, Operator};
use renum::Relation;

use super::subquery::Pick;
use crate::plan::{RequestTable, has_varying_column, provenance_of, type_to_compare_in};
use crate::rewrite::builder::RequestBuilder;
use crate::spec::{PickStep, Picks, Rows, Slice};
use crate::support::logical::{
    all_columns, any_expr, column_at, filtered, has_join, has_subquery, is_random, last_column, only_if,
    project, substitute, unaliased, under_aliases,
};

pub(super) struct Step {
    /// The keys, and then the columns that the subquery's select list reads.
    table: LogicalPlan,
    /// What the keys must equal, in terms of the outer row.
    keys: Vec<Expr>,
    /// The columns after the keys, as the select list knows them.
    read: Vec<Column>,
    select_list: Vec<Expr>,
    rows: usize,
    is_optional: bool,
}

impl Step {
    /// `None` if `pick` is of another kind, or if its table is a join or a sample, which this would compute in full.
    pub(super) fn of(
        pick: &Pick,
        outer: &LogicalPlan,
        is_optional: bool,
        builder: &RequestBuilder<'_>,
    ) -> Result<Option<Self>> {
        let is_uniform = matches!(&pick.order[..], [only] if is_random(&only.expr));
        let is_plain = |value: &Expr| !value.contains_outer() && !has_subquery(value) && !value.is_volatile();
        let is_one_table = provenance_of(&pick.table, &[]).is_some()
            && !has_join(&pick.table)
            && !any_expr(&pick.table, has_subquery);
        let is_possible = is_uniform
            && is_one_table
            && pick.conditions.iter().chain(&pick.columns).all(is_plain)
            && builder.has_newer_draws(outer)
            && !builder.must_stay_in_place(&pick.table)
            && !builder.is_sharded(outer);
        if !is_possible {
            return Ok(None);
        }
        let (mut keys, mut columns, mut conditions) = (Vec::new(), Vec::new(), Vec::new());
        for condition in &pick.conditions {
            if is_over(&pick.table, condition) {
                conditions.push(condition.clone());
            } else if let Some([of_outer, of_table]) = as_key(condition, outer, &pick.table) {
                keys.push(of_outer);
                conditions.push(of_table.clone().is_not_null());
                columns.push(of_table);
            } else {
                return Ok(None);
            }
        }
        // A column of the table is NULL by itself where no row was picked. The last column tells any other value.
        let is_column = |value: &Expr| value.try_as_col().is_some() && is_over(&pick.table, value);
        let present = |value: &Expr| {
            if is_optional && !is_column(value) {
                only_if(last_column(&pick.table), value.clone())
            } else {
                value.clone()
            }
        };
        let select_list: Vec<Expr> = pick.columns.iter().map(present).collect();
        let mut read = pick.table.schema().columns();
        read.retain(|column| select_list.iter().any(|value| value.column_refs().contains(column)));
        columns.extend(read.iter().cloned().map(Expr::from));
        let table = without_names(&pick.table, columns, conditions)?;
        let is_fixed = !(builder.is_seeded(outer) && has_varying_column(&table));
        let rows = usize::try_from(pick.rows).unwrap_or(usize::MAX);
        Ok(is_fixed.then_some(Self { table, keys, read, select_list, rows, is_optional }))
    }

    /// Each row of `outer` with its picks, and the columns of `outer` and of the subquery in terms of those rows.
    pub(super) fn after(
        self,
        outer: &LogicalPlan,
        builder: &RequestBuilder<'_>,
    ) -> Result<(LogicalPlan, Vec<Expr>)> {
        let (scan, mut values) = match self.continuing(outer)? {
            Some(continued) => continued,
            None => self.starting(outer, builder)?,
        };
        let picked = all_columns(&scan).split_off(scan.schema().fields().len() - self.read.len());
        let over_scan = |value: Expr| {
            let replaced = value.transform_up(|term| {
                let Expr::Column(column) = &term else { return Ok(Transformed::no(term)) };
                Ok(Transformed::yes(match self.read.iter().position(|read| read == column) {
                    Some(place) => picked[place].clone(),
                    None => values[outer.schema().index_of_column(column)?].clone(),
                }))
            });
            replaced.data()
        };
        let selected = self.select_list.iter().cloned().map(over_scan).collect::<Result<Vec<_>>>()?;
        values.extend(selected);
        Ok((scan, values))
    }

    /// The scan of the picks below `outer` with this as their last step, and the columns of `outer` in terms of that scan.
    /// `None` unless the keys are columns of such picks.
    fn continuing(&self, outer: &LogicalPlan) -> Result<Option<(LogicalPlan, Vec<Expr>)>> {
        let Some((scan, places)) = scan_below(outer) else { return Ok(None) };
        let Some(table) = RequestTable::scanned_by(scan) else { return Ok(None) };
        let place_of = |key: &Expr| Some(places[outer.schema().maybe_index_of_column(key.try_as_col()?)?]);
        let (Rows::Picks(picks), Some(keys)) =
            (&table.request().rows, self.keys.iter().map(place_of).collect())
        else {
            return Ok(None);
        };
        let longer = Rows::Picks(self.added_to(picks.clone(), keys));
        let scan = table.changed(|request| request.rows = longer)?.into_scan()?;
        let values = places.into_iter().map(|place| column_at(&scan, place)).collect();
        Ok(Some((scan, values)))
    }

    /// As [`Self::continuing`], for picks of which this is the first step.
    fn starting(
        &self,
        outer: &LogicalPlan,
        builder: &RequestBuilder<'_>,
    ) -> Result<(LogicalPlan, Vec<Expr>)> {
        let (shuffled, width) =
            (builder.slice(outer.clone(), Slice::default())?, outer.schema().fields().len());
        let with_keys = project(shuffled, numbered(all_columns(outer).into_iter().chain(self.keys.clone())))?;
        let picks = Picks { plans: vec![with_keys], steps: Vec::new() };
        let scan = builder.pick(self.added_to(picks, (width..width + self.keys.len()).collect()), outer)?;
        let values = (0..width).map(|place| column_at(&scan, place)).collect();
        Ok((scan, values))
    }

    fn added_to(&self, mut picks: Picks, keys: Vec<usize>) -> Picks {
        let provenance = provenance_of(&self.table, &[]);
        let has_the_table = |step: &&PickStep| {
            let table = &picks.plans[1 + step.table];
            step.keys.len() == keys.len() && *table == self.table && provenance_of(table, &[]) == provenance
        };
        let shared = picks.steps.iter().find(has_the_table).map(|step| step.table);
        let table = shared.unwrap_or_else(|| {
            picks.plans.push(self.table.clone());
            picks.plans.len() - 2
        });
        picks.steps.push(PickStep { table, keys, rows: self.rows, is_optional: self.is_optional });
        picks
    }
}

fn is_over(plan: &LogicalPlan, value: &Expr) -> bool {
    value.column_refs().iter().all(|column| plan.schema().has_column(column))
}

/// The values of `outer` and of `table` that `condition` equates. The first is left without a cast that loses nothing.
fn as_key(condition: &Expr, outer: &LogicalPlan, table: &LogicalPlan) -> Option<[Expr; 2]> {
    let Expr::BinaryExpr(BinaryExpr { left, op: Operator::Eq, right }) = condition else { return None };
    let (of_outer, of_table) = if is_over(table, left) { (&**right, &**left) } else { (&**left, &**right) };
    let key_type = of_table.get_type(table.schema()).ok()?;
    let common =
        |value: &Expr| type_to_compare_in(&value.get_type(outer.schema()).ok()?, Relation::Equal, &key_type);
    let of_outer = match of_outer {
        Expr::Cast(Cast { expr, .. })
            if common(expr).is_some_and(|uncast| Some(uncast) == common(of_outer)) =>
        {
            expr
        }
        other => other,
    };
    let common = common(of_outer).filter(|_| is_over(outer, of_outer) && is_over(table, of_table))?;
    Some([of_outer.clone(), of_table.clone().cast_to(&common, table.schema()).ok()?])
}

/// Some `columns` of the rows of `table` that satisfy some `conditions`. The plan is the same whatever the subquery calls
/// its table, so that steps can share it.
fn without_names(
    mut table: &LogicalPlan,
    mut columns: Vec<Expr>,
    mut conditions: Vec<Expr>,
) -> Result<LogicalPlan> {
    while let LogicalPlan::Projection(_) | LogicalPlan::SubqueryAlias(_) = table {
        let input = table.inputs()[0];
        let values =
            if let LogicalPlan::Projection(list) = table { list.expr.clone() } else { all_columns(input) };
        for value in columns.iter_mut().chain(&mut conditions) {
            *value = substitute(std::mem::take(value), table.schema(), &values)?.unalias_nested().data;
        }
        table = input;
    }
    project(filtered(table.clone(), &conditions)?, numbered(columns))
}

fn numbered(values: impl IntoIterator<Item = Expr>) -> impl Iterator<Item = Expr> {
    values.into_iter().enumerate().map(|(place, value)| value.alias(format!("#{place}")))
}

/// The node whose columns `plan` only selects and renames, and the place there of each column of `plan`.
fn scan_below(mut plan: &LogicalPlan) -> Option<(&LogicalPlan, Vec<usize>)> {
    let mut places: Vec<usize> = (0..plan.schema().fields().len()).collect();
    while let LogicalPlan::Projection(list) = under_aliases(plan).1 {
        let below = |place: usize| {
            list.input.schema().maybe_index_of_column(unaliased(&list.expr[place]).try_as_col()?)
        };
        (places, plan) = (places.into_iter().map(below).collect::<Option<_>>()?, &list.input);
    }
    Some((under_aliases(plan).1, places))
}
