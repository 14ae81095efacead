//! Makes one sample, or one count, of the branches of a union.
//!
//! Each branch has a seed of its own, so arrival times are independent, and a merge by them is in random order.

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use datafusion::error::Result;
use datafusion::execution::TaskContext;
use datafusion::physical_plan::metrics::Count;
use futures::{Stream, TryFutureExt, TryStreamExt};

use crate::run::draw::Demand;
use crate::run::draw::count::{NO_ROWS, add_counts, count_in};
use crate::run::draw::merge::{Run, merge};
use crate::run::resources::{PoolBudget, Portion, RunError, RunResult, on_thread};
use crate::support::batch::{Batches, own_size};

/// The first `fetch` rows of all `branches`, each of which is in the order of the arrival times in its last column.
pub(crate) fn merge_branches(
    branches: Vec<Batches>,
    fetch: Option<usize>,
    schema: SchemaRef,
    output_rows: Count,
    context: &TaskContext,
) -> Result<impl Stream<Item = Result<RecordBatch>> + use<>> {
    let budget = PoolBudget::leaving(0, "RandomJoinUnion", context);
    let demand = Demand::new(fetch, context.session_config().batch_size());
    on_thread(1, output_rows, move |outlet, threads| {
        let workers = &threads.workers(&budget);
        let next = |rows: &mut Batches| -> RunResult<Option<Portion>> {
            let Some(batch) = threads.wait(rows.try_next().map_err(RunError::from))? else {
                return Ok(None);
            };
            let lease = workers.lease(own_size(&batch))?;
            Ok(Some((vec![batch], lease)))
        };
        let runs = branches
            .into_iter()
            .enumerate()
            .map(|(number, mut rows)| Run::new(number, move || next(&mut rows)));
        Ok(merge(
            runs.collect(),
            demand,
            &schema,
            &|(batches, lease)| Ok(outlet.send(batches, lease)?),
            workers,
        )?)
    })
}

/// The sum of the counts that the `branches` give.
pub(crate) async fn count_branches(branches: Vec<Batches>) -> Result<renum::Count> {
    let mut total = NO_ROWS;
    for mut branch in branches {
        while let Some(batch) = branch.try_next().await? {
            total = add_counts(total, count_in(&batch, 0))?;
        }
    }
    Ok(total)
}
