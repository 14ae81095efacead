//! The rules for the ways to draw. The first that applies to a sample gives its tree.

use datafusion::error::Result;

use super::sample::Sample;
use super::{calls, designs, keep_order, queries, slices};
use crate::plan::tree::SamplePlan;

/// Gives the tree for a sample that has its feature, and `None` for any other.
type Rule = fn(&Sample<'_>) -> Result<Option<SamplePlan>>;

const RULES: [Rule; 6] = [
    slices::part_of_a_subset,
    designs::by_strata_or_weights,
    keep_order::under_lookups,
    slices::scattered_numbers,
    slices::by_chances_of_rows,
    calls::count,
];

pub(in crate::plan) fn build(sample: &Sample<'_>) -> Result<SamplePlan> {
    for rule in RULES {
        if let Some(plan) = rule(sample)? {
            return Ok(plan);
        }
    }
    queries::uniform(sample)
}
