//! All rows in uniformly random order, which is what a request gets if no other rule applies.
//!
//! | The rows are | They run as | If that fails |
//! |---|---|---|
//! | The inputs of a call | See `calls` | |
//! | Picks for each row | Those picks, for shuffled outer rows | An error |
//! | A query over a sample | That sample | An error |
//! | A query over joins or a union | Random joins | A sort, or one for each table of a seeded union of tables |
//! | A large table of Parquet files | A random join of one input | A sort |
//! | Any other query, with a limit or a fraction and no seed | A sort that holds only those rows | An error |
//! | Any other query | A random join of one input | A sort |
//!
//! Without a seed, the sort orders by fresh arrival times. With one, it gives the very order of a random join of one input.

use datafusion::error::Result;
use datafusion::logical_expr::{Expr, LogicalPlan};

use super::branches::{plan_of, should_resume, union_of};
use super::calls;
use super::computed::watched;
use super::sample::{Nested, Sample};
use crate::plan::analysis::{is_movable, is_parquet_table};
use crate::plan::decompose::{Branch, Decomposition, as_one_input};
use crate::plan::fresh_times::{earliest_first, fraction_by_fresh_times};
use crate::plan::tables::{RequestTable, has_request};
use crate::plan::tree::{Choice, JoinNode, Operator, SamplePlan};
use crate::spec::{Draw, Method, Options, Picks, Request, Role, Rows, Task};
use crate::support::logical::{any_expr, any_own_expr, asks_its_file, filtered, is_row_wise};

pub(super) fn uniform(sample: &Sample<'_>) -> Result<SamplePlan> {
    let Request { rows, draw, slice, .. } = sample.request();
    let rows = match rows {
        Rows::Natural(inputs) => return calls::uniform(sample, inputs),
        Rows::Picks(picks) => return picked(sample, picks),
        Rows::Query(query) => filtered(query.clone(), &sample.filters)?,
    };
    let in_any_order = || fraction_by_fresh_times(rows.clone(), *slice).map(SamplePlan::computed);
    if *draw == Draw::Times && !sample.is_seeded() {
        // The joins that DataFusion computes are watched in any case.
        return if has_request(&rows) {
            watched(sample, in_any_order()?, &rows, None)
        } else {
            in_any_order()
        };
    }
    let shuffled = shuffled(sample, &sample.planner()?.optimize_rows(rows.clone())?)?;
    if *draw == Draw::Times && slice.fraction.is_none() {
        return watched(sample, shuffled, &rows, None);
    }
    if slice.fraction.is_some() && !sample.is_seeded() {
        return Ok(shuffled.under(Operator::Choose(Choice::IfUnbounded), [in_any_order()?]));
    }
    Ok(shuffled)
}

/// One pick for each row keeps the order of the outer rows. The several picks of one row come together, and are shuffled.
fn picked(sample: &Sample<'_>, picks: &Picks) -> Result<SamplePlan> {
    if sample.request().draw == Draw::Shuffle && picks.steps.iter().any(|step| step.rows > 1) {
        let listed = sample.changed(|request| request.draw = Draw::Listed)?;
        return Ok(SamplePlan::computed(sample.nested(listed, Nested::Shuffle)?));
    }
    let inputs = picks.plans.iter().cloned().map(SamplePlan::computed).collect();
    let operator = Operator::Pick { steps: picks.steps.clone(), seed: sample.options.seed };
    SamplePlan::new(operator, inputs, picks.schema())
}

/// The tree for `rows` that have been optimized.
fn shuffled(sample: &Sample<'_>, rows: &LogicalPlan) -> Result<SamplePlan> {
    let (request, is_seeded) = (sample.request(), sample.is_seeded());
    let (row_wise, core) = split_row_wise(rows);
    if let Some(inner) = already_shuffled(request, core)? {
        return Ok(
            restore(&row_wise, SamplePlan::computed(inner), request.draw.is_timed())?.without_fallback(None)
        );
    }
    let sorted = if is_seeded {
        restore(&row_wise, one_input(sample, core, Task::Sort)?, true)?
    } else {
        SamplePlan::computed(earliest_first(fraction_by_fresh_times(rows.clone(), request.slice)?)?)
    };
    // A filter directly above a join may turn it into another kind of join.
    let (above, joined) = match row_wise.split_last() {
        Some((&node @ LogicalPlan::Filter(filter), above)) if is_movable(&filter.predicate) => (above, node),
        _ => (&row_wise[..], core),
    };
    let obstacle = match sample.decomposer(sample.options.method)?.query(joined)? {
        Decomposition::OneInput(obstacle) => obstacle,
        Decomposition::Branches(branches) => {
            let is_resumed = should_resume(sample, &branches) && !any_expr(rows, Expr::is_volatile);
            let union = |task, is_resumed| {
                let names = joined.schema().columns();
                restore(above, union_of(sample, branches.clone(), names, task, is_resumed)?, true)
            };
            let plan = union(Task::Draw, is_resumed)?;
            let plan = if is_resumed { plan.under(Operator::Resume, []) } else { plan };
            // Sorts can repeat the seeded order of each table of a union, though not that of a join or of shards.
            let can_sort = !sample.options.is_sharded() && branches.iter().all(Branch::is_one_input);
            return Ok(if is_seeded && can_sort {
                plan.or_sort_on_failure(union(Task::Sort, false)?, true)
            } else {
                plan.or_sort_on_failure(sorted, !is_seeded)
            });
        }
    };
    // Stages would send the address of every row to one task.
    let has_addresses = is_parquet_table(core) && !sample.has_only_stages();
    let is_top_k = sample.has_limit && !is_seeded;
    if (is_top_k && !has_addresses) || (request.slice.fraction.is_some() && !is_seeded) {
        return Ok(sorted.without_fallback(obstacle));
    }
    let drawn = restore(&row_wise, one_input(sample, core, Task::Draw)?, true)?;
    let drawn = drawn.or_sort_on_failure(sorted.clone(), !(is_seeded && sample.options.is_sharded()));
    if is_top_k {
        return Ok(drawn.under(Operator::Choose(Choice::UnlessFetchedLate), [sorted.without_fallback(None)]));
    }
    Ok(drawn)
}

/// `core`, computed in full and then drawn from as the one input of a join.
fn one_input(sample: &Sample<'_>, core: &LogicalPlan, task: Task) -> Result<SamplePlan> {
    let branch = as_one_input(core)?;
    let node = sample.join_node(branch.join.clone(), task);
    // One input leaves a method nothing to choose, and a sort repeats the order of this one.
    let shards = node.options.shards.filter(|_| task == Task::Draw);
    let options = Options { method: Some(Method::Flat), shards, ..node.options };
    plan_of(JoinNode { role: Role::WholeQuery, options, ..node }, branch, core.schema().columns())
}

/// `node` as the `outer` request would draw from it, if it scans a sample that is in uniform order already.
fn already_shuffled(outer: &Request, node: &LogicalPlan) -> Result<Option<LogicalPlan>> {
    let (LogicalPlan::TableScan(scan), Some(table)) = (node, RequestTable::scanned_by(node)) else {
        return Ok(None);
    };
    let inner = table.request();
    let needs_only_an_order = !outer.draw.is_timed() && outer.slice.fraction.is_none();
    let has_other_seed = outer.options.seed.is_some() && outer.options.seed != inner.options.seed;
    if inner.design.weight.is_some() || inner.design.is_order() || has_other_seed || scan.fetch.is_some() {
        return Ok(None);
    }
    let shuffled = match inner.draw {
        Draw::Shuffle | Draw::Ranked | Draw::Postponed if needs_only_an_order => {
            return Ok(Some(node.clone()));
        }
        Draw::Numbered if needs_only_an_order => {
            table.changed(|request| request.slice.is_scattered = true)?
        }
        Draw::Shuffle if inner.is_whole() => table.changed(|request| {
            request.draw = if outer.draw.is_timed() { Draw::TimedShuffle } else { Draw::Shuffle };
            request.slice.fraction = outer.slice.fraction;
            request.slice.is_scattered = outer.slice.is_scattered;
            // The filters of the scan belong to the rows that are drawn from.
            request.awaits_filter = true;
        })?,
        _ => return Ok(None),
    };
    shuffled.in_place_of(scan).map(Some)
}

/// The operators at the top of `plan` that treat each row by itself, the topmost first, and what is below them. A sort
/// among them is left out, since a shuffle undoes it.
fn split_row_wise(mut plan: &LogicalPlan) -> (Vec<&LogicalPlan>, &LogicalPlan) {
    let mut row_wise = Vec::new();
    loop {
        match plan {
            _ if is_row_wise(plan) && !any_own_expr(plan, asks_its_file) => row_wise.push(plan),
            LogicalPlan::Sort(sort) if sort.fetch.is_none() => {}
            _ => return (row_wise, plan),
        }
        plan = plan.inputs()[0];
    }
}

/// Puts the `row_wise` operators back above `core`. They pass its times on if it `is_timed`.
fn restore(row_wise: &[&LogicalPlan], core: SamplePlan, is_timed: bool) -> Result<SamplePlan> {
    row_wise.iter().rev().try_fold(core, |plan, node| plan.under_row_wise(node, is_timed))
}
