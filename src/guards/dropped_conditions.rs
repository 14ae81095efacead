//! A `DELETE` or an `UPDATE` hits every row if its condition is a subquery or is never true.
//!
//! DataFusion hands the table the filters that are left in the optimized plan. A subquery has become a join by then, and a
//! condition that cannot hold has left an empty relation. A `LIMIT` is passed over too.

use datafusion::common::not_impl_err;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::error::Result;
use datafusion::logical_expr::{LogicalPlan, LogicalPlanBuilder, WriteOp, lit};

/// Guards a `node` that has been optimized.
pub(super) fn guard(node: LogicalPlan) -> Result<Transformed<LogicalPlan>> {
    let LogicalPlan::Dml(change) = &node else {
        return Ok(Transformed::no(node));
    };
    if !matches!(change.op, WriteOp::Delete | WriteOp::Update) {
        return Ok(Transformed::no(node));
    }
    let has = |test: fn(&LogicalPlan) -> bool| change.input.exists(|below| Ok(test(below)));
    if has(|below| matches!(below, LogicalPlan::Join(_) | LogicalPlan::Limit(_)))? {
        return not_impl_err!(
            "DataFusion would change every row for a DELETE or an UPDATE with a subquery or a LIMIT; write \
             CREATE OR REPLACE TABLE t AS SELECT ... with the rows that the table should have"
        );
    }
    if has(|below| matches!(below, LogicalPlan::EmptyRelation(_)))? {
        return LogicalPlanBuilder::empty(true)
            .project([lit(0_u64).alias("count")])?
            .build()
            .map(Transformed::yes);
    }
    Ok(Transformed::no(node))
}
