//! The rule for sampling with replacement.

use datafusion::catalog::TableProvider;
use datafusion::error::Result;
use datafusion::logical_expr::{Expr, lit};

use crate::plan::build::sample::{Nested, REPEATS, Sample};
use crate::plan::fresh_times::earliest_first;
use crate::plan::site::not_in_stages;
use crate::plan::tree::{Operator, SamplePlan};
use crate::spec::{Design, Draw, with_hidden};

/// The first k draws of a stratum are among its k earliest rows, so those are drawn without replacement and then repeated.
pub(in crate::plan::build) fn with_replacement(sample: &Sample<'_>) -> Result<Option<SamplePlan>> {
    let design = sample.request().design;
    if !design.replaces {
        return Ok(None);
    }
    if sample.has_only_stages() {
        return Err(not_in_stages("replace"));
    }
    let (input, values) = sample.select_list()?;
    let hidden = design.split(&values);
    let weight = hidden.weight.cloned().unwrap_or(lit(1.0));
    let draws =
        hidden.last.cloned().unwrap_or(lit(design.groups.map_or(f64::INFINITY, |strata| strata.rows as f64)));
    let named = |(place, value): (usize, Expr)| value.unalias().alias(format!("random_join#repeat{place}"));
    let further = hidden.keys.iter().cloned().chain([weight, draws]).enumerate().map(named);
    let rows = with_hidden(
        input,
        hidden.drawn.iter().cloned().chain(further).collect(),
        values[hidden.drawn.len()..].to_vec(),
    )?;
    let first_arrivals =
        |draw| sample.of_rows(rows, draw, Design { replaces: false, ..design })?.table.into_scan();
    let repeated = |rows| {
        let repeat =
            Operator::Repeat { keys: hidden.keys.len(), seed: sample.options.for_stream(REPEATS).seed };
        SamplePlan::new(repeat, vec![SamplePlan::computed(rows)], sample.table.schema())
    };
    if design.groups.is_none() {
        return repeated(first_arrivals(Draw::TimedShuffle)?).map(Some);
    }
    let by_time = sample.lowering.to_logical(&repeated(earliest_first(first_arrivals(Draw::Times)?)?)?)?;
    Ok(Some(SamplePlan::computed(sample.nested(by_time, Nested::Shuffle)?)))
}
