//! Plans a request that has weights or groups.
//!
//! | Design | Its joins draw it if | And then |
//! |---|---|---|
//! | Weights | The weight is a product, each of whose factors reads one input | A plain sort's rows with no weight follow |
//! | Groups | One input has all keys | The earliest of each group are taken, if several joins or shards gave rows |
//!
//! Anything else is a `full` pass, which is also the fallback.

mod aims;
mod full;
mod parts;

use std::sync::Arc;

use datafusion::error::Result;
use datafusion::logical_expr::{Expr, ExprSchemable, LogicalPlan, lit};
use datafusion::physical_plan::ExecutionPlan;
use renum::Quota;

pub(super) use aims::{input_of_factor, input_of_groups};
use full::FullPass;
pub(super) use parts::dealt;

use super::apart::Pieces;
use super::assemble::Assembler;
use super::children::ChildPlanner;
use super::route::Route;
use crate::exec::{InTurn, OrderByRandom};
use crate::spec::{Design, Draw, Groups, Method, Options, Weighting, arrival_field};
use crate::support::logical::{all_columns, any_node, filtered, last_column, project};

/// Gives a plan for a request for some rows, with the options of the one that is being planned.
pub(super) type Nest<'a> = &'a (dyn Fn(LogicalPlan, Draw) -> Result<LogicalPlan> + Sync);

pub(super) struct Designer<'a> {
    pub route: &'a Route<'a>,
    pub design: Design,
    pub nest: Nest<'a>,
}

/// Why the joins cannot draw a design, in the words of `EXPLAIN`.
type Obstacle = &'static str;

impl Designer<'_> {
    /// `query` has the design's hidden columns.
    pub(super) async fn plan(&self, query: &LogicalPlan) -> Result<Arc<dyn ExecutionPlan>> {
        let route = self.route;
        let (rows, planner) = (filtered(query.clone(), route.wanted.filters)?, route.planner()?);
        let full = route.narrow(self.full().of(rows.clone())?)?;
        let optimized = planner.optimize_rows(rows.clone())?;
        let (plan, fallback, obstacle) = match self.branches(&optimized, &planner)? {
            Ok(branches) => {
                let is_seeded = route.assembler.options.seed.is_some();
                let fallback = route.fallback(full, !is_seeded, &planner).await;
                (self.by_joins(branches, rows, optimized, &planner).await?, fallback, None)
            }
            Err(obstacle) => (route.in_order(&full, &planner).await?, None, Some(obstacle)),
        };
        route.above(plan, OrderByRandom { fallback, has_limit: route.wanted.limit.is_some(), obstacle })
    }

    fn full(&self) -> FullPass<'_> {
        FullPass { design: self.design, draw: self.route.draw, nest: self.nest }
    }

    /// The joins of `rows`, which have been optimized, each with its aim.
    fn branches(&self, rows: &LogicalPlan, planner: &ChildPlanner) -> Result<Result<Vec<Pieces>, Obstacle>> {
        let Assembler { options, cluster, .. } = &self.route.assembler;
        let walk = self.route.walk_with(planner, Options { method: None, ..*options });
        let keys = self.design.groups.map_or(0, |groups| groups.keys);
        let Some(mut branches) = walk.with_groups(rows, keys)? else {
            return Ok(Err("a join that fits no layout"));
        };
        // A full pass over one input keeps the order of its seed with any memory.
        let is_one_input =
            matches!(&branches[..], [only] if only.join.inputs.len() == 1 && only.matches.is_empty());
        if is_one_input
            && options.seed.is_some()
            && !any_node(rows, &|node| (self.route.assembler.request_of)(node).is_some())
        {
            return Ok(Err("one input, with a seed"));
        }
        let (are_aimed, obstacle) = match self.design {
            Design { groups: Some(Groups { keys, rows, .. }), weight: None } => {
                let is_merged = branches.len() > 1 || options.is_sharded() || cluster.is_some();
                let quota = Quota { rows, timed: is_merged || self.route.draw == Draw::Times };
                let are_aimed = branches.iter_mut().all(|branch| aims::at_groups(branch, keys, quota));
                (are_aimed, "groups that are not those of one input")
            }
            Design { groups: None, weight: Some(Weighting::Sorted { .. }) }
                if cluster.is_some() || !branches.iter().all(Pieces::is_repeatable) =>
            {
                (false, "a sort by weight of rows that cannot be read twice")
            }
            Design { groups: None, weight: Some(weighting) } => {
                let are_aimed = branches.iter_mut().all(|branch| aims::at_weight(branch, weighting));
                (are_aimed, "a weight that is no product of factors from single inputs")
            }
            _ => (false, "weights within groups"),
        };
        Ok(if are_aimed { Ok(branches) } else { Err(obstacle) })
    }

    /// `branches` were made from the `optimized` form of `rows`.
    async fn by_joins(
        &self,
        mut branches: Vec<Pieces>,
        rows: LogicalPlan,
        optimized: LogicalPlan,
        planner: &ChildPlanner,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let route = self.route;
        let options = Options { method: Some(Method::Flat), ..route.assembler.options };
        let assembler = Assembler { options, timed: true, ..route.assembler.clone() };
        let has_times = branches.iter().any(aims::has_timed_groups);
        let has_later_rows = matches!(self.design.weight, Some(Weighting::Sorted { .. }));
        let may_vanish = has_later_rows && branches.iter().any(aims::may_vanish);
        let shared = assembler.compute_once(&mut branches, has_later_rows)?;
        let rows = &if shared.is_empty() { rows } else { shared.read_by(optimized)? };
        let mut drawn = assembler.rows(branches, rows.schema().columns())?;
        if may_vanish {
            // Such a row is among the later ones. No time is negative, and asking for it keeps this above the joins.
            let is_drawn = last_column(rows).not_eq(lit(0.0)).or(last_column(&drawn).lt(lit(0.0)));
            drawn = filtered(drawn, &[is_drawn])?;
        }
        let drawn =
            if has_times { self.full().of_earliest(drawn)? } else { self.full().without_hidden(drawn)? };
        let drawn = planner.plan_child(&route.narrow(drawn)?).await?;
        let Some(Weighting::Sorted { nulls_first, .. }) = self.design.weight else {
            return Ok(drawn);
        };
        let weight = last_column(rows);
        let may_be_null = !nulls_first && weight.nullable(rows.schema())?;
        let mut later = Vec::new();
        for last in [weight.clone().eq(lit(0.0))].into_iter().chain(may_be_null.then(|| weight.is_null())) {
            later.push(planner.plan_later(route.narrow(self.never_arriving(rows, last)?)?).await);
        }
        route.above(drawn, InTurn { rest: "weights of zero or NULL", later, fetch: route.wanted.limit })
    }

    /// A shuffle of the `rows` that satisfy `predicate`, which arrive after any time.
    fn never_arriving(&self, rows: &LogicalPlan, predicate: Expr) -> Result<LogicalPlan> {
        let shuffled = (self.nest)(filtered(rows.clone(), &[predicate])?, Draw::Shuffle)?;
        let mut columns = all_columns(&shuffled);
        columns.pop();
        columns.push(lit(f64::INFINITY).alias(arrival_field(columns.len()).name()));
        project(shuffled, columns)
    }
}
