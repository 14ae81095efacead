//! Chooses how a request runs.
//!
//! | The rows are | They run as | If that fails |
//! |---|---|---|
//! | The inputs of a call | A random join | An error |
//! | A query over a call | That call | An error |
//! | A query over inner equi-joins | A random join | A sort |
//! | A large table of Parquet files | A random join of one input | A sort |
//! | Any other query, with a limit and no seed | A top-k sort, which holds only those rows | An error |
//! | Any other query | A random join of one input | A sort |
//!
//! Without a seed, a sort orders by a column of fresh arrival times. With one, it gives the very order
//! that a random join of one input gives. DataFusion's own sort by `random()` is never used: it
//! evaluates the function several times for a row, which biases the order.

use std::sync::Arc;

use datafusion::catalog::Session;
use datafusion::common::internal_err;
use datafusion::common::tree_node::TreeNode;
use datafusion::error::Result;
use datafusion::functions::math::expr_fn::{ln, random};
use datafusion::logical_expr::utils::conjunction;
use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder, lit};
use datafusion::physical_plan::ExecutionPlan;
use futures::{FutureExt, TryFutureExt};

use super::apart::{Pieces, as_one_input, join_by_condition, join_by_name};
use super::children::ChildPlanner;
use super::join_table::{Cluster, JoinTable};
use super::lower::is_parquet_table;
use super::scan::{Wanted, unique_scan};
use crate::exec::{Fallback, OrderByRandomExec, RandomJoinFetchExec};
use crate::spec::{Draw, JoinSpec, Method, Options, Rows, Settings, Task, arrival_field, drawn_schema};
use crate::support::logical::{
    all_columns, any_own_expr, asks_its_file, is_row_wise, last_column, named_as, project, with_input,
};

/// What all ways to run one request have in common.
pub(super) struct Route<'a> {
    pub draw: Draw,
    /// With the session's settings filled in.
    pub options: Options,
    pub cluster: Option<Arc<dyn Cluster>>,
    pub session: &'a dyn Session,
    /// Gives back a node that is in random order already, with arrival times if they are asked for.
    pub already_shuffled: fn(&LogicalPlan, bool) -> Result<Option<LogicalPlan>>,
}

/// Plans whose rows come in random order.
struct Attempts {
    preferred: LogicalPlan,
    fallback: Option<LogicalPlan>,
    fallback_keeps_the_seed: bool,
    /// Whether the fallback is better, unless the preferred plan fetches only the rows within its limit.
    counts_on_late_fetch: bool,
}

impl Attempts {
    fn only(preferred: LogicalPlan) -> Self {
        Self { preferred, fallback: None, fallback_keeps_the_seed: true, counts_on_late_fetch: false }
    }
}

impl Route<'_> {
    pub(super) async fn plan(&self, rows: &Rows, wanted: Wanted<'_>) -> Result<Arc<dyn ExecutionPlan>> {
        match (rows, self.draw) {
            (Rows::Natural(inputs), draw) => {
                let task = if draw == Draw::Count { Task::Count } else { Task::Draw };
                self.table(join_by_name(inputs)?, task).operator(wanted, self.session).await
            }
            (Rows::Query(_), Draw::Count) => internal_err!("only a call can be counted"),
            (Rows::Query(query), _) => self.query(query, wanted).await,
        }
    }

    fn table(&self, join: JoinSpec, task: Task) -> JoinTable {
        let options = match task {
            // Counting needs slots that can be drawn without a ban, whatever method would sample best.
            Task::Count => Options { method: Some(Method::Flat), ..self.options },
            Task::Draw | Task::Sort => Options { error: None, ..self.options },
        };
        JoinTable {
            join,
            task,
            timed: self.draw.is_timed(),
            options,
            is_whole_query: false,
            cluster: self.cluster.clone(),
        }
    }

    async fn query(&self, query: &LogicalPlan, wanted: Wanted<'_>) -> Result<Arc<dyn ExecutionPlan>> {
        let schema = drawn_schema(query.schema().inner(), self.draw.is_timed());
        let selected = wanted.columns(&schema);
        let mut rows = query.clone();
        if let Some(predicate) = conjunction(wanted.filters.to_vec()) {
            rows = LogicalPlanBuilder::new(rows).filter(predicate)?.build()?;
        }

        let planner = ChildPlanner::new(self.session)?;
        if self.draw == Draw::Times && self.options.seed.is_none() {
            return planner.plan_child(&narrow(with_fresh_times(rows)?, &selected, wanted.limit)?).await;
        }
        let mut attempts = self.attempts(&planner.optimize_rows(rows)?, wanted.limit.is_some())?;
        let mut preferred = planner.plan_child(&narrow(attempts.preferred, &selected, wanted.limit)?).await?;
        let is_let_down = attempts.counts_on_late_fetch && !fetches_few(&preferred)?;
        if let Some(top_k) = attempts.fallback.take_if(|_| is_let_down) {
            preferred = planner.plan_child(&narrow(top_k, &selected, wanted.limit)?).await?;
        }
        if self.cluster.is_some() {
            return Ok(preferred);
        }
        let mut fallback = None;
        if let Some(plan) = attempts.fallback {
            let plan = narrow(plan, &selected, wanted.limit)?;
            fallback = Some(self.fallback(plan, attempts.fallback_keeps_the_seed, planner).await);
        }
        let schema = Arc::new(schema.project(&selected)?);
        let partitions = self.session.config().target_partitions();
        Ok(Arc::new(OrderByRandomExec::new(preferred, fallback, wanted.limit.is_some(), schema, partitions)))
    }

    async fn fallback(&self, plan: LogicalPlan, covers_memory: bool, planner: ChildPlanner) -> Fallback {
        let plan = async move { planner.plan_alone(&plan).map_err(Arc::new).await }.boxed().shared();
        // The setting is off in Python's `register`, whose tables can be scanned only while planning lasts.
        if !Settings::of(self.session.config_options()).rewrite {
            // A failure matters only if the plan is needed, and is kept until then.
            let _ = plan.clone().await;
        }
        Fallback { plan, covers_memory }
    }

    fn attempts(&self, rows: &LogicalPlan, has_limit: bool) -> Result<Attempts> {
        let (by_row, core) = split_by_row(rows);
        if let Some(shuffled) = (self.already_shuffled)(core, self.draw.is_timed())? {
            return Ok(Attempts::only(self.restore(&by_row, shuffled)?));
        }
        let is_seeded = self.options.seed.is_some();
        let sorted = if is_seeded {
            self.restore(&by_row, self.one_input(core, Task::Sort)?)?
        } else {
            sorted_by_fresh_times(rows.clone())?
        };
        // A cluster would send the address of every row to one task.
        let has_addresses = is_parquet_table(core) && self.cluster.is_none();
        let could_be_top_k = has_limit && !is_seeded;
        let (drawn, has_another_order) = match join_by_condition(core)? {
            Some(Pieces { join, predicates, columns }) => {
                (self.assemble(core, self.table(join, Task::Draw), predicates, columns)?, true)
            }
            None if could_be_top_k && !has_addresses => return Ok(Attempts::only(sorted)),
            None => (self.one_input(core, Task::Draw)?, self.options.is_sharded()),
        };
        Ok(Attempts {
            preferred: self.restore(&by_row, drawn)?,
            fallback: Some(sorted),
            fallback_keeps_the_seed: !(is_seeded && has_another_order),
            counts_on_late_fetch: could_be_top_k && has_addresses,
        })
    }

    /// `core`, computed in full and then drawn from.
    fn one_input(&self, core: &LogicalPlan, task: Task) -> Result<LogicalPlan> {
        let Pieces { join, predicates, columns } = as_one_input(core)?;
        let mut table = JoinTable { is_whole_query: true, ..self.table(join, task) };
        // One input leaves a method nothing to choose, and a sort repeats the order of this one.
        table.options.method = Some(Method::Flat);
        if task == Task::Sort {
            table.options.shards = None;
        }
        self.assemble(core, table, predicates, columns)
    }

    /// A plan with the columns of `core`, from the pieces that it was taken apart into.
    fn assemble(
        &self,
        core: &LogicalPlan,
        table: JoinTable,
        predicates: Vec<Expr>,
        columns: Vec<Expr>,
    ) -> Result<LogicalPlan> {
        let mut drawn = LogicalPlanBuilder::new(unique_scan(Arc::new(table))?);
        if let Some(predicate) = conjunction(predicates) {
            drawn = drawn.filter(predicate)?;
        }
        let named =
            columns.into_iter().zip(core.schema().columns()).map(|(value, name)| named_as(value, name));
        self.project(named.collect(), drawn.build()?)
    }

    /// Puts the operators `by_row`, the topmost first, back on `core`.
    fn restore(&self, by_row: &[&LogicalPlan], mut core: LogicalPlan) -> Result<LogicalPlan> {
        for node in by_row.iter().rev() {
            core = match node {
                LogicalPlan::Projection(projection) => self.project(projection.expr.clone(), core)?,
                _ => with_input(node, &core)?,
            };
        }
        Ok(core)
    }

    /// A projection that also passes on the arrival times, if there are any.
    fn project(&self, mut columns: Vec<Expr>, input: LogicalPlan) -> Result<LogicalPlan> {
        if self.draw.is_timed() {
            let name = arrival_field(columns.len()).name().clone();
            columns.push(last_column(&input).alias(name));
        }
        project(input, columns)
    }
}

/// Whether `plan` fetches columns late, under a limit.
fn fetches_few(plan: &Arc<dyn ExecutionPlan>) -> Result<bool> {
    plan.exists(|node| Ok(node.is::<RandomJoinFetchExec>() && node.fetch().is_some()))
}

/// The `selected` columns of the first rows of `plan`.
fn narrow(plan: LogicalPlan, selected: &[usize], limit: Option<usize>) -> Result<LogicalPlan> {
    let plan = LogicalPlanBuilder::new(plan).select(selected.iter().copied())?;
    if limit.is_some() { plan.limit(0, limit)?.build() } else { plan.build() }
}

/// The operators at the top of `plan` that treat each row by itself, and what is below them. A sort
/// among them is left out, since a shuffle undoes it.
fn split_by_row(mut plan: &LogicalPlan) -> (Vec<&LogicalPlan>, &LogicalPlan) {
    let mut by_row = Vec::new();
    loop {
        match plan {
            _ if is_row_wise(plan) && !any_own_expr(plan, asks_its_file) => {
                by_row.push(plan);
            }
            LogicalPlan::Sort(sort) if sort.fetch.is_none() => {}
            _ => return (by_row, plan),
        }
        plan = plan.inputs()[0];
    }
}

/// `rows`, with a last column of arrival times that follow no seed.
pub(crate) fn with_fresh_times(rows: LogicalPlan) -> Result<LogicalPlan> {
    let mut columns = all_columns(&rows);
    let time = lit(0.0) - ln(lit(1.0) - random());
    columns.push(time.alias(arrival_field(columns.len()).name()));
    project(rows, columns)
}

/// The same, the earliest first.
pub(crate) fn sorted_by_fresh_times(rows: LogicalPlan) -> Result<LogicalPlan> {
    let timed = with_fresh_times(rows)?;
    let key = last_column(&timed).sort(true, false);
    LogicalPlanBuilder::new(timed).sort([key])?.build()
}
