//! Reads a call of an aggregate function as a statistic of one value.

use arrow::datatypes::DataType;
use datafusion::common::{DFSchema, internal_err};
use datafusion::config::ConfigOptions;
use datafusion::error::Result;
use datafusion::logical_expr::expr::AggregateFunctionParams;
use datafusion::logical_expr::{Expr, ExprSchemable, lit};

use super::comparisons::is_movable;
use crate::spec::Statistic;
use crate::support::logical::{as_float, unaliased};

#[derive(Debug, Clone)]
pub(in crate::plan) struct AggregateCall {
    pub call: Expr,
    pub statistic: Statistic,
    /// Rows in which it is NULL do not count.
    pub value: Expr,
    pub filter: Option<Expr>,
    /// The type in which it is shown. A count or a sum of integers has 38 digits.
    pub data_type: DataType,
}

impl AggregateCall {
    pub(in crate::plan) fn of(call: &Expr, schema: &DFSchema) -> Result<Self> {
        let Expr::AggregateFunction(function) = unaliased(call) else {
            return internal_err!("{call} is no aggregate");
        };
        let AggregateFunctionParams { args, distinct, filter, order_by, .. } = &function.params;
        let (value, own_type) = (args.first().cloned().unwrap_or(lit(1)), call.get_type(schema)?);
        let variance = |of_sample, takes_root| Statistic::Variance { of_sample, takes_root };
        let quantile = |share: &Expr| {
            let share =
                as_float(share, &ConfigOptions::default()).filter(|share| (0.0..=1.0).contains(share))?;
            let is_descending = order_by.first().is_some_and(|key| !key.asc);
            Some(Statistic::Quantile(if is_descending { 1.0 - share } else { share }))
        };
        let statistic = match (function.func.name(), &args[..]) {
            _ if !args.iter().chain(filter.as_deref()).all(is_movable) => Statistic::Other,
            ("min", _) => Statistic::Min,
            ("max", _) => Statistic::Max,
            ("count", [_]) | ("approx_distinct", _) if *distinct || function.func.name() != "count" => {
                Statistic::CountDistinct
            }
            _ if *distinct => Statistic::Other,
            ("count", [] | [_]) => Statistic::Count,
            _ if !own_type.is_numeric() => Statistic::Other,
            ("sum", _) => Statistic::Sum,
            ("avg", _) => Statistic::Mean,
            ("var", _) => variance(true, false),
            ("var_pop", _) => variance(false, false),
            ("stddev", _) => variance(true, true),
            ("stddev_pop", _) => variance(false, true),
            ("median" | "approx_median", _) => Statistic::Quantile(0.5),
            ("percentile_cont" | "approx_percentile_cont", [_, share, ..]) => {
                quantile(share).unwrap_or(Statistic::Other)
            }
            _ => Statistic::Other,
        };
        let data_type = match (statistic, own_type) {
            (
                Statistic::Sum,
                DataType::Decimal32(_, scale)
                | DataType::Decimal64(_, scale)
                | DataType::Decimal128(_, scale),
            ) => DataType::Decimal128(38, scale),
            (Statistic::Count | Statistic::Sum, whole) if whole.is_integer() => DataType::Decimal128(38, 0),
            _ if statistic.is_estimable() => DataType::Float64,
            (_, other) => other,
        };
        Ok(Self { call: call.clone(), statistic, value, filter: filter.as_deref().cloned(), data_type })
    }
}
