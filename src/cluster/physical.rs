//! An operator on its way from the scheduler to an executor.

use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use datafusion::error::Result;
use datafusion::execution::TaskContext;
use datafusion::physical_plan::ExecutionPlan;
use datafusion_proto::physical_plan::PhysicalExtensionCodec;
use serde::{Deserialize, Serialize};

use super::copies::FileVersions;
use super::files::FilesMessage;
use super::stage::StageExec;
use super::steps::{Split, Step};
use super::task::Task;
use super::wire::{self, Encoded};
use crate::exec::{OperationExec, RandomJoinFetchExec, RandomJoinScanExec, operator_for};
use crate::spec::{Fetch, Fetched, FileColumn, PhysicalJoin, PhysicalPicks};
use crate::support::wrapper::{wrapped, wrapper_of};

#[derive(Serialize, Deserialize)]
enum OperatorMessage {
    Task {
        task: Task,
        #[serde(with = "crate::support::proto::schema")]
        schema: SchemaRef,
    },
    CheckCopies(FileVersions),
    Stage {
        step: Step,
        join: Box<PhysicalJoin>,
        /// The expressions of the join, in the order of [`PhysicalJoin::expressions_mut`].
        expressions: Vec<Encoded>,
        fetch: Option<usize>,
        sizes: Vec<usize>,
        partitions: usize,
    },
    Scan {
        files: FilesMessage,
        columns: Vec<FileColumn>,
    },
    Fetch {
        sources: Vec<FilesMessage>,
        #[serde(with = "crate::support::proto::schema")]
        schema: SchemaRef,
        columns: Vec<Fetched>,
        limit: Option<usize>,
    },
    Picks {
        picks: PhysicalPicks,
        #[serde(with = "crate::support::proto::schema")]
        schema: SchemaRef,
    },
}

/// Encodes an operator. `None` if `plan` is not one of this crate's operators. `codec` encodes the functions in its
/// expressions.
pub fn encode_plan(plan: &dyn ExecutionPlan, codec: &dyn PhysicalExtensionCodec) -> Result<Option<Vec<u8>>> {
    let message = if let Some(StageExec { step, split, .. }) = plan.downcast_ref() {
        let Split { join, fetch, sizes, partitions } = Split::clone(split);
        let mut join = Box::new(Arc::unwrap_or_clone(join));
        let expressions = join.expressions_mut().map(|(expr, _)| wire::encode_expr(expr, codec));
        let expressions = expressions.collect::<Result<_>>()?;
        OperatorMessage::Stage { step: *step, join, expressions, fetch, sizes, partitions }
    } else if let Some(RandomJoinScanExec { files, columns, .. }) = plan.downcast_ref() {
        OperatorMessage::Scan { files: FilesMessage::new(files, codec)?, columns: columns.clone() }
    } else if let Some(RandomJoinFetchExec { operation, .. }) = plan.downcast_ref() {
        let Fetch { sources, schema, columns } = &*operation.fetch;
        OperatorMessage::Fetch {
            sources: sources.iter().map(|files| FilesMessage::new(files, codec)).collect::<Result<_>>()?,
            schema: Arc::clone(schema),
            columns: columns.clone(),
            limit: operation.limit,
        }
    } else if let Some(OperationExec::<PhysicalPicks> { operation, .. }) = plan.downcast_ref() {
        OperatorMessage::Picks { picks: PhysicalPicks::clone(operation), schema: plan.schema() }
    } else if let Some(OperationExec::<Task> { operation, .. }) = plan.downcast_ref() {
        OperatorMessage::Task { task: Task::clone(operation), schema: plan.schema() }
    } else if let Some(versions) = wrapper_of::<FileVersions>(plan) {
        OperatorMessage::CheckCopies(versions.clone())
    } else {
        return Ok(None);
    };
    wire::seal(&message).map(Some)
}

/// Decodes an operator. `None` if `bytes` are not from [`encode_plan`].
pub fn decode_plan(
    bytes: &[u8],
    children: &[Arc<dyn ExecutionPlan>],
    context: &TaskContext,
    codec: &dyn PhysicalExtensionCodec,
) -> Result<Option<Arc<dyn ExecutionPlan>>> {
    let child = children.first().cloned();
    Ok(Some(match wire::open(bytes)? {
        None => return Ok(None),
        Some(OperatorMessage::Task { task, schema }) => task.operator(children.to_vec(), schema),
        Some(OperatorMessage::CheckCopies(versions)) => {
            wrapped(child.ok_or_else(|| wire::damaged("no scan"))?, versions)
        }
        Some(OperatorMessage::Stage { step, mut join, expressions, fetch, sizes, partitions }) => {
            for ((expr, schema), bytes) in join.expressions_mut().zip(expressions) {
                *expr = wire::decode_expr(&bytes, schema, context, codec)?;
            }
            let split = Split { join: join.into(), fetch, sizes, partitions };
            StageExec::try_new(step, Arc::new(split), children.to_vec())?
        }
        Some(OperatorMessage::Picks { picks, schema }) => operator_for(picks, children.to_vec(), schema, 1),
        Some(OperatorMessage::Scan { files, columns }) => {
            Arc::new(RandomJoinScanExec::new(files.files(context, codec)?, columns, child))
        }
        Some(OperatorMessage::Fetch { sources, schema, columns, limit }) => {
            let sources = sources.into_iter().map(|files| files.files(context, codec));
            let fetch = Fetch { sources: sources.collect::<Result<_>>()?, schema, columns };
            let drawn = child.ok_or_else(|| wire::damaged("no drawn rows"))?;
            Arc::new(RandomJoinFetchExec::new(Arc::new(fetch), drawn, limit))
        }
    }))
}
