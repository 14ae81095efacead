//! The task that runs one machine's plan for a request.
//!
//! That plan is not sent. The scheduler makes it to find its parts, and the task makes it again from the same message and the
//! same files. So every operator and every alternative plan works there with no codec, and gives one machine's rows.

use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use async_trait::async_trait;
use datafusion::catalog::{Session, TableProvider};
use datafusion::error::Result;
use datafusion::execution::SessionState;
use datafusion::logical_expr::Expr;
use datafusion::physical_expr::LexOrdering;
use datafusion::physical_plan::{ExecutionPlan, execute_stream};
use futures::{StreamExt, TryStreamExt, stream};
use serde::{Deserialize, Serialize};

use super::copies::FileVersions;
use super::logical::OwnCodec;
use super::parts::{FirstRound, Staged, TASK, is_task, map_parts};
use super::scan::{RequestScan, ScanMessage};
use super::wire;
use crate::exec::{Execution, Operation, operator_for};
use crate::plan::{Pushdown, RequestPlanner, RequestTable, Site, plan_at};
use crate::support::batch::Batches;
use crate::support::stack::with_a_main_stack;

type Plan = Arc<dyn ExecutionPlan>;

/// Plans a request and runs it. Its children give the rows of the parts.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(super) struct Task {
    pub scan: ScanMessage,
    /// `None` if no scheduler has seen this plan, and the task computes all of it.
    pub staging: Option<Staging>,
}

/// What the scheduler made of the plan.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(super) struct Staging {
    pub files: FileVersions,
    /// For each part, whether its stages end early.
    pub first_rounds: Vec<Option<FirstRound>>,
    /// For each part, the order that its stages must keep.
    #[serde(skip)]
    pub orders: Vec<Option<LexOrdering>>,
    /// The operators that the task runs, for `EXPLAIN`.
    #[serde(skip)]
    pub shown: String,
}

impl RequestScan {
    /// One machine's plan before DataFusion's physical rules, and the session that has those.
    pub(super) async fn plan(self) -> Result<(Plan, SessionState)> {
        Ok((plan_at(Site::Task, self.request, &self.filters, self.pushdown, &self.state).await?, self.state))
    }
}

impl Task {
    pub(super) fn operator(self, stages: Vec<Plan>, schema: SchemaRef) -> Plan {
        operator_for(self, stages, schema, 1)
    }

    async fn plan_and_start(self: Arc<Self>, execution: Execution) -> Result<Batches> {
        let (mut plan, state) = self.scan.open(&execution.context, Arc::new(InExecutor))?.plan().await?;
        if let Some(Staging { files, first_rounds, .. }) = &self.staging {
            FileVersions::of(&plan, is_task, &execution.context).await?.must_be(files)?;
            let (mut stages, partitions) =
                (execution.children.into_iter().zip(first_rounds), state.config().target_partitions());
            let other_plan = || wire::damaged("an executor planned it in another way than the scheduler");
            plan = map_parts(plan, |part| {
                let (stage, &round) = stages
                    .next()
                    .filter(|(stage, _)| have_same_types(stage, &part))
                    .ok_or_else(other_plan)?;
                Ok(Staged::for_part(&part, stage, round, Arc::clone(&execution.context), partitions))
            })?;
            if stages.next().is_some() {
                return Err(other_plan());
            }
        }
        for rule in state.physical_optimizers() {
            plan = rule.optimize(plan, state.config_options())?;
        }
        Ok(execute_stream(plan, state.task_ctx())?.boxed())
    }
}

impl Operation for Task {
    fn name(&self) -> &'static str {
        TASK
    }

    fn shown(&self) -> Vec<(&'static str, String)> {
        let shown = self.staging.as_ref().map(|staging| &staging.shown).filter(|shown| !shown.is_empty());
        Vec::from_iter(shown.map(|shown| ("runs", format!("[{shown}]"))))
    }

    fn input_order(&self, child: usize) -> Option<&LexOrdering> {
        self.staging.as_ref()?.orders.get(child)?.as_ref()
    }

    fn reads_one_partition(&self) -> bool {
        true
    }

    /// Ballista runs its tasks on small stacks.
    async fn rows(self: Arc<Self>, execution: Execution) -> Result<Batches> {
        let mut rows = stream::once(self.plan_and_start(execution)).try_flatten().boxed();
        Ok(stream::poll_fn(move |context| with_a_main_stack(|| rows.poll_next_unpin(context))).boxed())
    }
}

fn have_same_types(a: &Plan, b: &Plan) -> bool {
    let (a, b) = (a.schema(), b.schema());
    a.fields().iter().map(|field| field.data_type()).eq(b.fields().iter().map(|field| field.data_type()))
}

/// Plans the requests in a task's inputs. Each is a part, whose stages take its place unless the task leaves its first plan.
#[derive(Debug)]
struct InExecutor;

#[async_trait]
impl RequestPlanner for InExecutor {
    async fn plan(
        &self,
        table: &RequestTable,
        filters: &[Expr],
        pushdown: Pushdown,
        session: &dyn Session,
    ) -> Result<Plan> {
        let scan = ScanMessage::new(table.request(), filters, &pushdown, session, &OwnCodec(Arc::new(Self)))?;
        Ok(Task { scan, staging: None }
            .operator(Vec::new(), Arc::new(table.schema().project(&pushdown.columns)?)))
    }
}
