//! Makes the index cache give way to any operator that needs its memory.

use std::fmt;
use std::sync::{Arc, Weak};

use datafusion::common::tree_node::Transformed;
use datafusion::error::Result;
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryLimit, MemoryPool, MemoryReservation};
use datafusion::logical_expr::LogicalPlan;
use datafusion::optimizer::{OptimizerConfig, OptimizerRule};

use super::store::Cache;
use crate::spec::Settings;

/// A session's own pool, which empties the cache before it refuses a request.
#[derive(Debug)]
pub(crate) struct YieldingPool {
    inner: Arc<dyn MemoryPool>,
    cache: Weak<Cache>,
}

impl YieldingPool {
    /// The pool to use in place of `pool`, unless that one will do.
    pub(crate) fn around(pool: &Arc<dyn MemoryPool>, cache: &Arc<Cache>) -> Option<Arc<dyn MemoryPool>> {
        let wrap = || Arc::new(Self { inner: Arc::clone(pool), cache: Arc::downgrade(cache) }) as _;
        (!Self::can_hold(pool, cache)).then(wrap)
    }

    /// Whether memory that `cache` takes from `pool` can never make a query fail.
    pub(crate) fn can_hold(pool: &Arc<dyn MemoryPool>, cache: &Arc<Cache>) -> bool {
        matches!(pool.memory_limit(), MemoryLimit::Infinite)
            || pool.downcast_ref::<Self>().is_some_and(|pool| pool.cache.as_ptr() == Arc::as_ptr(cache))
    }
}

impl fmt::Display for YieldingPool {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(&self.inner, f)
    }
}

impl MemoryPool for YieldingPool {
    fn name(&self) -> &str {
        self.inner.name()
    }

    fn register(&self, consumer: &MemoryConsumer) {
        self.inner.register(consumer);
    }

    fn unregister(&self, consumer: &MemoryConsumer) {
        self.inner.unregister(consumer);
    }

    fn grow(&self, reservation: &MemoryReservation, additional: usize) {
        self.inner.grow(reservation, additional);
    }

    fn shrink(&self, reservation: &MemoryReservation, shrink: usize) {
        self.inner.shrink(reservation, shrink);
    }

    fn try_grow(&self, reservation: &MemoryReservation, additional: usize) -> Result<()> {
        loop {
            let granted = self.inner.try_grow(reservation, additional);
            if granted.is_ok() || !self.cache.upgrade().is_some_and(|cache| cache.give_way()) {
                return granted;
            }
        }
    }

    fn reserved(&self) -> usize {
        self.inner.reserved()
    }

    fn memory_limit(&self) -> MemoryLimit {
        self.inner.memory_limit()
    }
}

/// Trims the cache whenever a statement is planned, which is how it learns of a `DROP TABLE` or of
/// a smaller size. It changes no plan.
#[derive(Debug)]
pub(crate) struct TrimCache(pub Arc<Cache>);

impl OptimizerRule for TrimCache {
    fn name(&self) -> &'static str {
        "random_join_trim_cache"
    }

    fn rewrite(&self, plan: LogicalPlan, config: &dyn OptimizerConfig) -> Result<Transformed<LogicalPlan>> {
        self.0.trim(Settings::of(&config.options()).cache_size);
        Ok(Transformed::no(plan))
    }
}
