//! Plans the parts of a request with DataFusion, apart from the statement around them.

use std::sync::Arc;

use datafusion::catalog::Session;
use datafusion::common::internal_datafusion_err;
use datafusion::config::ConfigOptions;
use datafusion::error::Result;
use datafusion::execution::{SessionState, SessionStateBuilder};
use datafusion::logical_expr::LogicalPlan;
use datafusion::optimizer::Optimizer;
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_plan::ExecutionPlan;
use futures::{FutureExt, TryFutureExt};

use crate::exec::LaterPlan;
use crate::spec::Settings;
use crate::support::stack::with_room_to_poll;

/// The rules that add or drop columns according to what is selected.
const SELECTION_RULES: [&str; 4] = [
    "optimize_projections",
    "common_sub_expression_eliminate",
    "extract_leaf_expressions",
    "push_down_leaf_projections",
];

/// The physical rules of the user's own session, which a [`ChildPlanner`] carries and does not run.
struct SetAside(Vec<Arc<dyn PhysicalOptimizerRule + Send + Sync>>);

/// The limit of the sample that is being planned. It may not reach a join, if rows are dropped above that.
struct LikelyLimit(Option<usize>);

pub(super) fn likely_limit(session: &dyn Session) -> Option<usize> {
    session.config().get_extension::<LikelyLimit>()?.0
}

/// A session for the parts of a request.
#[derive(Clone)]
pub(super) struct ChildPlanner(Arc<SessionState>);

/// A part of a statement is not its output, so its columns keep the types that were promised.
pub(crate) fn keep_view_types(options: &mut ConfigOptions) {
    options.optimizer.expand_views_at_output = false;
}

impl ChildPlanner {
    /// For parts that are read to their end.
    pub(super) fn new(session: &dyn Session) -> Result<Self> {
        Self::expecting(None, session)
    }

    /// For parts of a sample, of which about `limit` rows are read.
    pub(super) fn expecting(limit: Option<usize>, session: &dyn Session) -> Result<Self> {
        let state = session.as_any().downcast_ref::<SessionState>();
        let state = state.ok_or_else(|| internal_datafusion_err!("a shuffle needs a SessionState"))?;
        let mut state = state.clone();
        if !state.physical_optimizers().is_empty() {
            let set_aside = Arc::new(SetAside(state.physical_optimizers().to_vec()));
            state.config_mut().set_extension(set_aside);
            state = with_physical_rules(state, Vec::new());
        }
        state.config_mut().set_extension(Arc::new(LikelyLimit(limit)));
        let options = state.config_mut().options_mut();
        keep_view_types(options);
        if let Some(settings) = options.extensions.get_mut::<Settings>() {
            settings.plans_children = true;
        }
        Ok(Self(Arc::new(state)))
    }

    /// `plan` as DataFusion optimizes it, but with every column still in it. A seeded order depends on
    /// all columns of its rows, so that it does not depend on which of them are selected.
    pub(super) fn optimize_rows(&self, plan: LogicalPlan) -> Result<LogicalPlan> {
        let rules = self.0.optimizers().iter().filter(|rule| !SELECTION_RULES.contains(&rule.name()));
        Optimizer::with_rules(rules.cloned().collect()).optimize(plan, &*self.0, |_, _| {})
    }

    pub(super) fn optimize(&self, plan: &LogicalPlan) -> Result<LogicalPlan> {
        self.0.optimize(plan)
    }

    /// A plan to become part of another, along with which it will be optimized. Some physical rules
    /// fail on a plan that has been through them.
    pub(super) async fn plan_child(&self, plan: &LogicalPlan) -> Result<Arc<dyn ExecutionPlan>> {
        match with_room_to_poll(self.0.create_physical_plan(plan)).await {
            // DataFusion refuses such a plan with a sort-merge join, whose inputs are not yet partitioned.
            Err(_) => self.plan_alone(plan).await,
            planned => planned,
        }
    }

    /// A plan to be executed by itself, if it turns out to be needed.
    pub(super) async fn plan_later(&self, plan: LogicalPlan) -> LaterPlan {
        let planner = self.clone();
        let later = async move { planner.plan_alone(&plan).map_err(Arc::new).await }.boxed().shared();
        // The setting is off in Python's `register`, whose tables can be scanned only while planning lasts.
        if !Settings::of(self.0.config_options()).rewrite {
            // A failure matters only if the plan is needed, and is kept until then.
            let _ = later.clone().await;
        }
        later
    }

    async fn plan_alone(&self, plan: &LogicalPlan) -> Result<Arc<dyn ExecutionPlan>> {
        let rules = self.0.config().get_extension::<SetAside>().map(|rules| rules.0.clone());
        let state = Box::new(with_physical_rules((*self.0).clone(), rules.unwrap_or_default()));
        with_room_to_poll(state.create_physical_plan(plan)).await
    }
}

/// [`ChildPlanner::plan_child`] for each of `plans`. A session from across the FFI plans them in its own way.
pub(super) async fn plan_children(
    session: &dyn Session,
    plans: &[LogicalPlan],
) -> Result<Vec<Arc<dyn ExecutionPlan>>> {
    let planner = ChildPlanner::new(session).ok();
    let mut children = Vec::new();
    for plan in plans {
        children.push(match &planner {
            Some(planner) => planner.plan_child(plan).await?,
            None => with_room_to_poll(session.create_physical_plan(plan)).await?,
        });
    }
    Ok(children)
}

fn with_physical_rules(
    state: SessionState,
    rules: Vec<Arc<dyn PhysicalOptimizerRule + Send + Sync>>,
) -> SessionState {
    let id = state.session_id().to_owned();
    SessionStateBuilder::new_from_existing(state)
        .with_session_id(id)
        .with_physical_optimizer_rules(rules)
        .build()
}
