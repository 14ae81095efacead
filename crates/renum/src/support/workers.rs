//! The threads, memory and cancellation flag that one query's work runs with.

use std::cmp::Ordering;
use std::hint::select_unpredictable;
use std::ops::Range;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError};

use rayon_core::{ThreadPool, ThreadPoolBuilder};

use super::error::{Error, Result};
use super::memory::{Budget, Buffer, Lease, Unlimited};

/// Items that one task sorts or merges between two looks at the cancellation flag.
const SORT_RUN: usize = 1 << 14;

/// Runs tasks on the calling thread and on helpers, which start when they are first needed.
#[derive(Debug)]
pub struct Workers {
    threads: usize,
    helpers: Arc<OnceLock<Option<ThreadPool>>>,
    budget: Arc<dyn Budget>,
    cancelled: Arc<AtomicBool>,
}

impl Workers {
    /// Workers that stop soon after `cancelled` becomes true.
    pub fn new(threads: usize, budget: Arc<dyn Budget>, cancelled: Arc<AtomicBool>) -> Self {
        Self { threads: threads.max(1), helpers: Arc::default(), budget, cancelled }
    }

    /// Workers with no memory limit that are never cancelled.
    pub fn unlimited(threads: usize) -> Self {
        Self::new(threads, Arc::new(Unlimited), Arc::default())
    }

    /// Workers on the same threads, with their memory from another `budget`.
    #[must_use]
    pub fn with_budget(&self, budget: Arc<dyn Budget>) -> Self {
        let (helpers, cancelled) = (Arc::clone(&self.helpers), Arc::clone(&self.cancelled));
        Self { threads: self.threads, helpers, budget, cancelled }
    }

    /// Does some `jobs`, each of which has a cost and can use several threads. If there are enough of a size, each
    /// gets one thread instead, which wastes less. The results are in the order of the jobs.
    pub fn map_jobs<I: Send, O: Send, E: From<Error> + Send>(
        &self,
        jobs: Vec<(usize, I)>,
        task: impl Fn(I, &Self) -> Result<O, E> + Sync,
    ) -> Result<Vec<O>, E> {
        let costs = jobs.iter().map(|&(cost, _)| cost);
        let (all, most) = (costs.clone().sum::<usize>(), costs.max().unwrap_or(0));
        let items = jobs.into_iter().map(|(_, item)| item);
        if 4 * all <= 3 * most * self.threads {
            return items.map(|item| task(item, self)).collect();
        }
        let alone = Self::new(1, Arc::clone(&self.budget), Arc::clone(&self.cancelled));
        self.map(items, |item| task(item, &alone))
    }

    /// The number of tasks that run at once.
    pub fn threads(&self) -> usize {
        self.threads
    }

    /// Fails if the work was cancelled. Long tasks call this every few milliseconds.
    pub fn check(&self) -> Result<()> {
        if self.cancelled.load(Relaxed) {
            return Err(Error::Cancelled);
        }
        Ok(())
    }

    /// Sets `bytes` aside in the budget.
    pub fn lease(&self, bytes: usize) -> Result<Lease> {
        let mut lease = Lease::empty(Arc::clone(&self.budget));
        lease.resize(bytes)?;
        Ok(lease)
    }

    /// Allocates `len` default items within the budget.
    pub fn buffer<T: Clone + Default>(&self, len: usize) -> Result<Buffer<T>> {
        let lease = self.lease(len.saturating_mul(size_of::<T>()))?;
        Ok(Buffer::new(vec![T::default(); len], lease))
    }

    /// Cuts `0..len` into enough ranges to keep the threads busy, none longer than `most`.
    pub fn split(&self, len: usize, most: usize) -> Vec<Range<usize>> {
        let step = self.step(len, most);
        let starts = (0..len).step_by(step);
        starts.map(|start| start..len.min(start + step)).collect()
    }

    /// The length of the ranges that [`Self::split`] makes.
    pub fn step(&self, len: usize, most: usize) -> usize {
        len.div_ceil(4 * self.threads).max(8192).min(most)
    }

    /// Applies `task` to every item and returns the results in order, or the first failure.
    pub fn map<I: Send, O: Send, E: From<Error> + Send>(
        &self,
        items: impl IntoIterator<Item = I>,
        task: impl Fn(I) -> Result<O, E> + Sync,
    ) -> Result<Vec<O>, E> {
        let items: Vec<I> = items.into_iter().collect();
        let count = items.len();
        let queue = Mutex::new(items.into_iter().enumerate());
        let done = Mutex::new(Vec::with_capacity(count));
        let failed = AtomicBool::new(false);
        self.run(count, &|| {
            while !failed.load(Relaxed) {
                let Some((place, item)) = lock(&queue).next() else {
                    break;
                };
                let result = self.check().map_err(E::from).and_then(|()| task(item));
                failed.fetch_or(result.is_err(), Relaxed);
                lock(&done).push((place, result));
            }
        });
        let mut done = done.into_inner().unwrap_or_else(PoisonError::into_inner);
        done.sort_unstable_by_key(|(place, _)| *place);
        done.into_iter().map(|(_, result)| result).collect()
    }

    /// Calls `task` with the start and the items of each piece of `items`.
    pub fn fill<T: Send, O: Send>(
        &self,
        items: &mut [T],
        task: impl Fn(usize, &mut [T]) -> O + Sync,
    ) -> Result<Vec<O>> {
        let step = self.step(items.len(), 1 << 16);
        self.map(items.chunks_mut(step).enumerate(), |(number, piece)| Ok(task(number * step, piece)))
    }

    /// A merge sort that can be cancelled, which the standard library's sorts cannot.
    pub fn sort_by<T: Copy + Send + Sync>(
        &self,
        items: &mut [T],
        compare: impl Fn(&T, &T) -> Ordering + Sync,
    ) -> Result<()> {
        if items.len() <= SORT_RUN {
            items.sort_unstable_by(&compare);
            return Ok(());
        }
        self.map(items.chunks_mut(SORT_RUN), |run| {
            run.sort_unstable_by(&compare);
            Ok(())
        })?;
        let _lease = self.lease(size_of_val(items))?;
        let mut width = SORT_RUN;
        while width < items.len() {
            let pairs = items.chunks_mut(2 * width).filter(|p| p.len() > width);
            self.map(pairs, |pair| self.merge(pair, width, &compare))?;
            width *= 2;
        }
        Ok(())
    }

    /// Merges the sorted halves `..middle` and `middle..` of `items`.
    fn merge<T: Copy>(
        &self,
        items: &mut [T],
        middle: usize,
        compare: impl Fn(&T, &T) -> Ordering,
    ) -> Result<()> {
        if compare(&items[middle - 1], &items[middle]).is_le() {
            return Ok(());
        }
        let left = items[..middle].to_vec();
        let (mut taken, mut right) = (0, middle);
        while taken < middle && right < items.len() {
            let place = taken + right - middle;
            if place.is_multiple_of(SORT_RUN) {
                self.check()?;
            }
            let is_right = compare(&items[right], &left[taken]).is_lt();
            items[place] = *select_unpredictable(is_right, &items[right], &left[taken]);
            right += usize::from(is_right);
            taken += usize::from(!is_right);
        }
        items[taken + right - middle..right].copy_from_slice(&left[taken..]);
        Ok(())
    }

    /// Runs `work` on up to `copies` threads. If no helper can start, the caller does it all.
    fn run(&self, copies: usize, work: &(dyn Fn() + Sync)) {
        let extra = copies.min(self.threads).saturating_sub(1);
        let start = || {
            let builder = ThreadPoolBuilder::new().num_threads(self.threads - 1);
            builder.thread_name(|_| "random-join".into()).build().ok()
        };
        match (extra > 0).then(|| self.helpers.get_or_init(start)) {
            Some(Some(helpers)) => helpers.in_place_scope(|scope| {
                for _ in 0..extra {
                    scope.spawn(|_| work());
                }
                work();
            }),
            _ => work(),
        }
    }
}

/// Locks a mutex whose contents stay valid even if a holder panicked.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

#[cfg(test)]
mod tests {
    use rand::prelude::*;

    use super::*;

    #[test]
    fn sort_agrees_with_the_standard_sort() {
        let mut rng = StdRng::seed_from_u64(1);
        for len in [0, 1, SORT_RUN, SORT_RUN + 1, 5 * SORT_RUN + 17] {
            let mut items: Vec<u16> = (0..len).map(|_| rng.random()).collect();
            let mut wanted = items.clone();
            wanted.sort_unstable();
            Workers::unlimited(3).sort_by(&mut items, Ord::cmp).unwrap();
            assert_eq!(items, wanted);
        }
    }

    #[test]
    fn a_raised_flag_stops_the_remaining_tasks() {
        let flag = Arc::new(AtomicBool::new(false));
        let workers = Workers::new(1, Arc::new(Unlimited), Arc::clone(&flag));
        let result = workers.map(0..10, |task| {
            assert!(task <= 3);
            flag.store(task == 3, Relaxed);
            Ok(())
        });
        assert_eq!(result, Err(Error::Cancelled));
    }
}
