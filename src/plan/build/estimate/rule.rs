//! Decides which aggregates of an estimate are exact, and which are sampled.

use std::sync::Arc;

use arrow::compute::SortOptions;
use datafusion::error::Result;
use datafusion::logical_expr::simplify::SimplifyContext;
use datafusion::logical_expr::{Expr, ExprSchemable, SortExpr};
use datafusion::optimizer::simplify_expressions::ExprSimplifier;
use datafusion::physical_expr::PhysicalSortExpr;

use super::exact::ExactPlans;
use super::rounds::Rounds;
use super::rows::AggregatedRows;
use crate::plan::analysis::{AggregateQuery, obstacle_in, text_of};
use crate::plan::build::sample::Sample;
use crate::plan::site::not_in_stages;
use crate::plan::tree::{EstimateNode, ExactPart, Operator, SamplePlan};
use crate::spec::obstacle::{AGGREGATE, EXACT_AGGREGATES};
use crate::spec::{Draw, EstimatedColumn, Estimation, Estimator, Request, Rows};
use crate::support::logical::unaliased;

pub(in crate::plan::build) fn aggregates(sample: &Sample<'_>) -> Result<Option<SamplePlan>> {
    let Request { rows: Rows::Natural(inputs), draw: Draw::Estimate(options), .. } = sample.request() else {
        return Ok(None);
    };
    if sample.has_only_stages() {
        return Err(not_in_stages("random_join_estimate"));
    }
    let sample = &Sample { avoided: None, ..sample.clone() };
    let query = &AggregateQuery::of(&inputs[0].plan)?;
    let (rows, is_exact) = (&AggregatedRows::of(query, sample)?, sample.options.error_or_default() == 0.0);
    let plans = ExactPlans { query, rows };

    let mut exact = plans.by_join_trees()?;
    let mut others = Vec::new();
    for place in query.keys.len()..query.grouped.fields().len() {
        if !exact.iter().any(|part| part.aggregates.contains(&place)) {
            let counted =
                if rows.branches.is_empty() { None } else { plans.by_slots(place, is_exact, sample)? };
            counted.map_or_else(|| others.push(place), |part| exact.push(part));
        }
    }
    let (mut rounds, mut full_pass, mut cause) = (None, Some(plans.by_full_pass()?), EXACT_AGGREGATES);
    let (sampled, unknown): (Vec<usize>, Vec<usize>) =
        others.iter().partition(|&&place| query.call_at(place).statistic.is_estimable());
    if !others.is_empty() || exact.is_empty() {
        if rows.branches.is_empty() {
            cause = obstacle_in(&rows.plan).unwrap_or(AGGREGATE);
        } else if !is_exact {
            let calls: Vec<_> = sampled.iter().map(|&place| query.call_at(place)).collect();
            match Rounds::plans(&plans, &calls, sample)? {
                Ok(plans) => rounds = Some(plans),
                Err(obstacle) => cause = obstacle,
            }
        }
        if rounds.is_none() {
            exact = Vec::from_iter(full_pass.take());
        }
    }
    let (sampled, unknown) = if rounds.is_some() { (sampled, unknown) } else { Default::default() };
    let estimator = Arc::new(estimator(query, &exact, &sampled, &unknown, *options, sample)?);
    let node =
        EstimateNode { estimator, exact, rounds, full_pass, cause, spills: sample.options.is_sharded() };
    SamplePlan::new(Operator::Estimate(Arc::new(node)), Vec::new(), Arc::clone(&query.schema)).map(Some)
}

/// Why the `sampled` aggregates will not do, if that is so. A sample cannot tell the `unknown` ones.
fn need_for_all_rows(query: &AggregateQuery, sampled: &[usize], unknown: &[usize]) -> Result<Option<String>> {
    const COMPUTE: &str = "or write error => 0 to compute the whole join";
    if let Some(&place) = unknown.first() {
        return Ok(Some(format!(
            "no sample can tell {}; min, max and count(DISTINCT) are exact for a value of one table in a join that has no \
             cycle and only equalities. Ask for a quantile, {COMPUTE}",
            text_of(unaliased(&query.call_at(place).call))
        )));
    }
    let is_sampled = |value: &Expr| query.aggregates_in(value).iter().any(|place| sampled.contains(place));
    let is_sliced = query.skip > 0 || query.fetch.is_some();
    if query
        .having
        .iter()
        .chain(query.order.iter().filter(|_| is_sliced).map(|key| &key.expr))
        .any(is_sampled)
    {
        return Ok(Some(format!(
            "estimates cannot tell which groups pass a HAVING or a LIMIT; write that around the call, where it can read the \
             _low and _high columns, {COMPUTE}"
        )));
    }
    for value in query.columns.iter().filter(|value| is_sampled(value)) {
        if !value.get_type(&query.grouped)?.is_numeric() {
            return Ok(Some(format!(
                "only a number can have an interval; select the aggregate itself, {COMPUTE}"
            )));
        }
    }
    Ok(None)
}

fn estimator(
    query: &AggregateQuery,
    exact: &[ExactPart],
    sampled: &[usize],
    unknown: &[usize],
    options: Estimation,
    sample: &Sample<'_>,
) -> Result<Estimator> {
    let session = sample.lowering.session;
    // Functions such as `coalesce` and `now` can only be evaluated once they have been simplified.
    let simplifier = ExprSimplifier::new(
        SimplifyContext::builder()
            .with_schema(Arc::new(query.grouped.clone()))
            .with_config_options(Arc::clone(session.config().options()))
            .with_query_execution_start_time(session.execution_props().query_execution_start_time)
            .build(),
    );
    let physical =
        |value: &Expr| session.create_physical_expr(simplifier.simplify(value.clone())?, &query.grouped);
    let (mut columns, mut names) =
        (Vec::new(), query.schema.fields().iter().map(|field| field.name().clone()));
    for value in &query.columns {
        let (aggregates, name) = (query.aggregates_in(value), names.next().unwrap_or_default());
        if !aggregates.is_empty() {
            names.nth(1);
        }
        columns.push(EstimatedColumn {
            name,
            value: physical(value)?,
            is_bare: value.try_as_col().is_some(),
            aggregates,
        });
    }
    let sort_key = |key: &SortExpr| {
        Ok(PhysicalSortExpr::new(
            physical(&key.expr)?,
            SortOptions { descending: !key.asc, nulls_first: key.nulls_first },
        ))
    };
    let exact: Vec<Vec<usize>> = exact.iter().map(|part| part.aggregates.clone()).collect();
    let listed = |places: &[usize]| {
        let texts: Vec<String> =
            places.iter().map(|&place| text_of(unaliased(&query.call_at(place).call))).collect();
        format!("[{}]", texts.join(", "))
    };
    let mut shown = vec![("exact", listed(&exact.concat())), ("estimated", listed(sampled))];
    shown.extend(sample.options.shown());
    shown.extend(
        [("confidence", options.confidence), ("seconds", options.seconds)]
            .into_iter()
            .filter_map(|(name, value)| Some((name, value?.to_string()))),
    );
    Ok(Estimator {
        shown,
        keys: query.keys.len(),
        grouped: Arc::clone(query.grouped.inner()),
        exact,
        sampled: sampled.iter().map(|&place| (place, query.call_at(place).statistic)).collect(),
        needs_all_rows: need_for_all_rows(query, sampled, unknown)?,
        columns,
        having: query.having.as_ref().map(physical).transpose()?,
        order: query.order.iter().map(sort_key).collect::<Result<_>>()?,
        skip: query.skip,
        fetch: query.fetch,
        result: Arc::clone(&query.schema),
        error: sample.options.error_or_default(),
        options,
    })
}
