//! DataFusion's memory pool as the core's budget, and the core's errors as DataFusion's.

use std::sync::Arc;

use arrow::error::ArrowError;
use datafusion::common::{exec_datafusion_err, human_readable_size, resources_datafusion_err};
use datafusion::error::DataFusionError;
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryPool, MemoryReservation};
use renum::Budget;

/// Why a job stopped early.
#[derive(Debug)]
pub(super) enum Stop {
    Core(renum::Error),
    Engine(DataFusionError),
}

pub(super) type Outcome<T> = Result<T, Stop>;

impl From<renum::Error> for Stop {
    fn from(error: renum::Error) -> Self {
        Self::Core(error)
    }
}

impl From<DataFusionError> for Stop {
    fn from(error: DataFusionError) -> Self {
        Self::Engine(error)
    }
}

impl From<ArrowError> for Stop {
    fn from(error: ArrowError) -> Self {
        Self::Engine(error.into())
    }
}

/// One job's reservation.
#[derive(Debug)]
pub(super) struct PoolBudget {
    reservation: MemoryReservation,
}

impl PoolBudget {
    pub(super) fn new(pool: &Arc<dyn MemoryPool>) -> Self {
        Self { reservation: MemoryConsumer::new("RandomJoin").register(pool) }
    }
}

impl From<Stop> for DataFusionError {
    fn from(stop: Stop) -> Self {
        match stop {
            Stop::Engine(error) => error,
            Stop::Core(renum::Error::OutOfMemory { bytes }) => resources_datafusion_err!(
                "random_join keeps its inputs and their indexes in memory, and the memory pool refused {} more; \
                 raise the memory limit, or filter the inputs or select fewer columns",
                human_readable_size(bytes)
            ),
            Stop::Core(renum::Error::TooManySlots) => exec_datafusion_err!(
                "random_join: the join may have 2^126 rows or more, which is too many to number; \
                 check with EXPLAIN that no key is missing"
            ),
            Stop::Core(error @ renum::Error::Cancelled) => exec_datafusion_err!("random_join: {error}"),
        }
    }
}

impl Budget for PoolBudget {
    fn reserve(&self, bytes: usize) -> bool {
        // Pools add without checking for overflow.
        bytes < usize::MAX / 4 && self.reservation.try_grow(bytes).is_ok()
    }

    fn release(&self, bytes: usize) {
        self.reservation.shrink(bytes);
    }
}
