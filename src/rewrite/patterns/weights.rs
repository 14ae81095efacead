//! Weighted sampling without replacement, written as a sort by the keys of Efraimidis and Spirakis: ascending
//! by `-ln(random()) / w`, or descending by `power(random(), 1.0 / w)`.
//!
//! The first key is a row's arrival time, and the second is the exponential of minus that time.

use std::f64::consts::LN_10;

use arrow::datatypes::DataType;
use datafusion::common::DFSchema;
use datafusion::config::ConfigOptions;
use datafusion::error::Result;
use datafusion::functions::math::expr_fn::exp;
use datafusion::logical_expr::{BinaryExpr, Expr, ExprSchemable, LogicalPlan, Operator, SortExpr, lit};

use super::select_lists::with_further_draws;
use crate::rewrite::builder::RequestBuilder;
use crate::rewrite::lineage::ColumnLineage;
use crate::rewrite::order::is_computed_by_row;
use crate::spec::{Design, Draw, Weighting};
use crate::support::logical::{
    any_subexpr, as_float, has_random, is_random, last_column, only_if, subquery_of, unaliased,
    without_overflow,
};

/// Puts `rows` in the order of `key`, if that draws by weight.
pub(in crate::rewrite) fn sorted_by(
    key: &SortExpr,
    rows: &LogicalPlan,
    builder: &RequestBuilder<'_>,
) -> Result<Option<LogicalPlan>> {
    let selected = ColumnLineage::of_expr(&key.expr, rows)
        .filter(|lineage| lineage.value().is_some() && is_computed_by_row(lineage, builder.config));
    let (value, rows) = match &selected {
        Some(lineage) => (lineage.value().unwrap_or(&key.expr), lineage.input()),
        None => (&key.expr, rows.clone()),
    };
    let parsed = WeightedKey::of_sort(&key.with_expr(value.clone()), rows.schema(), builder.config)?;
    let Some((WeightedKey { form, weight }, weighting)) =
        parsed.filter(|_| !builder.must_stay_in_place(&rows))
    else {
        return Ok(None);
    };
    let design = Design { weight: Some(weighting), ..Design::default() };
    let Some(lineage) = selected else {
        return builder.draw_with_design(rows, Draw::Shuffle, design, vec![weight]).map(Some);
    };
    let timed = builder.draw_with_design(rows, Draw::TimedShuffle, design, vec![weight.clone()])?;
    let time = only_if(weight.is_not_null(), last_column(&timed));
    let value = match form {
        KeyForm::Time => time,
        KeyForm::NegativeTime => -time,
        KeyForm::Power => exp(-time),
    };
    with_further_draws(lineage.with_value(value, timed)?, builder).map(Some)
}

/// A sort key that is a function of the arrival time that `weight` gives a row.
pub(super) struct WeightedKey {
    form: KeyForm,
    pub weight: Expr,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum KeyForm {
    Time,
    NegativeTime,
    Power,
}

impl WeightedKey {
    /// `None` unless a sort by `key` draws by weight.
    pub(super) fn of_sort(
        key: &SortExpr,
        schema: &DFSchema,
        config: &ConfigOptions,
    ) -> Result<Option<(Self, Weighting)>> {
        let parsed = Self::of(&key.expr, schema, config);
        let Some(parsed) = parsed
            .filter(|parsed| (parsed.form == KeyForm::Time) == key.asc && is_of_one_row(&parsed.weight))
        else {
            return Ok(None);
        };
        let weighting = Weighting::Sorted { descending: !key.asc, nulls_first: key.nulls_first };
        Ok(Some((Self { weight: without_overflow(parsed.weight, schema)?, ..parsed }, weighting)))
    }

    fn of(key: &Expr, schema: &DFSchema, config: &ConfigOptions) -> Option<Self> {
        key.get_type(schema).ok().filter(|data_type| *data_type == DataType::Float64)?;
        let inner =
            |subexpr: &Expr| Self::of(subexpr, schema, config).filter(|parsed| parsed.form != KeyForm::Power);
        match unaliased(key) {
            Expr::ScalarFunction(call) => Self::of_call(call.name(), &call.args, schema, config),
            Expr::Negative(subexpr) => Some(inner(subexpr)?.negated()),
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
            ("ln", [number]) if is_uniform(number, config) => (KeyForm::NegativeTime, lit(1.0)),
            ("log" | "log10", [number]) if is_uniform(number, config) => (KeyForm::NegativeTime, lit(LN_10)),
            ("power", [number, exponent]) if is_uniform(number, config) => {
                exponent.get_type(schema).ok().filter(|data_type| *data_type == DataType::Float64)?;
                let weight = match unaliased(exponent) {
                    Expr::BinaryExpr(BinaryExpr { left, op: Operator::Divide, right }) => {
                        *right.clone() / *left.clone()
                    }
                    other => lit(1.0) / other.clone(),
                };
                (KeyForm::Power, weight)
            }
            _ => return None,
        };
        Some(Self { form, weight })
    }

    fn negated(self) -> Self {
        Self { form: if self.form == KeyForm::Time { KeyForm::NegativeTime } else { KeyForm::Time }, ..self }
    }

    /// Multiplies or divides the weight by `factor`. The sign of a constant factor goes to the key's form.
    fn scaled(self, op: Operator, factor: &Expr, config: &ConfigOptions) -> Self {
        let (key, factor) = match as_float(factor, config) {
            Some(constant) if constant < 0.0 => (self.negated(), lit(-constant)),
            _ => (self, factor.clone()),
        };
        Self { weight: Expr::BinaryExpr(BinaryExpr::new(key.weight.into(), op, factor.into())), ..key }
    }
}

/// Whether `number` is `random()` or `1 - random()`.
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
        |subexpr: &Expr| subquery_of(subexpr).is_some_and(|query| !query.outer_ref_columns.is_empty());
    !weight.is_volatile() && !any_subexpr(weight, is_correlated)
}
