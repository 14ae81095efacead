//! The *parts* of one machine's plan that earlier stages compute for its task, and the operator that takes their place there.

use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::error::Result;
use datafusion::execution::TaskContext;
use datafusion::physical_expr::{PhysicalExpr, ScalarFunctionExpr};
use datafusion::physical_plan::execution_plan::reset_plan_states;
use datafusion::physical_plan::filter::FilterExec;
use datafusion::physical_plan::metrics::Count;
use datafusion::physical_plan::{ExecutionPlan, execute_stream};
use futures::{StreamExt, TryStreamExt, stream};
use serde::{Deserialize, Serialize};

use crate::exec::{Execution, Operation, RandomJoinExec, RandomJoinScanExec, operator_for};
use crate::plan::InternalFunction;
use crate::run::rows_of_first_round;
use crate::spec::PhysicalJoin;
use crate::support::batch::{Batches, later_rows};

type Plan = Arc<dyn ExecutionPlan>;

/// The name of the operator that runs the plan of a request.
pub(super) const TASK: &str = "RandomJoinTaskExec";

/// Whether `node` runs the plan of a further request, which has parts of its own.
pub(super) fn is_task(node: &Plan) -> bool {
    node.name() == TASK
}

/// Whether all of `plan` can be sent to executors.
fn has_codecs(plan: &Plan) -> bool {
    let is_ours =
        ["RandomJoin", "OrderByRandom", "Replay"].iter().any(|prefix| plan.name().starts_with(prefix));
    is_task(plan)
        || plan.is::<RandomJoinScanExec>()
        || (!is_ours && !checks_groups(plan) && plan.children().into_iter().all(has_codecs))
}

/// Whether `node` may fail so that another plan runs, which only a failure within the task can bring about.
fn checks_groups(node: &Plan) -> bool {
    let is_the_check = |expr: &Arc<dyn PhysicalExpr>| {
        Ok(expr
            .downcast_ref::<ScalarFunctionExpr>()
            .is_some_and(|call| InternalFunction::FewGroups.is(call.fun())))
    };
    node.downcast_ref::<FilterExec>()
        .is_some_and(|filter| filter.predicate().exists(is_the_check).unwrap_or(true))
}

/// Whether `plan` does more than read rows, which the task does sooner by itself.
fn computes(plan: &Plan) -> bool {
    let holds_rows = ["Aggregate", "Sort", "Window"].iter().any(|word| plan.name().contains(word));
    is_task(plan) || holds_rows || plan.children().len() > 1 || plan.children().into_iter().any(computes)
}

fn is_part(node: &Plan) -> bool {
    match node.downcast_ref::<RandomJoinExec>().map(|exec| &exec.operation.join) {
        Some(join) => {
            join.options.is_sharded()
                && join.row_checks().is_none()
                && node.children().into_iter().all(has_codecs)
        }
        None => computes(node) && has_codecs(node),
    }
}

/// `plan`, with what `replace` makes of each part in its place. The parts come in the same order in every process.
pub(super) fn map_parts(plan: Plan, mut replace: impl FnMut(Plan) -> Result<Plan>) -> Result<Plan> {
    let replaced = plan.transform_down(|node| {
        if is_part(&node) {
            return Ok(Transformed::new(replace(node)?, true, TreeNodeRecursion::Jump));
        }
        // The operators below this one read the values that it computes.
        let shares_values = node.name() == "ScalarSubqueryExec";
        Ok(Transformed::new(
            node,
            false,
            if shares_values { TreeNodeRecursion::Jump } else { TreeNodeRecursion::Continue },
        ))
    });
    Ok(replaced?.data)
}

/// The first rows of a join, which are all that its stages draw. A stage stores all of its rows, so it must end even if
/// the limit stands above an operator that drops some.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub(super) struct FirstRound {
    pub rows: usize,
    seed: i64,
}

impl FirstRound {
    /// `None` if the stages of `part` are to give all of its rows.
    pub(super) fn of(part: &Plan) -> Option<Self> {
        let exec = part.downcast_ref::<RandomJoinExec>()?;
        let join = &exec.operation.join;
        let likely = join.likely_limit.filter(|_| join.draws_in_rounds(exec.operation.fetch))?;
        Some(Self { rows: rows_of_first_round(Some(likely)), seed: join.options.seed? })
    }
}

/// Gives the rows that stages have made for a part. If those are a full first round, its child draws on from there.
#[derive(Debug)]
pub(super) struct Staged {
    /// Reads those rows, in the `context` that the cluster gave to the task. Neither is for the task's optimizer to change.
    stage: Plan,
    context: Arc<TaskContext>,
    first_round: Option<FirstRound>,
}

impl Staged {
    /// The operator to put in the place of `part`.
    pub(super) fn for_part(
        part: &Plan,
        stage: Plan,
        first_round: Option<FirstRound>,
        context: Arc<TaskContext>,
        partitions: usize,
    ) -> Plan {
        let whole = part.downcast_ref::<RandomJoinExec>().zip(first_round).map(|(exec, round)| -> Plan {
            let mut join = PhysicalJoin::clone(&exec.operation.join);
            join.options.seed = Some(round.seed);
            Arc::new(RandomJoinExec::new(
                join,
                part.children().into_iter().cloned().collect(),
                None,
                partitions,
            ))
        });
        operator_for(Self { stage, context, first_round }, Vec::from_iter(whole), part.schema(), partitions)
    }
}

impl Operation for Staged {
    fn name(&self) -> &'static str {
        "RandomJoinStagedExec"
    }

    fn shown(&self) -> Vec<(&'static str, String)> {
        Vec::from_iter(self.first_round.map(|round| ("first_rows", round.rows.to_string())))
    }

    async fn rows(self: Arc<Self>, execution: Execution) -> Result<Batches> {
        let staged = execute_stream(reset_plan_states(Arc::clone(&self.stage))?, Arc::clone(&self.context))?;
        let Some((round, whole)) = self.first_round.zip(execution.streams().pop()) else {
            return Ok(staged.boxed());
        };
        let given = Count::new();
        let counted = given.clone();
        let staged = staged.inspect_ok(move |batch| counted.add(batch.num_rows()));
        let rest = async move {
            if given.value() < round.rows { stream::empty().boxed() } else { later_rows(whole, round.rows) }
        };
        Ok(staged.chain(stream::once(rest).flatten()).boxed())
    }
}
