//! Works out what each input must read, and plans one scan for all inputs that read the same rows.

use std::collections::BTreeSet;
use std::sync::Arc;

use arrow::datatypes::DataType;
use datafusion::catalog::Session;
use datafusion::common::{DFSchema, plan_err};
use datafusion::error::Result;
use datafusion::logical_expr::utils::conjunction;
use datafusion::logical_expr::{Expr, ExprSchemable, LogicalPlan, LogicalPlanBuilder, try_cast};
use datafusion::physical_plan::{ExecutionPlan, ExecutionPlanProperties};

use super::draft::draft_all;
use super::join_table::drawn_schema;
use super::provenance::provenance_of;
use crate::arrays::decoded_type;
use crate::spec::{
    Filter, JoinSpec, Key, Options, Origin, Place, Provenance, Recipe, RecipeInput, RecipeScan, Selection,
    Task, Variable,
};

/// The rows that some inputs read.
struct Scan<'a> {
    plan: &'a LogicalPlan,
    filters: Vec<Expr>,
    provenance: Option<Provenance>,
    columns: BTreeSet<usize>,
    /// The first input that reads it.
    input: usize,
}

impl Scan<'_> {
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

    fn child(
        &self,
        plan: Arc<dyn ExecutionPlan>,
        session: &dyn Session,
        label: &str,
    ) -> Result<Arc<dyn ExecutionPlan>> {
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
/// The column after the join's last is that of arrival times.
pub(super) async fn lower(
    spec: &JoinSpec,
    task: Task,
    options: Options,
    selected: &[usize],
    filters: &[Expr],
    session: &dyn Session,
) -> Result<(Recipe, Vec<Arc<dyn ExecutionPlan>>)> {
    let spans_inputs = |key: &&Key| key.places.iter().any(|place| place.input != key.places[0].input);
    let variables: Vec<&Key> = spec.keys.iter().filter(spans_inputs).collect();
    let origin = |place: Place| match variables.iter().position(|key| key.places.contains(&place)) {
        Some(variable) if spec.is_decodable(place, variables[variable]) => Origin::Decoded { variable },
        _ => Origin::Gathered { input: place.input, column: place.column },
    };
    let select = |columns: &[usize]| -> Result<Selection> {
        Ok(Selection {
            schema: Arc::new(drawn_schema(&spec.schema, true).project(columns)?),
            columns: columns
                .iter()
                .map(|&column| spec.columns.get(column).map_or(Origin::Arrival, |&place| origin(place)))
                .collect(),
        })
    };
    // A predicate filters every input that has its columns, and the joined rows if none has.
    let (mut pushed, mut across) = (vec![Vec::new(); spec.inputs.len()], Vec::new());
    for filter in filters {
        let mut placed = false;
        for (input, pushed) in pushed.iter_mut().enumerate() {
            let own = spec.in_terms_of(input, filter);
            placed |= own.is_some();
            pushed.extend(own);
        }
        across.extend((!placed).then(|| filter.clone()));
    }
    let filter = conjunction(across).map(|predicate| -> Result<Filter> {
        let names = predicate.column_refs().into_iter().map(|column| spec.schema.index_of(&column.name));
        let columns = names.collect::<Result<BTreeSet<_>, _>>()?;
        let selection = select(&Vec::from_iter(columns))?;
        let schema = DFSchema::try_from(Arc::clone(&selection.schema))?;
        Ok(Filter { predicate: session.create_physical_expr(predicate, &schema)?, selection })
    });
    let variable = |key: &&Key| Variable { name: key.name.clone(), data_type: key.data_type.clone() };
    let mut recipe = Recipe {
        inputs: Vec::new(),
        scans: Vec::new(),
        task,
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
        let filters = [equalities(spec, input)?, std::mem::take(&mut pushed[input])].concat();
        // Plans that compare equal may still differ, because a scan's equality ignores its table.
        let provenance = provenance_of(&own.plan, &filters);
        let same = |scan: &Scan<'_>| {
            provenance.is_some()
                && scan.provenance == provenance
                && scan.filters == filters
                && *scan.plan == own.plan
        };
        let scan = scans.iter().position(same).unwrap_or_else(|| {
            scans.push(Scan { plan: &own.plan, filters, provenance, columns: BTreeSet::new(), input });
            scans.len() - 1
        });
        // A seeded order must not depend on which columns are selected.
        let identity =
            if options.is_sharded() && options.seed.is_some() { own.visible.clone() } else { Vec::new() };
        scans[scan].columns.extend(keys.iter().map(|(column, _)| column).chain(&tiebreak).chain(&identity));
        recipe.inputs.push(RecipeInput { label: own.label.clone(), scan, keys, tiebreak, identity });
    }
    narrow(&mut recipe, &mut scans);

    let mut children = Vec::new();
    let plans = scans.iter().map(Scan::logical_plan).collect::<Result<Vec<_>>>()?;
    for (scan, draft) in scans.into_iter().zip(draft_all(session, &plans).await?) {
        children.push(scan.child(draft, session, &spec.inputs[scan.input].label)?);
        let (columns, width) = (scan.columns.into_iter().collect(), scan.plan.schema().fields().len());
        recipe.scans.push(RecipeScan { provenance: scan.provenance, columns, width });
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

/// The conditions that come from one input having a key in several columns.
fn equalities(spec: &JoinSpec, input: usize) -> Result<Vec<Expr>> {
    let plan = &spec.inputs[input].plan;
    let mut equalities = Vec::new();
    for key in &spec.keys {
        let own: Vec<Place> = key.places.iter().copied().filter(|place| place.input == input).collect();
        if own.len() < 2 {
            continue;
        }
        let mut values = Vec::new();
        for place in own {
            let column = spec.column_at(place);
            if decoded_type(spec.type_at(place)).is_floating() && !key.data_type.is_floating() {
                // A float in a key of integers must be a whole number.
                let whole = try_cast(column.clone(), key.data_type.clone());
                let [rounded, exact] =
                    [whole.clone(), column].map(|value| try_cast(value, DataType::Float64));
                equalities.push(rounded.eq(exact));
                values.push(whole);
            } else {
                values.push(column.cast_to(&key.data_type, plan.schema())?);
            }
        }
        equalities.extend(values.windows(2).map(|pair| pair[0].clone().eq(pair[1].clone())));
    }
    Ok(equalities)
}
