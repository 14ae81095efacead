//! A chain of picks, such as a random walk: each row draws from the rows of a table that have its key.

use std::sync::Arc;

use arrow::datatypes::{Field, Schema, SchemaRef};
use datafusion::logical_expr::LogicalPlan;

/// The rows of `outer`, each with its picks. Their columns are those of `outer`, and then those of each step's table
/// without its keys.
#[derive(Debug, Clone)]
#[cfg_attr(feature = "cluster", derive(serde::Serialize, serde::Deserialize))]
pub(crate) struct Picks {
    /// The outer rows in uniformly random order, and then the tables. A table has its keys first, and none is NULL.
    #[cfg_attr(feature = "cluster", serde(skip))]
    pub plans: Vec<LogicalPlan>,
    pub steps: Vec<PickStep>,
}

#[derive(Debug, Clone)]
#[cfg_attr(feature = "cluster", derive(serde::Serialize, serde::Deserialize))]
pub(crate) struct PickStep {
    /// The place of its table among the tables. Several steps may have the same.
    pub table: usize,
    /// The places of the earlier columns that must equal the keys of the table.
    pub keys: Vec<usize>,
    /// The most rows that are picked for one row.
    pub rows: usize,
    /// Whether a row with nothing to pick from stays, with NULLs.
    pub is_optional: bool,
}

impl Picks {
    /// For each column, the place of its plan and its place in that plan.
    pub(crate) fn sources(&self) -> impl Iterator<Item = (usize, usize)> {
        let of_steps = self.steps.iter().map(|step| (1 + step.table, step.keys.len()));
        [(0, 0)].into_iter().chain(of_steps).flat_map(|(plan, keys)| {
            (keys..self.plans[plan].schema().fields().len()).map(move |column| (plan, column))
        })
    }

    pub(crate) fn schema(&self) -> SchemaRef {
        let field = |(place, (plan, column)): (usize, (usize, usize))| {
            let field = Field::clone(self.plans[plan].schema().field(column));
            let is_optional = self.steps.iter().any(|step| step.is_optional && 1 + step.table == plan);
            let is_nullable = field.is_nullable() || is_optional;
            field.with_name(format!("#{place}")).with_nullable(is_nullable)
        };
        Arc::new(Schema::new(self.sources().enumerate().map(field).collect::<Vec<_>>()))
    }
}

/// [`Picks`] as an operator, whose children give the outer rows and the tables.
#[derive(Debug, Clone)]
#[cfg_attr(feature = "cluster", derive(serde::Serialize, serde::Deserialize))]
pub(crate) struct PhysicalPicks {
    pub steps: Vec<PickStep>,
    /// The columns that the first child gives, by their places among all outer columns.
    pub outer_columns: Vec<usize>,
    /// The number of all outer columns.
    pub outer_width: usize,
    /// The places of the columns that it gives.
    pub output: Vec<usize>,
    pub seed: Option<i64>,
}
