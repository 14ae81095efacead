//! Lists the rows of a nearly empty part of a join.
//!
//! Each empty slot of one part is met again for every slot of the others. So where the others are too
//! large to sweep, a part with few rows in very many slots gets one slot for each row instead. A part
//! with no row leaves the whole join with no slot.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use super::layout::Layout;
use super::sweep::Collector;
use crate::word::Word;
use crate::{Buffer, Error, Result, Workers};

/// The most rows of a part that is listed.
const MOST_ROWS: u128 = 1 << 16;
/// The fewest slots that it has for each of them. With fewer, probing finds its rows quickly enough.
const SLOTS_PER_ROW: u128 = 1 << 20;
/// The fewest slots of the other parts. With fewer, a sweep of the whole join is quick enough.
const OTHER_SLOTS: f64 = (1 << 20) as f64;

impl<W: Word> Layout<W> {
    /// Which parts are listed depends on the data alone. The smallest are tried first.
    pub(super) fn list_sparse_parts(&mut self, workers: &Workers) -> Result<()> {
        let all: f64 = self.parts.iter().map(|part| part.slots.float()).product();
        let mut places: Vec<usize> = (0..self.parts.len()).collect();
        places.retain(|&place| self.parts[place].is_cyclic() && self.parts[place].slots < W::SLOT_LIMIT);
        places.sort_by_key(|&place| self.parts[place].slots);
        for place in places {
            let slots = self.parts[place].slots;
            let is_beside_many = all / slots.float() >= OTHER_SLOTS;
            let most = if is_beside_many { MOST_ROWS.min(slots.wide() / SLOTS_PER_ROW) } else { 0 };
            self.parts[place].listed = self.few_rows(place, most as usize, workers)?;
            if self.parts[place].radix() == W::ZERO {
                break;
            }
        }
        Ok(())
    }

    /// The slots of a part that hold rows, ascending, unless there are more than `most`.
    fn few_rows(&self, place: usize, most: usize, workers: &Workers) -> Result<Option<Buffer<W>>> {
        let lease = workers.lease(most * size_of::<W>())?;
        let found = AtomicUsize::new(0);
        let collectors =
            (0..workers.threads()).map(|_| Few { slots: Vec::new(), found: &found, most }).collect();
        match self.sweep_part(&self.parts[place], collectors, workers) {
            Ok(collectors) => {
                let mut slots: Vec<W> = collectors.into_iter().flat_map(|few| few.slots).collect();
                slots.sort_unstable();
                Ok(Some(Buffer::new(slots, lease)))
            }
            Err(_) if found.load(Relaxed) > most => Ok(None),
            Err(error) => Err(error),
        }
    }
}

/// Collects slots, and gives up once all threads together have `found` too many.
struct Few<'a, W> {
    slots: Vec<W>,
    found: &'a AtomicUsize,
    most: usize,
}

impl<W: Word> Collector<W> for Few<'_, W> {
    fn collect(&mut self, slots: &mut [W]) -> Result<()> {
        if self.found.fetch_add(slots.len(), Relaxed) + slots.len() > self.most {
            return Err(Error::OutOfMemory { bytes: size_of_val(slots) });
        }
        self.slots.extend_from_slice(slots);
        Ok(())
    }
}
