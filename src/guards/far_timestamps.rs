//! A time in the year 9999 cannot be compared with one in nanoseconds.
//!
//! DataFusion casts both to the finer unit, which ends in 2262, and fails. Rows that are still valid often end in 9999.
//! Where only the order matters, a time beyond that range can stand at its end.

use arrow::datatypes::{DataType, TimeUnit};
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{DFSchema, ScalarValue};
use datafusion::config::ConfigOptions;
use datafusion::error::Result;
use datafusion::logical_expr::{BinaryExpr, Expr, ExprSchemable, LogicalPlan, Operator, lit, when};

use crate::support::logical::{any_subexpr, fold, map_subexprs, operands_of};

/// The whole days that nanoseconds reach, each way from 1970.
const DAYS_IN_REACH: i32 = 106_750;

pub(super) fn guard(node: LogicalPlan) -> Result<Transformed<LogicalPlan>> {
    use Operator::{Gt, GtEq, Lt, LtEq};
    let compares_order = |subexpr: &Expr| {
        matches!(subexpr, Expr::Between(_) | Expr::BinaryExpr(BinaryExpr { op: Lt | LtEq | Gt | GtEq, .. }))
    };
    map_subexprs(node, compares_order, |comparison, schema| {
        let varying = operands_of(comparison).into_iter().filter(|operand| varies(operand)).count();
        let changed = comparison.clone().map_children(|operand| {
            // Beside a constant DataFusion drops a column's cast, and statistics can then skip rows.
            let saturated =
                if varying > 1 || !varies(&operand) { saturating(&operand, schema)? } else { None };
            Ok(saturated.map_or(Transformed::no(operand), Transformed::yes))
        })?;
        Ok(changed.transformed.then_some(changed.data))
    })
}

fn varies(operand: &Expr) -> bool {
    any_subexpr(operand, |subexpr| {
        matches!(subexpr, Expr::Column(_) | Expr::OuterReferenceColumn(..) | Expr::ScalarSubquery(_))
    })
}

/// Makes `operand` saturate where it would overflow, if it casts a date or a coarser time to nanoseconds.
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
    let [late, early] =
        [(time().gt(day(DAYS_IN_REACH)?), end(i64::MAX)), (time().lt(day(-DAYS_IN_REACH)?), end(i64::MIN))];
    if !varies(operand) {
        let holds = |test: &Expr| {
            fold(test.clone(), &ConfigOptions::default()).is_ok_and(|verdict| verdict == lit(true))
        };
        return Ok([late, early].into_iter().find(|(test, _)| holds(test)).map(|(_, end)| end));
    }
    when(late.0, late.1).when(early.0, early.1).otherwise(operand.clone()).map(Some)
}
