//! Materialises the rows of a nearly empty component.
//!
//! Each empty slot of one component is met again for every slot of the others. So where the others are too
//! large to sweep, a component with few rows in very many slots gets one slot for each row instead. A component
//! with no row leaves the whole join with no slot.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use crate::costs::order::{MATERIALISED_SLOTS_PER_ROW, MAX_MATERIALISED_ROWS, MIN_SLOTS_BESIDE_MATERIALISED};
use crate::flat::layout::Layout;
use crate::flat::sweep::Collector;
use crate::support::Word;
use crate::{Buffer, Error, Result, Workers};

impl<W: Word> Layout<W> {
    /// Lists the rows of sparse components, the smallest first. Which are listed depends on the data alone.
    pub(super) fn materialise_sparse_components(&mut self, workers: &Workers) -> Result<()> {
        let all: f64 = self.components.iter().map(|component| component.slots.float()).product();
        let mut places: Vec<usize> = (0..self.components.len()).collect();
        places.retain(|&place| {
            self.components[place].is_cyclic() && self.components[place].slots < W::SLOT_LIMIT
        });
        places.sort_by_key(|&place| self.components[place].slots);
        for place in places {
            let slots = self.components[place].slots;
            let is_beside_many = all / slots.float() >= MIN_SLOTS_BESIDE_MATERIALISED;
            let most = if is_beside_many {
                MAX_MATERIALISED_ROWS.min(slots.wide() / MATERIALISED_SLOTS_PER_ROW)
            } else {
                0
            };
            self.components[place].listed = self.few_rows(place, most as usize, workers)?;
            if self.components[place].radix() == W::ZERO {
                break;
            }
        }
        Ok(())
    }

    /// The slots of a component that hold rows, ascending, unless there are more than `most`.
    fn few_rows(&self, place: usize, most: usize, workers: &Workers) -> Result<Option<Buffer<W>>> {
        let lease = workers.lease(most * size_of::<W>())?;
        let found = AtomicUsize::new(0);
        let collectors = (0..workers.threads())
            .map(|_| BoundedCollector { slots: Vec::new(), found: &found, most })
            .collect();
        match self.sweep_component(&self.components[place], collectors, workers) {
            Ok(collectors) => {
                let mut slots: Vec<W> =
                    collectors.into_iter().flat_map(|collector| collector.slots).collect();
                slots.sort_unstable();
                Ok(Some(Buffer::new(slots, lease)))
            }
            Err(_) if found.load(Relaxed) > most => Ok(None),
            Err(error) => Err(error),
        }
    }
}

/// Collects slots, and gives up once all threads together have `found` too many.
struct BoundedCollector<'a, W> {
    slots: Vec<W>,
    found: &'a AtomicUsize,
    most: usize,
}

impl<W: Word> Collector<W> for BoundedCollector<'_, W> {
    fn collect(&mut self, slots: &mut [W]) -> Result<()> {
        if self.found.fetch_add(slots.len(), Relaxed) + slots.len() > self.most {
            return Err(Error::OutOfMemory { bytes: size_of_val(slots) });
        }
        self.slots.extend_from_slice(slots);
        Ok(())
    }
}
