//! The tree for the branches of a decomposed query.
//!
//! ```text
//!  for each branch:  Join --> Filter --> Lookup ... --> Project
//!                                                          |
//!                            Merge, if there are several --> Filter by the last predicates --> Project
//! ```
//!
//! Each branch has a seed of its own, so its times are independent of the others', and the merged order is uniform.

use datafusion::common::Column;
use datafusion::error::Result;
use datafusion::logical_expr::utils::conjunction;
use datafusion::logical_expr::{ident, lit};

use super::sample::Sample;
use super::sharing::SharedSubplans;
use crate::costs::time::RESUME_LEAST_OFFSET;
use crate::plan::decompose::Branch;
use crate::plan::tree::{JoinNode, SamplePlan};
use crate::spec::{Draw, Options, Request, Role, Task};
use crate::support::logical::named_as;

/// The column that says whether a row of a branch is kept.
const KEPT: &str = "union#kept";

/// The options of the branch with this `number`.
pub(super) fn options_of_branch(options: Options, number: usize) -> Options {
    options.for_stream((number as i64) << 16)
}

/// Whether the offset of `sample` is best reached in two runs. One join with nothing above it passes over
/// rows by itself.
pub(super) fn should_resume(sample: &Sample<'_>, branches: &[Branch]) -> bool {
    let is_one_join = matches!(branches, [only] if only.lookups.is_empty()) && !sample.options.is_sharded();
    sample.offset >= RESUME_LEAST_OFFSET
        && !is_one_join
        && sample.is_seeded()
        && !sample.lowering.site.stages_join(&sample.options)
        && sample.request().slice.start().is_none()
        && branches.iter().all(Branch::is_repeatable)
}

/// The rows of all `branches` under these `names`, and then their times. Each join does this `task`. `is_run_twice` if
/// the plan will be resumed.
pub(super) fn union_of(
    sample: &Sample<'_>,
    mut branches: Vec<Branch>,
    names: Vec<Column>,
    task: Task,
    is_run_twice: bool,
) -> Result<SamplePlan> {
    SharedSubplans::among(sample, &mut branches, is_run_twice)?;
    if branches.len() == 1 {
        let (mut only, Request { draw, slice, .. }) = (branches.remove(0), sample.request());
        // Giving up on rows that are slow to come says nothing about their order, but it would about their times.
        let may_give_up = *draw == Draw::Shuffle && slice.fraction.is_none() && !is_run_twice;
        for lookup in only.lookups.iter_mut().filter(|lookup| may_give_up && lookup.purpose.is_lookup).take(1)
        {
            lookup.purpose.keeps = Some(true);
        }
        return plan_of(sample.join_node(only.join.clone(), task), only, names);
    }
    let has_last_predicates = branches.iter().any(|branch| !branch.last_predicates.is_empty());
    let column_name = |place: usize| format!("union#{place}");
    let (mut plans, count) = (Vec::new(), branches.len());
    for (number, mut branch) in branches.into_iter().enumerate() {
        let is_kept = conjunction(std::mem::take(&mut branch.last_predicates)).unwrap_or(lit(true));
        branch.columns.push(is_kept);
        let names = (0..names.len()).map(column_name).chain([KEPT.to_owned()]).map(Column::new_unqualified);
        let node = sample.join_node(branch.join.clone(), task);
        let options = options_of_branch(node.options, number);
        let node = JoinNode { role: Role::Branch, branches: count, options, ..node };
        plans.push(plan_of(node, branch, names.collect())?);
    }
    let merged = SamplePlan::merge(plans)?.filter(Vec::from_iter(has_last_predicates.then(|| ident(KEPT))));
    let columns =
        names.into_iter().enumerate().map(|(place, name)| named_as(ident(column_name(place)), name));
    let time = merged.last_column();
    merged.project_timed(columns.collect(), time)
}

/// The rows of one `branch` under these `names`, and then their times. `node` draws from its join.
pub(super) fn plan_of(node: JoinNode, branch: Branch, names: Vec<Column>) -> Result<SamplePlan> {
    let Branch { unlinked, predicates, lookups, last_predicates, columns, design, .. } = branch;
    // A join with strata checks all predicates itself, to know which rows count towards a quota.
    let (in_join, above) =
        if design.strata.is_some() { (predicates, Vec::new()) } else { (Vec::new(), predicates) };
    let join = SamplePlan::join(JoinNode { predicates: in_join, unlinked, design, ..node })?;
    let time = join.last_column();
    let mut plan = join.filter(above);
    for lookup in lookups {
        plan = plan.lookup(lookup)?;
    }
    let columns = columns.into_iter().zip(names).map(|(value, name)| named_as(value, name));
    plan.filter(last_predicates).project_timed(columns.collect(), time)
}
