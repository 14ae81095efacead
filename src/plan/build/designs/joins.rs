//! Has random joins draw strata and weights.
//!
//! Several joins or shards each give a full quota, and the earliest rows of each stratum are then taken. A plain sort's
//! rows with no weight follow the others.

use arrow::datatypes::DataType;
use datafusion::common::{DFSchema, plan_err};
use datafusion::error::Result;
use datafusion::logical_expr::{self, BinaryExpr, Expr, ExprSchemable, LogicalPlan, lit};
use renum::Quota;

use super::branch::BranchDesign;
use super::full_pass::{by_full_pass, drawn_with, earliest_of_each_stratum, shuffled_if_ranked};
use crate::plan::build::branches::union_of;
use crate::plan::build::sample::{Nested, Sample};
use crate::plan::build::sharing::SharedSubplans;
use crate::plan::decompose::{Branch, as_one_input};
use crate::plan::join::{Predicates, input_of_factor, is_cyclic};
use crate::plan::optimizer::optimize;
use crate::plan::tables::has_request;
use crate::plan::tree::{Operator, SamplePlan};
use crate::spec::obstacle::{NO_LAYOUT, SIZES, SPREAD_GROUPS};
use crate::spec::{Design, Draw, Method, Obstacle, Options, Task, Weighting};
use crate::support::logical::{all_columns, any_subexpr, filtered, last_column};

/// The tree in which joins draw a design, or what keeps them from that.
pub(in crate::plan::build) type Drawn = Result<SamplePlan, Obstacle>;

pub(in crate::plan::build) fn by_strata_or_weights(sample: &Sample<'_>) -> Result<Option<SamplePlan>> {
    if sample.request().design == Design::default() {
        return Ok(None);
    }
    let Some(rows) = sample.query()? else {
        return Ok(None);
    };
    or_full_pass(sample, by_joins(sample, &rows, sample.request().quotas.as_ref())?, || {
        by_full_pass(sample, rows)
    })
    .map(Some)
}

/// What has been `drawn` by joins, with a `full_pass` as its fallback or in its place.
pub(super) fn or_full_pass(
    sample: &Sample<'_>,
    drawn: Drawn,
    full_pass: impl FnOnce() -> Result<LogicalPlan>,
) -> Result<SamplePlan> {
    // No sort can skip the values that other strata have taken.
    let has_full_pass = sample.request().design.unique == 0;
    match drawn {
        Ok(drawn) if has_full_pass => {
            Ok(drawn.or_sort_on_failure(SamplePlan::computed(full_pass()?), !sample.is_seeded()))
        }
        Ok(drawn) => Ok(drawn),
        Err(obstacle) if has_full_pass => {
            Ok(SamplePlan::computed(full_pass()?).without_fallback(Some(obstacle)))
        }
        Err(obstacle) => {
            plan_err!("random_join: unique with group_by cannot be drawn, because of {obstacle}")
        }
    }
}

/// The sample of the `rows` of a request. `quotas` is as in [`BranchDesign`].
pub(in crate::plan::build) fn by_joins(
    sample: &Sample<'_>,
    rows: &LogicalPlan,
    quotas: Option<&LogicalPlan>,
) -> Result<Drawn> {
    let (design, optimized) = (sample.request().design, sample.planner()?.optimize_rows(rows.clone())?);
    let is_spread = sample.options.is_sharded() || sample.has_only_stages();
    if design.unique > 0 && is_spread {
        return Ok(Err("shards or a cluster, which cannot tell what values the others have taken"));
    }
    let first_key = optimized.schema().fields().len() - design.hidden_columns();
    let keys = first_key..first_key + design.groups.map_or(0, |strata| strata.keys);
    let draw = |branches: Option<Vec<Branch>>| -> Result<Drawn> {
        let designed = branches
            .map_or(Ok(Err(NO_LAYOUT)), |branches| with_design(sample, branches, &optimized, quotas))?;
        designed.map_or_else(
            |obstacle| Ok(Err(obstacle)),
            |branches| tree(sample, branches, rows, &optimized).map(Ok),
        )
    };
    let mut drawn = draw(sample.decomposer(None)?.with_strata(&optimized, keys.clone(), false)?)?;
    if matches!(drawn, Err(SPREAD_GROUPS)) && sample.options.has_order_version(2) && !sample.has_only_stages()
    {
        drawn = draw(sample.decomposer(None)?.with_strata(&optimized, keys, true)?)?;
    }
    if design.unique == 0 {
        return Ok(drawn);
    }
    Ok(match (drawn, draw(Some(vec![as_one_input(&optimized)?]))?) {
        (Ok(drawn), Ok(computed)) => Ok(drawn.or_on_failure(computed, !sample.is_seeded())),
        (drawn, computed) => drawn.or(computed),
    })
}

/// These `branches` of some `optimized` rows, each with the design in terms of its join.
fn with_design(
    sample: &Sample<'_>,
    mut branches: Vec<Branch>,
    optimized: &LogicalPlan,
    quotas: Option<&LogicalPlan>,
) -> Result<Result<Vec<Branch>, Obstacle>> {
    let (design, draw, is_newest) =
        (sample.request().design, sample.request().draw, sample.options.has_order_version(2));
    let is_one_input = matches!(&branches[..], [only] if only.is_one_input());
    let obstacle = match design {
        Design { unique: 1.., .. } => (branches.len() > 1).then_some("a union"),
        // A full pass over one input keeps the order of its seed with any memory.
        _ if is_one_input && sample.is_seeded() && !has_request(optimized) => Some("one input, with a seed"),
        Design { groups: Some(_), weight: Some(_), .. } if !is_newest => Some("weights within groups"),
        Design { groups: None, weight: Some(Weighting::Sorted { .. }), .. }
            if sample.has_only_stages() || !branches.iter().all(Branch::is_repeatable) =>
        {
            Some("a sort by weight of rows that cannot be read twice")
        }
        _ => None,
    };
    if let Some(obstacle) = obstacle {
        return Ok(Err(obstacle));
    }
    let is_merged = branches.len() > 1 || sample.options.is_sharded() || sample.has_only_stages();
    let of_branch = BranchDesign {
        design,
        quota: Quota {
            rows: design.groups.map_or(0, |strata| strata.rows),
            timed: is_merged || draw == Draw::Times,
        },
        gives_sizes: draw == Draw::Sizes,
        quotas,
        is_alone: branches.len() == 1 && !sample.has_only_stages(),
        expands_weights: is_newest,
    };
    for branch in &mut branches {
        if let Some(obstacle) = of_branch.apply(branch)? {
            return Ok(Err(obstacle));
        }
    }
    Ok(Ok(branches))
}

/// Whether the weight of `branch` may come to zero in its own type, though no factor does.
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

/// Whether the sizes of the strata of `branch` take a look at each of its rows.
pub(in crate::plan::build) fn has_empty_slots(branch: &Branch) -> bool {
    let has_lookups = branch.design.strata.as_ref().is_some_and(|strata| !strata.on_marks.is_empty());
    let drops_rows =
        !Predicates::place(&branch.join, &branch.predicates).is_ok_and(|placed| placed.across.is_empty());
    has_lookups || drops_rows || is_cyclic(&branch.join)
}

/// The tree for `branches` that have the design. They were made from the `optimized` form of `rows`.
fn tree(
    sample: &Sample<'_>,
    mut branches: Vec<Branch>,
    rows: &LogicalPlan,
    optimized: &LogicalPlan,
) -> Result<SamplePlan> {
    let (design, draw) = (sample.request().design, sample.request().draw);
    let sorted = design.weight.filter(|weighting| *weighting != Weighting::Strict && design.groups.is_none());
    let may_underflow = sorted.is_some() && branches.iter().any(may_underflow);
    let may_exceed_quota = branches[0].design.strata.as_ref().is_some_and(|strata| strata.quota.timed);
    let is_full_pass = draw == Draw::Sizes && branches.iter().any(has_empty_slots);
    let shared = SharedSubplans::among(sample, &mut branches, sorted.is_some())?;
    let rows = &if shared.is_empty() { rows.clone() } else { shared.read_by(optimized.clone())? };
    let flat = Sample { options: Options { method: Some(Method::Flat), ..sample.options }, ..sample.clone() };
    let mut drawn = union_of(&flat, branches, rows.schema().columns(), Task::Draw, false)?;
    if may_exceed_quota && !matches!(draw, Draw::Times | Draw::Sizes) {
        let timed = sample.lowering.to_logical(&optimize(drawn, sample.lowering.session)?)?;
        return shuffled_if_ranked(sample, earliest_of_each_stratum(sample, &timed)?)
            .map(SamplePlan::computed);
    }
    if may_underflow {
        // Such a row is among the later ones.
        let predicates = vec![last_column(rows).not_eq(lit(0.0))];
        drawn = drawn.under(Operator::Filter { predicates, is_pinned: true }, []);
    }
    let columns = drawn_with(&all_columns(rows), design, drawn.last_column());
    let drawn = drawn.project(columns)?;
    if is_full_pass {
        return Ok(drawn.under(Operator::FullPass { rows: rows.clone(), obstacle: Some(SIZES) }, []));
    }
    let Some(Weighting::Sorted { nulls_first, .. }) = sorted else {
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
