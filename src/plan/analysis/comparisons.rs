//! Reads a condition as a comparison of two values.

use datafusion::common::Column;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::logical_expr::{BinaryExpr, Expr, Operator};
use renum::Relation;

use crate::support::logical::has_subquery;

/// Each relation with its operator, and with what it is from the other side.
const RELATIONS: [(Relation, Operator, Relation); 5] = [
    (Relation::Equal, Operator::Eq, Relation::Equal),
    (Relation::Below, Operator::Lt, Relation::Above),
    (Relation::AtMost, Operator::LtEq, Relation::AtLeast),
    (Relation::Above, Operator::Gt, Relation::Below),
    (Relation::AtLeast, Operator::GtEq, Relation::AtMost),
];

pub(in crate::plan) fn operator_of(relation: Relation) -> Operator {
    RELATIONS.iter().find(|known| known.0 == relation).map_or(Operator::Eq, |known| known.1)
}

pub(in crate::plan) fn mirrored(relation: Relation) -> Relation {
    RELATIONS.iter().find(|known| known.0 == relation).map_or(relation, |known| known.2)
}

/// Whether an expression means the same wherever and however often it is evaluated.
pub(in crate::plan) fn is_movable(expr: &Expr) -> bool {
    !expr.is_volatile() && !has_subquery(expr)
}

/// `expr` as `EXPLAIN` shows it, without the marks that keep equal names apart.
pub(in crate::plan) fn text_of(expr: &Expr) -> String {
    let plain = expr.clone().transform_up(|mut part| {
        if let Expr::Column(Column { name, .. }) = &mut part {
            name.truncate(name.trim_end_matches('\'').len());
        }
        Ok(Transformed::yes(part))
    });
    plain.as_ref().map_or(expr, |plain| &plain.data).human_display().to_string()
}

/// The two sides of `condition` and how they stand, if it is a comparison that can be moved.
pub(in crate::plan) fn comparison(condition: &Expr) -> Option<(&Expr, Relation, &Expr)> {
    let Expr::BinaryExpr(BinaryExpr { left, op, right }) = condition else {
        return None;
    };
    let &(relation, ..) = RELATIONS.iter().find(|known| known.1 == *op)?;
    is_movable(condition).then_some((left, relation, right))
}
