//! The rule for Poisson sampling, in which each row has a chance of its own.
//!
//! No row whose number is above the largest chance can be in the sample, so the draw ends there. A bound on that chance
//! comes from the largest factors in each input. With a seed, a row is kept if its number is below its chance. Without one,
//! it is kept by a further draw, with its chance over that bound, and the rows need not be put in order again.

use std::ops::{Add, Mul};
use std::sync::Arc;

use arrow::datatypes::DataType;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::error::Result;
use datafusion::functions::core::expr_fn::{coalesce, greatest, least};
use datafusion::functions::math::expr_fn::{abs, nanvl, random};
use datafusion::functions_aggregate::expr_fn::max;
use datafusion::logical_expr::{Case, Cast, Expr, ExprSchemable, LogicalPlanBuilder, lit, scalar_subquery};

use crate::plan::build::branches::union_of;
use crate::plan::build::computed::watched;
use crate::plan::build::sample::Sample;
use crate::plan::decompose::Branch;
use crate::plan::fresh_times::{earliest_first, with_fresh_times};
use crate::plan::functions::InternalFunction;
use crate::plan::join::{Factoriser, Predicates, input_of_factor, is_over};
use crate::plan::tree::{Choice, Operator, SamplePlan};
use crate::spec::obstacle::SPREAD_CHANCE;
use crate::spec::{Design, Draw, Task, is_required};
use crate::support::logical::{all_columns, filtered, last_column, named_as, null_of, project};

/// Covers what a product or a sum of 32-bit floats is rounded up by.
const ROUNDING_MARGIN: f64 = 1.000_01;

pub(in crate::plan::build) fn by_chances(sample: &Sample<'_>) -> Result<Option<SamplePlan>> {
    if !sample.request().design.has_chance {
        return Ok(None);
    }
    let (input, values) = sample.select_list()?;
    let rows = project(input, values)?;
    let mut drawn = all_columns(&rows);
    let chance = drawn.pop().unwrap_or(lit(1.0));
    let branches = if sample.is_seeded() {
        sample.inspect(rows.clone())?
    } else {
        let optimized = sample.planner()?.optimize_rows(rows.clone())?;
        sample.decomposer(sample.options.method)?.with_strata(&optimized, 0..0, false)?.unwrap_or_default()
    };
    let in_any_order = project(filtered(rows.clone(), &[random().lt(chance.clone())])?, drawn.clone())?;
    let unless_unbounded = |plan: SamplePlan| {
        plan.under(Operator::Choose(Choice::IfUnbounded), [SamplePlan::computed(in_any_order.clone())])
    };
    let sorted = SamplePlan::computed(earliest_first(with_fresh_times(in_any_order.clone())?)?);
    if !sample.is_seeded() && (sample.has_only_stages() || branches.iter().all(Branch::is_one_input)) {
        return Ok(Some(unless_unbounded(sorted.without_fallback(None))));
    }

    let largest = largest_chance(&branches)?.filter(|_| !sample.has_only_stages());
    let timed = if sample.is_seeded() {
        // The rows must have the numbers that any other condition sees.
        let all = sample.of_rows(rows.clone(), Draw::TimedShuffle, Design::default())?.table.into_scan()?;
        let (names, time) = (rows.schema().columns().into_iter(), last_column(&all));
        let columns =
            all_columns(&all).into_iter().zip(names).map(|(value, name)| named_as(value, name)).collect();
        SamplePlan::computed(all).project_timed(columns, time)?
    } else {
        union_of(sample, branches, rows.schema().columns(), Task::Draw, false)?
    };
    let time = timed.last_column();
    let (timed, bound) = match largest {
        Some(largest) => {
            let largest = SamplePlan::computed(
                LogicalPlanBuilder::empty(true).project([largest.alias("chance")])?.build()?,
            );
            let columns = all_columns(&timed.placeholder())
                .into_iter()
                .chain([time.clone().alias("random_join#bound")]);
            let until = timed.project(columns.collect())?.under(Operator::Until, [largest]);
            let bound = until.last_column();
            (until, bound)
        }
        None if sample.has_limit => (timed, lit(1.0)),
        None => (watched(sample, timed, &rows, Some(SPREAD_CHANCE))?, lit(1.0)),
    };
    if sample.request().draw == Draw::TimedShuffle {
        return timed.project_timed(drawn, time).map(Some);
    }
    if !sample.is_seeded() {
        let thinned = timed.filter(vec![(random() * bound).lt(chance)]).project(drawn)?;
        return Ok(Some(unless_unbounded(thinned.or_sort_on_failure(sorted, true))));
    }
    let number = InternalFunction::Number.call(vec![time]);
    let due = number.clone() * (bound.clone() / least(vec![chance.clone(), bound]));
    drawn.extend([number.clone().alias("random_join#number"), due.alias("random_join#due")]);
    let kept = timed.filter(vec![number.lt(chance)]).project(drawn)?;
    Ok(Some(if sample.has_only_stages() {
        SamplePlan::computed(earliest_first(sample.lowering.to_logical(&kept)?)?)
    } else {
        let width = kept.schema.fields().len() - 2;
        let columns = all_columns(&kept.placeholder())[..width].to_vec();
        kept.under(Operator::Postpone, []).project(columns)?
    }))
}

/// A constant that is at least the last column of every row of some `branches`, if one is known.
fn largest_chance(branches: &[Branch]) -> Result<Option<Expr>> {
    let mut bounds = vec![lit(0.0)];
    for branch in branches {
        let chance = branch
            .columns
            .last()
            .filter(|chance| is_over(&branch.join, chance) && branch.is_cheap_to_repeat());
        let bounder = Bounder {
            branch,
            factoriser: Factoriser::new(&branch.join, true)?,
            filters: Predicates::place(&branch.join, &branch.predicates)?.on_inputs,
        };
        let Some(bound) = chance.and_then(|chance| bounder.bound(chance, 0.0)) else {
            return Ok(None);
        };
        bounds.push(bound);
    }
    Ok((!branches.is_empty()).then(|| greatest(bounds) * lit(ROUNDING_MARGIN)))
}

struct Bounder<'a> {
    branch: &'a Branch,
    factoriser: Factoriser<'a>,
    /// The predicates of each input.
    filters: Vec<Vec<Expr>>,
}

impl Bounder<'_> {
    /// A constant that is at least `number`, and at least `if_null` where that is NULL.
    fn bound(&self, number: &Expr, if_null: f64) -> Option<Expr> {
        if let Some(terms) = self.factoriser.terms(number) {
            let product = |factors: &Vec<Expr>| {
                factors
                    .iter()
                    .map(|factor| self.magnitude(factor, if_null))
                    .collect::<Option<Vec<_>>>()?
                    .into_iter()
                    .reduce(Mul::mul)
            };
            let sum = terms.iter().map(product).collect::<Option<Vec<_>>>()?.into_iter().reduce(Add::add)?;
            return Some(nanvl(sum, lit(f64::INFINITY)));
        }
        match number {
            Expr::Cast(Cast { expr, field }) if *field.data_type() == DataType::Float64 => {
                self.bound(expr, if_null)
            }
            Expr::Case(Case { when_then_expr, else_expr, .. }) => {
                let values = when_then_expr.iter().map(|(_, value)| value).chain(else_expr);
                let bounds = values.map(|value| self.bound(value, if_null)).chain([Some(lit(if_null))]);
                bounds.collect::<Option<_>>().map(greatest)
            }
            // This function passes over a NULL.
            Expr::ScalarFunction(call) if call.name() == "least" => {
                let bounds: Vec<Expr> =
                    call.args.iter().filter_map(|value| self.bound(value, f64::INFINITY)).collect();
                (!bounds.is_empty()).then(|| least(bounds))
            }
            _ => None,
        }
    }

    /// The largest absolute value of a `factor` of one input.
    fn magnitude(&self, factor: &Expr, if_null: f64) -> Option<Expr> {
        let (join, size) =
            (&self.branch.join, coalesce(vec![nanvl(abs(factor.clone()), lit(f64::INFINITY)), lit(if_null)]));
        if !factor.any_column_refs() {
            return Some(size);
        }
        let input = input_of_factor(join, factor)?;
        let rows =
            LogicalPlanBuilder::new(filtered(join.inputs[input].plan.clone(), &self.filters[input]).ok()?);
        let largest = rows
            .aggregate(Vec::<Expr>::new(), [max(join.where_present(input, &size)?)])
            .ok()?
            .build()
            .ok()?;
        let mut sizes = vec![scalar_subquery(Arc::new(largest)), lit(0.0)];
        if !is_required(&join.links, input) {
            let absent = size.transform_up(|term| match term {
                Expr::Column(_) => Ok(Transformed::yes(null_of(&term.get_type(&self.factoriser.schema)?))),
                _ => Ok(Transformed::no(term)),
            });
            sizes.push(absent.ok()?.data);
        }
        Some(greatest(sizes))
    }
}
