//! Turns a bound on a difference, such as `abs(b.t - a.t) <= 60`, into bounds that a link can follow.

use arrow::datatypes::DataType;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{DFSchema, ScalarValue};
use datafusion::error::Result;
use datafusion::logical_expr::{BinaryExpr, Expr, ExprSchemable, Operator, binary_expr, cast, lit};
use renum::Relation;

use crate::plan::analysis::{comparison, mirrored, operator_of};

/// A type that holds the sum of any two 64-bit integers.
const WIDE: DataType = DataType::Decimal128(21, 0);

/// `condition`, with each bound on a difference as one on a value. `is_first` says which of the two values
/// that should be, and is `None` if their difference should stay.
pub(in crate::plan::decompose) fn without_differences(
    condition: Expr,
    schema: &DFSchema,
    is_first: impl Fn(&Expr, &Expr) -> Option<bool>,
) -> Result<Expr> {
    let changed = condition.transform_up(|term| {
        let bounds = Difference::of(&term).and_then(|difference| {
            difference.as_bounds(&term, is_first(difference.first, difference.second)?, schema)
        });
        Ok(bounds.map_or(Transformed::no(term), Transformed::yes))
    });
    Ok(changed?.data)
}

/// `first - second`, or its absolute value, and how that must stand to a `limit`.
struct Difference<'a> {
    first: &'a Expr,
    second: &'a Expr,
    is_absolute: bool,
    relation: Relation,
    limit: &'a ScalarValue,
}

impl<'a> Difference<'a> {
    fn of(condition: &'a Expr) -> Option<Self> {
        let (mut value, relation, limit) = match comparison(condition)? {
            (value, relation, Expr::Literal(limit, _)) => (value, relation, limit),
            (Expr::Literal(limit, _), relation, value) => (value, mirrored(relation), limit),
            _ => return None,
        };
        let mut is_absolute = false;
        if let Expr::ScalarFunction(call) = value
            && call.name() == "abs"
            && relation.is_upper()
        {
            (value, is_absolute) = (call.args.first()?, true);
        }
        let Expr::BinaryExpr(BinaryExpr { left: first, op: Operator::Minus, right: second }) = value else {
            return None;
        };
        Some(Self { first, second, is_absolute, relation, limit })
    }

    /// Restates `condition`, which this difference came from, as bounds on its first value or on its second.
    fn as_bounds(&self, condition: &Expr, on_first: bool, schema: &DFSchema) -> Option<Expr> {
        let data_type = self.first.get_type(schema).ok()?;
        if self.second.get_type(schema).ok()? != data_type {
            return None;
        }
        let (value, other) = if on_first { (self.first, self.second) } else { (self.second, self.first) };
        if let (DataType::Float64, &ScalarValue::Float64(Some(limit)), true) =
            (&data_type, self.limit, self.is_absolute)
        {
            // Floats round, so these bounds are a little wider and the condition stays.
            let reach = (limit * (1.0 + 2.0 * f64::EPSILON)).next_up();
            let band = value
                .clone()
                .gt_eq(other.clone() - lit(reach))
                .and(value.clone().lt_eq(other.clone() + lit(reach)));
            return reach.is_finite().then(|| band.and(condition.clone()));
        }
        let ticks = self.ticks(&data_type)?;
        let wide = |value: Expr| cast(cast(value, DataType::Int64), WIDE);
        let bound = |relation: Relation, ticks: i128| {
            let shifted = wide(other.clone()) + lit(ScalarValue::Decimal128(Some(ticks), 21, 0));
            binary_expr(wide(value.clone()), operator_of(relation), cast(shifted, WIDE))
        };
        let (forward, backward) = (bound(self.relation, ticks), bound(mirrored(self.relation), -ticks));
        Some(match (self.is_absolute, on_first) {
            (true, _) => forward.and(backward),
            (false, true) => forward,
            (false, false) => backward,
        })
    }

    /// The limit in the units that values of this type count.
    fn ticks(&self, data_type: &DataType) -> Option<i128> {
        match (data_type, self.limit) {
            (DataType::Int32, &ScalarValue::Int32(limit)) => limit.map(i128::from),
            (DataType::Int64 | DataType::Date32, &ScalarValue::Int64(limit)) => limit.map(i128::from),
            (DataType::Timestamp(unit, _), limit) if limit.data_type() == DataType::Duration(*unit) => {
                match limit.cast_to(&DataType::Int64).ok()? {
                    ScalarValue::Int64(ticks) => ticks.map(i128::from),
                    _ => None,
                }
            }
            _ => None,
        }
    }
}
