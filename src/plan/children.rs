//! Has DataFusion plan the subplans of a request, such as the inputs of its joins, apart from the statement around them.
//!
//! They are planned in a copy of the session that has no physical rules. Some of those fail on a plan that has been
//! through them, so a subplan is optimized only as part of the statement's plan.

use std::any::Any;
use std::borrow::Cow;
use std::sync::Arc;

use datafusion::catalog::Session;
use datafusion::common::internal_datafusion_err;
use datafusion::config::ConfigOptions;
use datafusion::error::Result;
use datafusion::execution::{SessionState, SessionStateBuilder};
use datafusion::logical_expr::expr_rewriter::unnormalize_cols;
use datafusion::logical_expr::utils::{split_conjunction, split_conjunction_owned};
use datafusion::logical_expr::{Expr, LogicalPlan, lit};
use datafusion::optimizer::Optimizer;
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_plan::ExecutionPlan;
use futures::{FutureExt, TryFutureExt};

use super::wide_joins::{WideJoin, is_long_chain};
use crate::spec::Settings;
use crate::support::later::LaterPlan;
use crate::support::logical::{any_node, coerced, filtered, one_row, with_input};
use crate::support::stack::{with_room, with_room_to_poll};

type PhysicalRule = Arc<dyn PhysicalOptimizerRule + Send + Sync>;

/// The rules that add or drop columns according to what is selected.
const SELECTION_RULES: [&str; 4] = [
    "optimize_projections",
    "common_sub_expression_eliminate",
    "extract_leaf_expressions",
    "push_down_leaf_projections",
];

/// The physical rules of the user's own session, as a rule that does not run them. It marks a session that plans subplans.
#[derive(Debug)]
struct SetAside(Vec<PhysicalRule>);

impl PhysicalOptimizerRule for SetAside {
    fn name(&self) -> &'static str {
        "random_join_set_aside"
    }

    fn schema_check(&self) -> bool {
        false
    }

    fn optimize(&self, plan: Arc<dyn ExecutionPlan>, _: &ConfigOptions) -> Result<Arc<dyn ExecutionPlan>> {
        Ok(plan)
    }
}

fn rules_set_aside(state: &SessionState) -> Option<&[PhysicalRule]> {
    let first: &dyn Any = &**state.physical_optimizers().first()?;
    first.downcast_ref::<SetAside>().map(|rules| &rules.0[..])
}

/// Whether `session` plans a subplan of a request, and not a user's statement.
pub(super) fn plans_subplans(session: &dyn Session) -> bool {
    session.as_any().downcast_ref().and_then(rules_set_aside).is_some()
}

/// The session in which subplans are planned.
pub(super) struct ChildPlanner<'a> {
    state: Cow<'a, SessionState>,
    /// Whether it puts joins of many tables in order by itself, which gives a seed another order.
    pub orders_wide_joins: bool,
}

/// A subplan is not the output of its statement, so its columns keep the types that were promised.
pub(crate) fn keep_view_types(options: &mut ConfigOptions) {
    options.optimizer.expand_views_at_output = false;
}

impl<'a> ChildPlanner<'a> {
    /// Fails for a `session` from across the FFI, which can plan only in its own way.
    pub(super) fn new(session: &'a dyn Session) -> Result<Self> {
        let state = session.as_any().downcast_ref::<SessionState>();
        let state = state.ok_or_else(|| internal_datafusion_err!("a shuffle needs a SessionState"))?;
        let set_aside = rules_set_aside(state);
        if set_aside.is_some() && state.physical_optimizers().len() == 1 {
            return Ok(Self { state: Cow::Borrowed(state), orders_wide_joins: false });
        }
        let set_aside = SetAside(set_aside.unwrap_or(state.physical_optimizers()).to_vec());
        let mut child = with_physical_rules(state, vec![Arc::new(set_aside)]);
        // The statement has been through this crate's analyzer rules, with all of its subplans.
        child.analyzer().get_or_insert_default().rules.retain(|rule| !rule.name().starts_with("random_join"));
        let options = child.config().get_or_insert_default().options_mut();
        keep_view_types(options);
        if let Some(settings) = options.extensions.get_mut::<Settings>() {
            settings.guards_every_query = true;
        }
        Ok(Self { state: Cow::Owned(child.build()), orders_wide_joins: false })
    }

    /// A copy that outlives the session. If it `spills`, its joins are those that can spill to disk.
    pub(super) fn owned(&self, spills: bool) -> ChildPlanner<'static> {
        let mut state = (*self.state).clone();
        if spills {
            state.config_mut().options_mut().optimizer.prefer_hash_join = false;
        }
        ChildPlanner { state: Cow::Owned(state), orders_wide_joins: self.orders_wide_joins }
    }

    pub(super) fn session(&self) -> &dyn Session {
        &*self.state
    }

    /// `plan` as DataFusion optimizes it, but with every column still in it. A seeded order depends on
    /// all columns of its rows, so that it does not depend on which of them are selected.
    pub(super) fn optimize_rows(&self, plan: LogicalPlan) -> Result<LogicalPlan> {
        let Some(wide) = WideJoin::under(&plan).filter(|_| self.orders_wide_joins) else {
            return self.apply_rules(plan);
        };
        let row = one_row(Arc::clone(wide.node.schema()));
        let tables: Vec<_> =
            wide.tables.iter().map(|&table| self.apply_rules(table.clone())).collect::<Result<_>>()?;
        let conditions = match self.apply_rules(filtered(row.clone(), &wide.conditions)?)? {
            LogicalPlan::Filter(filter) => split_conjunction_owned(filter.predicate),
            LogicalPlan::EmptyRelation(relation) if relation.produce_one_row => Vec::new(),
            _ => return self.apply_rules(plan),
        };
        let above = self.apply_rules(with_foot(&plan, &|node| std::ptr::eq(node, wide.node), row)?)?;
        with_foot(
            &above,
            &|node| matches!(node, LogicalPlan::EmptyRelation(row) if row.produce_one_row),
            wide.joined(&tables, conditions)?,
        )
    }

    fn apply_rules(&self, plan: LogicalPlan) -> Result<LogicalPlan> {
        self.optimize_without(&SELECTION_RULES, plan)
    }

    fn optimize_without(&self, skipped: &[&str], plan: LogicalPlan) -> Result<LogicalPlan> {
        let rules = self.state.optimizers().iter().filter(|rule| !skipped.contains(&rule.name()));
        Optimizer::with_rules(rules.cloned().collect()).optimize(plan, &*self.state, |_, _| {})
    }

    /// A chain of 200 joins takes several times as long with the rule that puts joins in order.
    pub(super) fn optimize(&self, plan: &LogicalPlan) -> Result<LogicalPlan> {
        with_room(|| {
            if !any_node(plan, &is_long_chain) {
                return self.state.optimize(plan);
            }
            let analyzed = self.state.analyzer().execute_and_check(
                plan.clone(),
                self.state.config_options(),
                |_, _| {},
            )?;
            self.optimize_without(&["eliminate_cross_join"], analyzed)
        })
    }

    /// `predicates` as the optimizer would hand them to a table: simplified, split at each `AND`, and the cheapest
    /// first. `row` is an empty relation of one row, which has their columns.
    pub(super) fn simplify(&self, predicates: Vec<Expr>, row: LogicalPlan) -> Result<Vec<Expr>> {
        let typed = predicates.into_iter().map(|predicate| coerced(predicate, row.schema()));
        let typed = typed.collect::<Result<Vec<_>>>()?;
        Ok(match self.optimize_rows(filtered(row, &typed)?)? {
            LogicalPlan::Filter(filter) => {
                unnormalize_cols(split_conjunction(&filter.predicate).into_iter().cloned())
            }
            LogicalPlan::EmptyRelation(relation) if relation.produce_one_row => Vec::new(),
            LogicalPlan::EmptyRelation(_) => vec![lit(false)],
            _ => typed,
        })
    }

    /// A physical plan for an `optimized` one, which will become part of another.
    pub(super) async fn plan_child(&self, optimized: &LogicalPlan) -> Result<Arc<dyn ExecutionPlan>> {
        match physical_plan(&self.state, optimized).await {
            // DataFusion refuses such a plan with a sort-merge join, whose inputs are not yet partitioned.
            Err(_) => self.plan_alone(optimized).await,
            planned => planned,
        }
    }

    /// A plan to be executed by itself, if it turns out to be needed. `optimized` gives its logical plan then.
    pub(super) async fn plan_later(
        &self,
        optimized: impl FnOnce(&ChildPlanner<'_>) -> Result<LogicalPlan> + Send + 'static,
    ) -> LaterPlan {
        let planner = self.owned(false);
        let later =
            async move { planner.plan_alone(&optimized(&planner)?).await }.map_err(Arc::new).boxed().shared();
        if Settings::of(self.state.config_options()).plans_ahead {
            // A failure matters only if the plan is needed, and is kept until then.
            let _ = later.clone().await;
        }
        later
    }

    /// A plan to be executed by itself.
    pub(super) async fn plan_alone(&self, optimized: &LogicalPlan) -> Result<Arc<dyn ExecutionPlan>> {
        let rules =
            [self.state.physical_optimizers(), rules_set_aside(&self.state).unwrap_or_default()].concat();
        physical_plan(&Box::new(with_physical_rules(&self.state, rules).build()), optimized).await
    }
}

/// A `plan` whose nodes have one input each, with `foot` in the place of the node that `is_replaced`.
fn with_foot(
    plan: &LogicalPlan,
    is_replaced: &dyn Fn(&LogicalPlan) -> bool,
    foot: LogicalPlan,
) -> Result<LogicalPlan> {
    match plan.inputs()[..] {
        _ if is_replaced(plan) => Ok(foot),
        [input] => with_input(plan, &with_foot(input, is_replaced, foot)?),
        _ => Ok(plan.clone()),
    }
}

async fn physical_plan(state: &SessionState, optimized: &LogicalPlan) -> Result<Arc<dyn ExecutionPlan>> {
    with_room_to_poll(state.query_planner().create_physical_plan(optimized, state)).await
}

fn with_physical_rules(state: &SessionState, rules: Vec<PhysicalRule>) -> SessionStateBuilder {
    SessionStateBuilder::new_from_existing(state.clone())
        .with_session_id(state.session_id().to_owned())
        .with_physical_optimizer_rules(rules)
}
