//! Two subqueries over different calls of one table function give the same value.
//!
//! Each call of `range` is a scan named `range()`, and DataFusion compares scans by name. So it takes
//! `(SELECT count(*) FROM range(10))` and `(SELECT count(*) FROM range(20))` for one subquery.

use std::sync::Arc;

use datafusion::common::TableReference;
use datafusion::common::tree_node::Transformed;
use datafusion::error::Result;
use datafusion::logical_expr::{LogicalPlan, LogicalPlanBuilder, TableSource};

use crate::support::logical::{any_expr, has_subquery};

/// `plan`, in which each call but the first is a scan with a name of its own.
pub(super) fn guard(plan: LogicalPlan) -> Result<LogicalPlan> {
    if !any_expr(&plan, has_subquery) {
        return Ok(plan);
    }
    let mut calls: Vec<Arc<dyn TableSource>> = Vec::new();
    let renamed = plan.transform_up_with_subqueries(|node| {
        let LogicalPlan::TableScan(scan) = &node else {
            return Ok(Transformed::no(node));
        };
        if !scan.table_name.table().ends_with("()") || scan.projection.is_some() {
            return Ok(Transformed::no(node));
        }
        let number = calls.iter().position(|call| Arc::ptr_eq(call, &scan.source)).unwrap_or(calls.len());
        if number == calls.len() {
            calls.push(Arc::clone(&scan.source));
        }
        if number == 0 {
            return Ok(Transformed::no(node));
        }
        let name = TableReference::bare(format!("{}#{number}", scan.table_name.table()));
        let call = LogicalPlanBuilder::scan(name, Arc::clone(&scan.source), None)?;
        call.alias(scan.table_name.clone())?.build().map(Transformed::yes)
    });
    Ok(renamed?.data)
}
