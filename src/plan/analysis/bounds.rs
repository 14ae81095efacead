//! Finds the values of a random number for which a condition can hold, by interval arithmetic from the top down.

use datafusion::config::ConfigOptions;
use datafusion::logical_expr::{Between, BinaryExpr, Expr, Operator};

use crate::spec::Fraction;
use crate::support::logical::{as_float, unaliased};

/// How far rounding may have moved a bound that was computed, as a share of it.
const ROUNDING: f64 = 1e-9;

/// A condition holds only between two values. Whether it holds at those very values has a chance of zero to matter.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Bounds {
    low: f64,
    high: f64,
    /// Whether it holds everywhere between them.
    pub is_exact: bool,
}

impl Bounds {
    const UNKNOWN: Self = Self { low: f64::NEG_INFINITY, high: f64::INFINITY, is_exact: false };

    /// The bounds that `condition` puts on the expression for which `is_number` holds.
    pub(crate) fn of(condition: &Expr, is_number: &dyn Fn(&Expr) -> bool, config: &ConfigOptions) -> Self {
        Solver { is_number, config }.condition(condition).unwrap_or(Self::UNKNOWN)
    }

    /// The rows whose numbers are within the bounds.
    pub(crate) fn fraction(self) -> Fraction {
        Fraction::between(self.low, self.high)
    }

    fn exactly(low: f64, high: f64) -> Self {
        Self { low, high, is_exact: true }
    }

    /// The bounds on a value that `change` takes to within these, give or take a `margin`. `change` is monotone.
    fn undoing(self, change: impl Fn(f64) -> f64, margin: f64) -> Self {
        let (one, other) = (change(self.low), change(self.high));
        let slack = |bound: f64| margin + if bound.is_finite() { ROUNDING * bound.abs() } else { 0.0 };
        let (low, high) = (one.min(other), one.max(other));
        Self { low: low - slack(low), high: high + slack(high), is_exact: false }
    }
}

struct Solver<'a> {
    is_number: &'a dyn Fn(&Expr) -> bool,
    config: &'a ConfigOptions,
}

impl Solver<'_> {
    fn condition(&self, condition: &Expr) -> Option<Bounds> {
        match unaliased(condition) {
            Expr::Not(negated) => match self.condition(negated).filter(|bounds| bounds.is_exact)? {
                Bounds { low: f64::NEG_INFINITY, high, .. } => Some(Bounds::exactly(high, f64::INFINITY)),
                Bounds { low, high: f64::INFINITY, .. } => Some(Bounds::exactly(f64::NEG_INFINITY, low)),
                _ => None,
            },
            Expr::Between(Between { expr, negated: false, low, high }) => {
                self.value(expr, Bounds::exactly(self.constant(low)?, self.constant(high)?))
            }
            Expr::BinaryExpr(BinaryExpr { left, op: op @ (Operator::And | Operator::Or), right }) => {
                let [a, b] = [left, right].map(|side| self.condition(side).unwrap_or(Bounds::UNKNOWN));
                Some(match op {
                    Operator::And => {
                        Bounds { low: a.low.max(b.low), high: a.high.min(b.high), is_exact: false }
                    }
                    _ => Bounds { low: a.low.min(b.low), high: a.high.max(b.high), is_exact: false },
                })
            }
            Expr::BinaryExpr(BinaryExpr { left, op, right }) => match self.constant(right) {
                Some(constant) => self.comparison(left, *op, constant),
                None => self.comparison(right, op.swap()?, self.constant(left)?),
            },
            _ => None,
        }
    }

    fn comparison(&self, value: &Expr, op: Operator, constant: f64) -> Option<Bounds> {
        let bounds = match op {
            Operator::Lt | Operator::LtEq => Bounds::exactly(f64::NEG_INFINITY, constant),
            Operator::Gt | Operator::GtEq => Bounds::exactly(constant, f64::INFINITY),
            // A number that was shown may be looked for, so this must not be an empty interval.
            Operator::Eq => Bounds::exactly(constant, constant).undoing(|same| same, f64::EPSILON),
            _ => return None,
        };
        self.value(value, bounds)
    }

    /// The bounds on the number, if `value` is within `bounds`.
    fn value(&self, value: &Expr, bounds: Bounds) -> Option<Bounds> {
        if (self.is_number)(value) {
            return Some(bounds);
        }
        match unaliased(value) {
            Expr::ScalarFunction(call) if ["floor", "ceil", "round", "trunc"].contains(&call.name()) => {
                let [rounded] = &call.args[..] else { return None };
                self.value(rounded, bounds.undoing(|same| same, 1.0))
            }
            Expr::Cast(cast) if cast.field.data_type().is_integer() => {
                self.value(&cast.expr, bounds.undoing(|same| same, 1.0))
            }
            Expr::BinaryExpr(BinaryExpr { left, op, right }) => {
                let on_the_right = self.constant(right).map(|constant| (constant, left, true));
                let (constant, operand, is_right) =
                    on_the_right.or_else(|| Some((self.constant(left)?, right, false)))?;
                let margin = ROUNDING * constant.abs();
                let undone = match (op, is_right) {
                    _ if !constant.is_normal() => return None,
                    (Operator::Multiply, _) => bounds.undoing(|product| product / constant, 0.0),
                    (Operator::Plus, _) => bounds.undoing(|sum| sum - constant, margin),
                    (Operator::Minus, true) => bounds.undoing(|difference| difference + constant, margin),
                    (Operator::Minus, false) => bounds.undoing(|difference| constant - difference, margin),
                    _ => return None,
                };
                self.value(operand, undone)
            }
            _ => None,
        }
    }

    fn constant(&self, value: &Expr) -> Option<f64> {
        as_float(value, self.config).filter(|constant| !constant.is_nan())
    }
}
