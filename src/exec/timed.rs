//! The operations on one stream of rows that come by their arrival times.

use std::sync::Arc;

use arrow::array::{AsArray, Float64Array};
use arrow::datatypes::Float64Type;
use datafusion::error::Result;
use futures::{StreamExt, TryStreamExt, stream};

use super::operation::{Execution, Operation};
use crate::run::{Failure, Replacement, arrivals, postpone, repeat};
use crate::spec::time_of;
use crate::support::batch::{Batches, batch_of};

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

/// Ends the rows of its first child, which has one more column for their times, after those whose numbers are below a
/// chance. The second child gives that chance.
#[derive(Debug)]
pub(crate) struct Until {
    /// The column whose values are replaced by that chance.
    pub chance_column: Option<usize>,
}

impl Operation for Until {
    fn name(&self) -> &'static str {
        "RandomJoinUntilExec"
    }

    fn shown(&self) -> Vec<(&'static str, String)> {
        vec![("until", "the largest chance".to_owned())]
    }

    async fn rows(self: Arc<Self>, execution: Execution) -> Result<Batches> {
        let mut children = execution.streams();
        let chance = match children[1].try_next().await.map_err(Failure::in_input) {
            Ok(row) => row.map_or(1.0, |row| row.column(0).as_primitive::<Float64Type>().value(0)),
            // The query itself may never compute the chance of the row that failed.
            Err(error) if Failure::of(&error).is_some() => 1.0,
            Err(error) => return Err(error),
        };
        let (chance, chance_column) = (chance.min(1.0), self.chance_column);
        let in_time = stream::try_unfold(Some(children.remove(0)), move |rows| async move {
            let Some(mut rows) = rows else { return Ok(None) };
            let Some(batch) = rows.try_next().await? else { return Ok(None) };
            let len = arrivals(&batch).partition_point(|&time| time <= time_of(chance));
            let mut columns = batch.slice(0, len).columns().to_vec();
            if let Some(column) = chance_column {
                columns[column] = Arc::new(Float64Array::from_value(chance, len));
            }
            Ok(Some((batch_of(&batch.schema(), columns, len)?, (len == batch.num_rows()).then_some(rows))))
        });
        Ok(in_time.boxed())
    }
}

impl Operation for Replacement {
    fn name(&self) -> &'static str {
        "RandomJoinRepeatExec"
    }

    fn shown(&self) -> Vec<(&'static str, String)> {
        Vec::from_iter(self.fetch.map(|fetch| ("limit", fetch.to_string())))
    }

    async fn rows(self: Arc<Self>, execution: Execution) -> Result<Batches> {
        let (rows, output_rows) = (execution.streams().remove(0), execution.output_rows());
        Ok(repeat(rows, *self, execution.schema, output_rows, &execution.context)?.boxed())
    }
}
