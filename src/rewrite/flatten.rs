//! Takes a tree of inner joins apart into inputs, keys and other predicates.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use arrow::datatypes::{DataType, Schema};
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{Column, JoinType, NullEquality};
use datafusion::error::Result;
use datafusion::logical_expr::utils::{conjunction, split_conjunction_owned};
use datafusion::logical_expr::{Expr, Join, LogicalPlan, LogicalPlanBuilder, TableScan};
use renum::{MAX_ATOMS, MAX_VARIABLES};

use super::{named_as, substitute};
use crate::options::Options;
use crate::plan::{Input, JoinSpec, JoinTable, Key, Place, subquery_of, unique_scan};
use crate::sql::common_type;

/// A plan with the columns and rows of `plan`, in random order. `None` if `plan` is not an inner
/// equi-join that `random_join` can run.
pub(super) fn as_random_join(plan: &LogicalPlan) -> Result<Option<LogicalPlan>> {
    let LogicalPlan::Join(join) = plan else {
        return Ok(None);
    };
    if !is_equi_join(join) {
        return Ok(None);
    }
    let mut parts = Parts::default();
    let columns = parts.join(join)?;
    let Some(keys) =
        parts.keys()?.filter(|keys| keys.len() <= MAX_VARIABLES && parts.inputs.len() <= MAX_ATOMS)
    else {
        return Ok(None);
    };

    let used = columns.iter().chain(&parts.predicates).flat_map(Expr::column_refs);
    let used: BTreeSet<&str> = used.map(|column| column.name.as_str()).collect();
    let (mut fields, mut places) = (Vec::new(), Vec::new());
    for name in used {
        let place = parts.places[name];
        fields.push((**parts.inputs[place.input].plan.schema().field(place.column)).clone().with_name(name));
        places.push(place);
    }
    let spec = JoinSpec::new(parts.inputs, keys, places, Arc::new(Schema::new(fields)))?;
    let mut sampled =
        LogicalPlanBuilder::new(unique_scan(Arc::new(JoinTable::new(spec, Options::default())))?);
    if let Some(predicate) = conjunction(parts.predicates) {
        sampled = sampled.filter(predicate)?;
    }
    let named = columns.into_iter().zip(plan.schema().columns()).map(|(value, name)| named_as(value, name));
    sampled.project(named)?.build().map(Some)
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
    !expr.is_volatile() && !expr.exists(|part| Ok(subquery_of(part).is_some())).unwrap_or(true)
}

/// The pieces of a join. Expressions are over the inputs' columns, under names that are unique.
#[derive(Default)]
struct Parts {
    inputs: Vec<Input>,
    places: HashMap<String, Place>,
    equalities: Vec<[Expr; 2]>,
    predicates: Vec<Expr>,
}

impl Parts {
    /// Adds `plan`, and returns its columns. Whatever cannot be taken apart is one input.
    fn add(&mut self, plan: &LogicalPlan, alias: Option<&str>) -> Result<Vec<Expr>> {
        match plan {
            LogicalPlan::Join(join) if is_equi_join(join) && join.filter.iter().all(is_movable) => {
                self.join(join)
            }
            LogicalPlan::SubqueryAlias(named) => self.add(&named.input, Some(named.alias.table())),
            LogicalPlan::Projection(projection) if projection.expr.iter().all(is_movable) => {
                let (input, columns) = (&projection.input, self.add(&projection.input, alias)?);
                projection
                    .expr
                    .iter()
                    .map(|expr| substitute(expr.clone(), input.schema(), &columns))
                    .collect()
            }
            LogicalPlan::Filter(filter) if is_movable(&filter.predicate) => {
                let columns = self.add(&filter.input, alias)?;
                self.require(substitute(filter.predicate.clone(), plan.schema(), &columns)?);
                Ok(columns)
            }
            LogicalPlan::TableScan(scan) if scan.fetch.is_none() => self.scan(scan, alias),
            _ => Ok(self.input(plan.clone(), alias.unwrap_or("query"))),
        }
    }

    fn join(&mut self, join: &Join) -> Result<Vec<Expr>> {
        let (left, right) = (self.add(&join.left, None)?, self.add(&join.right, None)?);
        for (a, b) in &join.on {
            let a = substitute(a.clone(), join.left.schema(), &left)?;
            self.equalities.push([a, substitute(b.clone(), join.right.schema(), &right)?]);
        }
        let columns = [left, right].concat();
        if let Some(filter) = &join.filter {
            self.require(substitute(filter.clone(), &join.schema, &columns)?);
        }
        Ok(columns)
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
            self.places.insert(name.clone(), Place { input: self.inputs.len(), column });
            columns.push(Expr::Column(Column::new_unqualified(name)));
        }
        self.inputs.push(Input { label: label.to_owned(), plan, visible: (0..columns.len()).collect() });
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

    /// The classes of equal columns. `None` unless each side of each equality is over one input,
    /// and has a type that can be a key.
    fn keys(&mut self) -> Result<Option<Vec<Key>>> {
        let mut classes: Vec<Vec<Expr>> = Vec::new();
        for sides in std::mem::take(&mut self.equalities) {
            let touched = classes.extract_if(.., |class| sides.iter().any(|side| class.contains(side)));
            let mut class: Vec<Expr> = touched.flatten().collect();
            class.extend(sides.into_iter().filter(|side| !class.contains(side)).collect::<Vec<_>>());
            classes.push(class);
        }
        let mut keys = Vec::new();
        for class in classes {
            let places = class.iter().map(|side| self.place_of(side)).collect::<Result<Option<Vec<_>>>>()?;
            let Some(mut places) = places else {
                return Ok(None);
            };
            places.sort_by_key(|place| place.input);
            let type_at =
                |place: &Place| self.inputs[place.input].plan.schema().field(place.column).data_type();
            let Ok(data_type) = common_type(&places.iter().map(type_at).collect::<Vec<&DataType>>()) else {
                return Ok(None);
            };
            let name =
                class.iter().map(|side| side.human_display().to_string()).collect::<Vec<_>>().join(" = ");
            keys.push(Key { name, data_type, places });
        }
        Ok(Some(keys))
    }

    /// The input column that holds `side`, which is added to its input if it must be computed.
    fn place_of(&mut self, side: &Expr) -> Result<Option<Place>> {
        let places: Vec<Place> = side.column_refs().iter().map(|column| self.places[&column.name]).collect();
        let Some(&first) =
            places.first().filter(|first| places.iter().all(|place| place.input == first.input))
        else {
            return Ok(None);
        };
        if matches!(side, Expr::Column(_)) {
            return Ok(Some(first));
        }
        let plan = &mut self.inputs[first.input].plan;
        let mut columns: Vec<Expr> = plan.schema().columns().into_iter().map(Expr::Column).collect();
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
