//! A join as the user described it: logical inputs, keys and output columns.

use arrow::datatypes::{DataType, SchemaRef};
use datafusion::logical_expr::LogicalPlan;

/// A column of an input.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Place {
    pub input: usize,
    pub column: usize,
}

#[derive(Debug, Clone)]
pub(crate) struct Input {
    /// How `EXPLAIN` shows it.
    pub label: String,
    pub plan: LogicalPlan,
    /// The columns that are not dropped. With a seed, they order the rows that share a key.
    pub visible: Vec<usize>,
}

/// Columns that must be equal.
#[derive(Debug, Clone)]
pub(crate) struct Key {
    pub name: String,
    /// The type in which they are compared.
    pub data_type: DataType,
    /// At least two, in the order of the inputs. Several may be in one input.
    pub places: Vec<Place>,
}

#[derive(Debug, Clone)]
pub(crate) struct JoinSpec {
    pub inputs: Vec<Input>,
    pub keys: Vec<Key>,
    /// Where each field of `schema` comes from.
    pub columns: Vec<Place>,
    pub schema: SchemaRef,
}
