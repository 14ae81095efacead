//! Computes a join with a band or an `OR` in the cheaper way. DataFusion compares all pairs that share a key, and a random
//! join looks only at those in range.

use std::sync::Arc;

use datafusion::error::Result;

use crate::costs::order::SMALL_JOIN_ROWS;
use crate::costs::time::PAIRS_PER_LISTED_ROW;
use crate::exec::choose::{counted_by, start};
use crate::exec::operation::{Execution, Operation};
use crate::run::Failure;
use crate::support::batch::Batches;
use crate::support::later::{LaterPlan, fresh};

/// Gives the rows of its child, which is DataFusion's join, unless those of a random join cost less.
#[derive(Debug)]
pub(crate) struct CheaperListing {
    /// Counts the pairs that the child compares.
    pub pairs: LaterPlan,
    pub listed: LaterPlan,
    /// Counts the rows that `listed` looks at.
    pub in_range: LaterPlan,
}

impl Operation for CheaperListing {
    fn name(&self) -> &'static str {
        "RandomJoinListingExec"
    }

    fn shown(&self) -> Vec<(&'static str, String)> {
        vec![("if", "few pairs are in range".to_owned())]
    }

    async fn rows(self: Arc<Self>, execution: Execution) -> Result<Batches> {
        let (context, detours) = (&execution.context, execution.counter("detours"));
        if let Ok(Some(pairs)) = counted_by(&self.pairs, context).await
            && pairs.estimate > SMALL_JOIN_ROWS
            && let Ok(Some(in_range)) = counted_by(&self.in_range, context).await
            && in_range.estimate < pairs.estimate / PAIRS_PER_LISTED_ROW
        {
            detours.add(1);
            match start(fresh(&self.listed).await?, false, Arc::clone(context)).await {
                Err(error) if Failure::of(&error).is_some() => {}
                rows => return rows,
            }
        }
        Ok(execution.streams().remove(0))
    }
}
