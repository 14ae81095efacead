//! Orders in which `random()` is only a part, such as `ORDER BY g, random()`.
//!
//! Each row gets its random numbers once, in columns, and DataFusion orders by those. The function
//! for a node returns `None` if its order has no `random()`.

use std::sync::Arc;

use datafusion::common::Column;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::error::Result;
use datafusion::logical_expr::{Aggregate, Distinct, DistinctOn, Expr, LogicalPlan, Sort, Window};

use super::groups;
use super::requests::{Requests, uniform};
use crate::rewrite::order::with_calls;
use crate::spec::Draw;
use crate::support::logical::{all_columns, calls_of, is_random, last_column, named_as, project, unaliased};

pub(super) fn sort(sort: &Sort, requests: &Requests<'_>) -> Result<Option<LogicalPlan>> {
    let mut input = Keyed::new(&sort.input, requests);
    let mut expr = sort.expr.clone();
    input.fix_keys(expr.iter_mut().map(|key| &mut key.expr))?;
    let Some(input) = input.if_changed() else {
        return Ok(None);
    };
    let sorted = LogicalPlan::Sort(Sort { expr, input: Arc::new(input), fetch: sort.fetch });
    project(sorted, sort.input.schema().columns()).map(Some)
}

pub(super) fn window(window: &Window, requests: &Requests<'_>) -> Result<Option<LogicalPlan>> {
    let mut input = Keyed::new(&window.input, requests);
    let mut calls = calls_of(window);
    for call in &mut calls {
        input.fix_keys(call.params.order_by.iter_mut().map(|key| &mut key.expr))?;
    }
    let Some(input) = input.if_changed() else {
        return Ok(None);
    };
    project(with_calls(window, calls, input)?.build()?, window.schema.columns()).map(Some)
}

pub(super) fn aggregate(aggregate: &Aggregate, requests: &Requests<'_>) -> Result<Option<LogicalPlan>> {
    let mut input = Keyed::new(&aggregate.input, requests);
    let names = aggregate.schema.columns();
    let names = &names[names.len() - aggregate.aggr_expr.len()..];
    let mut calls = Vec::new();
    for (call, name) in aggregate.aggr_expr.iter().zip(names) {
        let mut call = unaliased(call).clone();
        if let Expr::AggregateFunction(call) = &mut call {
            input.fix_keys(call.params.order_by.iter_mut().map(|key| &mut key.expr))?;
        }
        calls.push(named_as(call, name.clone()));
    }
    let Some(input) = input.if_changed() else {
        return Ok(None);
    };
    let keyed = Aggregate::try_new(Arc::new(input), aggregate.group_expr.clone(), calls)?;
    Ok(Some(LogicalPlan::Aggregate(keyed)))
}

pub(super) fn distinct(distinct: &Distinct, requests: &Requests<'_>) -> Result<Option<LogicalPlan>> {
    let Distinct::On(distinct) = distinct else {
        return Ok(None);
    };
    let mut input = Keyed::new(&distinct.input, requests);
    let mut sort_expr = distinct.sort_expr.clone();
    let (keys, deciding) = (&distinct.on_expr, sort_expr.iter().flatten().nth(distinct.on_expr.len()));
    if let Some(deciding) = deciding.filter(|key| is_random(&key.expr))
        && !requests.must_stay_in_place(&distinct.input)
        && !keys.iter().any(Expr::is_volatile)
    {
        let earliest = requests.by_design(input.plan, Draw::Times, groups::design(keys, 1), keys.clone())?;
        let numbers = vec![uniform(last_column(&earliest), deciding.asc)];
        input = Keyed { plan: earliest, numbers, is_changed: true, ..input };
    }
    input.fix_keys(sort_expr.iter_mut().flatten().skip(distinct.on_expr.len()).map(|key| &mut key.expr))?;
    let keyed = |input| DistinctOn { input: Arc::new(input), sort_expr, ..distinct.clone() };
    Ok(input.if_changed().map(|input| LogicalPlan::Distinct(Distinct::On(keyed(input)))))
}

/// The input of a node, which gains a column for each random number that the node orders by.
struct Keyed<'a> {
    plan: LogicalPlan,
    requests: &'a Requests<'a>,
    /// The first, second and further `random()` of an order. All orders of one node share them.
    numbers: Vec<Expr>,
    /// Each key that has been computed, and its column.
    keys: Vec<(Expr, Expr)>,
    is_changed: bool,
}

impl<'a> Keyed<'a> {
    fn new(plan: &LogicalPlan, requests: &'a Requests<'a>) -> Self {
        Self { plan: plan.clone(), requests, numbers: Vec::new(), keys: Vec::new(), is_changed: false }
    }

    fn if_changed(self) -> Option<LogicalPlan> {
        self.is_changed.then_some(self.plan)
    }

    /// Each volatile key of one order becomes a column, so that it is evaluated once for
    /// each row. DataFusion also cannot always tell that rows are sorted by a longer expression.
    fn fix_keys<'k>(&mut self, keys: impl Iterator<Item = &'k mut Expr>) -> Result<()> {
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

    /// `expr`, with numbers from the `used`th on in place of `random()`. The same is done
    /// behind the columns that it reads.
    fn replace_random(&mut self, expr: Expr, used: &mut usize) -> Result<Expr> {
        let mut columns: Vec<Column> = expr.column_refs().into_iter().cloned().collect();
        columns.sort();
        for column in &columns {
            self.replace_behind(column)?;
        }
        let replaced = expr.transform_up(|part| {
            if !is_random(&part) {
                return Ok(Transformed::no(part));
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
            self.plan = self.requests.timed(self.plan.clone(), Draw::Times)?;
            self.numbers.push(uniform(last_column(&self.plan), true));
            self.is_changed = true;
        }
        Ok(self.numbers[which].clone())
    }

    fn replace_behind(&mut self, column: &Column) -> Result<()> {
        let place = self.plan.schema().index_of_column(column)?;
        let replaced = replace_selected_random(self.plan.clone(), place, self.requests)?;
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
    requests: &Requests<'_>,
) -> Result<Transformed<LogicalPlan>> {
    if let LogicalPlan::Projection(projection) = &plan {
        let mut input = Keyed::new(&projection.input, requests);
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
        Some(place) => replace_selected_random(input, place, requests),
        None => Ok(Transformed::no(input)),
    })
}

/// For each input of `node`, which of its columns the node passes on as that at `place`.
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
