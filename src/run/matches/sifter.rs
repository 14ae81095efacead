//! Checks a condition on the matches of drawn rows, within the job that draws them.

use std::sync::Arc;

use arrow::array::{ArrayRef, BooleanArray, RecordBatch};
use datafusion::common::cast::as_boolean_array;
use datafusion::error::Result;
use datafusion::execution::TaskContext;
use datafusion::physical_plan::{ExecutionPlan, PhysicalExpr};

use super::matcher::Matcher;
use crate::run::resources::{Outcome, PoolBudget, Threads};
use crate::spec::Sieve;
use crate::support::arrays::true_places;
use crate::support::batch::unnamed_batch;

pub(crate) struct Sifter<'a> {
    pub sieve: &'a Sieve,
    matchers: Vec<Matcher>,
}

impl<'a> Sifter<'a> {
    /// Reads the `others`, one for each match.
    pub(crate) fn new(
        sieve: &'a Sieve,
        others: &[Arc<dyn ExecutionPlan>],
        context: &Arc<TaskContext>,
        budget: &Arc<PoolBudget>,
        threads: &Threads,
    ) -> Outcome<Self> {
        let matchers = sieve.matches.iter().zip(others);
        let matchers =
            matchers.map(|(own, other)| Matcher::new(&own.matching, other, context, budget, threads));
        Ok(Self { sieve, matchers: matchers.collect::<Outcome<_>>()? })
    }

    /// The places of the rows that pass, among all `batches`. Those have the sieve's selection.
    pub(crate) fn passing(&self, batches: Vec<RecordBatch>) -> Outcome<Vec<usize>> {
        let (mut passed, mut first) = (Vec::new(), 0);
        for batch in batches {
            let verdicts = values_of(&self.sieve.predicate, &self.marked(&batch)?)?;
            passed.extend(true_places(as_boolean_array(&verdicts)?).map(|row| first + row));
            first += batch.num_rows();
        }
        Ok(passed)
    }

    /// `batch` with the mark of each match. A match may read the marks before its own.
    fn marked(&self, batch: &RecordBatch) -> Outcome<RecordBatch> {
        let (mut columns, rows) = (batch.columns().to_vec(), batch.num_rows());
        for (own, matcher) in self.sieve.matches.iter().zip(&self.matchers) {
            let known = unnamed_batch(columns.clone(), rows)?;
            let drawn = own.drawn.iter().map(|value| values_of(value, &known)).collect::<Result<_>>()?;
            let found: Vec<bool> =
                matcher.matches(&unnamed_batch(drawn, rows)?)?.iter().map(Option::is_some).collect();
            columns.push(Arc::new(BooleanArray::from(found)));
        }
        Ok(unnamed_batch(columns, rows)?)
    }
}

fn values_of(value: &Arc<dyn PhysicalExpr>, batch: &RecordBatch) -> Result<ArrayRef> {
    value.evaluate(batch)?.into_array(batch.num_rows())
}
