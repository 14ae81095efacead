//! Turns the `group_by` and the `weight` of a call into the hidden columns of a stratified or weighted design.

use std::sync::Arc;

use arrow::datatypes::DataType;
use datafusion::common::{DFSchema, plan_err};
use datafusion::error::Result;
use datafusion::logical_expr::expr_rewriter::normalize_cols;
use datafusion::logical_expr::{Expr, ExprSchemable, LogicalPlan, cast};

use super::catalog::Catalog;
use super::draw_options::DrawOptions;
use super::function::Function;
use crate::spec::{Design, Strata, Weighting, with_hidden};
use crate::support::arrays::decoded_type;
use crate::support::logical::{all_columns, any_subexpr, has_placeholder, has_subquery, without_overflow};

/// Adds the columns of the strata and the weight to the rows of `call`, and returns them with their design.
pub(super) fn with_design(
    call: LogicalPlan,
    draw_options: &DrawOptions,
    catalog: &Catalog<'_>,
) -> Result<(LogicalPlan, Design)> {
    // The name of the scan means nothing to the user.
    let schema = &DFSchema::try_from(Arc::clone(call.schema().inner()))?;
    let (mut hidden, mut design) = (Vec::new(), Design::default());
    if let Some((text, rows)) = draw_options.group_by.as_ref().zip(draw_options.per_group) {
        hidden =
            keys(text, schema, catalog).map_err(|error| Function::Join.blame_option("group_by", error))?;
        design.groups = Some(Strata { keys: hidden.len(), rows });
    }
    if let Some(text) = &draw_options.weight {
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
    let reads_other_rows = |subexpr: &Expr| {
        matches!(subexpr, Expr::AggregateFunction(_) | Expr::WindowFunction(_) | Expr::Unnest(_))
    };
    if values.iter().any(|value| {
        value.is_volatile()
            || has_subquery(value)
            || has_placeholder(value)
            || any_subexpr(value, reads_other_rows)
    }) {
        return plan_err!(
            "'{text}' must be computed from one row of the join, with no aggregate, window, subquery, parameter or \
             volatile function; compute that in an input"
        );
    }
    Ok(values)
}
