//! Has DataFusion plan the subplans of a sample, with a watch over each join that it computes there.
//!
//! Once a subplan has been optimized, each of its joins becomes a table. That table takes along the joins below it that
//! have only keys, since a random join can count all of those together.

use std::collections::BTreeSet;
use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use async_trait::async_trait;
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::error::Result;
use datafusion::logical_expr::{Expr, Join, JoinType, LogicalPlan, TableType};
use datafusion::physical_plan::{ExecutionPlan, ExecutionPlanProperties};
use futures::{FutureExt, TryFutureExt};

use crate::costs::order::SMALL_JOIN_ROWS;
use crate::exec::{CheaperListing, FullPass, operator_for};
use crate::plan::analysis::{is_movable, is_unique_scan, obstacle_in, unique_scan};
use crate::plan::children::ChildPlanner;
use crate::plan::decompose::OrientedJoin;
use crate::plan::tables::{RequestPlanner, RequestTable};
use crate::run::exact_rows;
use crate::spec::obstacle::RANDOM_VALUES;
use crate::spec::{Draw, Obstacle, Options, Request, Rows, Settings};
use crate::support::later::LaterPlan;
use crate::support::logical::{has_join, is_row_wise, numbered_columns, project, renamed};
use crate::support::stack::{with_room, with_room_to_poll};

type Plan = Arc<dyn ExecutionPlan>;

#[derive(Clone, Copy)]
pub(super) struct Subplans<'a> {
    pub session: &'a dyn Session,
    /// Plans the counts.
    pub requests: &'a Arc<dyn RequestPlanner>,
    /// Whether computed joins are watched. On a cluster a watch would keep them from running in stages.
    pub watches: bool,
}

impl Subplans<'_> {
    /// A physical plan that will become part of another. `cause` is why its joins are computed, if that lies above it.
    pub(super) async fn plan(self, rows: &LogicalPlan, cause: Option<Obstacle>) -> Result<Plan> {
        // A session from across the FFI plans in its own way.
        let Ok(planner) = ChildPlanner::new(self.session) else {
            return with_room_to_poll(self.session.create_physical_plan(rows)).await;
        };
        planner
            .plan_child(&watched(planner.optimize(rows)?, cause, self.watches.then_some(self.requests))?)
            .await
    }

    /// As [`Self::plan`], for a plan that runs by itself and is made only if it must.
    pub(super) async fn later(self, rows: LogicalPlan, cause: Option<Obstacle>) -> Result<LaterPlan> {
        let requests = self.watches.then(|| Arc::clone(self.requests));
        let optimized =
            move |planner: &ChildPlanner<'_>| watched(planner.optimize(&rows)?, cause, requests.as_ref());
        Ok(ChildPlanner::new(self.session)?.plan_later(optimized).await)
    }

    /// A plan that counts the rows at which a random join would look for these `rows`.
    pub(super) async fn count(self, rows: LogicalPlan) -> Result<LaterPlan> {
        self.request(rows, Draw::Count).await
    }

    /// The watch for a plan that looks at all `rows` of a join.
    pub(super) async fn full_pass(self, rows: LogicalPlan, cause: Option<Obstacle>) -> Result<FullPass> {
        let mut tables = BTreeSet::new();
        add_names(&rows, &mut tables)?;
        Ok(FullPass {
            tables: if tables.is_empty() {
                "subqueries".to_owned()
            } else {
                Vec::from_iter(tables).join(", ")
            },
            obstacle: cause.unwrap_or(RANDOM_VALUES),
            count: self.count(rows).await?,
            most_rows: Settings::of(self.session.config_options()).max_computed_rows,
        })
    }

    async fn request(self, rows: LogicalPlan, draw: Draw) -> Result<LaterPlan> {
        let requests = Arc::clone(self.requests);
        let scan = move |_: &ChildPlanner<'_>| {
            let rows = Rows::Query(project(rows.clone(), numbered_columns(&rows))?);
            RequestTable::new(Request::new(rows, draw, Options::default()), requests)?.into_scan()
        };
        Ok(ChildPlanner::new(self.session)?.plan_later(scan).await)
    }
}

/// Adds the names of the tables that `rows` are made from.
fn add_names(rows: &LogicalPlan, names: &mut BTreeSet<String>) -> Result<()> {
    let visited = rows.apply(|node| {
        if let Some(table) = RequestTable::scanned_by(node) {
            table.request().rows.plans().into_iter().try_for_each(|plan| add_names(plan, names))?;
        } else if let LogicalPlan::TableScan(scan) = node {
            names.extend((!is_unique_scan(scan)).then(|| scan.table_name.table().to_owned()));
        }
        Ok(TreeNodeRecursion::Continue)
    });
    visited.map(drop)
}

/// An `optimized` plan with a table in the place of each computed join.
fn watched(
    optimized: LogicalPlan,
    cause: Option<Obstacle>,
    requests: Option<&Arc<dyn RequestPlanner>>,
) -> Result<LogicalPlan> {
    match requests.filter(|_| has_join(&optimized)) {
        Some(requests) => Watcher { requests, cause }.visit(optimized, None, false),
        None => Ok(optimized),
    }
}

struct Watcher<'a> {
    requests: &'a Arc<dyn RequestPlanner>,
    cause: Option<Obstacle>,
}

impl Watcher<'_> {
    /// `nearest` is the nearest operator above `plan` that needs all of its rows. `is_covered` if a join with only keys
    /// needs no watch of its own here.
    fn visit(&self, plan: LogicalPlan, nearest: Option<Obstacle>, is_covered: bool) -> Result<LogicalPlan> {
        let below = |plan: LogicalPlan, nearest, is_covered| {
            let child = |child| with_room(|| self.visit(child, nearest, is_covered)).map(Transformed::yes);
            let subquery = |subquery| self.visit(subquery, nearest, false).map(Transformed::yes);
            Ok(plan.map_children(child)?.data.map_subqueries(subquery)?.data)
        };
        let needs_watch = top_join(&plan).is_some_and(|join| !is_covered || join.filter.is_some());
        match &plan {
            // Its step runs again and again, on rows that only it has.
            LogicalPlan::RecursiveQuery(_) => Ok(plan),
            _ if needs_watch => {
                let (names, columns) = (plan.schema().columns(), numbered_columns(&plan));
                let rows = match plan {
                    LogicalPlan::Join(_) => below(plan, nearest, true)?,
                    _ => plan.map_children(|join| below(join, nearest, true).map(Transformed::yes))?.data,
                };
                let (rows, requests) = (project(rows, columns)?, Arc::clone(self.requests));
                let scan =
                    unique_scan(Arc::new(ComputedJoin { rows, cause: self.cause.or(nearest), requests }))?;
                project(scan.clone(), renamed(&scan, names))
            }
            // A join under a limit stops early.
            LogicalPlan::Limit(limit) if limit.fetch.is_some() => below(plan, nearest, true),
            LogicalPlan::Filter(_) => below(plan, nearest, false),
            LogicalPlan::Join(_) => below(plan, nearest, is_covered),
            _ if is_row_wise(&plan) => below(plan, nearest, is_covered),
            LogicalPlan::Sort(_) | LogicalPlan::Union(_) | LogicalPlan::Subquery(_) => {
                below(plan, nearest, false)
            }
            _ => {
                let nearest = obstacle_in(&plan);
                below(plan, nearest, false)
            }
        }
    }
}

/// The join that `plan` is, or that it selects from. DataFusion's join takes that projection over.
fn top_join(plan: &LogicalPlan) -> Option<&Join> {
    let below = match plan {
        LogicalPlan::Projection(projection) if projection.expr.iter().all(is_movable) => &projection.input,
        _ => plan,
    };
    if let LogicalPlan::Join(join) = below { Some(join) } else { None }
}

/// A join that is computed in full, as a table in an optimized plan. It is scanned whole.
#[derive(Debug)]
struct ComputedJoin {
    /// A projection of a plan that has a [`top_join`].
    rows: LogicalPlan,
    cause: Option<Obstacle>,
    requests: Arc<dyn RequestPlanner>,
}

/// The pairs of rows that `join` compares. For an inner or outer join with only keys, those are its rows.
fn pairs_of(join: &Join) -> LogicalPlan {
    let Join { left, right, on, join_constraint, null_equality, .. } = join.clone();
    let gives_its_pairs =
        join.filter.is_none() && (join.join_type == JoinType::Inner || join.join_type.is_outer());
    let pairs = Join::try_new(left, right, on, None, JoinType::Inner, join_constraint, null_equality, false);
    LogicalPlan::Join(pairs.ok().filter(|_| !gives_its_pairs).unwrap_or_else(|| join.clone()))
}

/// At least the product of the rows of the tables that `plan` reads. `None` if their statistics do not tell.
fn most_pairs(plan: &Plan) -> Option<u128> {
    match &plan.children()[..] {
        [] => exact_rows(&**plan).map(|rows| rows.max(1) as u128),
        children => children.iter().try_fold(1_u128, |pairs, child| pairs.checked_mul(most_pairs(child)?)),
    }
}

#[async_trait]
impl TableProvider for ComputedJoin {
    fn schema(&self) -> SchemaRef {
        Arc::clone(self.rows.schema().inner())
    }

    fn table_type(&self) -> TableType {
        TableType::Temporary
    }

    async fn scan(
        &self,
        session: &dyn Session,
        _: Option<&Vec<usize>>,
        _: &[Expr],
        _: Option<usize>,
    ) -> Result<Plan> {
        let subplans = Subplans { session, requests: &self.requests, watches: true };
        let plain = ChildPlanner::new(session)?.plan_child(&self.rows).await?;
        let Some(join) = top_join(self.rows.inputs()[0]) else {
            return Ok(plain);
        };
        let pass = subplans.full_pass(pairs_of(join), self.cause).await?;
        let may_be_large = most_pairs(&plain).is_none_or(|pairs| pairs > SMALL_JOIN_ROWS);
        let has_ranges = OrientedJoin::of(join, true)?.is_some_and(|join| join.has_a_band_or_alternatives());
        if !may_be_large || !has_ranges || plain.boundedness().is_unbounded() {
            return Ok(pass.watching(plain));
        }
        let (pairs, in_range) = (pass.count.clone(), subplans.count(self.rows.clone()).await?);
        let listing_pass = FullPass { count: in_range.clone(), ..pass.clone() };
        let listed = subplans.request(self.rows.clone(), Draw::Listed).await?;
        let listed = listed.map_ok(|listed| listing_pass.watching(listed)).boxed().shared();
        let (schema, partitions) = (plain.schema(), session.config().target_partitions());
        Ok(operator_for(
            CheaperListing { pairs, listed, in_range },
            vec![pass.watching(plain)],
            schema,
            partitions,
        ))
    }
}
