//! The rules for the ways to draw. The first that applies to a sample gives its tree.

use datafusion::error::Result;
use renum::lock;

use super::retries::with_retries;
use super::sample::Sample;
use super::{calls, computed, designs, estimate, keep_order, queries, slices};
use crate::plan::tree::{Choice, Operator, SamplePlan};
use crate::run::SwitchPlan;

/// Gives the tree for a sample that has its feature, and `None` for any other.
type Rule = fn(&Sample<'_>) -> Result<Option<SamplePlan>>;

const RULES: [Rule; 12] = [
    estimate::aggregates,
    slices::part_of_a_subset,
    designs::with_replacement,
    designs::by_chances,
    designs::by_quotas,
    designs::first_of_each_value,
    designs::by_strata_or_weights,
    keep_order::under_lookups,
    slices::scattered_numbers,
    slices::postponed,
    computed::count_or_list,
    calls::count,
];

pub(in crate::plan) fn build(sample: &Sample<'_>) -> Result<SamplePlan> {
    Ok(with_retries(sample, by_rules(sample)?))
}

fn by_rules(sample: &Sample<'_>) -> Result<SamplePlan> {
    let plan = by_first_rule(sample)?;
    let mut avoided =
        sample.avoided.as_deref().map(|avoided| std::mem::take(&mut *lock(avoided))).unwrap_or_default();
    if avoided.is_empty() {
        return Ok(plan);
    }
    // Shards are for inputs that are not small, and a count would split them once more.
    if sample.options.is_sharded() {
        avoided.clear();
    }
    avoided.dedup();
    let choice = Choice::OnSignal {
        reason: "the join is small, or the key of a lookup repeats",
        signals: vec![SwitchPlan(0)],
        avoided,
        is_seeded: sample.is_seeded(),
    };
    Ok(plan.under(Operator::Choose(choice), [by_first_rule(&Sample { avoided: None, ..sample.clone() })?]))
}

fn by_first_rule(sample: &Sample<'_>) -> Result<SamplePlan> {
    for rule in RULES {
        if let Some(plan) = rule(sample)? {
            return Ok(plan);
        }
    }
    queries::uniform(sample)
}
