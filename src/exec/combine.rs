//! The operations that stand above random joins where one of them is not enough: unions, lookups, picks, counts and estimates.

use std::sync::Arc;

use datafusion::error::Result;
use futures::{StreamExt, stream};

use super::operation::{Execution, Operation};
use crate::run::{
    EstimatePlans, arrivals_needed, count_branches, count_by_arrivals, count_row, estimate, look_up_rows,
    merge_branches, pick_rows,
};
use crate::spec::{Estimator, HashLookup, Options, PhysicalPicks};
use crate::support::batch::Batches;

/// Merges its children by the arrival times in their last columns.
#[derive(Debug)]
pub(crate) struct Merge {
    pub fetch: Option<usize>,
}

impl Operation for Merge {
    fn name(&self) -> &'static str {
        "RandomJoinUnionExec"
    }

    fn shown(&self) -> Vec<(&'static str, String)> {
        Vec::from_iter(self.fetch.map(|fetch| ("limit", fetch.to_string())))
    }

    async fn rows(self: Arc<Self>, execution: Execution) -> Result<Batches> {
        let (branches, output_rows) = (execution.streams(), execution.output_rows());
        Ok(merge_branches(branches, self.fetch, execution.schema, output_rows, &execution.context)?.boxed())
    }
}

/// The first child gives the drawn rows, and the others are what those are looked up in.
impl Operation for HashLookup {
    fn name(&self) -> &'static str {
        "RandomJoinMatchExec"
    }

    fn shown(&self) -> Vec<(&'static str, String)> {
        self.shown.clone()
    }

    async fn rows(self: Arc<Self>, execution: Execution) -> Result<Batches> {
        let counts = [execution.output_rows(), execution.counter("rounds")];
        let Execution { mut children, context, .. } = execution;
        Ok(look_up_rows(self, children.remove(0), children, counts, &context)?.boxed())
    }
}

/// The first child gives the outer rows, and the others are the tables that those pick from.
impl Operation for PhysicalPicks {
    fn name(&self) -> &'static str {
        "RandomJoinPickExec"
    }

    fn shown(&self) -> Vec<(&'static str, String)> {
        let rows: Vec<usize> = self.steps.iter().map(|step| step.rows).collect();
        [("picks", format!("{rows:?}"))]
            .into_iter()
            .chain(self.seed.map(|seed| ("seed", seed.to_string())))
            .collect()
    }

    fn reads_one_partition(&self) -> bool {
        true
    }

    async fn rows(self: Arc<Self>, execution: Execution) -> Result<Batches> {
        let output_rows = execution.output_rows();
        let Execution { mut children, context, schema, .. } = execution;
        Ok(pick_rows(self, children.remove(0), children, schema, output_rows, &context)?.boxed())
    }
}

/// Gives the row of `random_join_count`.
#[derive(Debug, Clone, Copy)]
pub(crate) enum Counting {
    /// Each child gives the count of a branch.
    Sum,
    /// The child gives rows with their arrival times, the earliest first.
    ByArrivals(Options),
}

impl Counting {
    /// About how many rows it reads of a child that gives the rows of joins.
    pub(crate) fn likely_rows(self) -> Option<usize> {
        match self {
            Self::Sum => None,
            Self::ByArrivals(options) => Some(arrivals_needed(options) as usize),
        }
    }
}

impl Operation for Counting {
    fn name(&self) -> &'static str {
        "RandomJoinCountExec"
    }

    fn shown(&self) -> Vec<(&'static str, String)> {
        vec![("by", if matches!(self, Self::Sum) { "branches" } else { "sample" }.to_owned())]
    }

    async fn rows(self: Arc<Self>, execution: Execution) -> Result<Batches> {
        let mut children = execution.streams();
        let count = match *self {
            Self::Sum => count_branches(children).await?,
            Self::ByArrivals(options) => count_by_arrivals(children.remove(0), options).await?,
        };
        Ok(stream::iter([count_row(&execution.schema, count)]).boxed())
    }
}

/// Gives the `selected` columns of `random_join_estimate`. Its children give the aggregates that are exact.
#[derive(Debug)]
pub(crate) struct Estimate {
    pub estimator: Arc<Estimator>,
    pub plans: EstimatePlans,
    pub selected: Vec<usize>,
}

impl Operation for Estimate {
    fn name(&self) -> &'static str {
        "RandomJoinEstimateExec"
    }

    fn shown(&self) -> Vec<(&'static str, String)> {
        self.estimator.shown.clone()
    }

    async fn rows(self: Arc<Self>, execution: Execution) -> Result<Batches> {
        let Execution { children, context, metrics, .. } = execution;
        let tables = estimate(Arc::clone(&self.estimator), self.plans.clone(), children, &metrics, context)?;
        Ok(tables.map(move |table| Ok(table?.project(&self.selected)?)).boxed())
    }
}
