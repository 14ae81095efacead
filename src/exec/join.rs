//! The operator that runs a join on one machine.

use std::sync::Arc;

use datafusion::error::Result;
use datafusion::physical_plan::{ExecutionPlan, PhysicalExpr};
use futures::{StreamExt, future, stream};

use super::operation::{Execution, Operation, OperationExec};
use crate::run::{Job, PrefetchedRows};
use crate::spec::PhysicalJoin;
use crate::support::batch::Batches;

pub(crate) type RandomJoinExec = OperationExec<RandomJoin>;

/// Reads its children whole, indexes them, and streams their join in random order.
///
/// It reports no statistics: an exact count would replace `count(*)`, and none is known.
#[derive(Debug, Clone)]
pub(crate) struct RandomJoin {
    pub join: Arc<PhysicalJoin>,
    pub fetch: Option<usize>,
    prefetched: Option<Arc<PrefetchedRows>>,
}

impl RandomJoinExec {
    pub(crate) fn new(
        join: PhysicalJoin,
        scans: Vec<Arc<dyn ExecutionPlan>>,
        fetch: Option<usize>,
        partitions: usize,
    ) -> Self {
        let schema = Arc::clone(&join.output.schema);
        Self::of(RandomJoin { join: Arc::new(join), fetch, prefetched: None }, scans, schema, partitions)
    }

    /// A copy for one execution, which leaves the rows that it reads again from files in `prefetched`.
    pub(super) fn prefetching(&self, prefetched: &Arc<PrefetchedRows>) -> Self {
        self.running(Arc::new(RandomJoin {
            prefetched: Some(Arc::clone(prefetched)),
            ..(*self.operation).clone()
        }))
    }
}

impl Operation for RandomJoin {
    fn name(&self) -> &'static str {
        "RandomJoinExec"
    }

    fn shown(&self) -> Vec<(&'static str, String)> {
        let mut shown = self.join.shown();
        shown.extend(self.fetch.map(|fetch| ("limit", fetch.to_string())));
        shown
    }

    fn predicate(&self) -> Option<&Arc<dyn PhysicalExpr>> {
        self.join.filter.as_ref().map(|filter| &filter.predicate)
    }

    fn fetch(&self, _: &[Arc<dyn ExecutionPlan>]) -> Option<usize> {
        self.fetch
    }

    fn with_fetch(&self, fetch: Option<usize>, _: &mut [Arc<dyn ExecutionPlan>]) -> Option<Self> {
        Some(Self { fetch, ..self.clone() })
    }

    /// The job registers its metrics at once, so that a join has them even if it is never polled.
    fn rows(self: Arc<Self>, execution: Execution) -> impl Future<Output = Result<Batches>> + Send {
        if self.fetch == Some(0) {
            return future::ok(stream::empty().boxed());
        }
        let job = Job::new(Arc::clone(&self.join), self.fetch, &execution.metrics, execution.context);
        future::ok(job.stream(execution.children, self.prefetched.clone()))
    }
}
