//! Chooses how a request runs.
//!
//! | The rows are | They run as | If that fails |
//! |---|---|---|
//! | The inputs of a call | A random join | An error |
//! | The same, with queries or a `WHERE` that can be taken apart | Random joins of their parts | The line above |
//! | A query over a call | That call | An error |
//! | Lookups over a call, whose order must be kept | That call, and a match for each row | A shuffle, if a key repeats or few rows are kept |
//! | A query over joins or a union of them | Random joins | A sort |
//! | A large table of Parquet files | A random join of one input | A sort |
//! | Any other query, with a limit and no seed | A top-k sort, which holds only those rows | An error |
//! | Any other query | A random join of one input | A sort |
//!
//! Without a seed, a sort orders by a column of fresh arrival times. With one, it gives the very order
//! that a random join of one input gives. DataFusion's own sort by `random()` is never used: it
//! evaluates the function several times for a row, which biases the order.

use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::tree_node::TreeNode;
use datafusion::common::{Column, internal_err};
use datafusion::error::Result;
use datafusion::functions::math::expr_fn::{ln, random};
use datafusion::logical_expr::{LogicalPlan, LogicalPlanBuilder, lit};
use datafusion::physical_plan::ExecutionPlan;

use super::apart::{Apart, RequestOf, Walk, as_one_input, is_movable, join_by_name};
use super::assemble::Assembler;
use super::children::{ChildPlanner, likely_limit};
use super::count::count;
use super::join_table::JoinTable;
use super::kept::OrderKeeper;
use super::scan::{Wanted, is_parquet_table};
use crate::exec::{Detours, Fallback, Operation, OrderByRandom, RandomJoinFetchExec, operator_for};
use crate::spec::{Draw, Method, NamedInput, Options, Rows, Task, arrival_field};
use crate::support::logical::{
    all_columns, any_own_expr, asks_its_file, filtered, is_row_wise, last_column, project, with_input,
};

/// What all ways to run one request have in common.
pub(super) struct Route<'a> {
    pub draw: Draw,
    pub assembler: Assembler,
    /// That of the request's table.
    pub schema: SchemaRef,
    pub wanted: Wanted<'a>,
    pub session: &'a dyn Session,
    pub request_of: RequestOf,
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
    /// What the preferred plan must compute, if no random join shows it.
    obstacle: Option<&'static str>,
}

impl Attempts {
    fn only(preferred: LogicalPlan, obstacle: Option<&'static str>) -> Self {
        Self {
            preferred,
            fallback: None,
            fallback_keeps_the_seed: true,
            counts_on_late_fetch: false,
            obstacle,
        }
    }
}

impl Route<'_> {
    pub(super) async fn plan(&self, rows: &Rows) -> Result<Arc<dyn ExecutionPlan>> {
        match (rows, self.draw) {
            (Rows::Natural(inputs), _) => self.call(inputs).await,
            (Rows::Query(_), Draw::Count) => internal_err!("only a call can be counted"),
            (Rows::Query(query), _) => self.query(query).await,
        }
    }

    /// `query` in the order of a sample below it. `None` if it cannot keep that, and must run as its `shuffle`.
    pub(super) async fn kept(
        &self,
        query: &LogicalPlan,
        shuffle: Arc<dyn TableProvider>,
    ) -> Result<Option<Arc<dyn ExecutionPlan>>> {
        let planner = self.planner()?;
        let mut keeper = OrderKeeper::new(self.request_of);
        let rows = planner.optimize_rows(filtered(query.clone(), self.wanted.filters)?)?;
        let Some(kept) = keeper.rows(&rows)? else {
            return Ok(None);
        };
        let is_seeded = self.assembler.options.seed.is_some();
        // Without a seed nobody can tell the two orders apart, and a shuffle holds less of the other sides.
        let prefers_shuffle = !is_seeded && !keeper.has_obstacles && self.walk(&planner).takes_any_shape;
        if keeper.has_joins && (prefers_shuffle || self.assembler.cluster.is_some()) {
            return Ok(None);
        }
        let mut kept = planner.plan_child(&self.narrow(kept)?).await?;
        let mut fallback = None;
        if keeper.has_joins {
            let plan = planner.plan_later(self.wanted.of(shuffle)?).await;
            let reason = "a key of a lookup repeats, or few rows are kept";
            kept = self.above(kept, Detours { reason, plans: vec![plan.clone()] })?;
            fallback = (!is_seeded).then_some(Fallback { plan, covers_memory: true });
        }
        self.above(kept, OrderByRandom { fallback, has_limit: false, obstacle: None }).map(Some)
    }

    fn planner(&self) -> Result<ChildPlanner> {
        ChildPlanner::expecting(self.wanted.limit.or(likely_limit(self.session)), self.session)
    }

    fn walk<'p>(&self, planner: &'p ChildPlanner) -> Walk<'p> {
        let Assembler { mut options, ref cluster, .. } = self.assembler;
        options.method.take_if(|_| self.draw == Draw::Count);
        Walk::new(planner, self.request_of, options, cluster.is_some())
    }

    fn narrow(&self, plan: LogicalPlan) -> Result<LogicalPlan> {
        self.wanted.narrow(plan, &self.schema)
    }

    /// `operation` over `plan`, unless that runs on a cluster, which knows only the stages of joins.
    fn above(
        &self,
        plan: Arc<dyn ExecutionPlan>,
        operation: impl Operation,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        if self.assembler.cluster.is_some() {
            return Ok(plan);
        }
        let schema = Arc::new(self.schema.project(&self.wanted.columns(&self.schema))?);
        Ok(operator_for(operation, vec![plan], schema, self.session.config().target_partitions()))
    }

    async fn call(&self, inputs: &[NamedInput]) -> Result<Arc<dyn ExecutionPlan>> {
        let task = if self.draw == Draw::Count { Task::Count } else { Task::Draw };
        let natural = self.assembler.table(join_by_name(inputs)?, task);
        // A session from across the FFI cannot optimize an input.
        let Ok(planner) = self.planner() else {
            return natural.operator(self.wanted, self.session).await;
        };
        let apart = match self.walk(&planner).call(inputs, self.wanted.filters)? {
            Some(branches) if task == Task::Count => {
                count(&self.assembler, branches, self.wanted, self.session).await?
            }
            Some(branches) => {
                let names =
                    natural.join.schema.fields().iter().map(|field| Column::new_unqualified(field.name()));
                Some(
                    planner
                        .plan_child(&self.narrow(self.assembler.rows(branches, names.collect())?)?)
                        .await?,
                )
            }
            None => None,
        };
        let Some(apart) = apart else {
            return natural.operator(self.wanted, self.session).await;
        };
        let covers_memory = task == Task::Count || self.assembler.options.seed.is_none();
        let fallback = self.fallback(self.wanted.of(Arc::new(natural))?, covers_memory, &planner).await;
        self.above(apart, OrderByRandom { fallback, has_limit: false, obstacle: None })
    }

    async fn query(&self, query: &LogicalPlan) -> Result<Arc<dyn ExecutionPlan>> {
        let (rows, planner) = (filtered(query.clone(), self.wanted.filters)?, self.planner()?);
        if self.draw == Draw::Times && self.assembler.options.seed.is_none() {
            return planner.plan_child(&self.narrow(with_fresh_times(rows)?)?).await;
        }
        let mut attempts = self.attempts(&planner.optimize_rows(rows)?, &planner)?;
        let mut preferred = planner.plan_child(&self.narrow(attempts.preferred)?).await?;
        let is_let_down = attempts.counts_on_late_fetch && !fetches_few(&preferred)?;
        if let Some(top_k) = attempts.fallback.take_if(|_| is_let_down) {
            preferred = planner.plan_child(&self.narrow(top_k)?).await?;
        }
        let fallback = match attempts.fallback {
            Some(plan) => self.fallback(self.narrow(plan)?, attempts.fallback_keeps_the_seed, &planner).await,
            None => None,
        };
        let has_limit = self.wanted.limit.is_some();
        self.above(preferred, OrderByRandom { fallback, has_limit, obstacle: attempts.obstacle })
    }

    /// A cluster has none.
    async fn fallback(
        &self,
        plan: LogicalPlan,
        covers_memory: bool,
        planner: &ChildPlanner,
    ) -> Option<Fallback> {
        match self.assembler.cluster {
            Some(_) => None,
            None => Some(Fallback { plan: planner.plan_later(plan).await, covers_memory }),
        }
    }

    fn attempts(&self, rows: &LogicalPlan, planner: &ChildPlanner) -> Result<Attempts> {
        let (by_row, core) = split_by_row(rows);
        if let Some(shuffled) = (self.already_shuffled)(core, self.draw.is_timed())? {
            return Ok(Attempts::only(self.restore(&by_row, shuffled)?, None));
        }
        let Assembler { options, cluster, .. } = &self.assembler;
        let is_seeded = options.seed.is_some();
        let sorted = if is_seeded {
            self.restore(&by_row, self.one_input(core, Task::Sort)?)?
        } else {
            sorted_by_fresh_times(rows.clone())?
        };
        // A cluster would send the address of every row to one task.
        let has_addresses = is_parquet_table(core) && cluster.is_none();
        let could_be_top_k = self.wanted.limit.is_some() && !is_seeded;

        // A filter directly above a join may turn it into another kind.
        let (above, joined) = match by_row.split_last() {
            Some((&node @ LogicalPlan::Filter(filter), above)) if is_movable(&filter.predicate) => {
                (above, node)
            }
            _ => (&by_row[..], core),
        };
        let (preferred, has_another_order) = match self.walk(planner).query(joined)? {
            Apart::Branches(branches) => {
                (self.restore(above, self.assembler.rows(branches, joined.schema().columns())?)?, true)
            }
            Apart::Whole(obstacle) if could_be_top_k && !has_addresses => {
                return Ok(Attempts::only(sorted, obstacle));
            }
            Apart::Whole(_) => {
                (self.restore(&by_row, self.one_input(core, Task::Draw)?)?, options.is_sharded())
            }
        };
        Ok(Attempts {
            preferred,
            fallback: Some(sorted),
            fallback_keeps_the_seed: !(is_seeded && has_another_order),
            counts_on_late_fetch: could_be_top_k && has_addresses,
            obstacle: None,
        })
    }

    /// `core`, computed in full and then drawn from.
    fn one_input(&self, core: &LogicalPlan, task: Task) -> Result<LogicalPlan> {
        let pieces = as_one_input(core)?;
        let table = self.assembler.table(pieces.join.clone(), task);
        // One input leaves a method nothing to choose, and a sort repeats the order of this one.
        let shards = table.options.shards.filter(|_| task == Task::Draw);
        let options = Options { method: Some(Method::Flat), shards, ..table.options };
        self.assembler.of_table(
            JoinTable { is_whole_query: true, options, ..table },
            pieces,
            core.schema().columns(),
        )
    }

    /// Puts the operators `by_row`, the topmost first, back on `core`.
    fn restore(&self, by_row: &[&LogicalPlan], mut core: LogicalPlan) -> Result<LogicalPlan> {
        for node in by_row.iter().rev() {
            core = match node {
                LogicalPlan::Projection(projection) => {
                    self.assembler.project(projection.expr.clone(), core)?
                }
                _ => with_input(node, &core)?,
            };
        }
        Ok(core)
    }
}

/// Whether `plan` fetches columns late, under a limit.
fn fetches_few(plan: &Arc<dyn ExecutionPlan>) -> Result<bool> {
    plan.exists(|node| Ok(node.is::<RandomJoinFetchExec>() && node.fetch().is_some()))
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
