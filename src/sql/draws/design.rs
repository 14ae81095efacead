//! Turns the options of a call that are expressions into the hidden columns of a design.

use std::sync::Arc;

use arrow::datatypes::DataType;
use datafusion::common::{DFSchema, plan_err};
use datafusion::error::Result;
use datafusion::logical_expr::expr_rewriter::normalize_cols;
use datafusion::logical_expr::{Expr, ExprSchemable, LogicalPlan, cast, lit};

use super::options::{Amount, DrawOptions};
use crate::plan::InternalFunction;
use crate::spec::{Design, Strata, Weighting, with_hidden};
use crate::sql::catalog::Catalog;
use crate::sql::function::Function;
use crate::support::arrays::decoded_type;
use crate::support::logical::{all_columns, any_subexpr, has_placeholder, has_subquery, without_overflow};

/// Adds the hidden columns to the rows of `call`, and returns them with their design.
pub(in crate::sql) fn with_design(
    call: LogicalPlan,
    draw_options: &DrawOptions,
    catalog: &Catalog<'_>,
) -> Result<(LogicalPlan, Design)> {
    // The name of the scan means nothing to the user.
    let schema = &DFSchema::try_from(Arc::clone(call.schema().inner()))?;
    let DrawOptions { fraction, group_by, per_group, weight, unique, .. } = draw_options;
    let blame = |name| move |error| Function::Join.blame_option(name, error);
    let list = |name, text: &Option<String>| {
        text.as_ref().map_or(Ok(Vec::new()), |text| keys(text, schema, catalog).map_err(blame(name)))
    };
    let number = |name, text: &String| number(name, text, schema, catalog).map_err(blame(name));
    let (keys, unique) = (list("group_by", group_by)?, list("unique", unique)?);
    let weight = weight.as_ref().map(|text| number("weight", text)).transpose()?;
    let fraction = match fraction {
        Some(Amount::Constant(fraction)) => Some(lit(*fraction)),
        Some(Amount::OfRow(text)) => Some(number("fraction", text)?),
        None => None,
    };
    let size = cast(InternalFunction::StratumSize.call(Vec::new()), DataType::Float64);
    let (rows, last) = match per_group {
        Some(Amount::Constant(rows)) => (*rows, None),
        Some(Amount::OfRow(text)) => (u64::MAX, Some(number("per_group", text)?)),
        // A share is rounded to the nearest row.
        None if group_by.is_some() => (u64::MAX, fraction.map(|share| share * size + lit(0.5))),
        None => (0, fraction),
    };
    let design = Design {
        groups: group_by.as_ref().map(|_| Strata { keys: keys.len(), rows, has_quota: last.is_some() }),
        unique: unique.len(),
        weight: weight.as_ref().map(|_| Weighting::Strict),
        replaces: draw_options.replace,
        has_chance: group_by.is_none() && last.is_some(),
    };
    let hidden = keys.into_iter().chain(unique).chain(weight).chain(last);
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

/// The float for the option with this `name`.
fn number(name: &str, text: &str, schema: &DFSchema, catalog: &Catalog<'_>) -> Result<Expr> {
    let Ok([value]) = <[Expr; 1]>::try_from(values(text, schema, catalog)?) else {
        return plan_err!("'{text}' is a list; write one expression, such as 'price * popularity'");
    };
    match value.get_type(schema)? {
        number if decoded_type(&number).is_numeric() || number.is_null() => {
            without_overflow(cast(value, DataType::Float64), schema)
        }
        other => plan_err!("'{text}' is {other}, and a {name} must be a number; write a cast, or a CASE"),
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
