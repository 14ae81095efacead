//! A join that is ready to be sampled, and its random orders.

use std::sync::Arc;

use rand::prelude::*;

use crate::flat::{FlatOrder, Layout};
use crate::{Error, Index, Join, Result, Rows, Strategy, Workers};

/// The rows that one task of a round should produce.
pub(crate) const TASK_ROWS: usize = 8192;
/// The rows of the first round. Each round after it aims at four times as many.
const FIRST_ROWS: usize = 256;

/// All that can be computed before the seed is known. Any number of orders can share it.
#[derive(Debug)]
pub struct Sampler {
    slots: Slots,
    homes: Vec<Option<Arc<Index>>>,
}

#[derive(Debug)]
enum Slots {
    Flat(Arc<Layout<u64>>),
    WideFlat(Arc<Layout<u128>>),
}

impl Sampler {
    /// Builds the indexes and the layout of the `flat` method.
    pub fn flat(join: &Join, workers: &Workers) -> Result<Self> {
        let (homes, slots) = match Layout::new(join, workers) {
            Ok(layout) => (layout.homes(), Slots::Flat(Arc::new(layout))),
            Err(Error::TooManySlots) => {
                let layout = Layout::new(join, workers)?;
                (layout.homes(), Slots::WideFlat(Arc::new(layout)))
            }
            Err(error) => return Err(error),
        };
        Ok(Self { slots, homes })
    }

    /// The number of slots, which is at least the number of rows.
    pub fn bound(&self) -> u128 {
        match &self.slots {
            Slots::Flat(layout) => layout.slots(),
            Slots::WideFlat(layout) => layout.slots(),
        }
    }

    /// The index that an atom's [`Pick`](crate::Pick)s refer to. An empty join may have none.
    pub fn index(&self, atom: usize) -> Option<&Arc<Index>> {
        self.homes[atom].as_ref()
    }

    /// The order that `seed` stands for.
    pub fn order(&self, seed: u64, strategy: Strategy) -> Order {
        let rng = &mut StdRng::seed_from_u64(seed);
        let method: Box<dyn Method> = match &self.slots {
            Slots::Flat(layout) => Box::new(FlatOrder::new(Arc::clone(layout), strategy, rng)),
            Slots::WideFlat(layout) => Box::new(FlatOrder::new(Arc::clone(layout), strategy, rng)),
        };
        Order { method, pace: FIRST_ROWS }
    }
}

/// What an order has done so far.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Progress {
    /// The slots that were read, empty or not.
    pub slots_tried: u128,
    /// The passes over the whole join.
    pub sweeps: usize,
    /// The size of the join, as far as the slots so far tell.
    pub estimated_rows: f64,
}

/// A way to produce an order.
pub(crate) trait Method: Send {
    /// Works for a short while, towards `rows` more rows. `None` means that all are out.
    fn round(&mut self, rows: usize, wanted: Option<u64>, workers: &Workers) -> Result<Option<Vec<Rows>>>;
    fn progress(&self) -> Progress;
}

/// The rows of a join in uniformly random order.
pub struct Order {
    method: Box<dyn Method>,
    pace: usize,
}

impl Order {
    /// The next rows, in pieces that may be empty, or `None` after the last.
    ///
    /// `wanted` is how many more rows the reader is expected to take, if that is known. It guides
    /// the effort, and has no effect on which rows come or in what order.
    pub fn next_rows(&mut self, wanted: Option<u64>, workers: &Workers) -> Result<Option<Vec<Rows>>> {
        workers.check()?;
        let enough = wanted.map_or(u64::MAX, |rows| rows.saturating_add(rows / 16 + 8));
        let rows = enough.min(self.pace as u64) as usize;
        self.pace = (4 * self.pace).min(4 * TASK_ROWS * workers.threads());
        self.method.round(rows, wanted, workers)
    }

    /// What has been done so far.
    pub fn progress(&self) -> Progress {
        self.method.progress()
    }
}
