//! The operator for the second pass over large files, which is late materialisation.

use std::sync::Arc;

use datafusion::error::Result;
use datafusion::physical_plan::{ExecutionPlan, ExecutionPlanProperties, execute_stream};
use futures::StreamExt;

use super::join::RandomJoinExec;
use super::operation::{Execution, Operation, OperationExec};
use crate::run::fetch_late;
use crate::spec::{Fetch, Fetched};
use crate::support::batch::Batches;

pub(crate) type RandomJoinFetchExec = OperationExec<LateFetch>;

/// Replaces the addresses in the rows of its child by the columns that are found there, and keeps their order.
#[derive(Debug)]
pub(crate) struct LateFetch {
    pub fetch: Arc<Fetch>,
    /// The most rows that the child gives.
    pub limit: Option<usize>,
}

impl RandomJoinFetchExec {
    pub(crate) fn new(fetch: Arc<Fetch>, drawn: Arc<dyn ExecutionPlan>, limit: Option<usize>) -> Self {
        let (schema, partitions) = (Arc::clone(&fetch.schema), drawn.output_partitioning().partition_count());
        Self::of(LateFetch { fetch, limit }, vec![drawn], schema, partitions)
    }
}

impl Operation for LateFetch {
    fn name(&self) -> &'static str {
        "RandomJoinFetchExec"
    }

    fn shown(&self) -> Vec<(&'static str, String)> {
        let fields = self.fetch.schema.fields().iter().zip(&self.fetch.columns);
        let late = fields.filter(|(_, column)| matches!(column, Fetched::Late { .. }));
        let names: Vec<&str> = late.map(|(field, _)| field.name().as_str()).collect();
        vec![("late", format!("[{}]", names.join(", ")))]
    }

    fn fetch(&self, children: &[Arc<dyn ExecutionPlan>]) -> Option<usize> {
        children[0].fetch()
    }

    fn with_fetch(&self, limit: Option<usize>, children: &mut [Arc<dyn ExecutionPlan>]) -> Option<Self> {
        children[0] = children[0].with_fetch(limit)?;
        Some(Self { fetch: Arc::clone(&self.fetch), limit })
    }

    async fn rows(self: Arc<Self>, execution: Execution) -> Result<Batches> {
        let Execution { mut children, context, metrics, .. } = execution;
        let (mut drawn, prefetched) = (children.remove(0), Arc::default());
        // The stages of a cluster prefetch nothing.
        if let Some(join) = drawn.downcast_ref::<RandomJoinExec>() {
            drawn = Arc::new(join.prefetching(&prefetched));
        }
        let drawn = execute_stream(drawn, Arc::clone(&context))?;
        Ok(fetch_late(Arc::clone(&self.fetch), drawn, self.limit, prefetched, &metrics, context)?.boxed())
    }
}
