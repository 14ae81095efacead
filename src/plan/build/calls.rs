//! The rows of a call, and their number.
//!
//! Inputs that are queries, and a `WHERE` with keys or ranges, are decomposed. The inputs joined as they were given are
//! then the fallback.

use datafusion::common::Column;
use datafusion::error::Result;

use super::branches::{options_of_branch, should_resume, union_of};
use super::sample::Sample;
use super::sharing::SharedSubplans;
use crate::exec::Counting;
use crate::plan::decompose::Branch;
use crate::plan::join::{Predicates, join_by_name};
use crate::plan::tree::{JoinNode, Operator, SamplePlan};
use crate::spec::{Draw, LogicalJoin, Method, NamedInput, Request, Rows, Task, count_schema};

/// The rows of a call in uniformly random order.
pub(super) fn uniform(sample: &Sample<'_>, inputs: &[NamedInput]) -> Result<SamplePlan> {
    let natural = join_by_name(inputs)?;
    let Some(branches) = decomposed(sample, inputs, sample.options.method)? else {
        let is_resumed = should_resume(sample, &[Branch::of_join(natural.clone())]);
        let plan = as_given(sample, natural, Task::Draw)?;
        return Ok(if is_resumed { plan.under(Operator::Resume, []) } else { plan });
    };
    let names = natural.schema.fields().iter().map(|field| Column::new_unqualified(field.name())).collect();
    let is_resumed = should_resume(sample, &branches);
    let plan = union_of(sample, branches, names, Task::Draw, is_resumed)?;
    let plan = if is_resumed { plan.under(Operator::Resume, []) } else { plan };
    Ok(plan.or_on_failure(as_given(sample, natural, Task::Draw)?, !sample.is_seeded()))
}

/// The rule for `random_join_count`.
pub(super) fn count(sample: &Sample<'_>) -> Result<Option<SamplePlan>> {
    let Request { rows: Rows::Natural(inputs), draw: Draw::Count, .. } = sample.request() else {
        return Ok(None);
    };
    let natural = as_given(sample, join_by_name(inputs)?, Task::Count)?;
    let counted = decomposed(sample, inputs, None)?.map(|branches| count_branches(sample, branches));
    Ok(Some(match counted.transpose()?.flatten() {
        Some(counted) => counted.or_on_failure(natural, true),
        None => natural,
    }))
}

fn as_given(sample: &Sample<'_>, natural: LogicalJoin, task: Task) -> Result<SamplePlan> {
    SamplePlan::join(JoinNode { predicates: sample.filters.clone(), ..sample.join_node(natural, task) })
}

/// `None` if the `inputs` are best joined as they are, or if the session is from across the FFI and cannot optimize them.
fn decomposed(
    sample: &Sample<'_>,
    inputs: &[NamedInput],
    method: Option<Method>,
) -> Result<Option<Vec<Branch>>> {
    sample.decomposer(method).map_or(Ok(None), |decomposer| decomposer.call(inputs, &sample.filters))
}

/// Joins all of whose rows count are counted by their layouts. Otherwise the arrival times of the first rows tell the
/// number. `None` if they cannot: in stages alone, and in the shards of order version 1.
pub(super) fn count_branches(sample: &Sample<'_>, mut branches: Vec<Branch>) -> Result<Option<SamplePlan>> {
    let mut drops_rows = false;
    for Branch { join, predicates, last_predicates, .. } in &branches {
        drops_rows |= !last_predicates.is_empty() || !Predicates::place(join, predicates)?.across.is_empty();
    }
    if drops_rows {
        if sample.has_only_stages() || (sample.options.is_sharded() && !sample.options.has_order_version(2)) {
            return Ok(None);
        }
        for branch in &mut branches {
            branch.columns.clear();
        }
        let times = union_of(sample, branches, Vec::new(), Task::Draw, false)?;
        let by_arrivals = Operator::Count(Counting::ByArrivals(sample.options));
        return SamplePlan::new(by_arrivals, vec![times], count_schema()).map(Some);
    }
    SharedSubplans::among(sample, &mut branches, false)?;
    let mut counts = Vec::new();
    for (number, Branch { join, predicates, .. }) in branches.into_iter().enumerate() {
        let node = sample.join_node(join, Task::Count);
        counts.push(SamplePlan::join(JoinNode {
            predicates,
            options: options_of_branch(node.options, number),
            ..node
        })?);
    }
    if counts.len() == 1 {
        return Ok(counts.pop());
    }
    SamplePlan::new(Operator::Count(Counting::Sum), counts, count_schema()).map(Some)
}
