//! A request as a table.

use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use async_trait::async_trait;
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::config::ConfigOptions;
use datafusion::datasource::source_as_provider;
use datafusion::error::Result;
use datafusion::logical_expr::{
    Expr, LogicalPlan, LogicalPlanBuilder, TableProviderFilterPushDown, TableScan, TableType,
};
use datafusion::physical_plan::ExecutionPlan;

use super::apart::{Refusal, join_by_name};
use super::assemble::Assembler;
use super::join_table::Cluster;
use super::route::Route;
use super::scan::{Wanted, take_filters, unique_scan};
use crate::spec::{Draw, Options, Request, Rows, Settings, count_schema, drawn_schema};
use crate::support::logical::{any_node, filtered};
use crate::support::stack::with_room_to_poll;

#[derive(Debug, Clone)]
pub(crate) struct RequestTable {
    request: Arc<Request>,
    schema: SchemaRef,
    cluster: Option<Arc<dyn Cluster>>,
}

impl RequestTable {
    pub(crate) fn new(request: Request) -> Result<Self, Refusal> {
        let columns = match &request.rows {
            Rows::Natural(inputs) => join_by_name(inputs)?.schema,
            Rows::Query(plan) => Arc::clone(plan.schema().inner()),
        };
        let schema = match request.draw {
            Draw::Count => count_schema(),
            draw => drawn_schema(&columns, draw.is_timed()),
        };
        Ok(Self { request: Arc::new(request), schema, cluster: None })
    }

    /// The same request, to be run as stages of a cluster.
    #[cfg(feature = "cluster")]
    pub(crate) fn on(self, cluster: Arc<dyn Cluster>) -> Self {
        Self { cluster: Some(cluster), ..self }
    }

    /// The table for this request after a `change` that leaves its keys as they are.
    pub(crate) fn changed(&self, change: impl FnOnce(&mut Request)) -> Result<Self> {
        let mut request = self.request().clone();
        change(&mut request);
        Ok(Self { cluster: self.cluster.clone(), ..Self::new(request)? })
    }

    pub(crate) fn request(&self) -> &Request {
        &self.request
    }

    /// The table that this very node scans, if it is a request.
    pub(crate) fn scanned_by(node: &LogicalPlan) -> Option<Self> {
        let LogicalPlan::TableScan(scan) = node else {
            return None;
        };
        source_as_provider(&scan.source).ok()?.downcast_ref().cloned()
    }

    /// The requests in `plan` and its subqueries, without those inside them.
    pub(crate) fn all_in(plan: &LogicalPlan) -> Result<Vec<Self>> {
        let mut tables = Vec::new();
        plan.apply_with_subqueries(|node| {
            tables.extend(Self::scanned_by(node));
            Ok(TreeNodeRecursion::Continue)
        })?;
        Ok(tables)
    }

    /// The longest chain of requests, each inside the one before, that pass `test`. It starts below this one.
    pub(crate) fn nesting(&self, test: &dyn Fn(&Request) -> bool) -> Result<usize> {
        let mut plans = self.request.rows.plans();
        plans.dedup();
        let mut longest = 0;
        for plan in plans {
            for inner in Self::all_in(plan)? {
                longest = longest.max(usize::from(test(&inner.request)) + inner.nesting(test)?);
            }
        }
        Ok(longest)
    }

    /// The request's options, with the session's settings filled in.
    ///
    /// A sample of a sample must not use the same seed twice: the rows that the first draw favoured
    /// would be favoured again. So each such level gets a seed of its own.
    fn options_in(&self, config: &ConfigOptions) -> Result<Options> {
        let settings = Settings::of(config).options;
        let options = self.request.options.or(settings);
        if options.seed.is_none() {
            return Ok(options);
        }
        let levels = self
            .nesting(&|inner| inner.draw != Draw::Count && inner.options.or(settings).seed == options.seed)?;
        Ok(options.for_stream(i64::from(self.request.number) << 32 | levels as i64))
    }

    pub(crate) fn into_scan(self) -> Result<LogicalPlan> {
        unique_scan(Arc::new(self))
    }

    /// A plan to put in the place of `scan`, whose columns this table starts with. Any further ones
    /// come last. It is a new scan, which equals no other use of the same view or CTE.
    pub(crate) fn in_place_of(self, scan: &TableScan) -> Result<LogicalPlan> {
        let further = scan.source.schema().fields().len()..self.schema.fields().len();
        let named = LogicalPlanBuilder::new(self.into_scan()?).alias(scan.table_name.clone())?.build()?;
        let mut plan = LogicalPlanBuilder::new(filtered(named, &scan.filters)?);
        if let Some(projection) = &scan.projection {
            plan = plan.select(projection.iter().copied().chain(further))?;
        }
        plan.build()
    }
}

/// `node` itself, with arrival times if it should be `timed`, if it scans a whole shuffle.
fn already_shuffled(node: &LogicalPlan, timed: bool) -> Result<Option<LogicalPlan>> {
    let (LogicalPlan::TableScan(scan), Some(table)) = (node, RequestTable::scanned_by(node)) else {
        return Ok(None);
    };
    if table.request.draw != Draw::Shuffle || scan.fetch.is_some() {
        return Ok(None);
    }
    if !timed {
        return Ok(Some(node.clone()));
    }
    table.changed(|request| request.draw = Draw::TimedShuffle)?.in_place_of(scan).map(Some)
}

/// Whether `plan` or one of its subqueries scans a request.
pub(crate) fn has_request(plan: &LogicalPlan) -> bool {
    any_node(plan, &|node| RequestTable::scanned_by(node).is_some())
}

#[async_trait]
impl TableProvider for RequestTable {
    fn schema(&self) -> SchemaRef {
        Arc::clone(&self.schema)
    }

    fn table_type(&self) -> TableType {
        TableType::Temporary
    }

    fn supports_filters_pushdown(&self, filters: &[&Expr]) -> Result<Vec<TableProviderFilterPushDown>> {
        Ok(match (&self.request.rows, self.request.draw) {
            // Fewer rows would get other times from a seed, and two filters over one view would disagree.
            (_, Draw::Count) | (Rows::Query(_), Draw::TimedShuffle | Draw::Times) => {
                vec![TableProviderFilterPushDown::Unsupported; filters.len()]
            }
            (_, draw) => take_filters(filters, &self.schema, draw.is_timed()),
        })
    }

    async fn scan(
        &self,
        session: &dyn Session,
        projection: Option<&Vec<usize>>,
        filters: &[Expr],
        limit: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        // The optimizer adds an offset to a limit, which can pass the largest limit that a plan may have.
        let limit = limit.filter(|&rows| i64::try_from(rows).is_ok());
        let options = self.options_in(session.config_options())?;
        let Request { rows, draw, .. } = self.request();
        let route = Route {
            draw: *draw,
            assembler: Assembler { options, cluster: self.cluster.clone(), timed: draw.is_timed() },
            schema: self.schema(),
            wanted: Wanted { projection, filters, limit },
            session,
            request_of: |node| Some(Self::scanned_by(node)?.request().clone()),
            already_shuffled,
        };
        if let (Rows::Query(query), Draw::Kept) = (rows, draw) {
            let shuffle = Arc::new(self.changed(|request| request.draw = Draw::Shuffle)?);
            if let Some(kept) = with_room_to_poll(route.kept(query, shuffle)).await? {
                return Ok(kept);
            }
        }
        with_room_to_poll(route.plan(rows)).await
    }
}
