//! Puts rows that each had a chance of their own into uniform order.

use std::sync::Arc;

use datafusion::error::Result;

use super::operation::{Execution, Operation};
use crate::run::postpone;
use crate::support::batch::Batches;

/// Holds each row back until its turn. The child has two more columns: each row's number, which ascends, and that
/// number over the row's chance.
#[derive(Debug)]
pub(crate) struct Postponing {
    pub fetch: Option<usize>,
}

impl Operation for Postponing {
    fn name(&self) -> &'static str {
        "RandomJoinPostponeExec"
    }

    fn shown(&self) -> Vec<(&'static str, String)> {
        Vec::from_iter(self.fetch.map(|fetch| ("limit", fetch.to_string())))
    }

    async fn rows(self: Arc<Self>, execution: Execution) -> Result<Batches> {
        Ok(postpone(execution.streams().remove(0), self.fetch, execution.schema, &execution.context))
    }
}
