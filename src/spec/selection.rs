//! The columns that a recipe takes from drawn rows: for its output, and for the filter on them.

use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use datafusion::physical_plan::PhysicalExpr;

/// Where the values of a column come from.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Origin {
    /// From a variable's code alone.
    Decoded { variable: usize },
    /// From an input's row.
    Gathered { input: usize, column: usize },
    /// The row's arrival time.
    Arrival,
}

/// Some of the join's columns.
#[derive(Debug, Clone)]
pub(crate) struct Selection {
    pub schema: SchemaRef,
    pub columns: Vec<Origin>,
}

impl Selection {
    /// For each column that is gathered from `input`: its place here, and its place in the input's scan.
    pub(crate) fn gathered_from(&self, input: usize) -> impl Iterator<Item = (usize, usize)> {
        self.columns.iter().enumerate().filter_map(move |(place, origin)| match *origin {
            Origin::Gathered { input: from, column } if from == input => Some((place, column)),
            _ => None,
        })
    }
}

/// A predicate on joined rows, which runs on its own columns before any others are gathered.
#[derive(Debug, Clone)]
pub(crate) struct Filter {
    pub predicate: Arc<dyn PhysicalExpr>,
    pub selection: Selection,
    /// Those of its conditions for which there is another plan, should few rows pass them.
    pub parts: Vec<FilterPart>,
}

#[derive(Debug, Clone)]
pub(crate) struct FilterPart {
    /// Over the selection of its filter.
    pub predicate: Arc<dyn PhysicalExpr>,
    pub remedy: Remedy,
}

/// What another plan does about a condition.
#[derive(Debug, Clone)]
pub(crate) enum Remedy {
    /// It joins these inputs first, which ascend.
    Prejoin(Vec<usize>),
    /// It sorts the inputs by the ranges in the condition.
    Ranges,
}
