//! Inputs that have no place in the layout of a join, and in which each drawn row is looked up instead.

use std::sync::Arc;

use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use datafusion::common::DFSchema;
use datafusion::logical_expr::{Expr, LogicalPlan};

use crate::spec::LookupPurpose;

#[derive(Debug, Clone)]
pub(in crate::plan) struct Lookup {
    /// A match is one row of each of these. All of their columns and the drawn ones have different names.
    pub others: Vec<LogicalPlan>,
    /// What a match must satisfy.
    pub conditions: Vec<Expr>,
    /// The name of the column that says whether there is a match.
    pub mark: String,
    pub purpose: LookupPurpose,
}

impl Lookup {
    /// The columns of the match if the purpose needs them, and then the mark.
    pub(in crate::plan) fn added_fields(&self) -> impl Iterator<Item = Field> {
        let of_match = self.others[0].schema().fields().iter().filter(|_| self.purpose.is_lookup);
        let mark = Field::new(&self.mark, DataType::Boolean, false);
        of_match.map(|field| Field::clone(field).with_nullable(true)).chain([mark])
    }

    /// The `drawn` columns, and then those that the lookup adds.
    pub(in crate::plan) fn schema_above(&self, drawn: &DFSchema) -> SchemaRef {
        let drawn = drawn.fields().iter().map(|field| Field::clone(field));
        Arc::new(Schema::new(drawn.chain(self.added_fields()).collect::<Vec<_>>()))
    }
}
