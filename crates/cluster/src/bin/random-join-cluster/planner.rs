//! Sends a query with at least as many partitions as it has shards.

use std::sync::Arc;

use async_trait::async_trait;
use ballista_core::extension::SessionConfigExt;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::catalog::Session;
use datafusion::error::Result;
use datafusion::execution::context::QueryPlanner;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::logical_expr::LogicalPlan;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::streaming::{PartitionStream, StreamingTableExec};
use datafusion::physical_plan::{ExecutionPlan, execute_stream};
use datafusion_proto::bytes::logical_plan_to_bytes_with_extension_codec;
use datafusion_random_join::cluster::most_shards;
use futures::{TryStreamExt, stream};

/// Wraps Ballista's planner.
#[derive(Debug)]
pub(crate) struct TaskForEachShard(pub Arc<dyn QueryPlanner + Send + Sync>);

#[async_trait]
impl QueryPlanner for TaskForEachShard {
    async fn create_physical_plan(
        &self,
        logical: &LogicalPlan,
        session: &dyn Session,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let plan = self.0.create_physical_plan(logical, session).await?;
        if plan.name().starts_with("Distributed") {
            // Ballista would call a table that cannot be sent an internal error.
            logical_plan_to_bytes_with_extension_codec(
                logical,
                &*session.config().ballista_logical_extension_codec(),
            )?;
        }
        let partitions = most_shards(logical, session.config_options())?;
        if partitions <= session.config().target_partitions() {
            return Ok(plan);
        }
        let schema = plan.schema();
        let widened = Arc::new(Widened { schema: Arc::clone(&schema), plan, partitions });
        Ok(Arc::new(StreamingTableExec::try_new(schema, vec![widened], None, [], false, None)?))
    }
}

/// A plan that runs with more `target_partitions` than its session has.
#[derive(Debug)]
struct Widened {
    schema: SchemaRef,
    plan: Arc<dyn ExecutionPlan>,
    partitions: usize,
}

impl PartitionStream for Widened {
    fn schema(&self) -> &SchemaRef {
        &self.schema
    }

    fn execute(&self, context: Arc<TaskContext>) -> SendableRecordBatchStream {
        let config = context.session_config().clone().with_target_partitions(self.partitions);
        let context = TaskContext::default().with_session_config(config).with_runtime(context.runtime_env());
        let rows = stream::iter([execute_stream(Arc::clone(&self.plan), Arc::new(context))]).try_flatten();
        Box::pin(RecordBatchStreamAdapter::new(Arc::clone(&self.schema), rows))
    }
}
