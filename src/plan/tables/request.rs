//! A request as a table.

use std::fmt::Debug;
use std::sync::Arc;

use arrow::datatypes::{Schema, SchemaRef};
use async_trait::async_trait;
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::config::ConfigOptions;
use datafusion::datasource::source_as_provider;
use datafusion::error::{DataFusionError, Result};
use datafusion::logical_expr::{
    Expr, LogicalPlan, LogicalPlanBuilder, TableProviderFilterPushDown, TableScan, TableType,
};
use datafusion::physical_plan::ExecutionPlan;

use super::filters::support;
use super::pushdown::{Pushdown, fits_a_limit};
use super::refresh::refresh_tables;
use crate::plan::analysis::{AggregateQuery, unique_scan};
use crate::plan::children::plans_subplans;
use crate::plan::join::{Refusal, join_by_name};
use crate::spec::{Draw, Obstacle, Options, Request, Rows, Settings, Weighting, count_schema, drawn_schema};
use crate::support::logical::{any_node, filtered};
use crate::support::stack::with_room_to_poll;

/// Makes the execution plan for a request.
#[async_trait]
pub(crate) trait RequestPlanner: Debug + Send + Sync {
    /// `filters` are those that `table` has taken over from the plan above it.
    async fn plan(
        &self,
        table: &RequestTable,
        filters: &[Expr],
        pushdown: Pushdown,
        session: &dyn Session,
    ) -> Result<Arc<dyn ExecutionPlan>>;
}

#[derive(Debug, Clone)]
pub(crate) struct RequestTable {
    request: Arc<Request>,
    schema: SchemaRef,
    planner: Arc<dyn RequestPlanner>,
    /// The limit of the sample that reads this one, if there is such a sample.
    likely_limit: Option<usize>,
    /// Why that sample reads all of these rows, if it does.
    cause: Option<Obstacle>,
}

impl RequestTable {
    pub(crate) fn new(request: Request, planner: Arc<dyn RequestPlanner>) -> Result<Self, Refusal> {
        let columns = match &request.rows {
            Rows::Natural(inputs) if matches!(request.draw, Draw::Estimate(_)) => {
                AggregateQuery::of(&inputs[0].plan)
                    .map_err(|error| Refusal { input: None, complaint: complaint_in(&error) })?
                    .schema
            }
            Rows::Natural(inputs) => join_by_name(inputs)?.schema,
            Rows::Picks(picks) => picks.schema(),
            Rows::Query(plan) => {
                let (all, width) =
                    (plan.schema().inner(), plan.schema().fields().len() - request.design.hidden_columns());
                Arc::new(Schema::new_with_metadata(&all.fields()[..width], all.metadata().clone()))
            }
        };
        let schema = match request.draw {
            Draw::Count => count_schema(),
            draw => drawn_schema(&columns, draw.is_timed()),
        };
        Ok(Self { request: Arc::new(request), schema, planner, likely_limit: None, cause: None })
    }

    /// The table for this request after a `change` that leaves its keys as they are.
    pub(crate) fn changed(&self, change: impl FnOnce(&mut Request)) -> Result<Self> {
        let mut request = self.request().clone();
        change(&mut request);
        Ok(Self::new(request, Arc::clone(&self.planner))?)
    }

    /// The table for another `request` that has the same columns.
    pub(in crate::plan) fn with_same_columns(&self, request: Request) -> Self {
        Self { request: Arc::new(request), ..self.clone() }
    }

    /// This table, as it is read for rows of which this is `needed`.
    pub(in crate::plan) fn read_for(self, needed: &Pushdown) -> Self {
        Self { likely_limit: needed.likely_limit, cause: needed.cause, ..self }
    }

    pub(in crate::plan) fn planner(&self) -> &Arc<dyn RequestPlanner> {
        &self.planner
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

    /// The plans that this request reads, and those of the requests inside it.
    fn all_plans(&self) -> Result<Vec<LogicalPlan>> {
        let mut plans = Vec::new();
        for plan in self.request.rows.plans() {
            if !plans.contains(plan) {
                for inner in Self::all_in(plan)? {
                    plans.extend(inner.all_plans()?);
                }
                plans.push(plan.clone());
            }
        }
        Ok(plans)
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
    pub(in crate::plan) fn options_in(&self, config: &ConfigOptions) -> Result<Options> {
        let settings = Settings::of(config).options;
        let options = self.request.resolved_options().or(settings);
        if options.seed.is_none() {
            return Ok(options);
        }
        let has_the_seed = |inner: &Request| inner.resolved_options().or(settings).seed == options.seed;
        let levels = self.nesting(&|inner| !inner.draw.is_summary() && has_the_seed(inner))?;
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

    /// This table without so many more of its first `rows`. `None` unless its rows are those of one random order.
    pub(in crate::plan) fn after(&self, rows: usize) -> Option<Self> {
        let Request { draw, slice, design, .. } = *self.request;
        // The rows that a plain sort puts last come from other plans.
        let is_one_order = draw.is_shuffle()
            && draw != Draw::Postponed
            && !matches!(design.weight, Some(Weighting::Sorted { .. }));
        let offset = slice.offset.checked_add(rows).filter(|&offset| is_one_order && fits_a_limit(offset))?;
        self.changed(|request| request.slice.offset = offset).ok()
    }
}

fn complaint_in(error: &DataFusionError) -> String {
    if let DataFusionError::Plan(complaint) = error.find_root() {
        complaint.clone()
    } else {
        error.strip_backtrace()
    }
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
        let arrival = self.schema.fields().last().filter(|_| self.request.draw.is_timed());
        Ok(filters
            .iter()
            .map(|filter| support(filter, &self.request, arrival.map(|field| field.name())))
            .collect())
    }

    async fn scan(
        &self,
        session: &dyn Session,
        projection: Option<&Vec<usize>>,
        filters: &[Expr],
        limit: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        if !plans_subplans(session) {
            refresh_tables(&self.all_plans()?, session).await?;
        }
        let (offset, Self { likely_limit, cause, .. }) = (self.request.slice.offset, self.clone());
        let pushdown =
            Pushdown { offset, likely_limit, cause, ..Pushdown::of_scan(projection, limit, &self.schema) };
        with_room_to_poll(self.planner.plan(self, filters, pushdown, session)).await
    }
}
