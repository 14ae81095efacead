//! After a right or full join by `USING`, the next `USING` compares the key of the first table, which may be NULL.
//!
//! SQL merges the two columns of such a key into one, which has the value of whichever side has the row. DataFusion
//! keeps both, and takes the first where a name could mean either.

use datafusion::common::tree_node::Transformed;
use datafusion::common::{Column, JoinConstraint, JoinType};
use datafusion::error::Result;
use datafusion::functions::core::expr_fn::coalesce;
use datafusion::logical_expr::{Expr, LogicalPlan};

use crate::support::logical::coerced;

/// Columns that `USING` or `NATURAL` has made one.
#[derive(Clone)]
pub(super) struct MergedKey {
    pub members: Vec<Column>,
    /// The members that give the key its value: the first of them that is not NULL.
    pub sources: Vec<Column>,
}

/// The merged keys of a `FROM` clause.
pub(super) fn merged_keys(from: &LogicalPlan) -> Vec<MergedKey> {
    let LogicalPlan::Join(join) = from else {
        return Vec::new();
    };
    let (mut left_keys, mut right_keys) = (merged_keys(&join.left), merged_keys(&join.right));
    let mut keys = Vec::new();
    for (left, right) in join.on.iter().filter(|_| join.join_constraint == JoinConstraint::Using) {
        let Some((left, right)) = left.get_as_join_column().zip(right.get_as_join_column()) else {
            continue;
        };
        let (left, right) = (take_key(&mut left_keys, left), take_key(&mut right_keys, right));
        let sources = match join.join_type {
            JoinType::Full => [left.sources, right.sources].concat(),
            JoinType::Right | JoinType::RightSemi | JoinType::RightAnti => right.sources,
            _ => left.sources,
        };
        keys.push(MergedKey { members: [left.members, right.members].concat(), sources });
    }
    // A semi join has the columns of one side only.
    let mut keys = [keys, left_keys, right_keys].concat();
    keys.retain(|key| join.schema.has_column(&key.sources[0]));
    keys
}

fn take_key(keys: &mut Vec<MergedKey>, column: &Column) -> MergedKey {
    match keys.iter().position(|key| key.members.contains(column)) {
        Some(place) => keys.remove(place),
        None => MergedKey { members: vec![column.clone()], sources: vec![column.clone()] },
    }
}

pub(super) fn guard(node: LogicalPlan) -> Result<Transformed<LogicalPlan>> {
    let LogicalPlan::Join(join) = &node else {
        return Ok(Transformed::no(node));
    };
    if join.join_constraint != JoinConstraint::Using {
        return Ok(Transformed::no(node));
    }
    let keys = [merged_keys(&join.left), merged_keys(&join.right)].concat();
    let merged_value = |side: &Expr| {
        let column = side.get_as_join_column()?;
        let key = keys.iter().find(|key| key.members.contains(column) && key.sources != [column.clone()])?;
        Some(coalesce(key.sources.iter().cloned().map(Expr::Column).collect()))
    };
    if join.on.iter().all(|(left, right)| merged_value(left).or(merged_value(right)).is_none()) {
        return Ok(Transformed::no(node));
    }
    let (mut join, both_sides) = (join.clone(), join.left.schema().join(join.right.schema())?);
    for (left, right) in &mut join.on {
        let [left_value, right_value] =
            [&*left, &*right].map(|side| merged_value(side).unwrap_or(side.clone()));
        if let Expr::BinaryExpr(equality) = coerced(left_value.eq(right_value), &both_sides)? {
            (*left, *right) = (*equality.left, *equality.right);
        }
    }
    // The keys of `USING` must be columns.
    join.join_constraint = JoinConstraint::On;
    Ok(Transformed::yes(LogicalPlan::Join(join)))
}
