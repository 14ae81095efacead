//! Plans a request when its table is scanned: builds the tree, rewrites it and lowers it.

use std::sync::Arc;

use async_trait::async_trait;
use datafusion::catalog::Session;
use datafusion::error::Result;
use datafusion::logical_expr::Expr;
use datafusion::physical_plan::ExecutionPlan;

use super::build::{Sample, build};
use super::children::ChildPlanner;
use super::join::Refusal;
use super::lower::Lowering;
use super::site::Site;
use super::tables::{Pushdown, RequestPlanner, RequestTable};
use crate::spec::Request;

/// The table for a `request` that runs in this process.
pub(crate) fn request_table(request: Request) -> Result<RequestTable, Refusal> {
    RequestTable::new(request, Arc::new(TreePlanner(Site::Process)))
}

/// The plan for a scan of `request` that will run at `site`, as will the further requests that it makes.
#[cfg(feature = "cluster")]
pub(crate) async fn plan_at(
    site: Site,
    request: Request,
    filters: &[Expr],
    pushdown: Pushdown,
    session: &dyn Session,
) -> Result<Arc<dyn ExecutionPlan>> {
    let table = RequestTable::new(request, Arc::new(TreePlanner(site)))?;
    table.planner().plan(&table, filters, pushdown, session).await
}

#[derive(Debug)]
struct TreePlanner(Site);

#[async_trait]
impl RequestPlanner for TreePlanner {
    async fn plan(
        &self,
        table: &RequestTable,
        filters: &[Expr],
        mut pushdown: Pushdown,
        session: &dyn Session,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let planner = ChildPlanner::new(session).ok();
        let lowering = Lowering {
            session: planner.as_ref().map_or(session, ChildPlanner::session),
            site: &self.0,
            requests: table.planner(),
        };
        let sample = Sample::new(table, filters, &mut pushdown, lowering)?;
        let plan = sample.for_its_table(build(&sample)?)?;
        lowering.optimize_and_lower(&plan, pushdown).await
    }
}
