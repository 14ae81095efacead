//! `random()` in a `WHERE` or an `ON`. DataFusion would push it into one input of a join, whose rows then come in clusters.

use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::config::ConfigOptions;
use datafusion::error::Result;
use datafusion::logical_expr::utils::{conjunction, split_conjunction};
use datafusion::logical_expr::{BinaryExpr, Expr, Filter, Join, JoinType, LogicalPlan, Operator, lit};

use super::lost::has_weights;
use super::requests::Requests;
use crate::plan::Helper;
use crate::rewrite::order::is_sample;
use crate::spec::{Cut, Fraction};
use crate::support::logical::{all_columns, as_float, filtered, has_random, is_random, last_column, project};

/// The rows of `filter`, for each of which `random()` is drawn once. `None` if it needs no change.
pub(super) fn filter(filter: &Filter, requests: &Requests<'_>) -> Result<Option<LogicalPlan>> {
    let (random, others): (Vec<Expr>, _) =
        split_conjunction(&filter.predicate).into_iter().cloned().partition(has_random);
    if random.is_empty() {
        return Ok(None);
    }
    let is_seeded = requests.is_seeded(&filter.input);
    // DataFusion can run a subquery with an outer row only as it is. A fraction would replace an order by weight.
    let is_correlated = requests.reads_an_outer_row(&LogicalPlan::Filter(filter.clone()));
    if (is_correlated && !is_seeded) || has_weights(&filter.input, requests.config) {
        return Ok(None);
    }
    let rows = filtered(LogicalPlan::clone(&filter.input), &others)?;
    let fractions: Option<Vec<Fraction>> =
        random.iter().map(|own| fraction_of(own, requests.config)).collect();
    let fraction = match fractions.as_deref() {
        // With a seed, these must be the very rows that are not below the bound.
        Some(&[only]) if is_seeded => only,
        Some(all) => Fraction::First(all.iter().copied().map(chance_of).product()),
        None if is_seeded => return with_seeded_numbers(&rows, random, requests).map(Some),
        // A filter above a sample is evaluated for each row, and in their order.
        None if is_sample(&filter.input, requests.config) => return Ok(None),
        None => return with_fresh_numbers(rows, random).map(Some),
    };
    requests.cut(rows, Cut::of_fraction(fraction)).map(Some)
}

/// The rows that `condition` keeps, if it compares `random()` with a constant.
fn fraction_of(condition: &Expr, config: &ConfigOptions) -> Option<Fraction> {
    let Expr::BinaryExpr(BinaryExpr { left, op, right }) = condition else {
        return None;
    };
    let (op, bound) =
        if is_random(left) { (*op, right) } else { (op.swap().filter(|_| is_random(right))?, left) };
    let bound = as_float(bound, config).filter(|bound| !bound.is_nan())?.clamp(0.0, 1.0);
    match op {
        Operator::Lt | Operator::LtEq => Some(Fraction::First(bound)),
        Operator::Gt | Operator::GtEq if bound < 1.0 => Some(Fraction::After(bound)),
        Operator::Gt | Operator::GtEq => Some(Fraction::First(0.0)),
        _ => None,
    }
}

fn chance_of(fraction: Fraction) -> f64 {
    match fraction {
        Fraction::First(chance) => chance,
        Fraction::After(chance) => 1.0 - chance,
    }
}

/// The `rows` that satisfy all `conditions`, which are computed in a column that no filter is pushed through.
fn with_fresh_numbers(rows: LogicalPlan, conditions: Vec<Expr>) -> Result<LogicalPlan> {
    let (names, mut columns) = (rows.schema().columns(), all_columns(&rows));
    columns.extend(conjunction(conditions).map(|all| all.alias("random_join#passes")));
    let marked = project(rows, columns)?;
    project(filtered(marked.clone(), &[last_column(&marked)])?, names)
}

/// The same in the order of a seed. A row's numbers are hashes of its arrival time, or the first rows would all pass.
fn with_seeded_numbers(
    rows: &LogicalPlan,
    conditions: Vec<Expr>,
    requests: &Requests<'_>,
) -> Result<LogicalPlan> {
    let timed = requests.timed(rows.clone())?;
    let mut number = last_column(&timed);
    let predicate = conjunction(conditions).unwrap_or(lit(true)).transform_up(|part| {
        if !is_random(&part) {
            return Ok(Transformed::no(part));
        }
        number = Helper::Scrambled.call(vec![number.clone()]);
        Ok(Transformed::yes(number.clone()))
    });
    project(filtered(timed, &[predicate?.data])?, rows.schema().columns())
}

/// Makes the conditions with `random()` in the `ON` of `join` apply to each pair of rows. For an inner join they
/// become a filter above it.
pub(super) fn for_each_pair(join: &Join) -> Result<Option<LogicalPlan>> {
    let conditions = join.filter.iter().flat_map(split_conjunction).cloned();
    let (random, mut others): (Vec<Expr>, _) = conditions.partition(has_random);
    let Some(predicate) = conjunction(random) else {
        return Ok(None);
    };
    let with_conditions =
        |all: Vec<Expr>| LogicalPlan::Join(Join { filter: conjunction(all), ..join.clone() });
    if join.join_type == JoinType::Inner {
        return Ok(Some(LogicalPlan::Filter(Filter::try_new(predicate, Arc::new(with_conditions(others)))?)));
    }
    let sides = [&join.left, &join.right].into_iter().filter_map(|side| all_columns(side).into_iter().next());
    others.push(Helper::Pinned.call([predicate].into_iter().chain(sides).collect()));
    Ok(Some(with_conditions(others)))
}
