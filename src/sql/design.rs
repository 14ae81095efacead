//! Turns the `group_by` and the `weight` of a call into hidden columns.

use std::sync::Arc;

use arrow::datatypes::DataType;
use datafusion::common::{DFSchema, plan_err};
use datafusion::error::Result;
use datafusion::logical_expr::expr_rewriter::normalize_cols;
use datafusion::logical_expr::{Expr, ExprSchemable, LogicalPlan, cast};

use super::catalog::Catalog;
use super::function::Function;
use super::ways::Way;
use crate::spec::{Design, Groups, Weighting, with_hidden};
use crate::support::arrays::decoded_type;
use crate::support::logical::{all_columns, any_part, has_placeholder, has_subquery, without_overflow};

/// The rows of a `call` with the columns that `way` needs, and its design.
pub(super) fn designed(call: LogicalPlan, way: &Way, catalog: &Catalog<'_>) -> Result<(LogicalPlan, Design)> {
    // The name of the scan means nothing to the user.
    let schema = &DFSchema::try_from(Arc::clone(call.schema().inner()))?;
    let (mut hidden, mut design) = (Vec::new(), Design::default());
    if let Some((text, rows)) = way.group_by.as_ref().zip(way.per_group) {
        hidden =
            keys(text, schema, catalog).map_err(|error| Function::Join.blame_option("group_by", error))?;
        design.groups = Some(Groups { keys: hidden.len(), rows });
    }
    if let Some(text) = &way.weight {
        hidden.push(
            weight(text, schema, catalog).map_err(|error| Function::Join.blame_option("weight", error))?,
        );
        design.weight = Some(Weighting::Strict);
    }
    let columns = all_columns(&call).into_iter().zip(call.schema().fields());
    let columns = columns.map(|(value, field)| value.alias(field.name())).collect();
    let hidden = normalize_cols(hidden, &call)?;
    Ok((with_hidden(call, columns, hidden)?, design))
}

fn keys(text: &str, schema: &DFSchema, catalog: &Catalog<'_>) -> Result<Vec<Expr>> {
    let keys = values(text, schema, catalog)?;
    match keys.iter().find(|key| !key.any_column_refs()) {
        Some(key) => {
            plan_err!("{} reads no column; name the columns, as in 'city, year'", key.human_display())
        }
        None => Ok(keys),
    }
}

fn weight(text: &str, schema: &DFSchema, catalog: &Catalog<'_>) -> Result<Expr> {
    let Ok([weight]) = <[Expr; 1]>::try_from(values(text, schema, catalog)?) else {
        return plan_err!("'{text}' is a list; write one expression, such as 'price * popularity'");
    };
    match weight.get_type(schema)? {
        number if decoded_type(&number).is_numeric() || number.is_null() => {
            without_overflow(cast(weight, DataType::Float64), schema)
        }
        other => plan_err!("'{text}' is {other}, and a weight must be a number; write a cast, or a CASE"),
    }
}

fn values(text: &str, schema: &DFSchema, catalog: &Catalog<'_>) -> Result<Vec<Expr>> {
    let values = catalog.expressions(text, schema)?;
    let reads_other_rows =
        |part: &Expr| matches!(part, Expr::AggregateFunction(_) | Expr::WindowFunction(_) | Expr::Unnest(_));
    if values.iter().any(|value| {
        value.is_volatile()
            || has_subquery(value)
            || has_placeholder(value)
            || any_part(value, reads_other_rows)
    }) {
        return plan_err!(
            "'{text}' must be computed from one row of the join, with no aggregate, window, subquery, parameter or \
             volatile function; compute that in an input"
        );
    }
    Ok(values)
}
