//! A nested-loop join that spills misses rows, or repeats them.
//!
//! When its left side does not fit, the join drops what it has read and executes that side again. By then a file scan
//! has used up some of its files, and a repartition panics. So the left side remembers what it has given, and its second
//! execution gives that again and goes on.
//!
//! After a spill each partition also decides by itself which left rows have a match. A join that needs to know fails
//! instead.

use std::sync::{Arc, Mutex};
use std::task::{Context, Poll, ready};

use arrow::array::RecordBatch;
use datafusion::common::tree_node::Transformed;
use datafusion::common::{JoinType, resources_err};
use datafusion::error::{DataFusionError, Result};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::joins::NestedLoopJoinExec;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{ExecutionPlan, ExecutionPlanProperties, replace_children_if_necessary};
use futures::{StreamExt, stream};
use renum::lock;

use crate::support::wrapper::{Wrapper, wrapped};

pub(super) fn guard(node: Arc<dyn ExecutionPlan>) -> Result<Transformed<Arc<dyn ExecutionPlan>>> {
    let join = node.downcast_ref::<NestedLoopJoinExec>();
    let Some(join) = join.filter(|join| join.left().name() != Replay::NAME) else {
        return Ok(Transformed::no(node));
    };
    let tracks_left_rows = matches!(
        join.join_type(),
        JoinType::Left | JoinType::LeftSemi | JoinType::LeftAnti | JoinType::LeftMark | JoinType::Full
    );
    let may_spill = !tracks_left_rows || join.right().output_partitioning().partition_count() == 1;
    let left = wrapped(Arc::clone(join.left()), Replay { may_spill, progress: Arc::default() });
    let sides = vec![left, Arc::clone(join.right())];
    replace_children_if_necessary(node, sides).map(Transformed::yes)
}

struct Replay {
    may_spill: bool,
    progress: Arc<Mutex<Progress>>,
}

#[derive(Default)]
enum Progress {
    #[default]
    Unread,
    /// The join holds the `given` batches too, so they take no more memory.
    Reading {
        given: Vec<RecordBatch>,
        rest: SendableRecordBatchStream,
    },
    Failed(Arc<DataFusionError>),
    Ended,
}

impl Progress {
    fn poll_next(&mut self, context: &mut Context<'_>) -> Poll<Option<Result<RecordBatch>>> {
        let Self::Reading { given, rest } = self else {
            return Poll::Ready(None);
        };
        let next = ready!(rest.poll_next_unpin(context)).map(|batch| batch.map_err(Arc::new));
        match &next {
            Some(Ok(batch)) => given.push(batch.clone()),
            Some(Err(error)) => *self = Self::Failed(Arc::clone(error)),
            None => *self = Self::Ended,
        }
        Poll::Ready(next.map(|batch| batch.map_err(DataFusionError::Shared)))
    }
}

impl Wrapper for Replay {
    const NAME: &'static str = "ReplayExec";

    fn renewed(&self) -> Self {
        Self { may_spill: self.may_spill, progress: Arc::default() }
    }

    fn execute(
        &self,
        child: &Arc<dyn ExecutionPlan>,
        partition: usize,
        context: Arc<TaskContext>,
    ) -> Result<SendableRecordBatchStream> {
        let mut progress = lock(&self.progress);
        let batches = match std::mem::replace(&mut *progress, Progress::Ended) {
            Progress::Unread => {
                *progress = Progress::Reading { given: Vec::new(), rest: child.execute(partition, context)? };
                let progress = Arc::clone(&self.progress);
                stream::poll_fn(move |context| lock(&progress).poll_next(context)).boxed()
            }
            Progress::Reading { given, rest } if self.may_spill => {
                stream::iter(given).map(Ok).chain(rest).boxed()
            }
            Progress::Failed(error) => return Err(DataFusionError::Shared(error)),
            Progress::Reading { .. } | Progress::Ended => {
                return resources_err!(
                    "one side of a join without an equality does not fit in memory; raise the memory limit, or \
                     SET datafusion.execution.target_partitions = 1 so that it can spill"
                );
            }
        };
        Ok(Box::pin(RecordBatchStreamAdapter::new(child.schema(), batches)))
    }
}
