//! From a join to its recipe: what each input must read, and in which pass.

mod aimed;
mod by_row;
mod columns;
mod files;
mod identity;
mod listing;
mod passes;
mod released;
mod scans;
mod sizes;
mod variables;

use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use datafusion::catalog::Session;
use datafusion::common::plan_err;
use datafusion::error::Result;
use datafusion::execution::memory_pool::MemoryLimit;
use datafusion::logical_expr::utils::conjunction;
use datafusion::logical_expr::{Expr, LogicalPlan};
use datafusion::physical_plan::{ExecutionPlan, ExecutionPlanProperties};

use aimed::Aimed;
use columns::Columns;
use files::{bytes_in_files, find_files};
use identity::identify;
use passes::Passes;
use scans::{Scan, renumber, used_columns};

use super::apart::{Aim, RequestOf};
use super::children::{likely_limit, plan_children};
use super::predicates::Predicates;
use super::shared_parts::part_of;
use super::varying::Variation;
use crate::exec::RandomJoinScanExec;
use crate::spec::{Content, Cut, Fetch, Input, JoinSpec, Options, Recipe, Remedy, Role, Task};

/// What is wanted of a join.
pub(super) struct Lowering<'a> {
    pub task: Task,
    pub options: Options,
    pub cut: Cut,
    pub aim: Option<&'a Aim>,
    /// The column after the join's last is that of arrival times.
    pub selected: &'a [usize],
    pub schema: SchemaRef,
    pub predicates: &'a Predicates,
    /// Some of those, each with what another plan would do about it.
    pub remedies: &'a [(Expr, Remedy)],
    pub limit: Option<usize>,
    pub is_on_cluster: bool,
    pub role: Role,
    pub request_of: RequestOf,
}

pub(super) struct Lowered {
    pub recipe: Recipe,
    pub children: Vec<Arc<dyn ExecutionPlan>>,
    /// What completes the recipe's output, if it has addresses in place of some columns.
    pub fetch: Option<Fetch>,
}

/// A recipe in terms of the inputs' own columns.
struct Draft<'s> {
    recipe: Recipe,
    scans: Vec<Scan<'s>>,
    /// The other side of each match of its sieve.
    others: Vec<LogicalPlan>,
}

impl Lowering<'_> {
    pub(super) async fn lower(&self, spec: &JoinSpec, session: &dyn Session) -> Result<Lowered> {
        let (spec, contents) = self.identified(spec.clone())?;
        let aimed = self.aim.map(|aim| Aimed::new(aim, &spec)).transpose()?;
        let spec = aimed.as_ref().map_or(&spec, |aimed| &aimed.spec);
        let Draft { mut recipe, mut scans, others } = self.draft(spec, contents, aimed.as_ref(), session)?;
        let mut children = plan_scans(spec, &mut recipe, &scans, session).await?;

        let passes = self.passes(session);
        for (scan, child) in scans.iter_mut().zip(&children) {
            if scan.is_repeatable() && bytes_in_files(child).is_some_and(|bytes| passes.is_large(bytes)) {
                let (label, rows) = (&spec.inputs[scan.input].label, scan.rows()?);
                // DataFusion's own plan then reports any error that matters.
                let files = find_files(label, &rows, self.is_on_cluster, session).await.ok().flatten();
                scan.files = files.map(Arc::new);
            }
        }
        let fetch = passes.plan(&mut recipe, &mut scans);

        let used = used_columns(&mut recipe, scans.len());
        renumber(&mut recipe, &used);
        recipe.scans = scans.into_iter().zip(&used).map(|(scan, used)| scan.finish(used)).collect();
        for (child, scan) in children.iter_mut().zip(&recipe.scans) {
            if let Some(files) = &scan.files {
                *child = Arc::new(RandomJoinScanExec::new(Arc::clone(files), scan.columns.clone(), None));
            }
        }
        // Without a seed, whatever is read may spread the rows over shards.
        for input in recipe.inputs.iter_mut().filter(|_| self.options.is_sharded()) {
            input.content.get_or_insert_with(|| Content::Columns((0..used[input.scan].len()).collect()));
        }
        children.extend(plan_children(session, &others).await?);
        Ok(Lowered { recipe, children, fetch })
    }

    /// `spec`, and where the fingerprints of each of its inputs would come from.
    fn identified(&self, mut spec: JoinSpec) -> Result<(JoinSpec, Vec<Content>)> {
        let variation = Variation { options: self.options, request_of: self.request_of, part_of };
        let is_repeatable = self.options.seed.is_some() || self.is_on_cluster;
        let content = |input: &mut Input| {
            if is_repeatable {
                identify(input, self.role, &variation)
            } else {
                Ok(Content::Columns(input.visible.clone()))
            }
        };
        let contents = spec.inputs.iter_mut().map(content).collect::<Result<_>>()?;
        Ok((spec, contents))
    }

    fn draft<'s>(
        &self,
        spec: &'s JoinSpec,
        contents: Vec<Content>,
        aimed: Option<&Aimed<'_>>,
        session: &dyn Session,
    ) -> Result<Draft<'s>> {
        let columns = Columns::of(spec, aimed.map_or(&[], |aimed| &aimed.columns));
        let (design, others) = aimed.map(|aimed| aimed.design(&columns, session)).transpose()?.unzip();
        let Predicates { on_inputs, across } = self.predicates;
        let filter = |predicate| columns.filter(predicate, self.remedies, session);
        let mut recipe = Recipe {
            inputs: Vec::new(),
            scans: Vec::new(),
            task: self.task,
            variables: columns.variables.described(),
            links: columns.variables.links.clone(),
            remarks: [variables::remarks(spec), aimed.map(Aimed::remarks).unwrap_or_default()].concat(),
            output: columns.select(self.selected)?,
            filter: conjunction(across.clone()).map(filter).transpose()?,
            cut: self.cut,
            design,
            options: self.options,
            likely_limit: likely_limit(session),
            role: self.role,
        };
        recipe.output.schema = Arc::clone(&self.schema);
        if self.is_on_cluster {
            // A task that is run again must draw the rows that it drew before.
            recipe.options.seed.get_or_insert_with(rand::random);
        }
        let mut scans: Vec<Scan<'_>> = Vec::new();
        for (number, (filters, content)) in on_inputs.iter().cloned().zip(contents).enumerate() {
            let own = Scan::new(spec, number, filters);
            let scan = scans.iter().position(|other| other.has_the_rows_of(&own)).unwrap_or(scans.len());
            if scan == scans.len() {
                scans.push(own);
            }
            recipe.inputs.push(columns.input(number, scan, content, &recipe));
        }
        Ok(Draft { recipe, scans, others: others.unwrap_or_default() })
    }

    fn passes(&self, session: &dyn Session) -> Passes {
        let pool = match session.runtime_env().memory_pool.memory_limit() {
            MemoryLimit::Finite(bytes) => bytes,
            MemoryLimit::Infinite | MemoryLimit::Unknown => usize::MAX,
        };
        Passes {
            limit: self.limit,
            likely_limit: likely_limit(session),
            pool,
            is_on_cluster: self.is_on_cluster,
            must_repeat: self.options.seed.is_some(),
        }
    }
}

/// DataFusion's plan for each scan, with all columns that the recipe needs.
async fn plan_scans(
    spec: &JoinSpec,
    recipe: &mut Recipe,
    scans: &[Scan<'_>],
    session: &dyn Session,
) -> Result<Vec<Arc<dyn ExecutionPlan>>> {
    let used = used_columns(recipe, scans.len());
    let plans =
        scans.iter().zip(&used).map(|(scan, used)| scan.narrowed(used)).collect::<Result<Vec<_>>>()?;
    let mut children = Vec::new();
    for (scan, child) in scans.iter().zip(plan_children(session, &plans).await?) {
        if child.boundedness().is_unbounded() {
            return plan_err!(
                "random_join: argument {}: {} is unbounded, and a uniform order needs all of its rows; \
                 give it a LIMIT in a query",
                scan.input + 1,
                spec.inputs[scan.input].label
            );
        }
        children.push(split_files(child, session)?);
    }
    Ok(children)
}

/// Only a file that is read in one piece gains from more partitions.
fn split_files(plan: Arc<dyn ExecutionPlan>, session: &dyn Session) -> Result<Arc<dyn ExecutionPlan>> {
    let config = session.config_options();
    let split = plan.repartitioned(config.execution.target_partitions, config)?;
    Ok(split.filter(|_| config.optimizer.repartition_file_scans).unwrap_or(plan))
}
