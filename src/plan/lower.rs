//! Works out what each input must read, and plans one scan for all inputs that read the same rows.

use std::collections::BTreeSet;
use std::sync::Arc;

use datafusion::catalog::Session;
use datafusion::common::{DFSchema, plan_err};
use datafusion::error::Result;
use datafusion::logical_expr::utils::conjunction;
use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder};
use datafusion::physical_plan::{ExecutionPlan, ExecutionPlanProperties};

use super::children::plan_children;
use super::predicates::Predicates;
use super::provenance::provenance_of;
use crate::spec::{
    Filter, JoinSpec, Key, Options, Origin, Place, Provenance, Recipe, RecipeInput, RecipeScan, Selection,
    Task, Variable, drawn_schema,
};

/// The recipe for the `selected` columns of the rows that pass `filters`, and its child plans.
/// The column after the join's last is that of arrival times.
pub(super) async fn lower(
    spec: &JoinSpec,
    task: Task,
    options: Options,
    selected: &[usize],
    filters: &[Expr],
    session: &dyn Session,
) -> Result<(Recipe, Vec<Arc<dyn ExecutionPlan>>)> {
    let columns = Columns::of(spec);
    let predicates = Predicates::place(spec, filters)?;
    let mut recipe = Recipe {
        inputs: Vec::new(),
        scans: Vec::new(),
        task,
        variables: columns.variables(),
        output: columns.select(selected)?,
        filter: predicates.across.map(|predicate| columns.filter(predicate, session)).transpose()?,
        options,
        mixes_rows_into_seed: false,
    };

    let mut scans: Vec<Scan<'_>> = Vec::new();
    for (number, filters) in predicates.on_inputs.into_iter().enumerate() {
        let own = Scan::new(spec, number, filters);
        let scan = scans.iter().position(|other| other.has_the_rows_of(&own)).unwrap_or(scans.len());
        if scan == scans.len() {
            scans.push(own);
        }
        let input = columns.input(number, scan, &recipe);
        let keys = input.keys.iter().map(|(column, _)| column);
        scans[scan].columns.extend(keys.chain(&input.tiebreak).chain(&input.identity));
        recipe.inputs.push(input);
    }
    narrow(&mut recipe, &mut scans);

    let plans = scans.iter().map(Scan::logical_plan).collect::<Result<Vec<_>>>()?;
    let mut children = Vec::new();
    for (scan, child) in scans.into_iter().zip(plan_children(session, &plans).await?) {
        if child.boundedness().is_unbounded() {
            return plan_err!(
                "random_join: argument {}: {} is unbounded, and a uniform order needs all of its rows; \
                 give it a LIMIT in a query",
                scan.input + 1,
                spec.inputs[scan.input].label
            );
        }
        children.push(split_files(child, session)?);
        let width = scan.plan.schema().fields().len();
        recipe.scans.push(RecipeScan {
            provenance: scan.provenance,
            columns: Vec::from_iter(scan.columns),
            width,
        });
    }
    Ok((recipe, children))
}

/// The columns of a join, each either decoded from a variable or gathered from an input.
struct Columns<'a> {
    spec: &'a JoinSpec,
    /// The keys that at least two inputs have.
    variables: Vec<&'a Key>,
}

impl<'a> Columns<'a> {
    fn of(spec: &'a JoinSpec) -> Self {
        let shared =
            spec.keys.iter().filter(|key| key.places.iter().any(|place| place.input != key.places[0].input));
        Self { spec, variables: shared.collect() }
    }

    fn variables(&self) -> Vec<Variable> {
        self.variables
            .iter()
            .map(|key| Variable { name: key.name.clone(), data_type: key.data_type.clone() })
            .collect()
    }

    fn origin(&self, place: Place) -> Origin {
        match self.variables.iter().position(|key| key.places.contains(&place)) {
            Some(variable) if self.spec.is_decodable(place, self.variables[variable]) => {
                Origin::Decoded { variable }
            }
            _ => Origin::Gathered { input: place.input, column: place.column },
        }
    }

    fn select(&self, columns: &[usize]) -> Result<Selection> {
        let schema = Arc::new(drawn_schema(&self.spec.schema, true).project(columns)?);
        let places = columns.iter().map(|&column| self.spec.columns.get(column));
        let columns =
            places.map(|place| place.map_or(Origin::Arrival, |&place| self.origin(place))).collect();
        Ok(Selection { schema, columns })
    }

    fn filter(&self, predicate: Expr, session: &dyn Session) -> Result<Filter> {
        let read = predicate.column_refs().into_iter().map(|column| self.spec.schema.index_of(&column.name));
        let selection = self.select(&Vec::from_iter(read.collect::<Result<BTreeSet<_>, _>>()?))?;
        let schema = DFSchema::try_from(Arc::clone(&selection.schema))?;
        Ok(Filter { predicate: session.create_physical_expr(predicate, &schema)?, selection })
    }

    /// What `input` reads, by the places among its own columns.
    fn input(&self, input: usize, scan: usize, recipe: &Recipe) -> RecipeInput {
        let own = &self.spec.inputs[input];
        let mut keys = Vec::new();
        for (variable, key) in self.variables.iter().enumerate() {
            keys.extend(
                key.places.iter().find(|place| place.input == input).map(|place| (place.column, variable)),
            );
        }
        keys.sort_unstable();

        // A seeded order must not depend on which columns are selected.
        let is_seeded = recipe.options.seed.is_some();
        let mut tiebreak = Vec::new();
        if is_seeded && recipe.gathers_from(input) {
            tiebreak.clone_from(&own.visible);
            tiebreak
                .retain(|&column| matches!(self.origin(Place { input, column }), Origin::Gathered { .. }));
        }
        let identity =
            if is_seeded && recipe.options.is_sharded() { own.visible.clone() } else { Vec::new() };
        RecipeInput { label: own.label.clone(), scan, keys, tiebreak, identity }
    }
}

/// The rows that some inputs read.
struct Scan<'a> {
    plan: &'a LogicalPlan,
    filters: Vec<Expr>,
    provenance: Option<Provenance>,
    columns: BTreeSet<usize>,
    /// The first input that reads it.
    input: usize,
}

impl<'a> Scan<'a> {
    fn new(spec: &'a JoinSpec, input: usize, filters: Vec<Expr>) -> Self {
        let plan = &spec.inputs[input].plan;
        Self { plan, provenance: provenance_of(plan, &filters), filters, columns: BTreeSet::new(), input }
    }

    /// Plans that compare equal may still differ, because a scan's equality ignores its table.
    fn has_the_rows_of(&self, other: &Self) -> bool {
        self.provenance.is_some()
            && self.provenance == other.provenance
            && self.filters == other.filters
            && self.plan == other.plan
    }

    fn position(&self, column: usize) -> usize {
        self.columns.range(..column).count()
    }

    fn logical_plan(&self) -> Result<LogicalPlan> {
        let mut plan = LogicalPlanBuilder::new(self.plan.clone());
        if let Some(predicate) = conjunction(self.filters.clone()) {
            plan = plan.filter(predicate)?;
        }
        if self.columns.len() < self.plan.schema().fields().len() {
            plan = plan.select(self.columns.iter().copied())?;
        }
        plan.build()
    }
}

/// Only a file that is read in one piece gains from more partitions.
fn split_files(plan: Arc<dyn ExecutionPlan>, session: &dyn Session) -> Result<Arc<dyn ExecutionPlan>> {
    let config = session.config_options();
    let split = plan.repartitioned(config.execution.target_partitions, config)?;
    Ok(split.filter(|_| config.optimizer.repartition_file_scans).unwrap_or(plan))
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
        gathered.extend(
            keys.chain(&mut input.tiebreak).chain(&mut input.identity).map(|column| (input.scan, column)),
        );
    }
    for (scan, column) in gathered {
        *column = scans[scan].position(*column);
    }
    for input in recipe.inputs.iter_mut().filter(|input| input.identity.is_empty()) {
        input.identity = (0..scans[input.scan].columns.len()).collect();
    }
}
