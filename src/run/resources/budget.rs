//! DataFusion's memory pool as the core's budget.

use std::convert::Infallible;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};

use datafusion::execution::TaskContext;
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryLimit, MemoryReservation};
use futures::channel::oneshot;
use renum::{Budget, Lease, lock};

/// The size of the pool, if it has one.
pub(crate) fn memory_limit(context: &TaskContext) -> Option<usize> {
    match context.memory_pool().memory_limit() {
        MemoryLimit::Finite(bytes) => Some(bytes),
        MemoryLimit::Infinite | MemoryLimit::Unknown => None,
    }
}

/// What all reservations of one job hold, and the most that they have held.
#[derive(Debug, Default)]
pub(crate) struct Meter {
    held: AtomicUsize,
    peak: AtomicUsize,
}

impl Meter {
    pub(crate) fn peak(&self) -> usize {
        self.peak.load(Ordering::Relaxed)
    }
}

/// Lets the caller of some jobs wait until they have given their memory back, which a dropped
/// stream does a moment later, on another thread. Jobs find it in their session's configuration, which
/// is all that reaches them below DataFusion's operators and in plans that are made later.
#[derive(Debug)]
pub(crate) struct RunningJobs {
    ends: Mutex<Vec<oneshot::Receiver<Infallible>>>,
    /// The most shards that a job has advised, or 0. `None` if the caller has no use for advice.
    advised_shards: Option<AtomicUsize>,
}

impl RunningJobs {
    pub(crate) fn new(takes_advice: bool) -> Self {
        Self { ends: Mutex::default(), advised_shards: takes_advice.then(AtomicUsize::default) }
    }

    /// Adds a job, which has ended when the result is dropped.
    fn join(&self) -> oneshot::Sender<Infallible> {
        let (sender, receiver) = oneshot::channel();
        lock(&self.ends).push(receiver);
        sender
    }

    pub(crate) async fn all_ended(&self) {
        let jobs = std::mem::take(&mut *lock(&self.ends));
        futures::future::join_all(jobs).await;
    }

    pub(crate) fn takes_advice(&self) -> bool {
        self.advised_shards.is_some()
    }

    /// Notes that a job which ran out of memory would fit in so many `shards`.
    pub(crate) fn advise(&self, shards: usize) {
        if let Some(advised) = &self.advised_shards {
            advised.fetch_max(shards, Ordering::Relaxed);
        }
    }

    pub(crate) fn advised_shards(&self) -> Option<usize> {
        Some(self.advised_shards.as_ref()?.load(Ordering::Relaxed)).filter(|&shards| shards > 0)
    }
}

/// The reservations of one job.
#[derive(Debug, Clone)]
pub(crate) struct Budgets {
    /// Pays for what the job needs while it runs.
    pub working: Arc<PoolBudget>,
    /// Pays for what the cache may keep after it.
    pub indexes: Arc<PoolBudget>,
    /// Pays for the columns of in-memory tables that the cache holds too. They count towards its size only once they
    /// are outdated.
    pub borrowed: Arc<PoolBudget>,
    pub meter: Arc<Meter>,
}

impl Budgets {
    pub(crate) fn new(context: &TaskContext) -> Self {
        let meter = Arc::<Meter>::default();
        let working = Arc::new(PoolBudget::of_running_job("RandomJoin", context, Arc::clone(&meter)));
        let indexes = Arc::new(PoolBudget::new("RandomJoinIndexes", context, Arc::clone(&meter)));
        let borrowed = Arc::new(PoolBudget::new("RandomJoinKeys", context, Arc::clone(&meter)));
        Self { working, indexes, borrowed, meter }
    }
}

/// A reservation in the pool.
#[derive(Debug)]
pub(crate) struct PoolBudget {
    reservation: MemoryReservation,
    meter: Arc<Meter>,
    /// The budget refuses what would leave less than this free.
    spare: usize,
    /// Dropped after the reservation, which ends the wait of [`RunningJobs`].
    _running: Option<oneshot::Sender<Infallible>>,
}

impl PoolBudget {
    fn new(name: &str, context: &TaskContext, meter: Arc<Meter>) -> Self {
        Self {
            reservation: MemoryConsumer::new(name).register(context.memory_pool()),
            meter,
            spare: 0,
            _running: None,
        }
    }

    fn of_running_job(name: &str, context: &TaskContext, meter: Arc<Meter>) -> Self {
        let running = context.session_config().get_extension::<RunningJobs>().map(|jobs| jobs.join());
        Self { _running: running, ..Self::new(name, context, meter) }
    }

    /// A budget for work that takes what it can get, beside other work that needs a `spare` amount.
    pub(crate) fn leaving(spare: usize, name: &str, context: &TaskContext) -> Arc<Self> {
        Arc::new(Self { spare, ..Self::of_running_job(name, context, Arc::default()) })
    }

    pub(crate) fn reserved(&self) -> usize {
        self.reservation.size()
    }

    pub(crate) fn empty_lease(self: &Arc<Self>) -> Lease {
        Lease::empty(Arc::clone(self) as _)
    }
}

impl Budget for PoolBudget {
    fn reserve(&self, bytes: usize) -> bool {
        // Pools add without checking for overflow.
        let granted = bytes < usize::MAX / 4 && self.reservation.try_grow(bytes + self.spare).is_ok();
        if granted {
            self.reservation.shrink(self.spare);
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
