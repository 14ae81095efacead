//! The rules for the subsets of an order that a join cannot always give by itself.

use datafusion::error::Result;
use datafusion::functions_window::expr_fn::row_number;
use datafusion::logical_expr::{LogicalPlanBuilder, lit};

use super::queries::uniform;
use super::sample::{Nested, Sample};
use crate::plan::fresh_times::earliest_first;
use crate::plan::tree::{Operator, SamplePlan};
use crate::run::SwitchPlan;
use crate::spec::{Design, Draw, Request};
use crate::support::logical::last_column;

/// The rule for a part of a sample that has a design or a fraction. The parts must agree on that sample, so each draws
/// all of it and keeps every nth row. A join takes any other part from its positions.
pub(super) fn part_of_a_subset(sample: &Sample<'_>) -> Result<Option<SamplePlan>> {
    let Request { slice, design, .. } = sample.request();
    let Some(share) = slice.share.filter(|_| *design != Design::default() || slice.fraction.is_some()) else {
        return Ok(None);
    };
    let all_parts = LogicalPlanBuilder::new(sample.changed(|request| request.slice.share = None)?);
    let numbered = all_parts.window([row_number().alias("random_join#number")])?.build()?;
    let number = last_column(&numbered);
    let part_of_row = (number.clone() - lit(1_u64)) % lit(u64::from(share.parts));
    let mut part = LogicalPlanBuilder::new(numbered).filter(part_of_row.eq(lit(u64::from(share.part))))?;
    if sample.has_only_stages() {
        part = part.sort([number.sort(true, false)])?;
    }
    Ok(Some(SamplePlan::computed(part.build()?)))
}

/// The rule for rows whose numbers the query shows, and whose order must say nothing about those numbers.
///
/// Where every slot of one join holds a row, the join picks positions by a second permutation and looks their times up.
/// Any other rows get their times, and are shuffled again in a full pass.
pub(super) fn scattered_numbers(sample: &Sample<'_>) -> Result<Option<SamplePlan>> {
    if sample.request().draw != Draw::Numbered || !sample.request().slice.is_scattered {
        return Ok(None);
    }
    let timed =
        sample.changed(|request| (request.draw, request.slice.is_scattered) = (Draw::Times, false))?;
    let shuffled = SamplePlan::computed(sample.nested(timed, Nested::Shuffle)?);
    Ok(Some(uniform(sample)?.or_on_signal("a slot may be empty", vec![(SwitchPlan::UNSCATTERED, shuffled)])))
}

/// The rule for [`Draw::Postponed`], which orders rows that each had a chance of their own.
pub(super) fn postponed(sample: &Sample<'_>) -> Result<Option<SamplePlan>> {
    if sample.request().draw != Draw::Postponed {
        return Ok(None);
    }
    let plan = |rows| {
        Ok(if sample.has_only_stages() {
            SamplePlan::computed(earliest_first(rows)?)
        } else {
            SamplePlan::computed(rows).under(Operator::Postpone, [])
        })
    };
    sample.query()?.map(plan).transpose()
}
