//! Operators that give the rows of their one child as they are.

use std::collections::HashSet;
use std::fmt;
use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::config::ConfigOptions;
use datafusion::error::Result;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::execution_plan::{ChildrenPropertiesMode, ReplaceChildrenOptions};
use datafusion::physical_plan::filter_pushdown::{
    ChildFilterDescription, FilterDescription, FilterPushdownPhase,
};
use datafusion::physical_plan::{
    ChildStats, DisplayAs, DisplayFormatType, ExecutionPlan, PhysicalExpr, PlanProperties, Statistics,
    StatisticsArgs,
};

type Plan = Arc<dyn ExecutionPlan>;

/// What a pass-through operator does differently from its child.
pub(crate) trait Wrapper: Send + Sync + 'static {
    const NAME: &'static str;

    /// Returns this wrapper as it was before any execution.
    fn renewed(&self) -> Self;

    /// What `EXPLAIN` shows after the name.
    fn shown(&self) -> Option<String> {
        None
    }

    /// The columns on which none of these `filters` may be pushed into the child.
    fn closed_columns(&self, _filters: &[Arc<dyn PhysicalExpr>], _: &ConfigOptions) -> HashSet<usize> {
        HashSet::new()
    }

    fn execute(
        &self,
        child: &Plan,
        partition: usize,
        context: Arc<TaskContext>,
    ) -> Result<SendableRecordBatchStream> {
        child.execute(partition, context)
    }
}

pub(crate) fn wrapped(child: Plan, wrapper: impl Wrapper) -> Plan {
    Arc::new(WrapperExec { child, wrapper })
}

/// The wrapper that `plan` is, if it is of this kind.
#[cfg(feature = "cluster")]
pub(crate) fn wrapper_of<W: Wrapper>(plan: &dyn ExecutionPlan) -> Option<&W> {
    plan.downcast_ref::<WrapperExec<W>>().map(|exec| &exec.wrapper)
}

/// Removes the wrappers of one kind from `plan`.
pub(crate) fn unwrapped<W: Wrapper>(plan: Plan) -> Result<Plan> {
    let unwrap = |node: Plan| {
        let child = node.downcast_ref::<WrapperExec<W>>().map(|wrapper| Arc::clone(&wrapper.child));
        Ok(child.map_or(Transformed::no(node), Transformed::yes))
    };
    Ok(plan.transform_up(unwrap)?.data)
}

type ClosedColumns = dyn Fn(&[Arc<dyn PhysicalExpr>], &ConfigOptions) -> HashSet<usize> + Send + Sync;

/// Stops the pushdown of filters on some columns.
pub(crate) struct Barrier(Arc<ClosedColumns>);

impl Barrier {
    pub(crate) fn new(
        closed_columns: impl Fn(&[Arc<dyn PhysicalExpr>], &ConfigOptions) -> HashSet<usize>
        + Send
        + Sync
        + 'static,
    ) -> Self {
        Self(Arc::new(closed_columns))
    }
}

impl Wrapper for Barrier {
    const NAME: &'static str = "BarrierExec";

    fn renewed(&self) -> Self {
        Self(Arc::clone(&self.0))
    }

    fn closed_columns(&self, filters: &[Arc<dyn PhysicalExpr>], config: &ConfigOptions) -> HashSet<usize> {
        self.0(filters, config)
    }
}

struct WrapperExec<W> {
    child: Plan,
    wrapper: W,
}

impl<W: Wrapper> fmt::Debug for WrapperExec<W> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple(W::NAME).field(&self.child).finish()
    }
}

impl<W: Wrapper> DisplayAs for WrapperExec<W> {
    fn fmt_as(&self, format: DisplayFormatType, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (format, self.wrapper.shown()) {
            (DisplayFormatType::TreeRender, shown) => f.write_str(&shown.unwrap_or_default()),
            (_, Some(shown)) => write!(f, "{}: {shown}", W::NAME),
            (_, None) => f.write_str(W::NAME),
        }
    }
}

impl<W: Wrapper> ExecutionPlan for WrapperExec<W> {
    fn name(&self) -> &'static str {
        W::NAME
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        self.child.properties()
    }

    fn children(&self) -> Vec<&Plan> {
        vec![&self.child]
    }

    fn maintains_input_order(&self) -> Vec<bool> {
        vec![true]
    }

    fn benefits_from_input_partitioning(&self) -> Vec<bool> {
        vec![false]
    }

    fn replace_children(self: Arc<Self>, mut children: Vec<Plan>, _: ReplaceChildrenOptions) -> Result<Plan> {
        Ok(wrapped(children.swap_remove(0), self.wrapper.renewed()))
    }

    fn with_new_children(self: Arc<Self>, children: Vec<Plan>) -> Result<Plan> {
        self.replace_children(children, ReplaceChildrenOptions::new(ChildrenPropertiesMode::Recompute))
    }

    fn apply_expressions(
        &self,
        _: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        Ok(TreeNodeRecursion::Continue)
    }

    fn child_stats_requests(&self, partition: Option<usize>) -> Vec<ChildStats> {
        vec![ChildStats::At(partition)]
    }

    fn statistics_from_inputs(
        &self,
        inputs: &[Arc<Statistics>],
        _: &StatisticsArgs,
    ) -> Result<Arc<Statistics>> {
        Ok(Arc::clone(&inputs[0]))
    }

    fn gather_filters_for_pushdown(
        &self,
        _: FilterPushdownPhase,
        filters: Vec<Arc<dyn PhysicalExpr>>,
        config: &ConfigOptions,
    ) -> Result<FilterDescription> {
        let closed = self.wrapper.closed_columns(&filters, config);
        let open = (0..self.schema().fields().len()).filter(|column| !closed.contains(column)).collect();
        let pushed = ChildFilterDescription::from_child_with_allowed_indices(&filters, open, &self.child)?;
        Ok(FilterDescription::new().with_child(pushed))
    }

    fn execute(&self, partition: usize, context: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        self.wrapper.execute(&self.child, partition, context)
    }
}
