//! Whether one join can draw a design by itself, and by which of its inputs.

use arrow::datatypes::DataType;
use datafusion::common::DFSchema;
use datafusion::logical_expr::{BinaryExpr, Cast, Expr, ExprSchemable, Operator, TryCast, cast, lit};
use renum::{MAX_VARIABLES, Quota, Relation};

use crate::plan::apart::{Aim, Pieces, type_to_compare_in};
use crate::spec::{JoinSpec, Weighting};
use crate::support::logical::{any_part, keeps_every_value, unaliased};

/// Aims `branch` at the weight in its last column, and tells whether that could be done.
pub(super) fn at_weight(branch: &mut Pieces, weighting: Weighting) -> bool {
    let join = &branch.join;
    let factors = branch
        .columns
        .last()
        .filter(|weight| is_over(join, weight))
        .and_then(|weight| factors_of(weight, join, &DFSchema::try_from(join.schema.clone()).ok()?));
    let factors = factors.filter(|factors| has_room_for(join, factors.len()));
    branch.aim = factors.map(|factors| Aim::Weight { factors, weighting });
    branch.aim.is_some()
}

/// Whether the weight in the last column of `branch` may come to zero in its own type, though no factor does.
pub(super) fn may_vanish(branch: &Pieces) -> bool {
    let (Some(weight), Ok(schema)) = (branch.columns.last(), DFSchema::try_from(branch.join.schema.clone()))
    else {
        return true;
    };
    any_part(weight, |part| {
        matches!(part, Expr::BinaryExpr(BinaryExpr { op: Operator::Multiply | Operator::Divide, .. }))
            && input_of_factor(&branch.join, part).is_none()
            && !part.get_type(&schema).is_ok_and(|data_type| data_type == DataType::Float64)
    })
}

/// Aims `branch` at the groups of the keys in so many of its last columns, and tells whether that could be done.
pub(super) fn at_groups(branch: &mut Pieces, keys: usize, quota: Quota) -> bool {
    let Pieces { join, unlinked, predicates, matches, last_predicates, columns, aim } = branch;
    let keys: Vec<Expr> =
        columns.iter().rev().take(keys).filter(|key| key.any_column_refs()).cloned().collect();
    let is_possible = columns.iter().all(|column| is_over(join, column))
        && has_room_for(join, keys.len())
        && input_of_groups(join, &keys).is_some();
    if is_possible {
        let (on_join, on_marks): (Vec<_>, _) = last_predicates.drain(..).partition(|own| is_over(join, own));
        let (predicates, matches) = ([std::mem::take(predicates), on_join].concat(), std::mem::take(matches));
        *aim = Some(Aim::Groups { keys, quota, predicates, matches, on_marks });
        // A group with no row in range would cost a draw for each of its slots.
        *unlinked = None;
    }
    is_possible
}

pub(super) fn has_timed_groups(branch: &Pieces) -> bool {
    matches!(branch.aim, Some(Aim::Groups { quota: Quota { timed: true, .. }, .. }))
}

/// An input that hangs from no other and has all `keys`, and each of them in its terms with the type to compare it in.
pub(in crate::plan) fn input_of_groups(
    join: &JoinSpec,
    keys: &[Expr],
) -> Option<(usize, Vec<(Expr, DataType)>)> {
    let free = (0..join.inputs.len()).filter(|&input| join.links.iter().all(|link| link.child != input));
    free.into_iter().find_map(|input| {
        let own = |key: &Expr| {
            let key = join.in_terms_of(input, key)?;
            let data_type = key.get_type(join.inputs[input].plan.schema()).ok()?;
            Some((key, type_to_compare_in(&data_type, Relation::Equal, &data_type)?))
        };
        Some((input, keys.iter().map(own).collect::<Option<_>>()?))
    })
}

/// The first input that has all columns of `factor`. It may be one that some results lack.
pub(in crate::plan) fn input_of_factor(join: &JoinSpec, factor: &Expr) -> Option<usize> {
    (0..join.inputs.len()).find(|&input| join.where_present(input, factor).is_some())
}

/// Whether `value` reads no mark of a match.
fn is_over(join: &JoinSpec, value: &Expr) -> bool {
    value.column_refs().iter().all(|column| join.schema.index_of(&column.name).is_ok())
}

fn has_room_for(join: &JoinSpec, variables: usize) -> bool {
    let compared: usize = join.links.iter().map(|link| 2 * link.comparisons.len()).sum();
    join.keys.len() + compared + variables <= MAX_VARIABLES
}

/// Floats whose product is `weight`, none of which reads more than one input.
fn factors_of(weight: &Expr, join: &JoinSpec, schema: &DFSchema) -> Option<Vec<Expr>> {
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
