//! Half of a memory pool, for an operator that would take all of it.
//!
//! A sort that has spilled merges as many files at once as the pool allows. A second sort that reads from
//! it would be left with nothing.

use std::fmt;
use std::sync::Arc;

use datafusion::common::resources_err;
use datafusion::error::Result;
use datafusion::execution::TaskContext;
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryLimit, MemoryPool, MemoryReservation};
use datafusion::execution::runtime_env::RuntimeEnvBuilder;

use super::budget::memory_limit;
use crate::support::context::copy_of;

#[derive(Debug)]
struct HalfPool {
    /// What this pool has taken from the whole one.
    held: MemoryReservation,
    limit: usize,
}

pub(crate) fn with_half_the_pool(context: &Arc<TaskContext>) -> Result<Arc<TaskContext>> {
    let Some(limit) = memory_limit(context) else {
        return Ok(Arc::clone(context));
    };
    let held = MemoryConsumer::new("RandomJoinSort").register(context.memory_pool());
    let pool = Arc::new(HalfPool { held, limit: limit / 2 });
    let runtime =
        RuntimeEnvBuilder::from_runtime_env(&context.runtime_env()).with_memory_pool(pool).build_arc()?;
    Ok(Arc::new(copy_of(context).with_runtime(runtime)))
}

impl fmt::Display for HalfPool {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

impl MemoryPool for HalfPool {
    fn name(&self) -> &'static str {
        "half"
    }

    fn grow(&self, _: &MemoryReservation, additional: usize) {
        self.held.grow(additional);
    }

    fn shrink(&self, _: &MemoryReservation, shrink: usize) {
        self.held.shrink(shrink);
    }

    fn try_grow(&self, _: &MemoryReservation, additional: usize) -> Result<()> {
        if self.held.size().saturating_add(additional) > self.limit {
            return resources_err!(
                "random_join: a sort or an aggregate needs more than half of the memory pool; raise the memory limit"
            );
        }
        self.held.try_grow(additional)
    }

    fn reserved(&self) -> usize {
        self.held.size()
    }

    fn memory_limit(&self) -> MemoryLimit {
        MemoryLimit::Finite(self.limit)
    }
}
