//! Gives the rows of several plans, one plan after the other.

use std::sync::Arc;

use datafusion::error::Result;
use datafusion::physical_plan::execute_stream;
use futures::{StreamExt, TryStreamExt, stream};

use super::operation::{Execution, Operation};
use crate::support::batch::{Batches, first_rows};
use crate::support::later::{LaterPlan, fresh};

/// Gives the rows of its child, and then those of some `later` plans. None starts before it is needed.
#[derive(Debug)]
pub(crate) struct Concat {
    /// What the rows of the later plans are, as `EXPLAIN` says it.
    pub rest: &'static str,
    pub later: Vec<LaterPlan>,
    pub fetch: Option<usize>,
}

impl Operation for Concat {
    fn name(&self) -> &'static str {
        "RandomJoinThenExec"
    }

    fn shown(&self) -> Vec<(&'static str, String)> {
        vec![("then", self.rest.to_owned())]
    }

    async fn rows(self: Arc<Self>, execution: Execution) -> Result<Batches> {
        let (first, context) = (execution.streams().remove(0), execution.context);
        let start = move |plan: LaterPlan| {
            let context = Arc::clone(&context);
            async move { execute_stream(fresh(&plan).await?, context) }
        };
        let rows = first.chain(stream::iter(self.later.clone()).then(start).try_flatten()).boxed();
        Ok(first_rows(rows, self.fetch))
    }
}
