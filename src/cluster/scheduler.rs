//! How the scheduler lays a request out in stages.

use std::sync::Arc;

use arrow::array::UInt64Array;
use arrow::datatypes::{DataType, Field, Schema};
use async_trait::async_trait;
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::plan_err;
use datafusion::datasource::memory::MemorySourceConfig;
use datafusion::error::Result;
use datafusion::logical_expr::Expr;
use datafusion::physical_optimizer::optimizer::PhysicalOptimizer;
use datafusion::physical_plan::empty::EmptyExec;
use datafusion::physical_plan::projection::{ProjectionExec, ProjectionExpr};
use datafusion::physical_plan::{ExecutionPlan, ExecutionPlanProperties, displayable, execute_stream};
use futures::TryStreamExt;

use super::copies::FileVersions;
use super::logical::OwnCodec;
use super::parts::{FirstRound, Staged, is_task, map_parts};
use super::scan::ScanMessage;
use super::stage::StageExec;
use super::steps::{Split, Step};
use super::task::{Staging, Task};
use crate::exec::{RandomJoinExec, RandomJoinScanExec};
use crate::plan::{Pushdown, RequestPlanner, RequestTable, Site, Stager, plan_at};
use crate::run::exact_rows;
use crate::spec::{PhysicalJoin, Request, Settings};
use crate::support::batch::batch_of;

type Plan = Arc<dyn ExecutionPlan>;

#[derive(Debug)]
pub(super) struct Scheduler;

#[async_trait]
impl RequestPlanner for Scheduler {
    async fn plan(
        &self,
        table: &RequestTable,
        filters: &[Expr],
        pushdown: Pushdown,
        session: &dyn Session,
    ) -> Result<Plan> {
        let Some(settings) = session.config_options().extensions.get::<Settings>() else {
            return plan_err!(
                "random_join: the scheduler would ignore the random_join.* settings; \
                 pass its configuration through random_join_cluster::configure"
            );
        };
        let request = table.request();
        let is_released =
            |request: &Request| !request.resolved_options().or(settings.options).has_order_version(2);
        // An executor need not have the logical codec that a table or a function of the user's takes.
        if !is_released(request)
            && table.nesting(&is_released)? == 0
            && let Ok(message) =
                ScanMessage::new(request, filters, &pushdown, session, &OwnCodec(Arc::new(Self)))
            && let Ok(scan) = message.open(&session.task_ctx(), Arc::new(Self))
        {
            let schema = Arc::new(table.schema().project(&pushdown.columns)?);
            let (staging, stages) = stage_parts(scan.plan().await?.0, session).await?;
            return Ok(Task { scan: message, staging: Some(staging) }.operator(stages, schema));
        }
        plan_at(Site::Stages(Arc::new(Self)), request.clone(), filters, pushdown, session).await
    }
}

/// The stages for each part of one machine's `plan`, and what its task must know of them.
async fn stage_parts(plan: Plan, session: &dyn Session) -> Result<(Staging, Vec<Plan>)> {
    let (files, mut parts) = (FileVersions::of(&plan, is_task, &session.task_ctx()).await?, Vec::new());
    let rest = map_parts(plan, |part| {
        parts.push(Arc::clone(&part));
        let nothing = Arc::new(EmptyExec::new(part.schema()));
        Ok(Staged::for_part(
            &(Arc::clone(&nothing) as _),
            nothing,
            FirstRound::of(&part),
            session.task_ctx(),
            1,
        ))
    })?;
    let (first_rounds, mut stages): (Vec<_>, _) = (parts.iter().map(FirstRound::of).collect(), Vec::new());
    for (part, first_round) in parts.iter().zip(&first_rounds) {
        let part = files.checked_by(Arc::clone(part), is_task)?;
        stages.push(match part.downcast_ref::<RandomJoinExec>().map(|exec| &exec.operation) {
            Some(drawn) => {
                let (scans, fetch) =
                    (part.children().into_iter().cloned().collect(), first_round.map(|round| round.rows));
                stages_of_join(&drawn.join, scans, drawn.fetch.or(fetch), session).await?
            }
            None => part,
        });
    }
    let orders = parts.iter().map(|part| part.output_ordering().cloned()).collect();
    let lines = displayable(&*rest).indent(false).to_string();
    let shown = lines.lines().map(str::trim).collect::<Vec<_>>().join("; ");
    Ok((Staging { files, first_rounds, orders, shown }, stages))
}

#[async_trait]
impl Stager for Scheduler {
    async fn stages(
        &self,
        join: PhysicalJoin,
        mut scans: Vec<Plan>,
        fetch: Option<usize>,
        session: &dyn Session,
    ) -> Result<Plan> {
        // The stages of a join among these scans have their checks already.
        let is_stage = |node: &Plan| is_task(node) || node.is::<StageExec>();
        for scan in &mut scans {
            let files = FileVersions::of(scan, is_stage, &session.task_ctx()).await?;
            *scan = files.checked_by(Arc::clone(scan), is_stage)?;
        }
        stages_of_join(&join, scans, fetch, session).await
    }
}

async fn stages_of_join(
    join: &PhysicalJoin,
    mut scans: Vec<Plan>,
    fetch: Option<usize>,
    session: &dyn Session,
) -> Result<Plan> {
    let mut sizes = Vec::new();
    if join.options.is_sharded() {
        for scan in &scans {
            sizes.push(count_rows(scan, session).await?);
        }
        sizes = join.inputs.iter().map(|input| sizes[input.scan]).collect();
        scans = join.inputs.iter().map(|input| Arc::clone(&scans[input.scan])).collect();
    }
    let partitions = session.config().target_partitions();
    let split = Arc::new(Split { join: Arc::new(join.by_shard()), fetch, sizes, partitions });
    let stage = |step, children| StageExec::try_new(step, Arc::clone(&split), children);
    let route = |(number, scan)| stage(Step::Route(number), vec![divisible(scan)?]);
    let routes = scans.into_iter().enumerate().map(route);
    stage(Step::Merge, vec![stage(Step::Shards, routes.collect::<Result<_>>()?)?])
}

/// Ballista cuts only DataFusion's own scans down to a task's partitions. So a scan of large files gets
/// the numbers of its partitions from one of those.
fn divisible(scan: Plan) -> Result<Plan> {
    let Some(RandomJoinScanExec { files, columns, .. }) = scan.downcast_ref() else {
        return Ok(scan);
    };
    let schema = Arc::new(Schema::new(vec![Field::new("partition", DataType::UInt64, false)]));
    let mut numbers = Vec::new();
    for number in 0..files.partitions as u64 {
        numbers.push(vec![batch_of(&schema, vec![Arc::new(UInt64Array::from(vec![number]))], 1)?]);
    }
    let numbers = MemorySourceConfig::try_new_exec(&numbers, schema, None)?;
    Ok(Arc::new(RandomJoinScanExec::new(Arc::clone(files), columns.clone(), Some(numbers))))
}

/// The rows of `scan`. A grid must come from the true sizes, or a seed would not fix the order. Where statistics do not
/// have them, the scheduler counts.
async fn count_rows(scan: &Plan, session: &dyn Session) -> Result<usize> {
    if let Some(rows) = exact_rows(&**scan) {
        return Ok(rows);
    }
    let mut plan: Plan = Arc::new(ProjectionExec::try_new(Vec::<ProjectionExpr>::new(), Arc::clone(scan))?);
    for rule in PhysicalOptimizer::new().rules {
        plan = rule.optimize(plan, session.config_options())?;
    }
    execute_stream(plan, session.task_ctx())?
        .try_fold(0, async |rows, batch| Ok(rows + batch.num_rows()))
        .await
}
