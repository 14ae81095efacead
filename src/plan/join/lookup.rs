//! An input that has no place in the layout of a join, and in which each drawn row is looked up instead.

use std::sync::Arc;

use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use datafusion::common::DFSchema;
use datafusion::logical_expr::{Expr, LogicalPlan};

use crate::spec::LookupPurpose;

#[derive(Debug, Clone)]
pub(in crate::plan) struct Lookup {
    /// The rows that may match. None of their columns has the name of a drawn column.
    pub other: LogicalPlan,
    /// What a match must satisfy.
    pub conditions: Vec<Expr>,
    /// The name of the column that says whether there is a match.
    pub mark: String,
}

impl Lookup {
    /// The `drawn` columns, then those of the match if the `purpose` needs them, and then the mark.
    pub(in crate::plan) fn schema_above(&self, drawn: &DFSchema, purpose: LookupPurpose) -> SchemaRef {
        let drawn = drawn.fields().iter().map(|field| Field::clone(field));
        let others = self.other.schema().fields().iter().map(|field| Field::clone(field).with_nullable(true));
        let mark = Field::new(&self.mark, DataType::Boolean, false);
        let fields: Vec<Field> = drawn.chain(others.filter(|_| purpose.is_lookup)).chain([mark]).collect();
        Arc::new(Schema::new(fields))
    }
}
