//! Turns `count(*)` over a call into an exact count of its join, which reads none of its rows.

use arrow::datatypes::DataType;
use datafusion::common::tree_node::Transformed;
use datafusion::error::Result;
use datafusion::logical_expr::{Expr, LogicalPlan, cast};

use crate::plan::RequestTable;
use crate::spec::{Draw, Request, Rows};
use crate::support::logical::{column_at, counts_rows, named_as, project, under_aliases};

/// A call that forces a method is still read, since counts know only one.
pub(super) fn count_calls(plan: LogicalPlan) -> Result<LogicalPlan> {
    let counted = plan.transform_up_with_subqueries(|node| {
        let LogicalPlan::Aggregate(aggregate) = &node else {
            return Ok(Transformed::no(node));
        };
        let is_whole_call = |request: &Request| {
            let is_call = matches!(request.rows, Rows::Natural(_)) && request.draw == Draw::Shuffle;
            is_call
                && request.is_whole()
                && request.filters.is_empty()
                && request.resolved_options().method.is_none()
        };
        let is_count = aggregate.group_expr.is_empty()
            && matches!(&aggregate.aggr_expr[..], [only] if counts_rows(only));
        let call = RequestTable::scanned_by(under_aliases(&aggregate.input).1);
        let Some(call) = call.filter(|call| is_count && is_whole_call(call.request())) else {
            return Ok(Transformed::no(node));
        };
        let count = call
            .changed(|request| (request.draw, request.options.error) = (Draw::Count, Some(0.0)))?
            .into_scan()?;
        let rows: Expr = cast(column_at(&count, 0), DataType::Int64);
        project(count, [named_as(rows, node.schema().columns().swap_remove(0))]).map(Transformed::yes)
    });
    Ok(counted?.data)
}
