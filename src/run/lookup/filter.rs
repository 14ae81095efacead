//! Checks a predicate on the lookups of drawn rows, within the job that draws them.

use std::sync::Arc;

use arrow::array::{ArrayRef, BooleanArray, RecordBatch};
use datafusion::common::cast::as_boolean_array;
use datafusion::error::Result;
use datafusion::execution::TaskContext;
use datafusion::physical_plan::{ExecutionPlan, PhysicalExpr};

use super::table::LookupTable;
use crate::run::resources::{PoolBudget, RunResult, Threads};
use crate::spec::LookupFilter;
use crate::support::arrays::true_places;
use crate::support::batch::unnamed_batch;

pub(crate) struct LookupChecker<'a> {
    pub filter: &'a LookupFilter,
    tables: Vec<LookupTable>,
}

impl<'a> LookupChecker<'a> {
    /// Reads the `others`, one for each lookup.
    pub(crate) fn new(
        filter: &'a LookupFilter,
        others: &[Arc<dyn ExecutionPlan>],
        context: &Arc<TaskContext>,
        budget: &Arc<PoolBudget>,
        threads: &Threads,
    ) -> RunResult<Self> {
        let tables = filter.lookups.iter().zip(others);
        let tables =
            tables.map(|(step, other)| LookupTable::new(&step.lookup, other, context, budget, threads));
        Ok(Self { filter, tables: tables.collect::<RunResult<_>>()? })
    }

    /// The places of the rows that pass, among all `batches`. Those have the filter's projection.
    pub(crate) fn passing(&self, batches: Vec<RecordBatch>) -> RunResult<Vec<usize>> {
        let (mut passed, mut first) = (Vec::new(), 0);
        for batch in batches {
            let verdicts = values_of(&self.filter.predicate, &self.marked(&batch)?)?;
            passed.extend(true_places(as_boolean_array(&verdicts)?).map(|row| first + row));
            first += batch.num_rows();
        }
        Ok(passed)
    }

    /// `batch` with the mark of each lookup. A lookup may read the marks before its own.
    fn marked(&self, batch: &RecordBatch) -> RunResult<RecordBatch> {
        let (mut columns, rows) = (batch.columns().to_vec(), batch.num_rows());
        for (step, table) in self.filter.lookups.iter().zip(&self.tables) {
            let known = unnamed_batch(columns.clone(), rows)?;
            let drawn = step.drawn.iter().map(|value| values_of(value, &known)).collect::<Result<_>>()?;
            let found: Vec<bool> =
                table.matches(&unnamed_batch(drawn, rows)?)?.iter().map(Option::is_some).collect();
            columns.push(Arc::new(BooleanArray::from(found)));
        }
        Ok(unnamed_batch(columns, rows)?)
    }
}

fn values_of(value: &Arc<dyn PhysicalExpr>, batch: &RecordBatch) -> Result<ArrayRef> {
    value.evaluate(batch)?.into_array(batch.num_rows())
}
