//! Chooses how a request runs.
//!
//! | The rows are | They run as | If that fails |
//! |---|---|---|
//! | The inputs of a call | A random join | An error |
//! | The same, with queries or a `WHERE` that can be taken apart | Random joins of their parts | The line above |
//! | A query over a call | That call | An error |
//! | Lookups over a call, whose order must be kept | That call, and a match for each row | A shuffle, if a key repeats or few rows are kept |
//! | The same, whose numbers must not show in their order | One join that scatters its rows | A shuffle of all numbered rows |
//! | A query over joins or a union of them | Random joins | A sort |
//! | A large table of Parquet files | A random join of one input | A sort |
//! | Any other query, with a limit or a fraction and no seed | A sort that holds only those rows | An error |
//! | Any other query | A random join of one input | A sort |
//!
//! `designs` has the paths for weights and groups.

use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::tree_node::TreeNode;
use datafusion::common::{Column, internal_err};
use datafusion::error::Result;
use datafusion::logical_expr::LogicalPlan;
use datafusion::physical_plan::{ExecutionPlan, ExecutionPlanProperties};

use super::apart::{Apart, Pieces, Walk, join_by_name};
use super::assemble::Assembler;
use super::children::{ChildPlanner, likely_limit};
use super::count::count;
use super::join_table::JoinTable;
use super::kept::OrderKeeper;
use super::resume::resumed;
use super::scan::{Wanted, unique_scan};
use super::shuffle::{AlreadyShuffled, Shuffler, earliest_first, fraction_by_fresh_times};
use crate::exec::{
    Detours, Fallback, Operation, OrderByRandom, Postponing, RandomJoinFetchExec, keeping_its_sort,
    operator_for,
};
use crate::run::Detour;
use crate::spec::{Draw, NamedInput, Options, Rows, Task};
use crate::support::logical::{any_node, column_at, filtered, project};

/// What all ways to run one request have in common.
pub(super) struct Route<'a> {
    pub draw: Draw,
    pub assembler: Assembler,
    /// That of the request's table.
    pub schema: SchemaRef,
    pub wanted: Wanted<'a>,
    pub session: &'a dyn Session,
    pub already_shuffled: AlreadyShuffled<'a>,
}

impl Route<'_> {
    pub(super) async fn plan(&self, rows: &Rows) -> Result<Arc<dyn ExecutionPlan>> {
        match (rows, self.draw) {
            (Rows::Natural(inputs), _) => self.call(inputs).await,
            (Rows::Query(_), Draw::Count) => internal_err!("only a call can be counted"),
            (Rows::Query(query), _) => self.query(query).await,
        }
    }

    /// `query` in the order of a sample below it. `None` if it cannot keep that. The `detour` runs if that shows only later.
    pub(super) async fn kept(
        &self,
        query: &LogicalPlan,
        detour: Arc<dyn TableProvider>,
    ) -> Result<Option<Arc<dyn ExecutionPlan>>> {
        let planner = self.planner()?;
        let can_shuffle = self.draw == Draw::Kept;
        let mut keeper = OrderKeeper::new(self.assembler.request_of, can_shuffle);
        let rows = planner.optimize_rows(filtered(query.clone(), self.wanted.filters)?)?;
        let Some(kept) = keeper.rows(&rows)? else {
            return Ok(None);
        };
        let is_seeded = self.assembler.options.seed.is_some();
        // Without a seed nobody can tell the two orders apart, and a shuffle holds less of the other sides.
        let prefers_shuffle =
            can_shuffle && keeper.has_joins && !is_seeded && self.takes_samples_apart(&rows, &planner)?;
        if prefers_shuffle || (keeper.has_joins && self.assembler.cluster.is_some()) {
            return Ok(None);
        }
        let mut kept = planner.plan_child(&self.narrow(kept)?).await?;
        let mut fallback = None;
        if keeper.has_joins {
            let plan = planner.plan_later(self.wanted.of(detour)?).await;
            let reason = "a key of a lookup repeats, or few rows are kept";
            kept = self.above(kept, Detours { reason, plans: vec![(Detour(0), plan.clone())] })?;
            fallback = (can_shuffle && !is_seeded).then_some(Fallback { plan, keeps_the_seed: true });
        }
        self.above(kept, OrderByRandom { fallback, has_limit: false, obstacle: None }).map(Some)
    }

    /// The scattered `rows`. If they are not those of one join with a timetable, `shuffled` gives them in a full pass.
    pub(super) async fn scattered(
        &self,
        rows: &Rows,
        shuffled: LogicalPlan,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let (shuffled, planner) = (self.narrow(shuffled)?, self.planner()?);
        match self.plan(rows).await {
            Err(error) if Detour::of(&error).is_some() => planner.plan_child(&shuffled).await,
            scattered => {
                let plans = vec![(Detour::UNSCATTERED, planner.plan_later(shuffled).await)];
                self.above(scattered?, Detours { reason: "a slot may be empty", plans })
            }
        }
    }

    /// `query` by the key in its last column, as [`Draw::Postponed`] describes it.
    pub(super) async fn postponed(&self, query: &LogicalPlan) -> Result<Arc<dyn ExecutionPlan>> {
        let (rows, planner) = (filtered(query.clone(), self.wanted.filters)?, self.planner()?);
        if self.assembler.cluster.is_some() {
            return planner.plan_child(&self.narrow(earliest_first(rows)?)?).await;
        }
        let width = self.schema.fields().len();
        let read = self.wanted.columns(&self.schema).into_iter().chain([width - 2, width - 1]);
        let columns: Vec<_> = read
            .enumerate()
            .map(|(place, column)| column_at(&rows, column).alias(format!("#{place}")))
            .collect();
        self.above(
            planner.plan_child(&project(rows, columns)?).await?,
            Postponing { fetch: self.wanted.limit },
        )
    }

    /// Whether a shuffle of `rows` would compute none of the samples in them.
    fn takes_samples_apart(&self, rows: &LogicalPlan, planner: &ChildPlanner) -> Result<bool> {
        let Apart::Branches(branches) = self.walk(planner).query(rows)? else {
            return Ok(false);
        };
        let inputs = branches.iter().flat_map(|branch| &branch.join.inputs).map(|input| &input.plan);
        let others = branches.iter().flat_map(|branch| &branch.matches).map(|wanted| &wanted.other);
        Ok(!inputs
            .chain(others)
            .any(|plan| any_node(plan, &|node| (self.assembler.request_of)(node).is_some())))
    }

    pub(super) fn planner(&self) -> Result<ChildPlanner> {
        let limit = self.wanted.limit.map(|limit| limit.saturating_add(self.wanted.offset));
        ChildPlanner::expecting(limit.or(likely_limit(self.session)), self.session)
    }

    fn walk<'p>(&self, planner: &'p ChildPlanner) -> Walk<'p> {
        let mut options = self.assembler.options;
        options.method.take_if(|_| self.draw == Draw::Count);
        self.walk_with(planner, options)
    }

    pub(super) fn walk_with<'p>(&self, planner: &'p ChildPlanner, options: Options) -> Walk<'p> {
        Walk::new(planner, self.assembler.request_of, options, self.assembler.cluster.is_some())
    }

    pub(super) fn narrow(&self, plan: LogicalPlan) -> Result<LogicalPlan> {
        self.wanted.narrow(plan, &self.schema)
    }

    /// `operation` over `plan`, unless that runs on a cluster, which knows only the stages of joins.
    pub(super) fn above(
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
                let resuming = self.assembler.resuming(&branches, self.wanted.offset);
                let rows = resuming.as_ref().unwrap_or(&self.assembler).rows(branches, names.collect())?;
                Some(self.wanted_of(rows, resuming.is_some(), &planner).await?)
            }
            None => None,
        };
        let Some(apart) = apart else {
            return self.as_given(natural, &planner).await;
        };
        let keeps_the_seed = task == Task::Count || self.assembler.options.seed.is_none();
        let fallback = self.fallback(self.wanted.of(Arc::new(natural))?, keeps_the_seed, &planner).await;
        self.above(apart, OrderByRandom { fallback, has_limit: false, obstacle: None })
    }

    /// A call whose inputs are joined as they are.
    async fn as_given(&self, natural: JoinTable, planner: &ChildPlanner) -> Result<Arc<dyn ExecutionPlan>> {
        if self.wanted.offset == 0 {
            return natural.operator(self.wanted, self.session).await;
        }
        let branch = Pieces::of_join(natural.join.clone());
        let resuming = self.assembler.resuming(&[branch], self.wanted.offset);
        let rows = unique_scan(Arc::new(
            resuming.as_ref().unwrap_or(&self.assembler).table(natural.join, natural.task),
        ))?;
        self.wanted_of(filtered(rows, self.wanted.filters)?, resuming.is_some(), planner).await
    }

    async fn query(&self, query: &LogicalPlan) -> Result<Arc<dyn ExecutionPlan>> {
        let (rows, planner) = (filtered(query.clone(), self.wanted.filters)?, self.planner()?);
        let Assembler { options, cut, .. } = self.assembler;
        let in_any_order =
            async || planner.plan_child(&self.narrow(fraction_by_fresh_times(rows.clone(), cut)?)?).await;
        if self.draw == Draw::Times && options.seed.is_none() {
            return in_any_order().await;
        }
        let shuffled = self.shuffled(rows.clone(), &planner).await;
        // Rows with no end have no random order, but they have a fraction.
        let is_endless = |plan: &Arc<dyn ExecutionPlan>| plan.boundedness().is_unbounded();
        let may_be_endless =
            shuffled.as_ref().map_or(Ok(true), |plan| plan.exists(|node| Ok(is_endless(node))))?;
        if may_be_endless
            && cut.fraction.is_some()
            && options.seed.is_none()
            && is_endless(&planner.plan_child(&rows).await?)
        {
            return in_any_order().await;
        }
        shuffled
    }

    async fn shuffled(&self, rows: LogicalPlan, planner: &ChildPlanner) -> Result<Arc<dyn ExecutionPlan>> {
        let has_limit = self.wanted.limit.is_some();
        let shuffler = Shuffler {
            assembler: &self.assembler,
            has_limit,
            offset: self.wanted.offset,
            already_shuffled: self.already_shuffled,
        };
        let mut attempts = shuffler.attempts(&planner.optimize_rows(rows)?, self.walk(planner))?;
        let mut preferred = self.wanted_of(attempts.preferred, attempts.is_resumed, planner).await?;
        let is_let_down = attempts.counts_on_late_fetch && !fetches_few(&preferred)?;
        if let Some(top_k) = attempts.fallback.take_if(|_| is_let_down) {
            preferred = planner.plan_child(&self.narrow(top_k)?).await?;
        }
        let fallback = match attempts.fallback {
            Some(plan) => self.fallback(self.narrow(plan)?, attempts.fallback_keeps_the_seed, planner).await,
            None => None,
        };
        self.above(preferred, OrderByRandom { fallback, has_limit, obstacle: attempts.obstacle })
    }

    /// What is wanted of `rows`. If they are `resumed`, their last column has the times by which to reach the offset.
    async fn wanted_of(
        &self,
        rows: LogicalPlan,
        is_resumed: bool,
        planner: &ChildPlanner,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        if is_resumed {
            resumed(rows, self.wanted, &self.schema, planner, self.session.config().target_partitions()).await
        } else {
            self.in_order(&self.narrow(rows)?, planner).await
        }
    }

    /// A child plan whose order may be that of a sort. On a cluster no operator of ours hides that from DataFusion.
    pub(super) async fn in_order(
        &self,
        plan: &LogicalPlan,
        planner: &ChildPlanner,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let plan = planner.plan_child(plan).await?;
        if self.assembler.cluster.is_some() {
            Ok(plan)
        } else {
            keeping_its_sort(plan, self.session.config().target_partitions())
        }
    }

    /// A cluster has none.
    pub(super) async fn fallback(
        &self,
        plan: LogicalPlan,
        keeps_the_seed: bool,
        planner: &ChildPlanner,
    ) -> Option<Fallback> {
        match self.assembler.cluster {
            Some(_) => None,
            None => Some(Fallback { plan: planner.plan_later(plan).await, keeps_the_seed }),
        }
    }
}

/// Whether `plan` fetches columns late, under a limit.
fn fetches_few(plan: &Arc<dyn ExecutionPlan>) -> Result<bool> {
    plan.exists(|node| Ok(node.is::<RandomJoinFetchExec>() && node.fetch().is_some()))
}
