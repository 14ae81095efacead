//! The strata and weights by which one join draws, in terms of its columns.

use arrow::datatypes::DataType;
use datafusion::common::DFSchema;
use datafusion::logical_expr::{BinaryExpr, Cast, Expr, ExprSchemable, Operator, TryCast, cast, lit};
use renum::{MAX_VARIABLES, Quota, Relation};

use super::lookup::Lookup;
use crate::plan::analysis::type_to_compare_in;
use crate::spec::{LogicalJoin, Weighting};
use crate::support::logical::{keeps_every_value, unaliased};

/// The default is a uniform draw from all rows.
#[derive(Debug, Clone, Default)]
pub(in crate::plan) struct JoinDesign {
    pub strata: Option<Stratification>,
    pub weights: Option<WeightFactors>,
}

/// Stratified sampling. The join must know which rows count towards a quota, so it makes its lookups itself.
#[derive(Debug, Clone)]
pub(in crate::plan) struct Stratification {
    /// One input that is not attached by a link has them all.
    pub keys: Vec<Expr>,
    pub quota: Quota,
    pub lookups: Vec<Lookup>,
    /// The predicates that read the marks of those lookups.
    pub on_marks: Vec<Expr>,
}

/// A weight as a product.
#[derive(Debug, Clone)]
pub(in crate::plan) struct WeightFactors {
    /// Floats, none of which reads more than one input.
    pub factors: Vec<Expr>,
    pub weighting: Weighting,
}

/// An input that is not attached by a link and has all `keys`. With it comes each key in terms of that input, and the
/// type to compare it in.
pub(in crate::plan) fn input_of_strata(
    join: &LogicalJoin,
    keys: &[Expr],
) -> Option<(usize, Vec<(Expr, DataType)>)> {
    let free = (0..join.inputs.len()).filter(|&input| join.links.iter().all(|link| link.child != input));
    free.into_iter().find_map(|input| {
        let in_input = |key: &Expr| {
            let key = join.in_terms_of(input, key)?;
            let data_type = key.get_type(join.inputs[input].plan.schema()).ok()?;
            Some((key, type_to_compare_in(&data_type, Relation::Equal, &data_type)?))
        };
        Some((input, keys.iter().map(in_input).collect::<Option<_>>()?))
    })
}

/// The first input that has all columns of `factor`. It may be one that some results lack.
pub(in crate::plan) fn input_of_factor(join: &LogicalJoin, factor: &Expr) -> Option<usize> {
    (0..join.inputs.len()).find(|&input| join.where_present(input, factor).is_some())
}

/// Whether the core allows `join` so many more `variables`.
pub(in crate::plan) fn has_room_for(join: &LogicalJoin, variables: usize) -> bool {
    let compared: usize = join.links.iter().map(|link| 2 * link.comparisons.len()).sum();
    join.keys.len() + compared + variables <= MAX_VARIABLES
}

/// Floats whose product is `weight`, none of which reads more than one input.
pub(in crate::plan) fn factors_of(weight: &Expr, join: &LogicalJoin, schema: &DFSchema) -> Option<Vec<Expr>> {
    let data_type = weight.get_type(schema).ok().filter(DataType::is_numeric)?;
    if input_of_factor(join, weight).is_some() {
        return Some(vec![cast(weight.clone(), DataType::Float64)]);
    }
    match unaliased(weight) {
        Expr::BinaryExpr(BinaryExpr { left, op: Operator::Multiply, right }) => {
            Some([factors_of(left, join, schema)?, factors_of(right, join, schema)?].concat())
        }
        Expr::BinaryExpr(BinaryExpr { left, op: Operator::Divide, right }) if data_type.is_floating() => {
            let divisors = factors_of(right, join, schema)?.into_iter().map(|factor| lit(1.0) / factor);
            Some(factors_of(left, join, schema)?.into_iter().chain(divisors).collect())
        }
        Expr::Cast(Cast { expr, .. }) | Expr::TryCast(TryCast { expr, .. })
            if keeps_every_value(&expr.get_type(schema).ok()?, &data_type) =>
        {
            factors_of(expr, join, schema)
        }
        _ => None,
    }
}
