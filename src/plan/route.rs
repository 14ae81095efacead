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

use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::tree_node::TreeNode;
use datafusion::common::{Column, internal_err};
use datafusion::error::Result;
use datafusion::logical_expr::LogicalPlan;
use datafusion::physical_plan::ExecutionPlan;

use super::apart::{Apart, RequestOf, Walk, join_by_name};
use super::assemble::Assembler;
use super::children::{ChildPlanner, likely_limit};
use super::count::count;
use super::kept::OrderKeeper;
use super::scan::Wanted;
use super::shuffle::{AlreadyShuffled, Shuffler, with_fresh_times};
use crate::exec::{Detours, Fallback, Operation, OrderByRandom, RandomJoinFetchExec, operator_for};
use crate::spec::{Draw, NamedInput, Rows, Task};
use crate::support::logical::{any_node, filtered};

/// What all ways to run one request have in common.
pub(super) struct Route<'a> {
    pub draw: Draw,
    pub assembler: Assembler,
    /// That of the request's table.
    pub schema: SchemaRef,
    pub wanted: Wanted<'a>,
    pub session: &'a dyn Session,
    pub request_of: RequestOf,
    pub already_shuffled: AlreadyShuffled,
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
        let prefers_shuffle = keeper.has_joins && !is_seeded && self.takes_samples_apart(&rows, &planner)?;
        if prefers_shuffle || (keeper.has_joins && self.assembler.cluster.is_some()) {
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

    /// Whether a shuffle of `rows` would compute none of the samples in them.
    fn takes_samples_apart(&self, rows: &LogicalPlan, planner: &ChildPlanner) -> Result<bool> {
        let Apart::Branches(branches) = self.walk(planner).query(rows)? else {
            return Ok(false);
        };
        let inputs = branches.iter().flat_map(|branch| &branch.join.inputs).map(|input| &input.plan);
        let others = branches.iter().flat_map(|branch| &branch.matches).map(|wanted| &wanted.other);
        Ok(!inputs.chain(others).any(|plan| any_node(plan, &|node| (self.request_of)(node).is_some())))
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
                let rows = self.assembler.rows(branches, names.collect())?;
                Some(planner.plan_child(&self.narrow(rows)?).await?)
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
        let has_limit = self.wanted.limit.is_some();
        let shuffler =
            Shuffler { assembler: &self.assembler, has_limit, already_shuffled: self.already_shuffled };
        let mut attempts = shuffler.attempts(&planner.optimize_rows(rows)?, self.walk(&planner))?;
        let mut preferred = planner.plan_child(&self.narrow(attempts.preferred)?).await?;
        let is_let_down = attempts.counts_on_late_fetch && !fetches_few(&preferred)?;
        if let Some(top_k) = attempts.fallback.take_if(|_| is_let_down) {
            preferred = planner.plan_child(&self.narrow(top_k)?).await?;
        }
        let fallback = match attempts.fallback {
            Some(plan) => self.fallback(self.narrow(plan)?, attempts.fallback_keeps_the_seed, &planner).await,
            None => None,
        };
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
}

/// Whether `plan` fetches columns late, under a limit.
fn fetches_few(plan: &Arc<dyn ExecutionPlan>) -> Result<bool> {
    plan.exists(|node| Ok(node.is::<RandomJoinFetchExec>() && node.fetch().is_some()))
}
