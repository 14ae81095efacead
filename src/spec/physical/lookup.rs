//! How drawn rows are compared with another input, one by one and in their order.

use std::sync::Arc;

use arrow::datatypes::{DataType, SchemaRef};
use datafusion::physical_plan::PhysicalExpr;

/// A lookup, in which each drawn row gives one row. That says whether the other input has a match for it.
#[derive(Debug)]
pub(crate) struct HashLookup {
    /// How `EXPLAIN` shows it.
    pub shown: Vec<(&'static str, String)>,
    /// The types of the first columns of both sides, which must be equal.
    pub keys: Vec<DataType>,
    /// All that a match must satisfy, over some `compared` columns.
    pub condition: Arc<dyn PhysicalExpr>,
    pub compared: Vec<LookupColumn>,
    pub compared_schema: SchemaRef,
    /// A lookup that a match must pass too, which reads the compared columns. A chain of those is an index nested-loop join
    /// that stops at its first row.
    pub further: Option<LookupStep>,
    pub output: Vec<LookupColumn>,
    pub output_schema: SchemaRef,
    pub purpose: LookupPurpose,
    /// Whether its other sides may be read again for each round of drawn rows, if they do not fit in memory.
    pub may_read_again: bool,
    /// Whether the drawn rows come from shards.
    pub is_above_shards: bool,
}

/// A lookup that is made within another operator.
#[derive(Debug, Clone)]
pub(crate) struct LookupStep {
    pub lookup: Arc<HashLookup>,
    /// The columns of its drawn side.
    pub drawn: Vec<Arc<dyn PhysicalExpr>>,
}

/// What the plan above does with the matches. Where that shows that another plan is needed, the operator asks for it.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct LookupPurpose {
    /// Whether a drawn row should give a row for each match. That keeps the order only if no key repeats.
    pub is_lookup: bool,
    /// Whether only the rows with a match are kept, or only those without, if another plan can find them sooner.
    pub keeps: Option<bool>,
}

/// A column of a drawn row and its match.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum LookupColumn {
    Drawn(usize),
    /// A column of the other input, which is NULL if there is no match.
    Other(usize),
    /// Whether there is a match.
    Found,
}
