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
use datafusion::physical_plan::{ExecutionPlan, ExecutionPlanProperties, PhysicalExpr};
use futures::FutureExt;
use futures::future::BoxFuture;

use super::join::{Cluster, lower_join};
use super::lookup::hash_lookup;
use crate::exec::{
    Choose, Concat, Fallback, LaterPlan, Merge, Operation, Postponing, RandomJoinFetchExec, Resume,
    keeping_its_sort, operator_for,
};
use crate::plan::analysis::unique_scan;
use crate::plan::children::ChildPlanner;
use crate::plan::optimizer::optimize;
use crate::plan::tables::{Pushdown, RequestTable};
use crate::plan::tree::{Choice, Operator, SamplePlan};
use crate::run::SwitchPlan;
use crate::spec::{Resumption, Task};
use crate::support::logical::{column_at, filtered, project, unaliased};
use crate::support::stack::with_room_to_poll;

type Lowered = Result<Arc<dyn ExecutionPlan>>;

#[derive(Clone, Copy)]
pub(in crate::plan) struct Lowering<'a> {
    pub session: &'a dyn Session,
    /// Where the joins run, if not in this process.
    pub cluster: Option<&'a Arc<dyn Cluster>>,
}

impl<'a> Lowering<'a> {
    pub(in crate::plan) async fn optimize_and_lower(self, plan: &SamplePlan, needed: Pushdown) -> Lowered {
        let planner = ChildPlanner::new(self.session).ok();
        let session = planner.as_ref().map_or(self.session, ChildPlanner::session);
        Lowering { session, ..self }.lower(&optimize(plan.clone(), session)?, needed).await
    }

    /// A physical plan that gives just what is `needed` of `plan`.
    fn lower<'p>(self, plan: &'p SamplePlan, needed: Pushdown) -> BoxFuture<'p, Lowered>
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
                node.task == Task::Draw && !node.options.is_sharded() && self.cluster.is_none()
            }
            Operator::Lookup(..)
            | Operator::Merge
            | Operator::Concat(_)
            | Operator::Postpone
            | Operator::Count(_) => false,
            Operator::Computed(_)
            | Operator::Filter { .. }
            | Operator::Project(_)
            | Operator::Resume
            | Operator::Choose(_)
            | Operator::Refuse(_) => true,
        }
    }

    async fn lower_operator(self, plan: &SamplePlan, needed: Pushdown) -> Lowered {
        let (inputs, fetch) = (&plan.inputs, needed.limit);
        let schema = Arc::new(plan.schema.as_arrow().project(&needed.columns)?);
        let last = plan.schema.fields().len().saturating_sub(1);
        Ok(match &plan.operator {
            Operator::Join(node) => lower_join(node, &needed, self.cluster, self.session).await?,
            Operator::Project(columns) => self.project(plan, columns, needed).await?,
            Operator::Computed(_) | Operator::Filter { .. } => self.by_datafusion(plan, &needed).await?,
            Operator::Lookup(lookup, purpose) => {
                let (lookup, drawn, other) =
                    hash_lookup(&inputs[0].placeholder(), lookup, *purpose, &schema, self.session)?;
                let all = needed.with_columns(0..drawn.len());
                let drawn = self.lower(&inputs[0].clone().project(drawn)?, all).await?;
                let other = ChildPlanner::new(self.session)?.plan_child(&other).await?;
                self.operator(lookup, vec![drawn, other], schema)
            }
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
                let mut children = Vec::new();
                for input in inputs {
                    let columns = (0..input.schema.fields().len()).collect();
                    children.push(self.lower(input, Pushdown { columns, ..Pushdown::default() }).await?);
                }
                operator_for(*counting, children, schema, 1)
            }
            Operator::Choose(choice) => self.choose(choice, inputs, needed, schema).await?,
            Operator::Refuse(message) => return plan_err!("{message}"),
        })
    }

    fn operator(
        self,
        operation: impl Operation,
        children: Vec<Arc<dyn ExecutionPlan>>,
        schema: SchemaRef,
    ) -> Arc<dyn ExecutionPlan> {
        operator_for(operation, children, schema, self.session.config().target_partitions())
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
        let renamed = |(&place, source): (&usize, usize)| -> (Arc<dyn PhysicalExpr>, String) {
            let index = read.range(..source).count();
            (
                Arc::new(Column::new(rows.schema().field(index).name(), index)),
                plan.schema.field(place).name().clone(),
            )
        };
        let columns: Vec<_> = needed.columns.iter().zip(sources).map(renamed).collect();
        Ok(Arc::new(ProjectionExec::try_new(columns, rows)?))
    }

    /// What is `needed` of `plan`, and then some `further` columns by which the operator above orders the rows.
    async fn with_further_columns(self, plan: &SamplePlan, needed: &Pushdown, further: &[usize]) -> Lowered {
        let row = plan.placeholder();
        let mut columns: Vec<Expr> = needed.columns.iter().map(|&place| column_at(&row, place)).collect();
        columns.extend(further.iter().map(|&place| column_at(&row, place).alias(format!("order#{place}"))));
        let all = needed.with_columns(0..columns.len());
        self.lower(&plan.clone().project(columns)?, all).await
    }

    async fn choose(
        self,
        choice: &Choice,
        inputs: &[SamplePlan],
        needed: Pushdown,
        schema: SchemaRef,
    ) -> Lowered {
        let first = self.lower(&inputs[0], needed.clone()).await;
        let alternative =
            async |place: usize, needed| self.optimize_and_lower(&inputs[1 + place], needed).await;
        match choice {
            Choice::OnSignal { reason, signals } => {
                // A join may know before it runs that it cannot give these rows.
                let signal = first.as_ref().err().and_then(SwitchPlan::of);
                if let Some(place) = signals.iter().position(|&known| Some(known) == signal) {
                    return alternative(place, needed).await;
                }
                if self.cluster.is_some() {
                    return first;
                }
                let (first, mut plans) = (first?, Vec::new());
                for (&signal, input) in signals.iter().zip(&inputs[1..]) {
                    plans.push((signal, self.later(input, &needed).await?));
                }
                Ok(self.operator(Choose::on_signal(reason, plans), vec![first], schema))
            }
            // A cluster knows only the stages of joins.
            Choice::OnFailure { .. } if self.cluster.is_some() => first,
            &Choice::OnFailure { keeps_the_seed, is_sort, obstacle } => {
                let first = keeping_its_sort(first?, self.session.config().target_partitions())?;
                let mut fallback = None;
                if let Some(input) = inputs.get(1) {
                    fallback = Some(Fallback { plan: self.later(input, &needed).await?, keeps_the_seed });
                }
                let has_limit = is_sort && needed.limit.is_some();
                Ok(self.operator(Choose::on_failure(fallback, has_limit, obstacle), vec![first], schema))
            }
            Choice::IfUnbounded => {
                let is_unbounded = |plan: &Arc<dyn ExecutionPlan>| plan.boundedness().is_unbounded();
                let may_be =
                    first.as_ref().map_or(Ok(true), |plan| plan.exists(|node| Ok(is_unbounded(node))))?;
                let unlimited = Pushdown { limit: None, ..needed.clone() };
                if may_be && is_unbounded(&alternative(0, unlimited).await?) {
                    alternative(0, needed).await
                } else {
                    first
                }
            }
            Choice::UnlessFetchedLate => {
                let first = first?;
                let fetches_few =
                    first.exists(|node| Ok(node.is::<RandomJoinFetchExec>() && node.fetch().is_some()))?;
                if fetches_few { Ok(first) } else { alternative(0, needed).await }
            }
        }
    }

    async fn by_datafusion(self, plan: &SamplePlan, needed: &Pushdown) -> Lowered {
        let rows = narrowed(self.to_logical(plan)?, needed)?;
        ChildPlanner::new(self.session)?.plan_child(&rows).await
    }

    /// A plan for what is `needed` of `plan`, which is made only if it must run.
    async fn later(self, plan: &SamplePlan, needed: &Pushdown) -> Result<LaterPlan> {
        let rows = match &plan.operator {
            Operator::Computed(rows) => rows.clone(),
            _ => self.scan_of(plan)?,
        };
        Ok(ChildPlanner::new(self.session)?.plan_later(narrowed(rows, needed)?).await)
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
        let cluster = self.cluster.cloned();
        unique_scan(Arc::new(SubtreeTable { plan: plan.clone(), cluster, offset: 0, likely_limit: None }))
    }
}

/// What is `needed` of `rows`. The samples that they read learn how many rows are likely to be taken.
fn narrowed(rows: LogicalPlan, needed: &Pushdown) -> Result<LogicalPlan> {
    let likely_limit = needed.likely_limit;
    let informed = rows.transform_up(|node| {
        let LogicalPlan::TableScan(scan) = &node else {
            return Ok(Transformed::no(node));
        };
        let table: Arc<dyn TableProvider> =
            match (RequestTable::scanned_by(&node), SubtreeTable::scanned_by(scan)) {
                (Some(request), _) => Arc::new(request.expecting(likely_limit)),
                (_, Some(subtree)) => Arc::new(SubtreeTable { likely_limit, ..subtree }),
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
    cluster: Option<Arc<dyn Cluster>>,
    offset: usize,
    likely_limit: Option<usize>,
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
        let Self { offset, likely_limit, .. } = *self;
        let needed =
            Pushdown { offset, likely_limit, ..Pushdown::of_scan(projection, limit, &self.schema()) };
        Lowering { session, cluster: self.cluster.as_ref() }.optimize_and_lower(&self.plan, needed).await
    }
}
