//! Sorts that draw by weight: by `-ln(random()) / w`, or by `power(random(), 1.0 / w)` from the top.
//!
//! The first is a row's arrival time, and the second is the exponential of minus that.

use std::f64::consts::LN_10;

use arrow::datatypes::DataType;
use datafusion::common::DFSchema;
use datafusion::config::ConfigOptions;
use datafusion::error::Result;
use datafusion::functions::math::expr_fn::exp;
use datafusion::logical_expr::{BinaryExpr, Expr, ExprSchemable, LogicalPlan, Operator, SortExpr, lit};

use super::requests::Requests;
use super::selected::with_further_draws;
use super::trace::Trace;
use crate::rewrite::order::is_by_row;
use crate::spec::{Design, Draw, Weighting};
use crate::support::logical::{
    any_part, as_float, has_random, is_random, last_column, only_if, subquery_of, unaliased, without_overflow,
};

/// `rows` in the order of `key`, if that draws by weight.
pub(super) fn sorted_by(
    key: &SortExpr,
    rows: &LogicalPlan,
    requests: &Requests<'_>,
) -> Result<Option<LogicalPlan>> {
    let by_row = |trace: &Trace<'_>| {
        trace.path.iter().chain([&trace.origin]).all(|node| is_by_row(node, requests.config))
    };
    let selected = Trace::of_expr(&key.expr, rows).filter(|trace| trace.value().is_some() && by_row(trace));
    let (value, rows) = match &selected {
        Some(trace) => (trace.value().unwrap_or(&key.expr), trace.input()),
        None => (&key.expr, rows.clone()),
    };
    let parsed =
        Key::of(value, rows.schema(), requests.config).filter(|own| (own.form == Form::Time) == key.asc);
    let Some(Key { form, weight }) =
        parsed.filter(|own| is_of_one_row(&own.weight) && !requests.must_stay_in_place(&rows))
    else {
        return Ok(None);
    };
    let weight = without_overflow(weight, rows.schema())?;
    let weighting = Weighting::Sorted { descending: !key.asc, nulls_first: key.nulls_first };
    let design = Design { weight: Some(weighting), groups: None };
    let Some(trace) = selected else {
        return requests.by_design(rows, Draw::Shuffle, design, vec![weight]).map(Some);
    };
    let timed = requests.by_design(rows, Draw::TimedShuffle, design, vec![weight.clone()])?;
    let time = only_if(weight.is_not_null(), last_column(&timed));
    let value = match form {
        Form::Time => time,
        Form::NegativeTime => -time,
        Form::Power => exp(-time),
    };
    with_further_draws(trace.with_value(value, timed)?, requests).map(Some)
}

/// A sort key that is a function of a row's arrival time under this weight.
struct Key {
    form: Form,
    weight: Expr,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Form {
    Time,
    NegativeTime,
    Power,
}

impl Key {
    fn of(key: &Expr, schema: &DFSchema, config: &ConfigOptions) -> Option<Self> {
        key.get_type(schema).ok().filter(|own| *own == DataType::Float64)?;
        let inner = |part: &Expr| Self::of(part, schema, config).filter(|own| own.form != Form::Power);
        match unaliased(key) {
            Expr::ScalarFunction(call) => Self::of_call(call.name(), &call.args, schema, config),
            Expr::Negative(part) => Some(inner(part)?.negated()),
            Expr::BinaryExpr(BinaryExpr { left, op, right }) => match op {
                Operator::Minus if as_float(left, config) == Some(0.0) => Some(inner(right)?.negated()),
                Operator::Divide => Some(inner(left)?.scaled(Operator::Multiply, right, config)),
                Operator::Multiply if has_random(left) => {
                    Some(inner(left)?.scaled(Operator::Divide, right, config))
                }
                Operator::Multiply => Some(inner(right)?.scaled(Operator::Divide, left, config)),
                _ => None,
            },
            _ => None,
        }
    }

    fn of_call(name: &str, arguments: &[Expr], schema: &DFSchema, config: &ConfigOptions) -> Option<Self> {
        let (form, weight) = match (name, arguments) {
            ("ln", [number]) if is_uniform(number, config) => (Form::NegativeTime, lit(1.0)),
            ("log" | "log10", [number]) if is_uniform(number, config) => (Form::NegativeTime, lit(LN_10)),
            ("power", [number, exponent]) if is_uniform(number, config) => {
                exponent.get_type(schema).ok().filter(|own| *own == DataType::Float64)?;
                let weight = match unaliased(exponent) {
                    Expr::BinaryExpr(BinaryExpr { left, op: Operator::Divide, right }) => {
                        *right.clone() / *left.clone()
                    }
                    other => lit(1.0) / other.clone(),
                };
                (Form::Power, weight)
            }
            _ => return None,
        };
        Some(Self { form, weight })
    }

    fn negated(self) -> Self {
        Self { form: if self.form == Form::Time { Form::NegativeTime } else { Form::Time }, ..self }
    }

    /// With its weight multiplied or divided by `factor`. The sign of a constant belongs to the key.
    fn scaled(self, op: Operator, factor: &Expr, config: &ConfigOptions) -> Self {
        let (key, factor) = match as_float(factor, config) {
            Some(constant) if constant < 0.0 => (self.negated(), lit(-constant)),
            _ => (self, factor.clone()),
        };
        Self { weight: Expr::BinaryExpr(BinaryExpr::new(key.weight.into(), op, factor.into())), ..key }
    }
}

/// Whether this is `random()` or `1 - random()`.
fn is_uniform(number: &Expr, config: &ConfigOptions) -> bool {
    match unaliased(number) {
        Expr::BinaryExpr(BinaryExpr { left, op: Operator::Minus, right }) => {
            as_float(left, config) == Some(1.0) && is_random(right)
        }
        other => is_random(other),
    }
}

/// Whether `weight` could be a column of its rows.
fn is_of_one_row(weight: &Expr) -> bool {
    let is_correlated =
        |part: &Expr| subquery_of(part).is_some_and(|query| !query.outer_ref_columns.is_empty());
    !weight.is_volatile() && !any_part(weight, is_correlated)
}
