//! A pass over the whole join: to list the slots that hold rows, to count them, or to price that.

use std::ops::Range;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use rand::prelude::*;

use super::layout::{Layout, Part};
use super::walk::{Digit, Finds, VISIT_COST, Walker};
use crate::word::Word;
use crate::{Buffer, Error, Result, Workers};

/// Slots that are handed on at a time.
const BATCH: usize = 2048;
/// Random descents behind an estimate of a part's cost.
const DESCENTS: usize = 256;

/// The most combinations of rows of a join's smaller cyclic parts that a sweep lists.
const LISTED_ROWS: u128 = 1 << 24;

/// Takes the slots that one thread finds, in no particular order. It may overwrite them.
pub(super) trait Collector<W>: Send {
    fn collect(&mut self, slots: &mut [W]) -> Result<()>;
}

impl<W: Word> Layout<W> {
    /// Gives every slot that holds a row to one of the collectors, which run on a thread each.
    pub(super) fn sweep<C: Collector<W>>(&self, collectors: Vec<C>, workers: &Workers) -> Result<Vec<C>> {
        let mut strides = vec![W::ONE];
        for part in &self.parts {
            strides.push(strides[strides.len() - 1] * part.radix());
        }
        let parts = self.parts.iter().zip(strides);
        let (mut cyclic, full): (Vec<_>, Vec<_>) = parts.partition(|(part, _)| part.has_empty_slots());
        cyclic.sort_by_key(|(part, _)| part.slots);
        let digit = |&(part, stride): &(&Part<W>, W)| Digit { stride, count: part.radix() };
        let mut rest = Rest::new(full.iter().map(digit).collect(), workers)?;
        let Some((largest, stride)) = cyclic.pop() else {
            return Ok(collectors);
        };
        // Smaller cyclic parts are listed once, each combined with those before it.
        for (part, stride) in cyclic {
            let count = self.count_part(part, workers)?.saturating_mul(rest.offsets.len() as u128);
            if count > LISTED_ROWS {
                // The join has so many rows that probing finds them, if the last part has any.
                return Err(Error::OutOfMemory { bytes: 0 });
            }
            let mut offsets = workers.buffer(count as usize)?;
            let listed = Rest { digits: Vec::new(), offsets: rest.offsets };
            self.list(part, stride, &listed, vec![&mut offsets[..]], workers)?;
            rest.offsets = offsets;
        }
        self.list(largest, stride, &rest, collectors, workers)
    }

    /// Gives the slots of one cyclic part that hold rows to the collectors.
    pub(super) fn sweep_part<C: Collector<W>>(
        &self,
        part: &Part<W>,
        collectors: Vec<C>,
        workers: &Workers,
    ) -> Result<Vec<C>> {
        self.list(part, W::ONE, &Rest::new(Vec::new(), workers)?, collectors, workers)
    }

    /// Gives `collector` the slots that hold rows in the blocks of some root `tuples` of the only part.
    pub(super) fn sweep_blocks<C: Collector<W>>(
        &self,
        mut tuples: Range<u32>,
        collector: C,
        workers: &Workers,
    ) -> Result<C> {
        let rest = Rest::new(Vec::new(), workers)?;
        let mut lister = Lister { collector, stride: W::ONE, rest: &rest, slots: Vec::new() };
        let mut walker = Walker::new(&self.parts[0], self.outputs.variables, workers)?;
        tuples.try_for_each(|tuple| walker.walk(tuple, &mut lister))?;
        lister.flush().map(|()| lister.collector)
    }

    fn list<C: Collector<W>>(
        &self,
        part: &Part<W>,
        stride: W,
        rest: &Rest<W>,
        collectors: Vec<C>,
        workers: &Workers,
    ) -> Result<Vec<C>> {
        if rest.offsets.is_empty() {
            return Ok(collectors);
        }
        let lister = |collector| Lister { collector, stride, rest, slots: Vec::new() };
        let listers = self.walk_all(part, collectors.into_iter().map(lister).collect(), workers)?;
        let finish = |mut lister: Lister<W, C>| lister.flush().map(|()| lister.collector);
        listers.into_iter().map(finish).collect()
    }

    /// The exact number of rows.
    pub(super) fn count(&self, workers: &Workers) -> Result<u128> {
        let mut rows = u128::from(self.slots > W::ZERO);
        for part in &self.parts {
            if rows > 0 {
                rows *= if part.has_empty_slots() {
                    self.count_part(part, workers)?
                } else {
                    part.radix().wide()
                };
            }
        }
        Ok(rows)
    }

    fn count_part(&self, part: &Part<W>, workers: &Workers) -> Result<u128> {
        let counters = (0..workers.threads()).map(|_| Counter(0)).collect();
        Ok(self.walk_all(part, counters, workers)?.iter().map(|counter| counter.0).sum())
    }

    fn walk_all<F: Finds<W> + Send>(
        &self,
        part: &Part<W>,
        finds: Vec<F>,
        workers: &Workers,
    ) -> Result<Vec<F>> {
        let len = part.root().node.index.len() as usize;
        let step = (len / (64 * workers.threads())).clamp(1, 1024);
        let next = AtomicUsize::new(0);
        workers.map(finds, |mut finds| {
            let mut walker = Walker::new(part, self.outputs.variables, workers)?;
            loop {
                let first = next.fetch_add(step, Relaxed);
                if first >= len {
                    return Ok(finds);
                }
                let mut tuples = first as u32..len.min(first + step) as u32;
                // One thread's failure leaves no work for the others.
                let walked = tuples.try_for_each(|tuple| walker.walk(tuple, &mut finds));
                walked.inspect_err(|_| next.store(len, Relaxed))?;
            }
        })
    }

    /// What a walk over the join costs at the very least, in the units of [`Self::walk_cost`].
    pub(super) fn least_walk_cost(&self) -> f64 {
        let cyclic = self.parts.iter().filter(|part| part.has_empty_slots());
        cyclic.map(|part| f64::from(part.root().node.index.len())).sum::<f64>() * VISIT_COST as f64
    }

    /// Roughly the nanoseconds that a walk over the join takes, without listing what it finds.
    ///
    /// This is Knuth's estimate of a search tree from random descents. Half of them start at a
    /// uniform root tuple and half at a uniform slot, so that neither hubs nor leaves are missed.
    pub(super) fn walk_cost(&self, workers: &Workers) -> Result<f64> {
        let mut descent = Descent { rng: StdRng::seed_from_u64(0), weight: 0.0, cost: 0.0 };
        for part in self.parts.iter().filter(|part| part.has_empty_slots()) {
            let mut walker = Walker::new(part, self.outputs.variables, workers)?;
            let root = &part.root().node;
            for number in 0..DESCENTS {
                let tuple = if number % 2 == 0 {
                    descent.rng.random_range(0..root.index.len())
                } else {
                    let slot = W::of(descent.rng.random_range(0..part.slots.wide()));
                    root.sizes.holder(part.guide.around()(slot), slot)
                };
                let by_slot = root.sizes.of(tuple).float() / part.slots.float();
                let chance = f64::midpoint(by_slot, 1.0 / f64::from(root.index.len()));
                descent.weight = 1.0 / (chance * DESCENTS as f64);
                walker.walk(tuple, &mut descent)?;
            }
        }
        Ok(descent.cost)
    }
}

/// What the other parts add to each slot of the part that is being walked.
struct Rest<W> {
    digits: Vec<Digit<W>>,
    offsets: Buffer<W>,
}

impl<W: Word> Rest<W> {
    fn new(digits: Vec<Digit<W>>, workers: &Workers) -> Result<Self> {
        Ok(Self { digits, offsets: workers.buffer(1)? })
    }

    fn is_nothing(&self) -> bool {
        self.digits.is_empty() && self.offsets[..] == [W::ZERO]
    }
}

/// Fills a slice from the front.
impl<W: Word> Collector<W> for &mut [W] {
    fn collect(&mut self, slots: &mut [W]) -> Result<()> {
        let bytes = size_of_val(slots);
        let room = self.split_off_mut(..slots.len()).ok_or(Error::OutOfMemory { bytes })?;
        room.copy_from_slice(slots);
        Ok(())
    }
}

/// Spells out what a walk finds as slots of the whole join.
struct Lister<'a, W, C> {
    collector: C,
    stride: W,
    rest: &'a Rest<W>,
    slots: Vec<W>,
}

impl<W: Word, C: Collector<W>> Lister<'_, W, C> {
    fn flush(&mut self) -> Result<()> {
        if self.stride > W::ONE {
            self.slots.iter_mut().for_each(|slot| *slot = *slot * self.stride);
        }
        if self.rest.is_nothing() {
            self.collector.collect(&mut self.slots)?;
        } else {
            let mut whole = Vec::new();
            for &slot in &self.slots {
                for &offset in &self.rest.offsets[..] {
                    spell(slot + offset, &self.rest.digits, &mut |slot| {
                        whole.push(slot);
                        if whole.len() == BATCH {
                            self.collector.collect(&mut whole)?;
                            whole.clear();
                        }
                        Ok(())
                    })?;
                }
            }
            self.collector.collect(&mut whole)?;
        }
        self.slots.clear();
        Ok(())
    }

    #[inline]
    fn flush_if_full(&mut self) -> Result<()> {
        if self.slots.len() >= BATCH { self.flush() } else { Ok(()) }
    }
}

impl<W: Word, C: Collector<W>> Finds<W> for Lister<'_, W, C> {
    #[inline]
    fn spaced(&mut self, first: W, stride: W, places: impl ExactSizeIterator<Item = u32>) -> Result<()> {
        self.slots.extend(places.map(|place| first + stride * place.into()));
        self.flush_if_full()
    }

    fn block(&mut self, first: W, digits: &[Digit<W>]) -> Result<()> {
        if digits.iter().any(|digit| digit.count == W::ZERO) {
            return Ok(());
        }
        spell(first, digits, &mut |slot| {
            self.slots.push(slot);
            self.flush_if_full()
        })
    }
}

/// Calls `emit` with `first` plus each combination of `digits`, none of which is empty.
fn spell<W: Word>(first: W, digits: &[Digit<W>], emit: &mut impl FnMut(W) -> Result<()>) -> Result<()> {
    let Some(varying) = digits.iter().position(|digit| digit.count > W::ONE) else {
        return emit(first);
    };
    let (digit, mut value) = (digits[varying], W::ZERO);
    while value < digit.count {
        spell(first + digit.stride * value, &digits[varying + 1..], emit)?;
        value = value + W::ONE;
    }
    Ok(())
}

struct Counter(u128);

impl<W: Word> Finds<W> for Counter {
    fn spaced(&mut self, _: W, _: W, places: impl ExactSizeIterator<Item = u32>) -> Result<()> {
        self.0 += places.len() as u128;
        Ok(())
    }

    fn block(&mut self, _: W, digits: &[Digit<W>]) -> Result<()> {
        self.0 += digits.iter().map(|digit| digit.count.wide()).product::<u128>();
        Ok(())
    }
}

/// Follows one random candidate at each step, and lets it stand for all of them.
struct Descent {
    rng: StdRng,
    weight: f64,
    cost: f64,
}

impl<W: Word> Finds<W> for Descent {
    fn spaced(&mut self, _: W, _: W, _: impl ExactSizeIterator<Item = u32>) -> Result<()> {
        Ok(())
    }

    fn block(&mut self, _: W, _: &[Digit<W>]) -> Result<()> {
        Ok(())
    }

    fn follow(&mut self, work: usize, candidates: usize) -> Range<usize> {
        self.cost += self.weight * work as f64;
        if candidates == 0 {
            return 0..0;
        }
        self.weight *= candidates as f64;
        let chosen = self.rng.random_range(0..candidates);
        chosen..chosen + 1
    }
}
