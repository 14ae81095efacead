//! The rule for stratified and weighted sampling.
//!
//! | Design | The joins draw it if | And then |
//! |---|---|---|
//! | Weights | The weight is a product, each of whose factors reads one input | A plain sort's rows with no weight follow |
//! | Strata | One input has all keys | The earliest of each stratum are taken, if several joins or shards gave rows |
//!
//! Anything else takes a full pass, which is also the fallback.

use arrow::datatypes::DataType;
use datafusion::common::DFSchema;
use datafusion::error::Result;
use datafusion::logical_expr::{self, BinaryExpr, Expr, ExprSchemable, LogicalPlan, lit};
use renum::Quota;

use super::branches::union_of;
use super::full_pass::{by_full_pass, earliest_of_each_stratum, without_hidden};
use super::sample::{Nested, Sample};
use super::sharing::SharedSubplans;
use crate::plan::decompose::Branch;
use crate::plan::join::{
    Stratification, WeightFactors, factors_of, has_room_for, input_of_factor, input_of_strata, is_over,
};
use crate::plan::optimizer::optimize;
use crate::plan::tables::has_request;
use crate::plan::tree::{Operator, SamplePlan};
use crate::spec::{Design, Draw, Method, Options, Strata, Task, Weighting};
use crate::support::logical::{all_columns, any_subexpr, filtered, last_column};

/// Why the joins cannot draw a design, in the words of `EXPLAIN`.
type Obstacle = &'static str;

pub(super) fn by_strata_or_weights(sample: &Sample<'_>) -> Result<Option<SamplePlan>> {
    if sample.request().design == Design::default() {
        return Ok(None);
    }
    let Some(rows) = sample.query()? else {
        return Ok(None);
    };
    let full_pass = SamplePlan::computed(by_full_pass(sample, rows.clone())?);
    let optimized = sample.planner()?.optimize_rows(rows.clone())?;
    Ok(Some(match designed_branches(sample, &optimized)? {
        Ok(branches) => {
            by_joins(sample, branches, rows, optimized)?.or_sort_on_failure(full_pass, !sample.is_seeded())
        }
        Err(obstacle) => full_pass.without_fallback(Some(obstacle)),
    }))
}

/// The branches of `rows`, which have been optimized, each with the design in terms of its join.
fn designed_branches(sample: &Sample<'_>, rows: &LogicalPlan) -> Result<Result<Vec<Branch>, Obstacle>> {
    let design = sample.request().design;
    let keys = design.groups.map_or(0, |strata| strata.keys);
    let Some(mut branches) = sample.decomposer(None)?.with_strata(rows, keys)? else {
        return Ok(Err("a join that fits no layout"));
    };
    // A full pass over one input keeps the order of its seed with any memory.
    let is_one_input = matches!(&branches[..], [only] if only.is_one_input());
    if is_one_input && sample.is_seeded() && !has_request(rows) {
        return Ok(Err("one input, with a seed"));
    }
    let (is_possible, obstacle) = match design {
        Design { groups: Some(Strata { keys, rows }), weight: None } => {
            let is_merged = branches.len() > 1 || sample.options.is_sharded() || sample.is_on_cluster();
            let quota = Quota { rows, timed: is_merged || sample.request().draw == Draw::Times };
            (
                branches.iter_mut().all(|branch| stratify(branch, keys, quota)),
                "groups that are not those of one input",
            )
        }
        Design { groups: None, weight: Some(Weighting::Sorted { .. }) }
            if sample.is_on_cluster() || !branches.iter().all(Branch::is_repeatable) =>
        {
            (false, "a sort by weight of rows that cannot be read twice")
        }
        Design { groups: None, weight: Some(weighting) } => (
            branches.iter_mut().all(|branch| weigh(branch, weighting)),
            "a weight that is no product of factors from single inputs",
        ),
        _ => (false, "weights within groups"),
    };
    Ok(if is_possible { Ok(branches) } else { Err(obstacle) })
}

/// Has the join of `branch` draw by the strata of so many `keys`, its last columns. Tells whether it can.
fn stratify(branch: &mut Branch, keys: usize, quota: Quota) -> bool {
    let Branch { join, unlinked, predicates, lookups, last_predicates, columns, design } = branch;
    let keys: Vec<Expr> =
        columns.iter().rev().take(keys).filter(|key| key.any_column_refs()).cloned().collect();
    let is_possible = columns.iter().all(|column| is_over(join, column))
        && has_room_for(join, keys.len())
        && input_of_strata(join, &keys).is_some();
    if is_possible {
        predicates.extend(last_predicates.extract_if(.., |predicate| is_over(join, predicate)));
        let (lookups, on_marks) = (std::mem::take(lookups), std::mem::take(last_predicates));
        design.strata = Some(Stratification { keys, quota, lookups, on_marks });
        // A stratum with no row in range would cost a draw for each of its slots.
        *unlinked = None;
    }
    is_possible
}

/// Has the join of `branch` draw by the weight in its last column. Tells whether it can.
fn weigh(branch: &mut Branch, weighting: Weighting) -> bool {
    let join = &branch.join;
    let weight = branch.columns.last().filter(|weight| is_over(join, weight));
    let factors =
        weight.and_then(|weight| factors_of(weight, join, &DFSchema::try_from(join.schema.clone()).ok()?));
    let factors = factors.filter(|factors| has_room_for(join, factors.len()));
    branch.design.weights = factors.map(|factors| WeightFactors { factors, weighting });
    branch.design.weights.is_some()
}

/// Whether the weight in the last column of `branch` may come to zero in its own type, though no factor does.
fn may_underflow(branch: &Branch) -> bool {
    use logical_expr::Operator::{Divide, Multiply};
    let (Some(weight), Ok(schema)) = (branch.columns.last(), DFSchema::try_from(branch.join.schema.clone()))
    else {
        return true;
    };
    any_subexpr(weight, |term| {
        matches!(term, Expr::BinaryExpr(BinaryExpr { op: Multiply | Divide, .. }))
            && input_of_factor(&branch.join, term).is_none()
            && !term.get_type(&schema).is_ok_and(|data_type| data_type == DataType::Float64)
    })
}

/// The tree in which the joins of `branches` draw the design. They were made from the `optimized` form of `rows`.
fn by_joins(
    sample: &Sample<'_>,
    mut branches: Vec<Branch>,
    rows: LogicalPlan,
    optimized: LogicalPlan,
) -> Result<SamplePlan> {
    let (design, draw) = (sample.request().design, sample.request().draw);
    let has_later_rows = matches!(design.weight, Some(Weighting::Sorted { .. }));
    let may_underflow = has_later_rows && branches.iter().any(may_underflow);
    // Several joins or shards each give a full quota, and their times say which rows are the earliest.
    let may_exceed_quota = branches[0].design.strata.as_ref().is_some_and(|strata| strata.quota.timed);
    let shared = SharedSubplans::among(sample, &mut branches, has_later_rows)?;
    let rows = &if shared.is_empty() { rows } else { shared.read_by(optimized)? };

    let flat = Sample { options: Options { method: Some(Method::Flat), ..sample.options }, ..sample.clone() };
    let mut drawn = union_of(&flat, branches, rows.schema().columns(), Task::Draw, false)?;
    if may_exceed_quota && draw != Draw::Times {
        let timed = sample.lowering.to_logical(&optimize(drawn, sample.lowering.session)?)?;
        return earliest_of_each_stratum(sample, &timed).map(SamplePlan::computed);
    }
    if may_underflow {
        // Such a row is among the later ones.
        let predicates = vec![last_column(rows).not_eq(lit(0.0))];
        drawn = drawn.under(Operator::Filter { predicates, is_pinned: true }, []);
    }
    let columns = without_hidden(&drawn.placeholder(), design, drawn.last_column());
    let drawn = drawn.project(columns)?;
    let Some(Weighting::Sorted { nulls_first, .. }) = design.weight else {
        return Ok(drawn);
    };
    let weight = last_column(rows);
    let may_be_null = !nulls_first && weight.nullable(rows.schema())?;
    let mut later = Vec::new();
    for predicate in [weight.clone().eq(lit(0.0))].into_iter().chain(may_be_null.then(|| weight.is_null())) {
        let shuffled = sample.nested(filtered(rows.clone(), &[predicate])?, Nested::Shuffle)?;
        let mut columns = all_columns(&shuffled);
        columns.pop();
        later.push(SamplePlan::computed(shuffled).project_timed(columns, lit(f64::INFINITY))?);
    }
    Ok(drawn.under(Operator::Concat("weights of zero or NULL"), later))
}
