//! The columns that a physical join takes from drawn rows: for its output, and for the filter on them.

use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use datafusion::physical_plan::PhysicalExpr;

/// Where the values of a column come from.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[cfg_attr(feature = "cluster", derive(serde::Serialize, serde::Deserialize))]
pub(crate) enum ColumnSource {
    /// From a variable's code alone.
    Decoded { variable: usize },
    /// From an input's row.
    Gathered { input: usize, column: usize },
    /// The row's arrival time.
    Arrival,
}

/// Some of the join's columns.
#[derive(Debug, Clone)]
#[cfg_attr(feature = "cluster", derive(serde::Serialize, serde::Deserialize))]
pub(crate) struct JoinProjection {
    #[cfg_attr(feature = "cluster", serde(with = "crate::support::proto::schema"))]
    pub schema: SchemaRef,
    pub columns: Vec<ColumnSource>,
}

impl JoinProjection {
    /// For each column that is gathered from `input`: its place here, and its place in the input's scan.
    pub(crate) fn gathered_from(&self, input: usize) -> impl Iterator<Item = (usize, usize)> {
        self.columns.iter().enumerate().filter_map(move |(place, source)| match *source {
            ColumnSource::Gathered { input: from, column } if from == input => Some((place, column)),
            _ => None,
        })
    }
}

/// A predicate on joined rows, which runs on its own columns before any others are gathered.
#[derive(Debug, Clone)]
#[cfg_attr(feature = "cluster", derive(serde::Serialize, serde::Deserialize))]
pub(crate) struct Filter {
    #[cfg_attr(feature = "cluster", serde(skip, default = "crate::support::proto::missing_expr"))]
    pub predicate: Arc<dyn PhysicalExpr>,
    pub projection: JoinProjection,
    /// The conjuncts of `predicate` for which there is another plan, should few rows of a pilot sample pass them.
    #[cfg_attr(feature = "cluster", serde(skip))]
    pub pilot_predicates: Vec<PilotPredicate>,
    /// Whether it only tells the unequal pairs of the join apart.
    pub is_only_unequal: bool,
}

#[derive(Debug, Clone)]
pub(crate) struct PilotPredicate {
    /// A predicate over the projection of the join's filter.
    pub predicate: Arc<dyn PhysicalExpr>,
    pub alternative: Alternative,
}

/// What another plan does about a condition.
#[derive(Debug, Clone)]
pub(crate) enum Alternative {
    /// The other plan joins these inputs first, which ascend.
    Prejoin(Vec<usize>),
    /// The other plan sorts the inputs by the ranges in the condition.
    Ranges,
    /// The same, for some of the ranges of the condition before it. If that fails, the narrowest of these is taken.
    Band,
}
