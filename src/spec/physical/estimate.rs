//! How the aggregates of a query are found, and how its columns follow from them.

use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use datafusion::physical_expr::{PhysicalExpr, PhysicalSortExpr};

use crate::spec::request::Estimation;

/// What an aggregate function computes.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Statistic {
    Count,
    Sum,
    Mean,
    Variance { of_sample: bool, takes_root: bool },
    Quantile(f64),
    Min,
    Max,
    CountDistinct,
    Other,
}

impl Statistic {
    /// Whether a sample can tell it.
    pub(crate) fn is_estimable(self) -> bool {
        !matches!(self, Self::Min | Self::Max | Self::CountDistinct | Self::Other)
    }
}

/// An estimate as an operator. Each child gives the keys of all groups, and then some aggregates exactly.
#[derive(Debug)]
pub(crate) struct Estimator {
    /// How `EXPLAIN` shows it.
    pub shown: Vec<(&'static str, String)>,
    pub keys: usize,
    /// The keys and then the aggregates, as all expressions here read them. Those that are estimable are floats.
    pub grouped: SchemaRef,
    /// For each child, the places in `grouped` of its aggregates.
    pub exact: Vec<Vec<usize>>,
    /// The places of the aggregates that are estimated.
    pub sampled: Vec<(usize, Statistic)>,
    /// Why no sample will do, if that is so. A sample then only tells whether the join is small enough to compute.
    pub needs_all_rows: Option<String>,
    pub columns: Vec<EstimatedColumn>,
    pub having: Option<Arc<dyn PhysicalExpr>>,
    pub order: Vec<PhysicalSortExpr>,
    pub skip: usize,
    pub fetch: Option<usize>,
    /// The columns of the result.
    pub result: SchemaRef,
    pub error: f64,
    pub options: Estimation,
}

/// A column of the query.
#[derive(Debug)]
pub(crate) struct EstimatedColumn {
    pub name: String,
    pub value: Arc<dyn PhysicalExpr>,
    /// The places of the aggregates that it reads. With none, it has no interval.
    pub aggregates: Vec<usize>,
    /// Whether it is just its one aggregate.
    pub is_bare: bool,
}

/// How the values of one table that an aggregate reads are spread.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Tail {
    /// The point from which they are measured. It is their mean for a variance, and otherwise zero.
    pub centre: f64,
    /// About the mean of their sizes.
    pub scale: f64,
}

/// The sample that one round of an estimate asks for. Its columns are the keys, the value of each estimated aggregate as a
/// float, the weight by which the row was drawn, and its arrival time.
#[derive(Debug)]
pub(crate) struct RoundRequest<'a> {
    pub number: u32,
    /// The most rows that are needed of any group.
    pub rows: u64,
    /// The keys of the groups that are needed, and the rows of each. `None` for all groups.
    pub quotas: Option<RecordBatch>,
    /// For each value whose tail was measured, that tail if rows are to be drawn in proportion to it.
    pub heavy_tails: &'a [Option<Tail>],
    /// Whether the values of the controls follow those of the aggregates.
    pub has_controls: bool,
}
