//! A cast that changes values is dropped from a comparison with a constant.
//!
//! DataFusion casts the constant the other way instead. `TRY_CAST(x AS TINYINT) > 0` then holds for 300, and
//! `CAST(price AS INT) = 1` fails for 1.5. Such a cast is hidden in `nullif(cast, NULL)`, which has the same value.

use arrow::datatypes::DataType;
use datafusion::common::tree_node::Transformed;
use datafusion::error::Result;
use datafusion::functions::core::expr_fn::nullif;
use datafusion::logical_expr::{Cast, Expr, ExprSchemable, LogicalPlan, TryCast};

use crate::support::logical::{keeps_every_value, map_subexprs, null_of};

pub(super) fn guard(node: LogicalPlan) -> Result<Transformed<LogicalPlan>> {
    let is_candidate =
        |subexpr: &Expr| matches!(subexpr, Expr::Cast(_) | Expr::TryCast(_)) || hidden_in(subexpr).is_some();
    map_subexprs(node, is_candidate, |subexpr, schema| {
        // This cast had been hidden before, and has just been hidden again.
        if let Some(hidden) = hidden_in(subexpr) {
            return Ok(hidden_in(hidden).map(|_| hidden.clone()));
        }
        let (Expr::Cast(Cast { expr: value, field }) | Expr::TryCast(TryCast { expr: value, field })) =
            subexpr
        else {
            return Ok(None);
        };
        let Ok(from) = value.get_type(schema) else {
            return Ok(None);
        };
        let to = field.data_type();
        let may_give_null = matches!(subexpr, Expr::TryCast(_)) && !keeps_every_value(&from, to);
        let is_lossy = scale_of(&from).zip(scale_of(to)).is_some_and(|(from, to)| may_give_null || to < from);
        Ok((is_lossy && value.any_column_refs()).then(|| nullif(subexpr.clone(), null_of(to))))
    })
}

/// Returns the digits after the point, for the numeric types whose casts DataFusion drops.
fn scale_of(data_type: &DataType) -> Option<i8> {
    match data_type {
        DataType::Decimal32(_, scale) | DataType::Decimal64(_, scale) | DataType::Decimal128(_, scale) => {
            Some(*scale)
        }
        _ => data_type.is_integer().then_some(0),
    }
}

/// The first argument of `nullif(value, NULL)`.
fn hidden_in(subexpr: &Expr) -> Option<&Expr> {
    match subexpr {
        Expr::ScalarFunction(call) if call.name() == "nullif" => match &call.args[..] {
            [value, Expr::Literal(null, _)] if null.is_null() => Some(value),
            _ => None,
        },
        _ => None,
    }
}
