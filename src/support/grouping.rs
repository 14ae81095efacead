//! Expressions that compare values as `GROUP BY` does: NULL is a value, and so are both zeros together, and all NaNs.

use arrow::datatypes::DataType;
use datafusion::common::ScalarValue;
use datafusion::functions::math::expr_fn::nanvl;
use datafusion::logical_expr::{Case, Expr, cast, lit};

use super::arrays::decoded_type;

/// `value` with one zero and one NaN, which DataFusion's windows and hashes would tell apart.
pub(crate) fn canonical(value: Expr, data_type: &DataType) -> Expr {
    if !decoded_type(data_type).is_floating() {
        return value;
    }
    cast(nanvl(cast(value, DataType::Float64) + lit(0.0), lit(f64::NAN)), decoded_type(data_type).clone())
}

/// Two values that are never NULL, and that together tell what `value` is. `None` for a nested type.
pub(crate) fn without_nulls(value: Expr, data_type: &DataType) -> Option<[Expr; 2]> {
    let plain = decoded_type(data_type);
    let stand_in =
        ScalarValue::new_default(plain).ok().filter(|default| !plain.is_nested() && !default.is_null())?;
    let is_null = value.clone().is_null();
    let present = if plain == data_type { value } else { cast(value, plain.clone()) };
    let filled = Case::new(None, vec![(is_null.clone().into(), lit(stand_in).into())], Some(present.into()));
    Some([is_null, Expr::Case(filled)])
}

/// Equalities that all hold where `a IS NOT DISTINCT FROM b`, and that a join can take for keys. `None` for a nested type.
pub(crate) fn null_safe_equalities(a: Expr, b: Expr, data_type: &DataType) -> Option<Vec<Expr>> {
    let sides = without_nulls(a, data_type)?.into_iter().zip(without_nulls(b, data_type)?);
    Some(sides.map(|(a, b)| a.eq(b)).collect())
}
