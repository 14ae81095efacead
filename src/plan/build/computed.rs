//! What random joins do for a part of a query that must be computed in full: they count its rows, and may list them.

use std::sync::Arc;

use datafusion::common::DFSchema;
use datafusion::error::Result;
use datafusion::logical_expr::{Distinct, EmptyRelation, LogicalPlan};

use super::branches::union_of;
use super::calls::count_branches;
use super::sample::Sample;
use crate::plan::decompose::Branch;
use crate::plan::join::Predicates;
use crate::plan::tree::{Operator, SamplePlan};
use crate::spec::{Draw, Obstacle, Options, Task, count_schema};

/// The relative error of a count that only tells large joins from small ones.
const ROUGH_ERROR: f64 = 0.1;

/// The rule for [`Draw::Count`] of a query, and for [`Draw::Listed`].
pub(super) fn count_or_list(sample: &Sample<'_>) -> Result<Option<SamplePlan>> {
    let draw = sample.request().draw;
    let Some(rows) = sample.query()?.filter(|_| matches!(draw, Draw::Count | Draw::Listed)) else {
        return Ok(None);
    };
    // A count may decide a seeded order, so it has a seed itself.
    let seed = (draw == Draw::Count).then_some(0);
    let options =
        Options { seed, error: Some(ROUGH_ERROR), shards: sample.options.shards, ..Options::default() };
    let sample = &Sample { options, avoided: None, ..sample.clone() };
    let mut branches = match rows.inputs()[..] {
        [LogicalPlan::Distinct(Distinct::All(all))] => {
            sample.decomposer(None)?.witnesses(all)?.unwrap_or_default()
        }
        _ => sample.inspect(rows.clone())?,
    };
    if branches.is_empty()
        || !branches.iter().all(|branch| branch.is_cheap_to_repeat() && branch.lookups.is_empty())
    {
        let schema = if draw == Draw::Count {
            Arc::new(DFSchema::try_from(count_schema())?)
        } else {
            Arc::clone(rows.schema())
        };
        let nothing = SamplePlan::computed(LogicalPlan::EmptyRelation(EmptyRelation {
            produce_one_row: false,
            schema,
        }));
        let refusal = Operator::Refuse("random_join: these rows cannot be listed by a random join");
        return Ok(Some(if draw == Draw::Count {
            nothing
        } else {
            SamplePlan { operator: refusal, ..nothing }
        }));
    }
    if draw == Draw::Listed {
        for branch in &mut branches {
            branch.unlinked = None;
        }
        return union_of(sample, branches, rows.schema().columns(), Task::Draw, false).map(Some);
    }
    for Branch { join, predicates, last_predicates, .. } in &mut branches {
        let across = Predicates::place(join, predicates)?.across;
        predicates.retain(|predicate| !across.contains(predicate));
        last_predicates.clear();
    }
    count_branches(sample, branches)
}

/// `plan`, which looks at all `rows`, under a watch if those are the rows of a random join.
pub(super) fn watched(
    sample: &Sample<'_>,
    plan: SamplePlan,
    rows: &LogicalPlan,
    obstacle: Option<Obstacle>,
) -> Result<SamplePlan> {
    let is_join = sample.inspect(rows.clone())?.iter().any(|branch| branch.join.inputs.len() > 1);
    Ok(if is_join { plan.under(Operator::FullPass { rows: rows.clone(), obstacle }, []) } else { plan })
}
