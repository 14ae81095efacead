//! How the scheduler lays a join out in stages.

use std::sync::Arc;

use arrow::array::UInt64Array;
use arrow::datatypes::{DataType, Field, Schema};
use async_trait::async_trait;
use datafusion::catalog::Session;
use datafusion::common::plan_err;
use datafusion::datasource::memory::MemorySourceConfig;
use datafusion::error::Result;
use datafusion::physical_optimizer::optimizer::PhysicalOptimizer;
use datafusion::physical_plan::projection::{ProjectionExec, ProjectionExpr};
use datafusion::physical_plan::{ExecutionPlan, execute_stream};
use futures::TryStreamExt;

use super::stage::StageExec;
use super::steps::{Split, Step};
use crate::exec::RandomJoinScanExec;
use crate::plan::Cluster;
use crate::run::exact_rows;
use crate::spec::{PhysicalJoin, Settings};
use crate::support::batch::batch_of;

#[derive(Debug)]
pub(super) struct Scheduler;

#[async_trait]
impl Cluster for Scheduler {
    async fn stages(
        &self,
        join: PhysicalJoin,
        mut scans: Vec<Arc<dyn ExecutionPlan>>,
        fetch: Option<usize>,
        session: &dyn Session,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        if session.config_options().extensions.get::<Settings>().is_none() {
            return plan_err!(
                "random_join: the scheduler would ignore the random_join.* settings; \
                 pass its configuration through random_join_cluster::configure"
            );
        }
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
}

/// Ballista cuts only DataFusion's own scans down to a task's partitions. So a scan of large files gets
/// the numbers of its partitions from one of those.
fn divisible(scan: Arc<dyn ExecutionPlan>) -> Result<Arc<dyn ExecutionPlan>> {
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
async fn count_rows(scan: &Arc<dyn ExecutionPlan>, session: &dyn Session) -> Result<usize> {
    if let Some(rows) = exact_rows(&**scan) {
        return Ok(rows);
    }
    let mut plan: Arc<dyn ExecutionPlan> =
        Arc::new(ProjectionExec::try_new(Vec::<ProjectionExpr>::new(), Arc::clone(scan))?);
    for rule in PhysicalOptimizer::new().rules {
        plan = rule.optimize(plan, session.config_options())?;
    }
    execute_stream(plan, session.task_ctx())?
        .try_fold(0, async |rows, batch| Ok(rows + batch.num_rows()))
        .await
}
