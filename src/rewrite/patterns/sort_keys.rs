//! Orders in which `random()` is only one ingredient, such as `ORDER BY g, random()`.
//!
//! DataFusion's sort evaluates a key several times for a row. So each row gets its random numbers once, in
//! columns, and DataFusion orders by those. The function for each kind of node returns `None` if its order
//! has no `random()`.

use std::sync::Arc;

use datafusion::common::Column;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::error::Result;
use datafusion::logical_expr::expr::AggregateFunction;
use datafusion::logical_expr::{Aggregate, Distinct, DistinctOn, Expr, LogicalPlan, Sort, Window};

use super::strata;
use crate::rewrite::builder::{RequestBuilder, uniform};
use crate::rewrite::order::with_calls;
use crate::spec::Draw;
use crate::support::logical::{all_columns, calls_of, is_random, last_column, named_as, project, unaliased};

pub(in crate::rewrite) fn sort(sort: &Sort, builder: &RequestBuilder<'_>) -> Result<Option<LogicalPlan>> {
    let mut input = SortInput::new(&sort.input, builder);
    let mut expr = sort.expr.clone();
    input.materialize_keys(expr.iter_mut().map(|key| &mut key.expr))?;
    let Some(input) = input.if_changed() else {
        return Ok(None);
    };
    let sorted = LogicalPlan::Sort(Sort { expr, input: Arc::new(input), fetch: sort.fetch });
    project(sorted, sort.input.schema().columns()).map(Some)
}

pub(in crate::rewrite) fn window(
    window: &Window,
    builder: &RequestBuilder<'_>,
) -> Result<Option<LogicalPlan>> {
    let mut input = SortInput::new(&window.input, builder);
    let mut calls = calls_of(window);
    for call in &mut calls {
        input.materialize_keys(call.params.order_by.iter_mut().map(|key| &mut key.expr))?;
    }
    let Some(input) = input.if_changed() else {
        return Ok(None);
    };
    project(with_calls(window, calls, input)?.build()?, window.schema.columns()).map(Some)
}

pub(in crate::rewrite) fn aggregate(
    aggregate: &Aggregate,
    builder: &RequestBuilder<'_>,
) -> Result<Option<LogicalPlan>> {
    let mut input = SortInput::new(&aggregate.input, builder);
    let keys = &aggregate.group_expr;
    let is_plain = |key: &Expr| !key.is_volatile() && !matches!(key, Expr::GroupingSet(_));
    if let Some(ascending) = takes_first_at_random(&aggregate.aggr_expr)
        && keys.iter().all(is_plain)
        && builder.has_newer_draws(&aggregate.input)
    {
        input = input.earliest_of_each(keys, ascending)?;
    }
    let names = aggregate.schema.columns();
    let names = &names[names.len() - aggregate.aggr_expr.len()..];
    let mut calls = Vec::new();
    for (call, name) in aggregate.aggr_expr.iter().zip(names) {
        let mut call = unaliased(call).clone();
        if let Expr::AggregateFunction(call) = &mut call {
            input.materialize_keys(call.params.order_by.iter_mut().map(|key| &mut key.expr))?;
        }
        calls.push(named_as(call, name.clone()));
    }
    let Some(input) = input.if_changed() else {
        return Ok(None);
    };
    let keyed = Aggregate::try_new(Arc::new(input), aggregate.group_expr.clone(), calls)?;
    Ok(Some(LogicalPlan::Aggregate(keyed)))
}

/// Whether the order ascends, if all `calls` are `first_value(x ORDER BY random())` and so take the same row of a group.
fn takes_first_at_random(calls: &[Expr]) -> Option<bool> {
    let direction = |call: &Expr| {
        let Expr::AggregateFunction(AggregateFunction { func, params }) = unaliased(call) else {
            return None;
        };
        let sees_all = params.filter.is_none() && params.null_treatment.is_none() && !params.distinct;
        params
            .order_by
            .first()
            .filter(|key| func.name() == "first_value" && sees_all && is_random(&key.expr))
            .map(|key| key.asc)
    };
    let first = direction(calls.first()?);
    first.filter(|_| calls.iter().all(|call| direction(call) == first))
}

pub(in crate::rewrite) fn distinct(
    distinct: &Distinct,
    builder: &RequestBuilder<'_>,
) -> Result<Option<LogicalPlan>> {
    let Distinct::On(distinct) = distinct else {
        return Ok(None);
    };
    let mut input = SortInput::new(&distinct.input, builder);
    let mut sort_expr = distinct.sort_expr.clone();
    let (keys, deciding) = (&distinct.on_expr, sort_expr.iter().flatten().nth(distinct.on_expr.len()));
    if let Some(deciding) = deciding.filter(|key| is_random(&key.expr))
        && !builder.must_stay_in_place(&distinct.input)
        && !keys.iter().any(Expr::is_volatile)
    {
        input = input.earliest_of_each(keys, deciding.asc)?;
    }
    input.materialize_keys(
        sort_expr.iter_mut().flatten().skip(distinct.on_expr.len()).map(|key| &mut key.expr),
    )?;
    let keyed = |input| DistinctOn { input: Arc::new(input), sort_expr, ..distinct.clone() };
    Ok(input.if_changed().map(|input| LogicalPlan::Distinct(Distinct::On(keyed(input)))))
}

/// The input of a node, which gains a column for each random number that the node orders by.
struct SortInput<'a> {
    plan: LogicalPlan,
    builder: &'a RequestBuilder<'a>,
    /// The first, second and further `random()` of an order. All orders of one node share them.
    numbers: Vec<Expr>,
    /// Each key that has been computed, and its column.
    keys: Vec<(Expr, Expr)>,
    is_changed: bool,
}

impl<'a> SortInput<'a> {
    fn new(plan: &LogicalPlan, builder: &'a RequestBuilder<'a>) -> Self {
        Self { plan: plan.clone(), builder, numbers: Vec::new(), keys: Vec::new(), is_changed: false }
    }

    /// This input, with at least the row of each group of `keys` whose first number comes first in an order.
    fn earliest_of_each(self, keys: &[Expr], ascending: bool) -> Result<Self> {
        let plan =
            self.builder.draw_with_design(self.plan, Draw::Times, strata::design(keys, 1), keys.to_vec())?;
        Ok(Self { numbers: vec![uniform(last_column(&plan), ascending)], plan, is_changed: true, ..self })
    }

    fn if_changed(self) -> Option<LogicalPlan> {
        self.is_changed.then_some(self.plan)
    }

    /// Turns each volatile key of one order into a column, so that it is evaluated once for each row.
    /// DataFusion also cannot always tell that rows are sorted by a longer expression.
    fn materialize_keys<'k>(&mut self, keys: impl Iterator<Item = &'k mut Expr>) -> Result<()> {
        let mut used = 0;
        for key in keys {
            let was_changed = std::mem::take(&mut self.is_changed);
            let replaced = self.replace_random(key.clone(), &mut used)?;
            let reads_a_draw = self.is_changed;
            self.is_changed |= was_changed;
            if key.is_volatile() || (reads_a_draw && unaliased(key).try_as_col().is_none()) {
                *key = self.column_for(replaced)?;
            }
        }
        Ok(())
    }

    /// Replaces each `random()` in `expr`, and behind the columns that it reads, by the numbers from the
    /// `used`th on.
    fn replace_random(&mut self, expr: Expr, used: &mut usize) -> Result<Expr> {
        let mut columns: Vec<Column> = expr.column_refs().into_iter().cloned().collect();
        columns.sort();
        for column in &columns {
            self.replace_behind(column)?;
        }
        let replaced = expr.transform_up(|subexpr| {
            if !is_random(&subexpr) {
                return Ok(Transformed::no(subexpr));
            }
            *used += 1;
            self.number(*used - 1).map(Transformed::yes)
        });
        Ok(replaced?.data)
    }

    fn column_for(&mut self, key: Expr) -> Result<Expr> {
        if let Some((_, column)) = self.keys.iter().find(|(known, _)| *known == key) {
            return Ok(column.clone());
        }
        let mut columns = all_columns(&self.plan);
        columns.push(unaliased(&key).clone().alias(format!("random_join#key{}", columns.len())));
        self.plan = project(self.plan.clone(), columns)?;
        self.is_changed = true;
        self.keys.push((key, last_column(&self.plan)));
        Ok(last_column(&self.plan))
    }

    fn number(&mut self, which: usize) -> Result<Expr> {
        if which == self.numbers.len() {
            self.plan = self.builder.draw_timed(self.plan.clone(), Draw::Times)?;
            self.numbers.push(uniform(last_column(&self.plan), true));
            self.is_changed = true;
        }
        Ok(self.numbers[which].clone())
    }

    fn replace_behind(&mut self, column: &Column) -> Result<()> {
        let place = self.plan.schema().index_of_column(column)?;
        let replaced = replace_selected_random(self.plan.clone(), place, self.builder)?;
        self.is_changed |= replaced.transformed;
        self.plan = replaced.data;
        Ok(())
    }
}

/// Replaces each `random()` that the column of `plan` at `place` is computed from. One in a `SELECT` list
/// is evaluated once already, but it follows no seed.
fn replace_selected_random(
    plan: LogicalPlan,
    place: usize,
    builder: &RequestBuilder<'_>,
) -> Result<Transformed<LogicalPlan>> {
    if let LogicalPlan::Projection(projection) = &plan {
        let mut input = SortInput::new(&projection.input, builder);
        let value = input.replace_random(unaliased(&projection.expr[place]).clone(), &mut 0)?;
        let Some(input) = input.if_changed() else {
            return Ok(Transformed::no(plan));
        };
        let mut columns = projection.expr.clone();
        columns[place] = named_as(value, plan.schema().qualified_field(place).into());
        return project(input, columns).map(Transformed::yes);
    }
    let mut places = places_in_inputs(&plan, place).into_iter();
    plan.map_children(|input| match places.next().flatten() {
        Some(place) => replace_selected_random(input, place, builder),
        None => Ok(Transformed::no(input)),
    })
}

/// For each input of `node`, returns the column that `node` passes on as its column at `place`.
fn places_in_inputs(node: &LogicalPlan, place: usize) -> Vec<Option<usize>> {
    let inputs = node.inputs().into_iter();
    match node {
        LogicalPlan::SubqueryAlias(_) | LogicalPlan::Union(_) => inputs.map(|_| Some(place)).collect(),
        LogicalPlan::Filter(_)
        | LogicalPlan::Limit(_)
        | LogicalPlan::Sort(_)
        | LogicalPlan::Window(_)
        | LogicalPlan::Join(_)
        | LogicalPlan::Aggregate(_)
        | LogicalPlan::Distinct(Distinct::All(_)) => {
            let column = Column::from(node.schema().qualified_field(place));
            inputs.map(|input| input.schema().maybe_index_of_column(&column)).collect()
        }
        _ => Vec::new(),
    }
}
