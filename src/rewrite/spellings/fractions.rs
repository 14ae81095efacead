//! `random()` in a `WHERE`. DataFusion would push it into one input of a join, whose rows then come in clusters.

use std::sync::Arc;

use datafusion::error::Result;
use datafusion::logical_expr::utils::{conjunction, split_conjunction};
use datafusion::logical_expr::{BinaryExpr, Expr, Filter, Join, JoinType, LogicalPlan, Operator};

use super::keys;
use super::lost::samples_in;
use super::requests::Requests;
use crate::plan::RequestTable;
use crate::rewrite::order::is_sample;
use crate::spec::{Cut, Design};
use crate::support::logical::{as_float, filtered, has_random, is_random};
use datafusion::config::ConfigOptions;

/// The rows of `filter`, for each of which `random()` is drawn once. `None` if it needs no change.
pub(super) fn filter(filter: &Filter, requests: &Requests<'_>) -> Result<Option<LogicalPlan>> {
    let is_seeded = requests.is_seeded(&filter.input);
    // A fraction comes in uniform order, which must not replace one by weight.
    let has_weights =
        |table: &RequestTable| matches!(table.request().design, Design { weight: Some(_), groups: None });
    let is_weighted = samples_in(&filter.input, requests.config).iter().any(has_weights);
    let (mut fraction, mut random, mut others) = (None, Vec::new(), Vec::new());
    for condition in split_conjunction(&filter.predicate) {
        match chance_of(condition, is_seeded, requests.config).filter(|_| !is_weighted) {
            Some(chance) => fraction = Some(chance * fraction.unwrap_or(1.0)),
            // A filter above a sample is evaluated for each row, and in their order.
            None if has_random(condition) && !is_weighted && !is_sample(&filter.input, requests.config) => {
                random.push(condition.clone());
            }
            None => others.push(condition.clone()),
        }
    }
    // A subquery with an outer row must stay a plain filter, or DataFusion cannot run it.
    let must_stay = requests.reads_an_outer_row(&LogicalPlan::Filter(filter.clone())) && !is_seeded;
    if must_stay || (fraction.is_none() && random.is_empty()) {
        return Ok(None);
    }
    let mut rows = filtered(LogicalPlan::clone(&filter.input), &others)?;
    if let Some(predicate) = conjunction(random) {
        rows = keys::filter(&rows, predicate, requests)?;
    }
    match fraction {
        Some(fraction) => requests.cut(rows, Cut::of_fraction(fraction)).map(Some),
        None => Ok(Some(rows)),
    }
}

/// The chance of `condition`, if it compares `random()` with a constant.
fn chance_of(condition: &Expr, is_seeded: bool, config: &ConfigOptions) -> Option<f64> {
    let Expr::BinaryExpr(BinaryExpr { left, op, right }) = condition else {
        return None;
    };
    let (op, bound) =
        if is_random(left) { (*op, right) } else { (op.swap().filter(|_| is_random(right))?, left) };
    let bound = as_float(bound, config).filter(|bound| !bound.is_nan())?.clamp(0.0, 1.0);
    match op {
        Operator::Lt | Operator::LtEq => Some(bound),
        // With a seed, these must be the very rows that are not below the bound.
        Operator::Gt | Operator::GtEq if !is_seeded => Some(1.0 - bound),
        _ => None,
    }
}

/// Moves the conditions with `random()` from the `ON` of an inner join to a filter above it.
pub(super) fn out_of_join(join: &Join) -> Result<Option<LogicalPlan>> {
    let conditions = join.filter.iter().flat_map(split_conjunction).cloned();
    let (random, others): (Vec<Expr>, _) = conditions.partition(has_random);
    let Some(predicate) = conjunction(random).filter(|_| join.join_type == JoinType::Inner) else {
        return Ok(None);
    };
    let join = LogicalPlan::Join(Join { filter: conjunction(others), ..join.clone() });
    Ok(Some(LogicalPlan::Filter(Filter::try_new(predicate, Arc::new(join))?)))
}
