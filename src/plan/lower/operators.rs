//! Lowers each operator of the tree.
//!
//! DataFusion plans whatever evaluates an expression, since that may hold a subquery or an asynchronous function. The
//! nodes below such an operator stand in its plan as a [`SubtreeTable`].

use std::collections::BTreeSet;
use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use async_trait::async_trait;
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::plan_err;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::datasource::{provider_as_source, source_as_provider};
use datafusion::error::Result;
use datafusion::logical_expr::{Expr, LogicalPlan, TableScan, TableType};
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_plan::limit::GlobalLimitExec;
use datafusion::physical_plan::projection::ProjectionExec;
use datafusion::physical_plan::{ExecutionPlan, PhysicalExpr};
use futures::FutureExt;
use futures::future::BoxFuture;

use super::computed::Subplans;
use super::join::lower_join;
use super::lookup::hash_lookup;
use crate::costs::time::ASSUMED_ROWS_BY_CHANCE;
use crate::exec::{
    Choose, Concat, Merge, Operation, Postponing, RandomJoinExec, RandomJoinFetchExec, Resume, Until,
    keeping_its_sort, operator_for,
};
use crate::plan::analysis::unique_scan;
use crate::plan::children::ChildPlanner;
use crate::plan::optimizer::optimize;
use crate::plan::site::Site;
use crate::plan::tables::{Pushdown, RequestPlanner, RequestTable};
use crate::plan::tree::{JoinNode, Operator, SamplePlan};
use crate::run::{Replacement, SwitchPlan};
use crate::spec::obstacle::LOOKED_UP;
use crate::spec::{HashLookup, Obstacle, Resumption, Task};
use crate::support::later::LaterPlan;
use crate::support::logical::{column_at, filtered, project, unaliased};
use crate::support::stack::with_room_to_poll;

pub(super) type Lowered = Result<Arc<dyn ExecutionPlan>>;

#[derive(Clone, Copy)]
pub(in crate::plan) struct Lowering<'a> {
    pub session: &'a dyn Session,
    pub site: &'a Site,
    /// Plans further requests.
    pub requests: &'a Arc<dyn RequestPlanner>,
}

impl<'a> Lowering<'a> {
    pub(in crate::plan) async fn optimize_and_lower(self, plan: &SamplePlan, needed: Pushdown) -> Lowered {
        let planner = ChildPlanner::new(self.session).ok();
        let session = planner.as_ref().map_or(self.session, ChildPlanner::session);
        Lowering { session, ..self }.lower(&optimize(plan.clone(), session)?, needed).await
    }

    pub(super) fn subplans(self) -> Subplans<'a> {
        Subplans { session: self.session, requests: self.requests, watches: !self.site.is_on_cluster() }
    }

    /// A physical plan that gives just what is `needed` of `plan`.
    pub(super) fn lower<'p>(self, plan: &'p SamplePlan, needed: Pushdown) -> BoxFuture<'p, Lowered>
    where
        'a: 'p,
    {
        with_room_to_poll(async move {
            if needed.offset > 0 && !self.takes_an_offset(plan) {
                let rows = self.lower(plan, needed.with_skipped_rows()).await?;
                return Ok(Arc::new(GlobalLimitExec::new(rows, needed.offset, needed.limit)) as _);
            }
            self.lower_operator(plan, Pushdown { likely_limit: needed.expected_rows(), ..needed }).await
        })
        .boxed()
    }

    /// Whether `plan` passes over rows by itself, or hands that on to its inputs.
    fn takes_an_offset(self, plan: &SamplePlan) -> bool {
        match &plan.operator {
            Operator::Join(node) => {
                node.task == Task::Draw && !node.options.is_sharded() && !self.site.has_only_stages()
            }
            Operator::Lookup(..)
            | Operator::Pick { .. }
            | Operator::Merge
            | Operator::Concat(_)
            | Operator::Postpone
            | Operator::Until
            | Operator::Repeat { .. }
            | Operator::Estimate(_)
            | Operator::Count(_) => false,
            Operator::Computed(_)
            | Operator::Filter { .. }
            | Operator::Project(_)
            | Operator::Resume
            | Operator::FullPass { .. }
            | Operator::Choose(_)
            | Operator::Refuse(_) => true,
        }
    }

    async fn lower_operator(self, plan: &SamplePlan, needed: Pushdown) -> Lowered {
        let (inputs, fetch) = (&plan.inputs, needed.limit);
        let schema = Arc::new(plan.schema.as_arrow().project(&needed.columns)?);
        let last = plan.schema.fields().len().saturating_sub(1);
        Ok(match &plan.operator {
            Operator::Join(node) => self.join(node, &needed, schema).await?,
            Operator::Project(columns) => self.project(plan, columns, needed).await?,
            Operator::Computed(_) | Operator::Filter { .. } => self.by_datafusion(plan, &needed).await?,
            Operator::Lookup(lookup) => {
                let (lookup, drawn, others) =
                    hash_lookup(&inputs[0].placeholder(), lookup, &schema, self.session)?;
                let all = needed.with_columns(0..drawn.len());
                let mut children = vec![self.lower(&inputs[0].clone().project(drawn)?, all).await?];
                for other in others {
                    children.push(self.subplans().plan(&other, Some(LOOKED_UP)).await?);
                }
                self.operator(
                    HashLookup { is_above_shards: inputs[0].has_shards(), ..lookup },
                    children,
                    schema,
                )
            }
            Operator::Pick { steps, seed } => self.picks(steps, *seed, inputs, needed, schema).await?,
            Operator::Merge => {
                let mut branches = Vec::new();
                for branch in inputs {
                    branches.push(self.with_further_columns(branch, &needed, &[last]).await?);
                }
                self.operator(Merge { fetch }, branches, schema)
            }
            Operator::Concat(rest) => {
                let mut later = Vec::new();
                for input in &inputs[1..] {
                    later.push(self.later(input, &needed).await?);
                }
                let first = self.lower(&inputs[0], needed).await?;
                self.operator(Concat { rest, later, fetch }, vec![first], schema)
            }
            Operator::Postpone => {
                let unlimited = Pushdown { limit: None, ..needed };
                let rows = self.with_further_columns(&inputs[0], &unlimited, &[last - 1, last]).await?;
                self.operator(Postponing { fetch }, vec![rows], schema)
            }
            Operator::Until => {
                // The stages of a cluster would otherwise store all rows.
                let assumed = self.site.is_on_cluster().then_some(ASSUMED_ROWS_BY_CHANCE);
                let likely = Pushdown { likely_limit: needed.likely_limit.or(assumed), ..needed.clone() };
                let rows = self.with_further_columns(&inputs[0], &likely, &[last]).await?;
                let chance = self.lower(&inputs[1], Pushdown::default().with_columns([0])).await?;
                let chance_column = needed.columns.iter().position(|&column| column == last);
                self.operator(Until { chance_column }, vec![rows, chance], schema)
            }
            &Operator::Repeat { keys, seed } => {
                let further: Vec<usize> =
                    (plan.schema.fields().len()..inputs[0].schema.fields().len()).collect();
                let rows = self.with_further_columns(&inputs[0], &needed, &further).await?;
                let rows = keeping_its_sort(rows, self.session.config().target_partitions())?;
                self.operator(Replacement { keys, seed, fetch }, vec![rows], schema)
            }
            Operator::FullPass { .. } if self.site.is_on_cluster() => self.lower(&inputs[0], needed).await?,
            Operator::FullPass { rows, obstacle } => {
                let pass = self.subplans().full_pass(rows.clone(), obstacle.or(needed.cause)).await?;
                pass.watching(self.lower(&inputs[0], needed).await?)
            }
            Operator::Resume => {
                let offset = needed.offset;
                let skipped = Pushdown { offset: 0, limit: Some(offset), ..needed.with_columns([last]) };
                let (timetables, start, turn) = <(Arc<_>, Arc<_>, _)>::default();
                let first_run = inputs[0].resuming(&Resumption::Survey(Arc::clone(&timetables)));
                let second_run = inputs[0].resuming(&Resumption::Start(Arc::clone(&start)));
                let times = self.lower(&first_run, skipped).await?;
                let rest = self.lower(&second_run, Pushdown { offset: 0, ..needed }).await?;
                self.operator(Resume { offset, timetables, start, turn }, vec![times, rest], schema)
            }
            Operator::Count(counting) => {
                let (mut children, likely_limit) = (Vec::new(), counting.likely_rows());
                for input in inputs {
                    let columns = (0..input.schema.fields().len()).collect();
                    children.push(
                        self.lower(input, Pushdown { columns, likely_limit, ..Pushdown::default() }).await?,
                    );
                }
                operator_for(*counting, children, schema, 1)
            }
            Operator::Estimate(node) => self.estimate(node, needed.columns, schema).await?,
            Operator::Choose(choice) => self.choose(choice, inputs, needed, schema).await?,
            Operator::Refuse(message) => return plan_err!("{message}"),
        })
    }

    pub(super) fn operator(
        self,
        operation: impl Operation,
        children: Vec<Arc<dyn ExecutionPlan>>,
        schema: SchemaRef,
    ) -> Arc<dyn ExecutionPlan> {
        // Ballista would run the operation once for each partition, as the first of its task.
        let partitions =
            if self.site.has_only_stages() { 1 } else { self.session.config().target_partitions() };
        operator_for(operation, children, schema, partitions)
    }

    /// Shards may find that they need the fingerprints of all rows, to spread them or since too many share a key.
    async fn join(self, node: &JoinNode, needed: &Pushdown, schema: SchemaRef) -> Lowered {
        let plan = lower_join(node, needed, self.site, self.subplans()).await?;
        let drawn = plan
            .downcast_ref::<RandomJoinFetchExec>()
            .and_then(|fetch| fetch.children()[0].downcast_ref::<RandomJoinExec>());
        if !node.options.is_sharded()
            || !drawn.is_some_and(|drawn| drawn.operation.join.has_fingerprints_in_files())
        {
            return Ok(plan);
        }
        let with_all = SamplePlan::join(JoinNode { reads_all_fingerprints: true, ..node.clone() })?;
        let plans = vec![(SwitchPlan::ALL_FINGERPRINTS, self.later(&with_all, needed).await?)];
        let choose =
            Choose::OnSignal { reason: "many rows share a key", plans, counts: Vec::new(), is_seeded: true };
        Ok(self.operator(choose, vec![plan], schema))
    }

    /// A projection that only picks and renames columns needs no run of the optimizer.
    async fn project(self, plan: &SamplePlan, columns: &[Expr], needed: Pushdown) -> Lowered {
        let input = &plan.inputs[0];
        let source =
            |&place: &usize| input.schema.index_of_column(unaliased(&columns[place]).try_as_col()?).ok();
        let Some(sources) = needed.columns.iter().map(source).collect::<Option<Vec<usize>>>() else {
            return self.by_datafusion(plan, &needed).await;
        };
        let read: BTreeSet<usize> = sources.iter().copied().collect();
        let rows = self.lower(input, needed.with_columns(read.iter().copied())).await?;
        let places = sources.into_iter().map(|source| read.range(..source).count());
        renaming(rows, places.zip(needed.columns.iter().map(|&place| plan.schema.field(place).name())))
    }

    /// What is `needed` of `plan`, and then some `further` columns by which the operator above orders the rows.
    async fn with_further_columns(self, plan: &SamplePlan, needed: &Pushdown, further: &[usize]) -> Lowered {
        let row = plan.placeholder();
        let mut columns: Vec<Expr> = needed.columns.iter().map(|&place| column_at(&row, place)).collect();
        columns.extend(further.iter().map(|&place| column_at(&row, place).alias(format!("order#{place}"))));
        let all = needed.with_columns(0..columns.len());
        self.lower(&plan.clone().project(columns)?, all).await
    }

    async fn by_datafusion(self, plan: &SamplePlan, needed: &Pushdown) -> Lowered {
        let rows = narrowed(self.to_logical(plan)?, needed)?;
        self.subplans().plan(&rows, needed.cause).await
    }

    /// A plan for what is `needed` of `plan`, which is made only if it must run.
    pub(super) async fn later(self, plan: &SamplePlan, needed: &Pushdown) -> Result<LaterPlan> {
        let rows = match &plan.operator {
            Operator::Computed(rows) => rows.clone(),
            _ => self.scan_of(plan)?,
        };
        self.subplans().later(narrowed(rows, needed)?, needed.cause).await
    }

    /// `plan` as DataFusion's operators, down to the first node that DataFusion has no operator for.
    pub(in crate::plan) fn to_logical(self, plan: &SamplePlan) -> Result<LogicalPlan> {
        match &plan.operator {
            Operator::Computed(rows) => Ok(rows.clone()),
            Operator::Filter { predicates, .. } => filtered(self.to_logical(&plan.inputs[0])?, predicates),
            Operator::Project(columns) => project(self.to_logical(&plan.inputs[0])?, columns.clone()),
            _ => self.scan_of(plan),
        }
    }

    fn scan_of(self, plan: &SamplePlan) -> Result<LogicalPlan> {
        unique_scan(Arc::new(SubtreeTable {
            plan: plan.clone(),
            site: self.site.clone(),
            requests: Arc::clone(self.requests),
            offset: 0,
            likely_limit: None,
            cause: None,
        }))
    }
}

/// Gives the `columns` of `rows` at some places, each under a new name.
pub(super) fn renaming<'n>(
    rows: Arc<dyn ExecutionPlan>,
    columns: impl Iterator<Item = (usize, &'n String)>,
) -> Lowered {
    let renamed = |(place, name): (usize, &String)| -> (Arc<dyn PhysicalExpr>, String) {
        (Arc::new(Column::new(rows.schema().field(place).name(), place)), name.clone())
    };
    let columns: Vec<_> = columns.map(renamed).collect();
    Ok(Arc::new(ProjectionExec::try_new(columns, rows)?))
}

/// What is `needed` of `rows`. The samples that they read learn how many rows are likely to be taken.
pub(super) fn narrowed(rows: LogicalPlan, needed: &Pushdown) -> Result<LogicalPlan> {
    let Pushdown { likely_limit, cause, .. } = *needed;
    let informed = rows.transform_up(|node| {
        let LogicalPlan::TableScan(scan) = &node else {
            return Ok(Transformed::no(node));
        };
        let table: Arc<dyn TableProvider> =
            match (RequestTable::scanned_by(&node), SubtreeTable::scanned_by(scan)) {
                (Some(request), _) => Arc::new(request.read_for(needed)),
                (_, Some(subtree)) => Arc::new(SubtreeTable { likely_limit, cause, ..subtree }),
                _ => return Ok(Transformed::no(node)),
            };
        Ok(Transformed::yes(LogicalPlan::TableScan(TableScan {
            source: provider_as_source(table),
            ..scan.clone()
        })))
    });
    needed.applied_to(informed?.data)
}

/// A node of the tree as a table, below operators that DataFusion plans. It takes no filters.
#[derive(Debug, Clone)]
pub(super) struct SubtreeTable {
    plan: SamplePlan,
    site: Site,
    requests: Arc<dyn RequestPlanner>,
    offset: usize,
    likely_limit: Option<usize>,
    cause: Option<Obstacle>,
}

impl SubtreeTable {
    pub(super) fn scanned_by(scan: &TableScan) -> Option<Self> {
        source_as_provider(&scan.source).ok()?.downcast_ref().cloned()
    }

    /// This table without so many more of its first `rows`.
    pub(super) fn after(self, rows: usize) -> Option<Self> {
        Some(Self { offset: self.offset.checked_add(rows)?, ..self })
    }
}

#[async_trait]
impl TableProvider for SubtreeTable {
    fn schema(&self) -> SchemaRef {
        Arc::clone(self.plan.schema.inner())
    }

    fn table_type(&self) -> TableType {
        TableType::Temporary
    }

    async fn scan(
        &self,
        session: &dyn Session,
        projection: Option<&Vec<usize>>,
        _: &[Expr],
        limit: Option<usize>,
    ) -> Lowered {
        let Self { offset, likely_limit, cause, .. } = *self;
        let needed =
            Pushdown { offset, likely_limit, cause, ..Pushdown::of_scan(projection, limit, &self.schema()) };
        Lowering { session, site: &self.site, requests: &self.requests }
            .optimize_and_lower(&self.plan, needed)
            .await
    }
}
