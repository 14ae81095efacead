//! Where the plan for a request will run.

use std::fmt::Debug;
use std::sync::Arc;

use async_trait::async_trait;
use datafusion::catalog::Session;
use datafusion::common::plan_datafusion_err;
use datafusion::error::{DataFusionError, Result};
use datafusion::execution::memory_pool::MemoryLimit;
use datafusion::physical_plan::ExecutionPlan;

use crate::spec::{Options, PhysicalJoin};

#[derive(Debug, Clone)]
#[cfg_attr(not(feature = "cluster"), allow(dead_code, reason = "only a cluster has other sites"))]
pub(crate) enum Site {
    /// In this process.
    Process,
    /// In one task of a cluster, with the plan of one machine. Earlier stages draw the first rows of its sharded joins.
    Task,
    /// In the stages of a cluster, which know only single joins, and cannot change their plan while they run. That decides
    /// which rules apply, and so the seeded orders that order version 1 has on a cluster.
    Stages(Arc<dyn Stager>),
}

/// Lays joins out in the stages of a cluster.
#[async_trait]
pub(crate) trait Stager: Debug + Send + Sync {
    /// A plan that gives the first `fetch` rows of `join` over `scans`.
    async fn stages(
        &self,
        join: PhysicalJoin,
        scans: Vec<Arc<dyn ExecutionPlan>>,
        fetch: Option<usize>,
        session: &dyn Session,
    ) -> Result<Arc<dyn ExecutionPlan>>;
}

impl Site {
    pub(super) fn is_on_cluster(&self) -> bool {
        !matches!(self, Self::Process)
    }

    pub(super) fn has_only_stages(&self) -> bool {
        matches!(self, Self::Stages(_))
    }

    /// The size of the memory pool that a plan is made for, if that has a limit. A task must make the plan that its scheduler
    /// made, whatever their pools.
    pub(super) fn pool_size(&self, session: &dyn Session) -> Option<usize> {
        match session.runtime_env().memory_pool.memory_limit() {
            MemoryLimit::Finite(bytes) if !matches!(self, Self::Task) => Some(bytes),
            _ => None,
        }
    }

    /// Whether a join with these `options` may be drawn by stages, and not by the operator that reads its rows.
    pub(super) fn stages_join(&self, options: &Options) -> bool {
        self.has_only_stages() || (self.is_on_cluster() && options.is_sharded())
    }
}

/// The refusal of a `feature` that stages alone cannot give.
pub(super) fn not_in_stages(feature: &str) -> DataFusionError {
    plan_datafusion_err!(
        "random_join: on a cluster, {feature} needs order version 2, and tables and functions that need no codec of your own"
    )
}
