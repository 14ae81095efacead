//! Lets a sample with no seed choose its shards, since nobody can tell its order from another.

use super::sample::Sample;
use crate::plan::tree::{Choice, Operator, Retry, SamplePlan};
use crate::spec::{Draw, Request, Rows, Settings};

/// `plan`, which is the tree for `sample`, with a retry in shards before each of its fallbacks.
pub(super) fn with_retries(sample: &Sample<'_>, plan: SamplePlan) -> SamplePlan {
    let Request { rows, draw, is_retry, .. } = sample.request();
    if *is_retry {
        return with_choices(plan, &|mut plan| {
            if matches!(plan.operator, Operator::Choose(Choice::OnFailure { .. })) {
                plan.inputs.truncate(1);
            }
            plan
        });
    }
    // These only help a join that is computed. An estimate's rounds are requests of their own.
    let is_auxiliary =
        matches!((draw, rows), (Draw::Listed | Draw::Estimate(_), _) | (Draw::Count, Rows::Query(_)));
    let can_plan_later =
        !Settings::of(sample.lowering.session.config_options()).plans_ahead && sample.planner().is_ok();
    if sample.is_seeded() || !sample.options.has_order_version(2) || is_auxiliary || !can_plan_later {
        return plan;
    }
    let again = || Retry { table: sample.table.clone(), filters: sample.filters.clone() };
    with_choices(plan, &|mut plan| {
        let Operator::Choose(Choice::OnFailure { retry, .. }) = &mut plan.operator else {
            return plan.under(Operator::Choose(Choice::IfTooLarge(again())), []);
        };
        *retry = Some(again());
        plan
    })
}

/// `plan` after a `change` to each of the trees that it may choose for its rows, before anything has failed.
fn with_choices(mut plan: SamplePlan, change: &dyn Fn(SamplePlan) -> SamplePlan) -> SamplePlan {
    let chosen = match plan.operator {
        Operator::Choose(Choice::OnSignal { .. }) => plan.inputs.len(),
        Operator::Choose(Choice::IfUnbounded | Choice::UnlessFetchedLate) => 1,
        _ => return change(plan),
    };
    let changed = |(place, input)| if place < chosen { with_choices(input, change) } else { input };
    plan.inputs = plan.inputs.into_iter().enumerate().map(changed).collect();
    plan
}
