//! DataFusion's memory pool as the core's budget, and the core's errors as DataFusion's.

use std::convert::Infallible;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};

use arrow::error::ArrowError;
use datafusion::common::{exec_datafusion_err, human_readable_size, resources_datafusion_err};
use datafusion::error::DataFusionError;
use datafusion::execution::TaskContext;
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryReservation};
use futures::channel::oneshot;
use renum::{Budget, lock};

use crate::arrays::is_overflow;

/// Why a job stopped early.
#[derive(Debug)]
pub(super) enum Stop {
    Core(renum::Error),
    Engine(DataFusionError),
}

impl Stop {
    /// Whether there were too many bytes for an array's offsets, or values for its dictionary's keys.
    pub(super) fn is_overflow(&self) -> bool {
        matches!(self, Self::Engine(DataFusionError::ArrowError(error, _)) if is_overflow(error))
    }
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

/// What all reservations of one job hold, and the most that they have held.
#[derive(Debug, Default)]
pub(super) struct Meter {
    held: AtomicUsize,
    peak: AtomicUsize,
}

impl Meter {
    pub(super) fn peak(&self) -> usize {
        self.peak.load(Ordering::Relaxed)
    }
}

/// Lets the caller of some jobs wait until they have given their memory back, which a dropped
/// stream does a moment later, on another thread. Jobs find it in their session's configuration.
#[derive(Debug, Default)]
pub(crate) struct Watch(Mutex<Vec<oneshot::Receiver<Infallible>>>);

impl Watch {
    pub(crate) async fn all_ended(&self) {
        let jobs = std::mem::take(&mut *lock(&self.0));
        futures::future::join_all(jobs).await;
    }
}

/// A reservation in the pool.
#[derive(Debug)]
pub(super) struct PoolBudget {
    reservation: MemoryReservation,
    pub meter: Arc<Meter>,
    /// Dropped after the reservation, which ends a [`Watch`]'s wait.
    _alive: Option<oneshot::Sender<Infallible>>,
}

impl PoolBudget {
    /// One for what a job needs while it runs, and one for what the cache may keep after it.
    pub(super) fn pair(context: &TaskContext) -> [Arc<Self>; 2] {
        let alive = context.session_config().get_extension::<Watch>().map(|watch| {
            let (sender, receiver) = oneshot::channel();
            lock(&watch.0).push(receiver);
            sender
        });
        let meter = Arc::default();
        [("RandomJoin", alive), ("RandomJoinIndexes", None)].map(|(name, alive)| {
            let reservation = MemoryConsumer::new(name).register(context.memory_pool());
            Arc::new(Self { reservation, meter: Arc::clone(&meter), _alive: alive })
        })
    }

    pub(super) fn reserved(&self) -> usize {
        self.reservation.size()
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
        let granted = bytes < usize::MAX / 4 && self.reservation.try_grow(bytes).is_ok();
        if granted {
            let held = self.meter.held.fetch_add(bytes, Ordering::Relaxed) + bytes;
            self.meter.peak.fetch_max(held, Ordering::Relaxed);
        }
        granted
    }

    fn release(&self, bytes: usize) {
        self.meter.held.fetch_sub(bytes, Ordering::Relaxed);
        self.reservation.shrink(bytes);
    }
}
