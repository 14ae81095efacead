//! Moves predicates into the join below them, which checks them on its inputs or before it gathers a row.
//!
//! A predicate that reaches an input changes the seeded order. So those move that DataFusion's optimizer would
//! hand to a table in the join's place, as they did in the first release.

use std::sync::Arc;

use datafusion::error::Result;
use datafusion::logical_expr::utils::split_conjunction_owned;
use datafusion::logical_expr::{Expr, ExpressionPlacement};

use crate::plan::analysis::is_movable;
use crate::plan::children::ChildPlanner;
use crate::plan::join::is_over;
use crate::plan::tree::{Operator, SamplePlan};
use crate::support::logical::{substitute, unaliased};

pub(super) fn push_down_filter(mut plan: SamplePlan, planner: &ChildPlanner<'_>) -> Result<SamplePlan> {
    let Operator::Filter { predicates, is_pinned: false } = plan.operator else {
        return Ok(plan);
    };
    let (mut input, mut moved, mut staying) = (plan.inputs.remove(0), Vec::new(), Vec::new());
    for predicate in predicates.into_iter().flat_map(split_conjunction_owned) {
        match over_join(predicate.clone(), &input)? {
            Some(over_join) => moved.push(over_join),
            None => staying.push(predicate),
        }
    }
    if !moved.is_empty() {
        add_to_join(moved, &mut input, planner)?;
    }
    Ok(input.filter(staying))
}

/// `predicate` in terms of the join at the bottom of `plan`. `None` if it cannot move there.
fn over_join(predicate: Expr, plan: &SamplePlan) -> Result<Option<Expr>> {
    match &plan.operator {
        // A stratum's quota would be filled with other rows.
        Operator::Join(node) if node.design.strata.is_none() => {
            let can_move =
                is_movable(&predicate) && !predicate.contains_outer() && is_over(&node.join, &predicate);
            Ok(can_move.then_some(predicate))
        }
        Operator::Filter { .. } => over_join(predicate, &plan.inputs[0]),
        Operator::Project(columns) => {
            let columns: Vec<Expr> = columns.iter().map(unaliased).cloned().collect();
            for column in predicate.column_refs() {
                let value = &columns[plan.schema.index_of_column(column)?];
                // The optimizer moves no predicate past a field of a stored struct, such as `s['a']`.
                let is_field = |value: &Expr| value.placement() == ExpressionPlacement::MoveTowardsLeafNodes;
                if is_field(value) && over_join(value.clone(), &plan.inputs[0])?.as_ref().is_none_or(is_field)
                {
                    return Ok(None);
                }
            }
            over_join(substitute(predicate, &plan.schema, &columns)?, &plan.inputs[0])
        }
        _ => Ok(None),
    }
}

fn add_to_join(predicates: Vec<Expr>, plan: &mut SamplePlan, planner: &ChildPlanner<'_>) -> Result<()> {
    let row = plan.placeholder();
    let Operator::Join(node) = &mut plan.operator else {
        return add_to_join(predicates, &mut plan.inputs[0], planner);
    };
    let node = Arc::make_mut(node);
    node.predicates = planner.simplify([std::mem::take(&mut node.predicates), predicates].concat(), row)?;
    Ok(())
}
