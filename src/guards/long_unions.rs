//! A `UNION ALL` of a thousand queries takes seconds to plan.
//!
//! It is parsed as unions of two, one inside the next. DataFusion merges those from the inside out, and checks the types of all
//! queries so far at each level. Here they are merged in one go, where no cast stands between them. The outer union keeps its
//! own schema, which has the qualifiers and allows the NULLs of all.

use std::sync::Arc;

use arrow::datatypes::DataType;
use datafusion::common::tree_node::Transformed;
use datafusion::error::Result;
use datafusion::logical_expr::{LogicalPlan, Union};

#[expect(clippy::unnecessary_wraps, reason = "all guards have one signature")]
pub(super) fn guard(node: LogicalPlan) -> Result<Transformed<LogicalPlan>> {
    let LogicalPlan::Union(outer) = &node else {
        return Ok(Transformed::no(node));
    };
    let (mut inputs, mut open): (_, Vec<_>) = (Vec::new(), outer.inputs.iter().rev().collect());
    while let Some(input) = open.pop() {
        match &**input {
            LogicalPlan::Union(inner) if columns(inner).eq(columns(outer)) => {
                open.extend(inner.inputs.iter().rev());
            }
            _ => inputs.push(Arc::clone(input)),
        }
    }
    if inputs.len() == outer.inputs.len() {
        return Ok(Transformed::no(node));
    }
    Ok(Transformed::yes(LogicalPlan::Union(Union { inputs, schema: Arc::clone(&outer.schema) })))
}

fn columns(union: &Union) -> impl Iterator<Item = (&String, &DataType)> {
    union.schema.fields().iter().map(|field| (field.name(), field.data_type()))
}
