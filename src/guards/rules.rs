//! The rules through which the guards reach a session, and the plans to which they apply.

use std::sync::Arc;

use datafusion::common::DFSchema;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::config::ConfigOptions;
use datafusion::error::Result;
use datafusion::logical_expr::{Expr, LogicalPlan};
use datafusion::optimizer::{AnalyzerRule, OptimizerConfig, OptimizerRule};
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_plan::ExecutionPlan;

use super::{
    correlated_names, correlated_shapes, dropped_conditions, far_timestamps, int96, intervals, long_unions,
    lossy_casts, namesakes, nans, nested_loops, not_in, set_comparisons, set_operations, spill_files,
    subqueries_in_on, table_functions, thresholds, using_chains,
};
use crate::spec::Settings;
use crate::support::logical::{one_row, project};
use crate::support::wrapper::{Barrier, unwrapped, wrapped};

type Plan = Arc<dyn ExecutionPlan>;
type Rule = Arc<dyn PhysicalOptimizerRule + Send + Sync>;
type NodeGuard = fn(LogicalPlan) -> Result<Transformed<LogicalPlan>>;

/// The guards that are tried on every logical node, from the root down. Each is idempotent, since a plan may
/// be analyzed twice.
const NODE_GUARDS: [NodeGuard; 11] = [
    long_unions::guard,
    using_chains::guard,
    set_operations::guard,
    subqueries_in_on::guard,
    set_comparisons::guard,
    not_in::guard,
    correlated_shapes::guard,
    correlated_names::guard,
    intervals::guard,
    far_timestamps::guard,
    lossy_casts::guard,
];

/// Makes the guards hold for every query of a session that has the extension.
#[allow(clippy::missing_errors_doc, reason = "internal")]
pub fn guard_every_query(options: &mut ConfigOptions) -> Result<()> {
    int96::read_as_microseconds(options);
    if let Some(settings) = options.extensions.get_mut::<Settings>() {
        settings.guards_every_query = true;
    }
    spill_files::one_batch_in_each(options)
}

/// Applies the logical guards to the plans for which its function holds, after types have been coerced.
#[derive(Debug)]
pub(crate) struct LogicalGuards(pub fn(&LogicalPlan, &Settings) -> bool);

impl AnalyzerRule for LogicalGuards {
    fn name(&self) -> &'static str {
        "random_join_guards"
    }

    fn analyze(&self, plan: LogicalPlan, config: &ConfigOptions) -> Result<LogicalPlan> {
        if !self.0(&plan, &Settings::of(config)) {
            return Ok(plan);
        }
        table_functions::guard(plan.transform_down_with_subqueries(guard_node)?.data)
    }
}

/// As the last rule of the optimizer, [`LogicalGuards`] guards against what the other rules have done.
impl OptimizerRule for LogicalGuards {
    fn name(&self) -> &'static str {
        "random_join_guarded_changes"
    }

    fn rewrite(&self, plan: LogicalPlan, config: &dyn OptimizerConfig) -> Result<Transformed<LogicalPlan>> {
        if matches!(plan, LogicalPlan::Dml(_) | LogicalPlan::Analyze(_))
            && self.0(&plan, &Settings::of(&config.options()))
        {
            return plan.transform_down(dropped_conditions::guard);
        }
        Ok(Transformed::no(plan))
    }
}

fn guard_node(node: LogicalPlan) -> Result<Transformed<LogicalPlan>> {
    NODE_GUARDS.iter().try_fold(Transformed::no(node), Transformed::transform_data)
}

/// Applies the guards to a coerced `value` over `schema` that is in no plan yet.
pub(crate) fn guarded(value: Expr, schema: &DFSchema) -> Result<Expr> {
    let selected = guard_node(project(one_row(schema.clone().into()), [value.clone()])?)?;
    Ok(if selected.transformed { selected.data.expressions().swap_remove(0).unalias() } else { value })
}

/// Whether the physical guards hold for `plan`.
fn is_guarded(plan: &Plan, config: &ConfigOptions) -> Result<bool> {
    let settings = Settings::of(config);
    // A sample that DataFusion's sort draws has no operator of this crate, but it has a column of arrival times.
    let draws_a_sample = |node: &Plan| {
        Ok(["RandomJoin", "OrderByRandom"].iter().any(|start| node.name().starts_with(start))
            || node.schema().fields().iter().any(|field| field.name().starts_with("random_join#")))
    };
    Ok(settings.guards_every_query || plan.exists(draws_a_sample)?)
}

/// Guards those of a session's physical `rules` that read statistics or push filters down. No operator of this crate is
/// left in a plan.
pub(crate) fn guard_pushdown(rules: &mut Vec<Rule>) {
    for rule in rules.iter_mut().filter(|rule| rule.name().starts_with("FilterPushdown")) {
        *rule = Arc::new(GuardedPushdown(Arc::clone(rule)));
    }
    rules.insert(0, Arc::new(OnEachNode { name: "random_join_nans", guard: nans::guard_statistics }));
}

pub(crate) fn guard_nested_loops(rules: &mut Vec<Rule>) {
    rules.push(Arc::new(OnEachNode { name: "random_join_nested_loops", guard: nested_loops::guard }));
}

#[derive(Debug)]
struct OnEachNode {
    name: &'static str,
    guard: fn(Plan) -> Result<Transformed<Plan>>,
}

impl PhysicalOptimizerRule for OnEachNode {
    fn name(&self) -> &str {
        self.name
    }

    fn schema_check(&self) -> bool {
        true
    }

    fn optimize(&self, plan: Plan, config: &ConfigOptions) -> Result<Plan> {
        if is_guarded(&plan, config)? { Ok(plan.transform_up(self.guard)?.data) } else { Ok(plan) }
    }
}

/// Runs DataFusion's rule with a barrier above each operator into which it would push a filter wrongly.
#[derive(Debug)]
struct GuardedPushdown(Rule);

impl PhysicalOptimizerRule for GuardedPushdown {
    fn name(&self) -> &str {
        self.0.name()
    }

    fn schema_check(&self) -> bool {
        self.0.schema_check()
    }

    fn optimize(&self, plan: Plan, config: &ConfigOptions) -> Result<Plan> {
        let config = thresholds::settings_for(&plan, config)?;
        if !is_guarded(&plan, &config)? {
            return self.0.optimize(plan, &config);
        }
        let with_barriers = plan.transform_up(|node| {
            let (namesakes, floats) = (namesakes::confusable_columns(&node), nans::float_columns(&node));
            if namesakes.is_empty() && floats.is_empty() {
                return Ok(Transformed::no(node));
            }
            let barrier = Barrier::new(move |filters, config| {
                &namesakes | &nans::without_both_bounds(&floats, filters, config)
            });
            Ok(Transformed::yes(wrapped(node, barrier)))
        })?;
        unwrapped::<Barrier>(self.0.optimize(with_barriers.data, &config)?)
    }
}
