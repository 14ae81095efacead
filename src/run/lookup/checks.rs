//! Evaluates the checks of a stratified join on drawn rows, within the job that draws them.

use std::sync::{Arc, Mutex};

use arrow::array::RecordBatch;
use datafusion::common::cast::{as_boolean_array, as_float64_array};
use datafusion::execution::TaskContext;
use datafusion::physical_plan::ExecutionPlan;
use renum::{Lease, Verdicts, lock};

use super::intern::Interner;
use super::table::{LookupTable, Sources, evaluate_all};
use crate::run::resources::{PoolBudget, RunResult, Threads};
use crate::spec::RowChecks;
use crate::support::arrays::true_places;
use crate::support::batch::unnamed_batch;

pub(crate) struct RowChecker {
    pub checks: RowChecks,
    tables: Vec<LookupTable>,
    /// The values that must be unique, and their memory.
    values: Mutex<(Interner, Lease)>,
}

impl RowChecker {
    /// Reads the `others`, which are the other sides of the lookups.
    pub(crate) fn new(
        checks: &RowChecks,
        mut others: &[Arc<dyn ExecutionPlan>],
        context: &Arc<TaskContext>,
        budget: &Arc<PoolBudget>,
        threads: &Threads,
    ) -> RunResult<Self> {
        let tables = checks.lookups.iter().map(|step| {
            LookupTable::new(&step.lookup, &mut others, None, Sources { context, budget, threads })
        });
        let values = Mutex::new((Interner::default(), budget.empty_lease()));
        Ok(Self { checks: checks.clone(), tables: tables.collect::<RunResult<_>>()?, values })
    }

    /// The verdicts on the rows of all `batches`, which have the projection of the checks.
    pub(crate) fn verdicts(&self, batches: Vec<RecordBatch>) -> RunResult<Verdicts> {
        let (mut verdicts, mut first) = (Verdicts::default(), 0);
        for batch in batches {
            let (batch, rows) = (self.with_lookups(&batch)?, batch.num_rows());
            let counts = self.checks.predicate.evaluate(&batch)?.into_array(rows)?;
            let places: Vec<usize> = true_places(as_boolean_array(&counts)?).collect();
            if let Some(quota) = &self.checks.quota {
                let quotas = quota.evaluate(&batch)?.into_array(rows)?;
                let quotas: Vec<u64> = as_float64_array(&quotas)?.iter().map(whole_rows).collect();
                verdicts.quotas.extend(places.iter().map(|&place| quotas[place]));
            }
            if !self.checks.unique.is_empty() {
                let (values, (interner, lease)) =
                    (evaluate_all(&self.checks.unique, &batch)?, &mut *lock(&self.values));
                let numbers = interner.numbers(&values, rows)?;
                lease.resize(interner.bytes())?;
                verdicts.values.extend(places.iter().map(|&place| numbers[place]));
            }
            verdicts.places.extend(places.into_iter().map(|place| first + place));
            first += rows;
        }
        Ok(verdicts)
    }

    /// `batch` with the output of each lookup. A lookup may read the output of those before it.
    fn with_lookups(&self, batch: &RecordBatch) -> RunResult<RecordBatch> {
        let (mut columns, rows) = (batch.columns().to_vec(), batch.num_rows());
        for (step, table) in self.checks.lookups.iter().zip(&self.tables) {
            let drawn =
                unnamed_batch(evaluate_all(&step.drawn, &unnamed_batch(columns.clone(), rows)?)?, rows)?;
            let output = table.output(&drawn, table.matches(&drawn)?)?;
            columns.extend_from_slice(
                arrow::compute::concat_batches(&step.lookup.output_schema, &output)?.columns(),
            );
        }
        Ok(unnamed_batch(columns, rows)?)
    }
}

/// The most row numbers that are at most `quota` in SQL, where NaN is above all numbers.
pub(crate) fn whole_rows(quota: Option<f64>) -> u64 {
    quota.map_or(0, |quota| if quota.is_nan() { u64::MAX } else { quota as u64 })
}
