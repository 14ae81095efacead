//! The rule for a sample without strata in which no value comes twice.

use datafusion::error::Result;
use datafusion::logical_expr::Expr;

use super::full_pass::ranked;
use crate::plan::build::sample::Sample;
use crate::plan::fresh_times::earliest_first;
use crate::plan::site::not_in_stages;
use crate::plan::tree::SamplePlan;
use crate::spec::{Design, Draw, Strata, with_hidden};
use crate::support::logical::{all_columns, last_column, project};

/// Skipping each row whose value has come before leaves the earliest row of each value. So the values are strata.
pub(in crate::plan::build) fn first_of_each_value(sample: &Sample<'_>) -> Result<Option<SamplePlan>> {
    let design = sample.request().design;
    if design.unique == 0 || design.groups.is_some() {
        return Ok(None);
    }
    // Across two stages, Ballista forgets that a value's copy is sorted as the value is, and its window then fails.
    if sample.has_only_stages() {
        return Err(not_in_stages("unique"));
    }
    let (input, values) = sample.select_list()?;
    let hidden = design.split(&values);
    let shown =
        |(place, value): (usize, &Expr)| value.clone().unalias().alias(format!("random_join#unique{place}"));
    let columns = hidden.drawn.iter().cloned().chain(hidden.unique.iter().enumerate().map(shown)).collect();
    let rows = with_hidden(input, columns, values[hidden.drawn.len()..].to_vec())?;
    let groups = Some(Strata { keys: design.unique, rows: 1, has_quota: false });
    let timed =
        sample.of_rows(rows, Draw::Times, Design { groups, unique: 0, ..design })?.table.into_scan()?;
    let (mut columns, time) = (all_columns(&timed), last_column(&timed));
    let keys: Vec<Expr> = columns.drain(hidden.drawn.len()..columns.len() - 1).collect();
    let first = project(ranked(timed, &keys, vec![time.sort(true, false)], 1)?, columns)?;
    Ok(Some(SamplePlan::computed(earliest_first(first)?).without_fallback(None)))
}
