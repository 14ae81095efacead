//! Refuses a statement that would never end, because it needs all rows of a sample with replacement.

use datafusion::common::plan_err;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::error::Result;
use datafusion::logical_expr::{DdlStatement, Join, JoinType, LogicalPlan};

use crate::plan::RequestTable;
use crate::support::logical::{is_row_wise, sorts};
use crate::support::stack::with_room;

/// `is_read_whole` if whatever reads `plan` cannot stop early.
pub(crate) fn refuse_endless(plan: &LogicalPlan, is_read_whole: bool) -> Result<()> {
    if is_read_whole
        && RequestTable::scanned_by(plan).is_some_and(|table| table.request().design.is_endless())
    {
        return plan_err!(
            "random_join: with replace the rows never end, and this query needs them all; give the call a LIMIT in a \
             subquery, or use group_by and per_group"
        );
    }
    let reads_first_whole = match plan {
        LogicalPlan::Limit(limit) => is_read_whole && limit.fetch.is_none(),
        LogicalPlan::Window(window) => is_read_whole || sorts(window),
        LogicalPlan::Explain(_)
        | LogicalPlan::Statement(_)
        | LogicalPlan::Ddl(DdlStatement::CreateView(_)) => false,
        LogicalPlan::Join(Join {
            join_type: JoinType::Inner | JoinType::Left | JoinType::LeftSemi | JoinType::LeftAnti,
            ..
        })
        | LogicalPlan::Unnest(_) => is_read_whole,
        _ => is_read_whole || !is_row_wise(plan),
    };
    for (place, input) in plan.inputs().into_iter().enumerate() {
        with_room(|| refuse_endless(input, reads_first_whole || place > 0))?;
    }
    plan.apply_subqueries(|subquery| refuse_endless(subquery, true).map(|()| TreeNodeRecursion::Continue))
        .map(drop)
}
