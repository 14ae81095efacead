//! A request as a table.

use std::sync::Arc;

use arrow::datatypes::{Schema, SchemaRef};
use async_trait::async_trait;
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::plan_err;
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
use super::children::{ChildPlanner, likely_limit};
use super::designs::{Designer, dealt};
use super::join_table::Cluster;
use super::kept::LostWeights;
use super::pushdown::{fraction_passing, may_run_first};
use super::refresh::refresh_tables;
use super::route::Route;
use super::scan::{Wanted, take_filters, unique_scan};
use crate::spec::{
    Cut, Design, Draw, Fraction, Options, Request, Rows, Settings, Weighting, count_schema, drawn_schema,
};
use crate::support::logical::{any_node, filtered, project, renamed};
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
    fn options_in(&self, config: &ConfigOptions) -> Result<Options> {
        let settings = Settings::of(config).options;
        let options = self.request.resolved_options().or(settings);
        if options.seed.is_none() {
            return Ok(options);
        }
        let has_the_seed = |inner: &Request| inner.resolved_options().or(settings).seed == options.seed;
        let levels = self.nesting(&|inner| inner.draw != Draw::Count && has_the_seed(inner))?;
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

    /// The same without so many more of its first `rows`, if a join may be able to pass over them.
    pub(super) fn after(&self, rows: usize) -> Option<Self> {
        let Request { draw, cut, design, .. } = *self.request;
        // The rows that a plain sort puts last come from other plans.
        let is_one_order = draw.is_shuffle()
            && draw != Draw::Postponed
            && !matches!(design.weight, Some(Weighting::Sorted { .. }));
        let offset =
            cut.offset.checked_add(rows).filter(|&offset| is_one_order && i64::try_from(offset).is_ok())?;
        self.changed(|request| request.cut.offset = offset).ok()
    }

    /// `node` itself, as this request would draw from it, if it scans rows that are in uniform order already.
    fn already_shuffled(&self, node: &LogicalPlan) -> Result<Option<LogicalPlan>> {
        let (LogicalPlan::TableScan(scan), Some(table)) = (node, Self::scanned_by(node)) else {
            return Ok(None);
        };
        let (outer, inner) = (self.request(), table.request());
        let needs_only_an_order = !outer.draw.is_timed() && outer.cut.fraction.is_none();
        let has_own_seed = outer.options.seed.is_some() && outer.options.seed != inner.options.seed;
        if inner.design.weight.is_some() || has_own_seed || scan.fetch.is_some() {
            return Ok(None);
        }
        let shuffled = match inner.draw {
            Draw::Shuffle | Draw::Ranked | Draw::Postponed if needs_only_an_order => {
                return Ok(Some(node.clone()));
            }
            Draw::Numbered if needs_only_an_order => {
                table.changed(|request| request.cut.is_scattered = true)?
            }
            Draw::Shuffle if inner.is_whole() => table.changed(|request| {
                request.draw = if outer.draw.is_timed() { Draw::TimedShuffle } else { Draw::Shuffle };
                (request.cut.fraction, request.cut.is_scattered) =
                    (outer.cut.fraction, outer.cut.is_scattered);
                // The filters of the scan belong to the rows that are drawn from.
                request.awaits_filter = true;
            })?,
            _ => return Ok(None),
        };
        shuffled.in_place_of(scan).map(Some)
    }

    /// The plan for a call whose `WHERE` has been bound to it. The optimizer simplifies that and hands it back.
    async fn with_own_filters(
        &self,
        wanted: Wanted<'_>,
        session: &dyn Session,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let open = self.changed(|request| {
            (request.filters, request.awaits_filter, request.cut.offset) = (Vec::new(), true, 0);
        })?;
        let rows = Wanted { filters: &self.request.filters, ..wanted }.of(Arc::new(open))?;
        ChildPlanner::expecting(likely_limit(session), session)?.plan_child(&rows).await
    }

    /// A scan of a request for other `rows`, as part of the plan for this one. It has these resolved `options`.
    fn nested(&self, rows: LogicalPlan, draw: Draw, options: Options) -> Result<LogicalPlan> {
        let names = rows.schema().columns();
        let request = Request { number: 1 + draw as u32, ..Request::new(Rows::Query(rows), draw, options) };
        let scan = Self { cluster: self.cluster.clone(), ..Self::new(request)? }.into_scan()?;
        project(scan.clone(), renamed(&scan, names))
    }
}

fn request_of(node: &LogicalPlan) -> Option<Request> {
    Some(RequestTable::scanned_by(node)?.request().clone())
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
        let mut taken = take_filters(filters, &self.schema, self.request.draw.is_timed());
        for (taken, filter) in taken.iter_mut().zip(filters) {
            if fraction_passing(filter, &self.request).is_some() {
                *taken = TableProviderFilterPushDown::Inexact;
            } else if !may_run_first(filter, &self.request) {
                *taken = TableProviderFilterPushDown::Unsupported;
            }
        }
        Ok(taken)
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
        let Request { ref rows, draw, cut, design, .. } = *self.request;
        let wanted = Wanted { projection, filters, limit, offset: cut.offset };
        if !Settings::of(session.config_options()).plans_children {
            refresh_tables(&self.all_plans()?, session).await?;
        }
        if !self.request.filters.is_empty() {
            return self.with_own_filters(wanted, session).await;
        }
        let passing = filters.iter().filter_map(|filter| fraction_passing(filter, &self.request));
        if let Some(passing) = passing.reduce(Fraction::intersection) {
            let fraction = Some(passing.intersection(cut.fraction.unwrap_or(Fraction::ALL)));
            return self
                .changed(|request| request.cut.fraction = fraction)?
                .scan(session, projection, &[], None)
                .await;
        }
        let options = self.options_in(session.config_options())?;
        if cut.share.is_some() && options.seed.is_none() {
            return plan_err!(
                "random_join: parts need a seed, so that they are of one order; add one, as in seed => 42"
            );
        }
        let route = Route {
            draw,
            assembler: Assembler {
                options,
                cut: Cut { offset: 0, ..cut },
                cluster: self.cluster.clone(),
                timed: draw.is_timed(),
                request_of,
            },
            schema: self.schema(),
            wanted,
            session,
            already_shuffled: &|node| self.already_shuffled(node),
        };
        let has_design = design != Design::default();
        match (rows, draw, cut.share) {
            (_, _, Some(share)) if has_design || cut.fraction.is_some() => {
                let whole = self.changed(|request| request.cut = Cut { share: None, offset: 0, ..cut })?;
                dealt(whole.into_scan()?, share, &route).await
            }
            (Rows::Query(query), ..) if has_design => {
                let nest = &|rows, draw| self.nested(rows, draw, options);
                with_room_to_poll(Designer { route: &route, design, nest }.plan(query)).await
            }
            (Rows::Query(query), Draw::Kept, _) => {
                let shuffle = Arc::new(
                    self.changed(|request| (request.draw, request.cut.offset) = (Draw::Shuffle, 0))?,
                );
                match with_room_to_poll(route.kept(query, shuffle)).await? {
                    Some(kept) => Ok(kept),
                    None => with_room_to_poll(route.plan(rows)).await,
                }
            }
            (Rows::Query(query), Draw::KeptOrRefused, _) => {
                let kept = with_room_to_poll(route.kept(query, Arc::new(LostWeights(self.schema())))).await?;
                kept.ok_or_else(LostWeights::error)
            }
            (_, Draw::Numbered, _) if cut.is_scattered => {
                let timed =
                    self.changed(|request| (request.draw, request.cut.is_scattered) = (Draw::Times, false))?;
                let shuffled = self.nested(timed.into_scan()?, Draw::Shuffle, options)?;
                with_room_to_poll(route.scattered(rows, shuffled)).await
            }
            (Rows::Query(query), Draw::Postponed, _) => with_room_to_poll(route.postponed(query)).await,
            _ => with_room_to_poll(route.plan(rows)).await,
        }
    }
}
