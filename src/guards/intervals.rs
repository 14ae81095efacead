//! `b.t - a.t <= INTERVAL '1 day'` is always true.
//!
//! A difference of timestamps is a duration. Beside an interval it becomes one with no months and no days, and Arrow
//! compares intervals field by field. So they are compared as durations here. As in Postgres, a day has 24 hours and a
//! month 30 days.

use arrow::datatypes::{DataType, IntervalMonthDayNano, IntervalUnit, TimeUnit};
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{DFSchema, ScalarValue};
use datafusion::config::ConfigOptions;
use datafusion::error::Result;
use datafusion::functions::datetime::expr_fn::date_part;
use datafusion::functions::math::expr_fn::round;
use datafusion::logical_expr::{Expr, ExprSchemable, LogicalPlan, Operator, cast, lit};

use crate::support::logical::{any_subexpr, fold, map_subexprs, operands_of};

const INTERVAL: DataType = DataType::Interval(IntervalUnit::MonthDayNano);
/// The units of a duration from the coarsest to the finest, each with its nanoseconds.
const UNITS: [(TimeUnit, i128); 4] = [
    (TimeUnit::Second, 1_000_000_000),
    (TimeUnit::Millisecond, 1_000_000),
    (TimeUnit::Microsecond, 1_000),
    (TimeUnit::Nanosecond, 1),
];

pub(super) fn guard(node: LogicalPlan) -> Result<Transformed<LogicalPlan>> {
    map_subexprs(node, |subexpr| compares_order(subexpr).is_some(), as_durations)
}

/// Whether `subexpr` orders its operands, or only tests them for equality. `None` if it does neither.
fn compares_order(subexpr: &Expr) -> Option<bool> {
    use Operator::{Eq, Gt, GtEq, IsDistinctFrom, IsNotDistinctFrom, Lt, LtEq, NotEq};
    match subexpr {
        Expr::BinaryExpr(binary) => match binary.op {
            Lt | LtEq | Gt | GtEq => Some(true),
            Eq | NotEq | IsDistinctFrom | IsNotDistinctFrom => Some(false),
            _ => None,
        },
        Expr::Between(_) => Some(true),
        Expr::InList(_) => Some(false),
        Expr::ScalarFunction(call) => ["greatest", "least"].contains(&call.name()).then_some(true),
        _ => None,
    }
}

fn as_durations(comparison: &Expr, schema: &DFSchema) -> Result<Option<Expr>> {
    let operands = operands_of(comparison);
    let is_interval = |operand: &&Expr| matches!(operand.get_type(schema), Ok(DataType::Interval(_)));
    let is_duration = |subexpr: &Expr| matches!(subexpr.get_type(schema), Ok(DataType::Duration(_)));
    // Stored intervals stay equal field by field, as they are to `GROUP BY`, and a function gives one back as it is.
    let orders_stored =
        compares_order(comparison) == Some(true) && !matches!(comparison, Expr::ScalarFunction(_));
    if !operands.iter().all(is_interval)
        || !(orders_stored || operands.iter().any(|operand| any_subexpr(operand, is_duration)))
    {
        return Ok(None);
    }
    let lengths: Vec<Length<'_>> = operands.iter().map(|operand| Length::of(operand, schema)).collect();
    let unit = lengths.iter().map(Length::unit).max().unwrap_or(TimeUnit::Nanosecond);
    let mut durations = lengths.iter().map(|length| length.in_unit(unit, schema));
    let compared = comparison
        .clone()
        .map_children(|operand| Ok(Transformed::yes(durations.next().unwrap_or(Ok(operand))?)))?;
    compared.data.cast_to(&comparison.get_type(schema)?, schema).map(Some)
}

/// The length of an operand that is an interval.
enum Length<'a> {
    /// A duration that was cast to an interval.
    Duration(&'a Expr, TimeUnit),
    Nanoseconds(i128),
    Computed(&'a Expr),
}

impl<'a> Length<'a> {
    fn of(interval: &'a Expr, schema: &DFSchema) -> Self {
        if let Expr::Cast(cast) = interval
            && let Ok(DataType::Duration(unit)) = cast.expr.get_type(schema)
        {
            return Self::Duration(&cast.expr, unit);
        }
        // A function such as `now()` has its value only when the statement runs.
        let is_constant = !any_subexpr(interval, |subexpr| {
            !matches!(subexpr, Expr::Literal(..) | Expr::Cast(_) | Expr::Negative(_) | Expr::BinaryExpr(_))
        });
        match is_constant.then(|| fold(cast(interval.clone(), INTERVAL), &ConfigOptions::default())) {
            Some(Ok(Expr::Literal(ScalarValue::IntervalMonthDayNano(Some(constant)), _))) => {
                let IntervalMonthDayNano { months, days, nanoseconds } = constant;
                let days = 30 * i128::from(months) + i128::from(days);
                Self::Nanoseconds(days * 86_400_000_000_000 + i128::from(nanoseconds))
            }
            _ => Self::Computed(interval),
        }
    }

    /// Returns the coarsest unit that holds this length exactly.
    fn unit(&self) -> TimeUnit {
        match self {
            Self::Duration(_, unit) => *unit,
            Self::Nanoseconds(length) => UNITS
                .iter()
                .find(|(_, tick)| length % tick == 0)
                .map_or(TimeUnit::Nanosecond, |(unit, _)| *unit),
            Self::Computed(_) => TimeUnit::Microsecond,
        }
    }

    fn in_unit(&self, unit: TimeUnit, schema: &DFSchema) -> Result<Expr> {
        let duration = match *self {
            Self::Duration(duration, _) => duration.clone(),
            Self::Nanoseconds(length) => {
                let tick = UNITS.iter().find(|(other, _)| *other == unit).map_or(1, |(_, tick)| *tick);
                // No duration lies beyond these.
                let ticks = (length / tick).clamp(i64::MIN.into(), i64::MAX.into()) as i64;
                lit(ScalarValue::from(ticks).cast_to(&DataType::Duration(unit))?)
            }
            Self::Computed(interval) => {
                let microseconds = round(vec![date_part(lit("epoch"), interval.clone()) * lit(1e6)]);
                cast(cast(microseconds, DataType::Int64), DataType::Duration(TimeUnit::Microsecond))
            }
        };
        duration.cast_to(&DataType::Duration(unit), schema)
    }
}
