//! Hands an `OFFSET` to the table below it. DataFusion adds it to the table's limit, and drops the rows itself.

use std::sync::Arc;

use datafusion::catalog::TableProvider;
use datafusion::common::tree_node::Transformed;
use datafusion::datasource::{provider_as_source, source_as_provider};
use datafusion::error::Result;
use datafusion::logical_expr::{Limit, LogicalPlan, SkipType, TableScan};
use datafusion::optimizer::{ApplyOrder, OptimizerConfig, OptimizerRule};

use super::operators::SubtreeTable;
use crate::plan::tables::RequestTable;
use crate::support::logical::with_input;

/// This rule must run after filters and limits have been pushed down.
#[derive(Debug)]
pub(crate) struct OffsetsIntoTables;

impl OptimizerRule for OffsetsIntoTables {
    fn name(&self) -> &'static str {
        "random_join_offsets"
    }

    fn apply_order(&self) -> Option<ApplyOrder> {
        Some(ApplyOrder::TopDown)
    }

    fn rewrite(&self, plan: LogicalPlan, _: &dyn OptimizerConfig) -> Result<Transformed<LogicalPlan>> {
        if let LogicalPlan::Limit(limit) = &plan
            && let SkipType::Literal(rows @ 1..) = limit.get_skip_type()?
            && let Some(rest) = after(&limit.input, rows)?
        {
            let limit = Limit { skip: None, fetch: limit.fetch.clone(), input: Arc::new(rest) };
            return Ok(Transformed::yes(LogicalPlan::Limit(limit)));
        }
        Ok(Transformed::no(plan))
    }
}

/// `plan` without so many of its first `rows`, if a table can leave them out.
fn after(plan: &LogicalPlan, rows: usize) -> Result<Option<LogicalPlan>> {
    match plan {
        LogicalPlan::Projection(_) | LogicalPlan::SubqueryAlias(_) => {
            after(plan.inputs()[0], rows)?.map(|input| with_input(plan, &input)).transpose()
        }
        LogicalPlan::TableScan(scan) => Ok(table_after(scan, rows).map(|table| {
            let fetch = scan.fetch.map(|fetch| fetch.saturating_sub(rows));
            LogicalPlan::TableScan(TableScan { source: provider_as_source(table), fetch, ..scan.clone() })
        })),
        _ => Ok(None),
    }
}

fn table_after(scan: &TableScan, rows: usize) -> Option<Arc<dyn TableProvider>> {
    let table = source_as_provider(&scan.source).ok()?;
    Some(match table.downcast_ref::<RequestTable>() {
        Some(request) => Arc::new(request.after(rows)?),
        None => Arc::new(SubtreeTable::scanned_by(scan)?.after(rows)?),
    })
}
