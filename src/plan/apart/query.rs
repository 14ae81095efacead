//! Takes a tree of inner joins apart into inputs, keys and other predicates.
//!
//! The plan must have been through DataFusion's optimizer, which finds the equalities in `ON`,
//! `USING` and `WHERE`.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{Column, JoinType, NullEquality, internal_datafusion_err};
use datafusion::error::Result;
use datafusion::logical_expr::utils::split_conjunction_owned;
use datafusion::logical_expr::{Expr, Join, LogicalPlan, LogicalPlanBuilder, TableScan};

use super::parts::Parts;
use crate::spec::{Input, JoinSpec, Place};
use crate::support::logical::{all_columns, has_subquery, substitute};

/// A plan as a join, a filter and a projection.
pub(in crate::plan) struct Pieces {
    pub join: JoinSpec,
    /// What the join's rows must satisfy.
    pub predicates: Vec<Expr>,
    /// The plan's columns, in terms of the join's.
    pub columns: Vec<Expr>,
}

/// `None` if `plan` is not an inner equi-join that a random join can run.
pub(in crate::plan) fn join_by_condition(plan: &LogicalPlan) -> Result<Option<Pieces>> {
    match plan {
        LogicalPlan::Join(join) if is_equi_join(join) => {
            let mut walk = Walk::default();
            let columns = walk.join(join)?;
            walk.finish(columns)
        }
        _ => Ok(None),
    }
}

/// `plan` as a join of one input, which is computed in full.
pub(in crate::plan) fn as_one_input(plan: &LogicalPlan) -> Result<Pieces> {
    let mut walk = Walk::default();
    let columns = walk.leaf(plan, None)?;
    walk.finish(columns)?.ok_or_else(|| internal_datafusion_err!("one input was refused"))
}

/// A join on nothing but inequalities is left to DataFusion: sampling its cross product is slower.
fn is_equi_join(join: &Join) -> bool {
    join.join_type == JoinType::Inner
        && join.null_equality == NullEquality::NullEqualsNothing
        && (!join.on.is_empty() || join.filter.is_none())
        && join.on.iter().all(|(left, right)| is_movable(left) && is_movable(right))
}

/// Whether an expression means the same wherever and however often it is evaluated.
fn is_movable(expr: &Expr) -> bool {
    !expr.is_volatile() && !has_subquery(expr)
}

/// What has been met so far. Expressions are over the inputs' columns, under names that are unique.
#[derive(Default)]
struct Walk {
    parts: Parts,
    places: HashMap<String, Place>,
    equalities: Vec<[Expr; 2]>,
    predicates: Vec<Expr>,
}

impl Walk {
    /// Adds `plan`, and returns its columns.
    fn add(&mut self, plan: &LogicalPlan, alias: Option<&str>) -> Result<Vec<Expr>> {
        match plan {
            LogicalPlan::Join(join) if is_equi_join(join) && join.filter.iter().all(is_movable) => {
                self.join(join)
            }
            LogicalPlan::SubqueryAlias(named) => self.add(&named.input, Some(named.alias.table())),
            LogicalPlan::Sort(sort) if sort.fetch.is_none() => self.add(&sort.input, alias),
            LogicalPlan::Projection(projection) if projection.expr.iter().all(is_movable) => {
                let columns = self.add(&projection.input, alias)?;
                let schema = projection.input.schema();
                projection.expr.iter().map(|expr| substitute(expr.clone(), schema, &columns)).collect()
            }
            LogicalPlan::Filter(filter) if is_movable(&filter.predicate) => {
                let columns = self.add(&filter.input, alias)?;
                self.require(substitute(filter.predicate.clone(), plan.schema(), &columns)?);
                Ok(columns)
            }
            _ => self.leaf(plan, alias),
        }
    }

    fn join(&mut self, join: &Join) -> Result<Vec<Expr>> {
        let left = self.add(&join.left, None)?;
        let right = self.add(&join.right, None)?;
        for (a, b) in &join.on {
            let a = substitute(a.clone(), join.left.schema(), &left)?;
            let b = substitute(b.clone(), join.right.schema(), &right)?;
            self.equalities.push([a, b]);
        }
        let columns = [left, right].concat();
        if let Some(filter) = &join.filter {
            self.require(substitute(filter.clone(), &join.schema, &columns)?);
        }
        Ok(columns)
    }

    /// Adds `plan` as one input.
    fn leaf(&mut self, plan: &LogicalPlan, alias: Option<&str>) -> Result<Vec<Expr>> {
        match plan {
            LogicalPlan::TableScan(scan) if scan.fetch.is_none() => self.scan(scan, alias),
            _ => Ok(self.input(plan.clone(), alias.unwrap_or("query"))),
        }
    }

    /// Takes a scan's projection and filters off it, so that a self-join's scans are equal again.
    fn scan(&mut self, scan: &TableScan, alias: Option<&str>) -> Result<Vec<Expr>> {
        let whole =
            LogicalPlanBuilder::scan(scan.table_name.clone(), Arc::clone(&scan.source), None)?.build()?;
        let columns = self.input(whole.clone(), alias.unwrap_or(scan.table_name.table()));
        for filter in &scan.filters {
            self.require(substitute(filter.clone(), whole.schema(), &columns)?);
        }
        Ok(match &scan.projection {
            Some(projection) => projection.iter().map(|&column| columns[column].clone()).collect(),
            None => columns,
        })
    }

    fn input(&mut self, plan: LogicalPlan, label: &str) -> Vec<Expr> {
        let mut columns = Vec::new();
        for (column, field) in plan.schema().fields().iter().enumerate() {
            let mut name = format!("{label}.{}", field.name());
            while self.places.contains_key(&name) {
                name.push('\'');
            }
            self.places.insert(name.clone(), Place { input: self.parts.inputs.len(), column });
            columns.push(Expr::Column(Column::new_unqualified(name)));
        }
        let visible = (0..columns.len()).collect();
        self.parts.inputs.push(Input { label: label.to_owned(), plan, visible });
        columns
    }

    /// A scan may repeat a predicate of the filter above it.
    fn require(&mut self, predicate: Expr) {
        for predicate in split_conjunction_owned(predicate) {
            if predicate.is_volatile() || !self.predicates.contains(&predicate) {
                self.predicates.push(predicate);
            }
        }
    }

    /// `None` unless each side of each equality is over one input, and has a type that can be a key.
    fn finish(mut self, columns: Vec<Expr>) -> Result<Option<Pieces>> {
        for class in equal_classes(std::mem::take(&mut self.equalities)) {
            let mut places = Vec::new();
            for side in &class {
                let Some(place) = self.place_of(side)? else {
                    return Ok(None);
                };
                places.push(place);
            }
            places.sort_by_key(|place| place.input);
            let sides: Vec<String> = class.iter().map(|side| side.human_display().to_string()).collect();
            if self.parts.equate(sides.join(" = "), places).is_err() {
                return Ok(None);
            }
        }
        let used = columns.iter().chain(&self.predicates).flat_map(Expr::column_refs);
        for name in used.map(|column| column.name.as_str()).collect::<BTreeSet<_>>() {
            self.parts.select(name, self.places[name]);
        }
        Ok(self.parts.finish().ok().map(|join| Pieces { join, predicates: self.predicates, columns }))
    }

    /// The input column that holds `side`, which is added to its input if it must be computed.
    fn place_of(&mut self, side: &Expr) -> Result<Option<Place>> {
        let places: Vec<Place> = side.column_refs().iter().map(|column| self.places[&column.name]).collect();
        let Some(&first) = places.first() else {
            return Ok(None);
        };
        if places.iter().any(|place| place.input != first.input) {
            return Ok(None);
        }
        if matches!(side, Expr::Column(_)) {
            return Ok(Some(first));
        }
        let plan = &mut self.parts.inputs[first.input].plan;
        let mut columns = all_columns(plan);
        let own = side.clone().transform_up(|part| {
            Ok(match part {
                Expr::Column(column) => Transformed::yes(columns[self.places[&column.name].column].clone()),
                other => Transformed::no(other),
            })
        });
        let column = columns.len();
        columns.push(own?.data.alias(format!("key#{column}")));
        *plan = LogicalPlanBuilder::new(plan.clone()).project(columns)?.build()?;
        Ok(Some(Place { column, ..first }))
    }
}

/// The groups of expressions that `equalities` make equal.
fn equal_classes(equalities: Vec<[Expr; 2]>) -> Vec<Vec<Expr>> {
    let mut classes: Vec<Vec<Expr>> = Vec::new();
    for sides in equalities {
        let touched = classes.extract_if(.., |class| sides.iter().any(|side| class.contains(side)));
        let mut class: Vec<Expr> = touched.flatten().collect();
        let new: Vec<Expr> = sides.into_iter().filter(|side| !class.contains(side)).collect();
        class.extend(new);
        classes.push(class);
    }
    classes
}
