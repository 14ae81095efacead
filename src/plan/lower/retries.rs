//! Prepares a sample that may not fit in memory for being planned again, in shards.

use std::sync::Arc;

use datafusion::common::tree_node::TreeNode;
use datafusion::error::Result;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::statistics::{StatisticsArgs, StatisticsContext};
use datafusion::physical_plan::streaming::StreamingTableExec;
use futures::{FutureExt, TryFutureExt};

use super::files::bytes_in_files;
use super::operators::{Lowering, narrowed};
use crate::costs::time::SURELY_FITTING_SHARE;
use crate::exec::{InShards, RandomJoinExec};
use crate::plan::children::ChildPlanner;
use crate::plan::site::Site;
use crate::plan::tables::Pushdown;
use crate::plan::tree::Retry;
use crate::support::logical::filtered;

type Plan = Arc<dyn ExecutionPlan>;

impl Lowering<'_> {
    /// The planner for a `retry` of what is `needed`. `None` if the `first` plan is sure to fit, or cannot be repeated.
    pub(super) fn in_shards(
        self,
        retry: &Retry,
        first: &Plan,
        needed: &Pushdown,
    ) -> Result<Option<InShards>> {
        let may_not_fit = match self.site.pool_size(self.session) {
            Some(pool) => bytes_read_by(first).is_none_or(|bytes| bytes > pool / SURELY_FITTING_SHARE),
            None => matches!(self.site, Site::Task),
        };
        let has = |test: fn(&Plan) -> bool| first.exists(|node| Ok(test(node)));
        if !may_not_fit
            || !has(|node| node.is::<RandomJoinExec>())?
            || has(|node| node.is::<StreamingTableExec>())?
        {
            return Ok(None);
        }
        let context =
            Arc::new((retry.clone(), needed.clone(), ChildPlanner::new(self.session)?.owned(false)));
        Ok(Some(InShards(Arc::new(move |shards| {
            let context = Arc::clone(&context);
            let plan = async move {
                let (Retry { table, filters }, needed, planner) = &*context;
                let table = table
                    .changed(|request| (request.options.shards, request.is_retry) = (Some(shards), true))?;
                let rows = narrowed(filtered(table.into_scan()?, filters)?, needed)?;
                planner.plan_alone(&planner.optimize(&rows)?).await
            };
            plan.map_err(Arc::new).boxed().shared()
        }))))
    }
}

/// A guess at the memory for all tables of `plan`, if there is one.
fn bytes_read_by(plan: &Plan) -> Option<usize> {
    match &plan.children()[..] {
        [] => bytes_in_files(plan).or_else(|| {
            StatisticsContext::new()
                .compute(&**plan, &StatisticsArgs::new())
                .ok()?
                .total_byte_size
                .get_value()
                .copied()
        }),
        children => {
            children.iter().try_fold(0_usize, |bytes, child| bytes.checked_add(bytes_read_by(child)?))
        }
    }
}
