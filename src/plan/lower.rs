//! Works out what each input must read, and plans one scan for all inputs that read the same rows.

use std::collections::BTreeSet;
use std::sync::Arc;

use arrow::datatypes::DataType;
use datafusion::catalog::Session;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::{Column, DFSchema, plan_err};
use datafusion::datasource::source_as_provider;
use datafusion::error::Result;
use datafusion::logical_expr::utils::conjunction;
use datafusion::logical_expr::{Expr, ExprSchemable, LogicalPlan, LogicalPlanBuilder};
use datafusion::physical_plan::{ExecutionPlan, ExecutionPlanProperties};

use super::recipe::{Filter, Origin, Recipe, RecipeInput, Selection, Variable};
use super::table::JoinTable;
use super::{JoinSpec, Key, Place};
use crate::options::Options;

/// The rows that some inputs read.
struct Scan<'a> {
    plan: &'a LogicalPlan,
    filters: Vec<Expr>,
    columns: BTreeSet<usize>,
    /// The first input that reads it.
    input: usize,
}

impl Scan<'_> {
    fn position(&self, column: usize) -> usize {
        self.columns.range(..column).count()
    }

    async fn plan(&self, session: &dyn Session, label: &str) -> Result<Arc<dyn ExecutionPlan>> {
        let mut plan = LogicalPlanBuilder::new(self.plan.clone());
        if let Some(predicate) = conjunction(self.filters.clone()) {
            plan = plan.filter(predicate)?;
        }
        if self.columns.len() < self.plan.schema().fields().len() {
            plan = plan.project(self.columns.iter().map(|&column| column_of(self.plan, column)))?;
        }
        let plan = session.create_physical_plan(plan.plan()).await?;
        if plan.boundedness().is_unbounded() {
            return plan_err!(
                "random_join: argument {}: {label} is unbounded, and a uniform order needs all of its rows; \
                 give it a LIMIT in a query",
                self.input + 1
            );
        }
        // Only a file that is read in one piece gains from more partitions.
        let config = session.config_options();
        let split = plan.repartitioned(config.execution.target_partitions, config)?;
        Ok(split.filter(|_| config.optimizer.repartition_file_scans).unwrap_or(plan))
    }
}

/// The recipe for the `selected` columns of the rows that pass `filters`, and its child plans.
pub(super) async fn lower(
    spec: &JoinSpec,
    options: Options,
    selected: &[usize],
    filters: &[Expr],
    session: &dyn Session,
) -> Result<(Recipe, Vec<Arc<dyn ExecutionPlan>>)> {
    let spans_inputs = |key: &&Key| key.places.iter().any(|place| place.input != key.places[0].input);
    let variables: Vec<&Key> = spec.keys.iter().filter(spans_inputs).collect();
    let origin = |place: Place| match variables.iter().position(|key| key.places.contains(&place)) {
        Some(variable) if is_decodable(type_at(spec, place), &variables[variable].data_type) => {
            Origin::Decoded { variable }
        }
        _ => Origin::Gathered { input: place.input, column: place.column },
    };
    let select = |columns: &[usize]| -> Result<Selection> {
        Ok(Selection {
            schema: Arc::new(spec.schema.project(columns)?),
            columns: columns.iter().map(|&column| origin(spec.columns[column])).collect(),
        })
    };
    let filter = conjunction(filters.to_vec()).map(|predicate| -> Result<Filter> {
        let names = predicate.column_refs().into_iter().map(|column| spec.schema.index_of(&column.name));
        let columns = names.collect::<Result<BTreeSet<_>, _>>()?;
        let selection = select(&Vec::from_iter(columns))?;
        let schema = DFSchema::try_from(Arc::clone(&selection.schema))?;
        Ok(Filter { predicate: session.create_physical_expr(predicate, &schema)?, selection })
    });
    let variable = |key: &&Key| Variable { name: key.name.clone(), data_type: key.data_type.clone() };
    let mut recipe = Recipe {
        inputs: Vec::new(),
        variables: variables.iter().map(variable).collect(),
        output: select(selected)?,
        filter: filter.transpose()?,
        options,
    };

    let mut scans: Vec<Scan<'_>> = Vec::new();
    for (input, own) in spec.inputs.iter().enumerate() {
        let first =
            |key: &Key| key.places.iter().find(|place| place.input == input).map(|place| place.column);
        let mut keys: Vec<_> = (0..).zip(&variables).filter_map(|(v, key)| Some((first(key)?, v))).collect();
        keys.sort_unstable();
        let mut tiebreak = own.visible.clone();
        let ordered = options.seed.is_some() && recipe.gathers_from(input);
        tiebreak
            .retain(|&column| ordered && matches!(origin(Place { input, column }), Origin::Gathered { .. }));
        let filters = equalities(spec, input)?;
        let same = |scan: &Scan<'_>| scan.filters == filters && gives_same_rows(scan.plan, &own.plan);
        let scan = scans.iter().position(same).unwrap_or_else(|| {
            scans.push(Scan { plan: &own.plan, filters, columns: BTreeSet::new(), input });
            scans.len() - 1
        });
        scans[scan].columns.extend(keys.iter().map(|&(column, _)| column).chain(tiebreak.clone()));
        recipe.inputs.push(RecipeInput { label: own.label.clone(), scan, keys, tiebreak });
    }
    narrow(&mut recipe, &mut scans);

    let mut children = Vec::new();
    for scan in &scans {
        children.push(scan.plan(session, &spec.inputs[scan.input].label).await?);
    }
    Ok((recipe, children))
}

/// Adds the gathered columns to the scans, and renumbers all columns by their place in a scan.
fn narrow(recipe: &mut Recipe, scans: &mut [Scan<'_>]) {
    let filtered = recipe.filter.iter_mut().flat_map(|filter| &mut filter.selection.columns);
    let mut gathered = Vec::new();
    for origin in recipe.output.columns.iter_mut().chain(filtered) {
        if let Origin::Gathered { input, column } = origin {
            let scan = recipe.inputs[*input].scan;
            scans[scan].columns.insert(*column);
            gathered.push((scan, column));
        }
    }
    for input in &mut recipe.inputs {
        let keys = input.keys.iter_mut().map(|(column, _)| column);
        gathered.extend(keys.chain(&mut input.tiebreak).map(|column| (input.scan, column)));
    }
    for (scan, column) in gathered {
        *column = scans[scan].position(*column);
    }
}

fn column_of(plan: &LogicalPlan, column: usize) -> Expr {
    Expr::Column(Column::from(plan.schema().qualified_field(column)))
}

fn type_at(spec: &JoinSpec, place: Place) -> &DataType {
    spec.inputs[place.input].plan.schema().field(place.column).data_type()
}

/// The conditions that come from one input having a key in several columns.
fn equalities(spec: &JoinSpec, input: usize) -> Result<Vec<Expr>> {
    let plan = &spec.inputs[input].plan;
    let mut equalities = Vec::new();
    for key in &spec.keys {
        let own = key.places.iter().filter(|place| place.input == input);
        let cast = |place: &Place| column_of(plan, place.column).cast_to(&key.data_type, plan.schema());
        let columns = own.map(cast).collect::<Result<Vec<_>>>()?;
        equalities.extend(columns.windows(2).map(|pair| pair[0].clone().eq(pair[1].clone())));
    }
    Ok(equalities)
}

/// Whether a key's code tells all about its value in a column of type `own`. It does not for
/// floats, where -0.0 equals 0.0, nor for anything that may contain one or has an encoding.
fn is_decodable(own: &DataType, common: &DataType) -> bool {
    let plain = (own.is_primitive() && !own.is_floating()) || *own == DataType::Boolean;
    (plain && own == common)
        || (own.is_integer() && common.is_integer())
        || (own.is_string() && common.is_string())
}

/// Whether running `a` can stand in for running `b`. Plans that compare equal may still differ,
/// because a scan's equality ignores its table.
fn gives_same_rows(a: &LogicalPlan, b: &LogicalPlan) -> bool {
    a == b && repeatable_tables(a).is_some_and(|tables| Some(tables) == repeatable_tables(b))
}

/// The addresses of a plan's tables, unless it may give other rows each time that it runs.
fn repeatable_tables(plan: &LogicalPlan) -> Option<Vec<usize>> {
    let mut tables = Vec::new();
    let visited = plan.apply_with_subqueries(|node| {
        let mut volatile = node.expressions().iter().any(Expr::is_volatile);
        if let LogicalPlan::TableScan(scan) = node {
            let table = source_as_provider(&scan.source)?;
            volatile |= table.is::<JoinTable>();
            tables.push(Arc::as_ptr(&table).addr());
        }
        Ok(if volatile { TreeNodeRecursion::Stop } else { TreeNodeRecursion::Continue })
    });
    matches!(visited, Ok(TreeNodeRecursion::Continue)).then_some(tables)
}
