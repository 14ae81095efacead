//! What the operators above a table or a node need of it.

use arrow::datatypes::Schema;
use datafusion::error::Result;
use datafusion::logical_expr::{LogicalPlan, LogicalPlanBuilder};

use crate::spec::Obstacle;

#[derive(Debug, Clone, Default)]
pub(crate) struct Pushdown {
    /// The places of the columns that are needed, in the order in which they are.
    pub columns: Vec<usize>,
    /// The rows to pass over before the limit counts.
    pub offset: usize,
    pub limit: Option<usize>,
    /// About how many rows will be read, by a limit that may stand above a filter. It decides only time.
    pub likely_limit: Option<usize>,
    /// Why the joins in these rows are computed in full, if they are and the reason lies above them.
    pub cause: Option<Obstacle>,
}

impl Pushdown {
    /// What DataFusion asks of a table with this `schema` when it scans that.
    pub(in crate::plan) fn of_scan(
        projection: Option<&Vec<usize>>,
        limit: Option<usize>,
        schema: &Schema,
    ) -> Self {
        let columns = projection.cloned().unwrap_or_else(|| (0..schema.fields().len()).collect());
        Self { columns, limit: limit.filter(|&rows| fits_a_limit(rows)), ..Self::default() }
    }

    /// Asks for other `columns` of the rows that are needed.
    pub(in crate::plan) fn with_columns(&self, columns: impl IntoIterator<Item = usize>) -> Self {
        Self { columns: columns.into_iter().collect(), ..*self }
    }

    /// What to ask of a node that cannot pass over rows: those of the offset too.
    pub(in crate::plan) fn with_skipped_rows(&self) -> Self {
        let limit = self.limit.and_then(|limit| limit.checked_add(self.offset));
        Self { offset: 0, limit: limit.filter(|&rows| fits_a_limit(rows)), ..self.clone() }
    }

    /// About how many rows will be read, if that is known.
    pub(in crate::plan) fn expected_rows(&self) -> Option<usize> {
        self.limit.map(|limit| limit.saturating_add(self.offset)).or(self.likely_limit)
    }

    /// `plan` under the projection and the limit that give just what is needed.
    pub(in crate::plan) fn applied_to(&self, plan: LogicalPlan) -> Result<LogicalPlan> {
        let plan = LogicalPlanBuilder::new(plan).select(self.columns.iter().copied())?;
        let has_all_rows = self.limit.is_none() && self.offset == 0;
        if has_all_rows { plan.build() } else { plan.limit(self.offset, self.limit)?.build() }
    }
}

/// The optimizer adds an offset to a limit, which can pass the largest limit that a plan may have.
pub(super) fn fits_a_limit(rows: usize) -> bool {
    i64::try_from(rows).is_ok()
}
