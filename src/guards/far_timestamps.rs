//! A time in the year 9999 cannot be compared with one in nanoseconds.
//!
//! DataFusion casts both to the finer unit, which ends in 2262, and fails. Rows that are still valid often end in 9999. Where
//! only the order matters, a time beyond that range can stand at its end.

use arrow::datatypes::{DataType, TimeUnit};
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{DFSchema, ScalarValue};
use datafusion::error::Result;
use datafusion::logical_expr::{BinaryExpr, Expr, ExprSchemable, LogicalPlan, Operator, lit, when};

use crate::support::expressions::{map_parts, operands_of};
use crate::support::logical::any_part;

/// The whole days that nanoseconds reach, each way from 1970.
const DAYS_IN_REACH: i32 = 106_750;

pub(super) fn guard(node: LogicalPlan) -> Result<Transformed<LogicalPlan>> {
    use Operator::{Gt, GtEq, Lt, LtEq};
    let compares_order = |part: &Expr| {
        matches!(part, Expr::Between(_) | Expr::BinaryExpr(BinaryExpr { op: Lt | LtEq | Gt | GtEq, .. }))
    };
    map_parts(node, compares_order, |comparison, schema| {
        // Beside a literal DataFusion drops the cast, and statistics can then skip rows.
        let varies = |operand: &Expr| {
            any_part(operand, |part| {
                matches!(part, Expr::Column(_) | Expr::OuterReferenceColumn(..) | Expr::ScalarSubquery(_))
            })
        };
        if operands_of(comparison).iter().filter(|operand| varies(operand)).count() < 2 {
            return Ok(None);
        }
        let changed = comparison.clone().map_children(|operand| {
            Ok(saturating(&operand, schema)?.map_or(Transformed::no(operand), Transformed::yes))
        })?;
        Ok(changed.transformed.then_some(changed.data))
    })
}

/// `operand` without its overflow, if it casts a date or a coarser time to nanoseconds.
fn saturating(operand: &Expr, schema: &DFSchema) -> Result<Option<Expr>> {
    let Expr::Cast(cast) = operand else {
        return Ok(None);
    };
    let DataType::Timestamp(TimeUnit::Nanosecond, zone) = cast.field.data_type() else {
        return Ok(None);
    };
    let from = cast.expr.get_type(schema)?;
    let is_coarser = matches!(
        from,
        DataType::Date32
            | DataType::Timestamp(TimeUnit::Second | TimeUnit::Millisecond | TimeUnit::Microsecond, _)
    );
    if !is_coarser || cast.expr.is_volatile() {
        return Ok(None);
    }
    let day = |days: i32| ScalarValue::Date32(Some(days)).cast_to(&from).map(lit);
    let end = |nanoseconds: i64| lit(ScalarValue::TimestampNanosecond(Some(nanoseconds), zone.clone()));
    let time = || (*cast.expr).clone();
    let mut saturated = when(time().gt(day(DAYS_IN_REACH)?), end(i64::MAX));
    saturated.when(time().lt(day(-DAYS_IN_REACH)?), end(i64::MIN)).otherwise(operand.clone()).map(Some)
}
