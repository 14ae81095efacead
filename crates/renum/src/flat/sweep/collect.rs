//! A pass over the whole join: to list the slots that hold rows, or to count them.

use std::ops::Range;
use std::sync::Mutex;

use super::generic_join::{Digit, WalkSink, Walker};
use crate::costs::time::MAX_SWEPT_COMBINATIONS;
use crate::flat::layout::{Component, Layout};
use crate::support::Word;
use crate::{Buffer, Error, Result, Workers, lock};

/// Slots that are handed on at a time.
const BATCH: usize = 2048;

/// Takes the slots that one thread finds, in no particular order. It may overwrite them.
pub(crate) trait Collector<W>: Send {
    fn collect(&mut self, slots: &mut [W]) -> Result<()>;
}

impl<W: Word> Layout<W> {
    /// Gives every slot that holds a row to one of the collectors, which run on a thread each.
    pub(crate) fn sweep<C: Collector<W>>(&self, collectors: Vec<C>, workers: &Workers) -> Result<Vec<C>> {
        let mut strides = vec![W::ONE];
        for component in &self.components {
            strides.push(strides[strides.len() - 1] * component.radix());
        }
        let components = self.components.iter().zip(strides);
        let (mut cyclic, full): (Vec<_>, Vec<_>) =
            components.partition(|(component, _)| component.has_empty_slots());
        cyclic.sort_by_key(|(component, _)| component.slots);
        let digit = |&(component, stride): &(&Component<W>, W)| Digit { stride, count: component.radix() };
        let mut rest = Rest::new(full.iter().map(digit).collect(), workers)?;
        let Some((largest, stride)) = cyclic.pop() else {
            return Ok(collectors);
        };
        // Smaller cyclic components are listed once, each combined with those before it.
        for (component, stride) in cyclic {
            let count = self.count_component(component, workers)?.saturating_mul(rest.offsets.len() as u128);
            if count > MAX_SWEPT_COMBINATIONS {
                // The join has so many rows that probing finds them, if the last component has any.
                return Err(Error::OutOfMemory { bytes: 0 });
            }
            let mut offsets = workers.buffer(count as usize)?;
            let listed = Rest { digits: Vec::new(), offsets: rest.offsets };
            self.list(component, stride, &listed, vec![&mut offsets[..]], workers)?;
            rest.offsets = offsets;
        }
        self.list(largest, stride, &rest, collectors, workers)
    }

    /// Gives the slots of one cyclic component that hold rows to the collectors.
    pub(crate) fn sweep_component<C: Collector<W>>(
        &self,
        component: &Component<W>,
        collectors: Vec<C>,
        workers: &Workers,
    ) -> Result<Vec<C>> {
        self.list(component, W::ONE, &Rest::new(Vec::new(), workers)?, collectors, workers)
    }

    /// Gives `collector` the slots that hold rows in the blocks of some root `tuples` of the only partition.
    pub(crate) fn sweep_blocks<C: Collector<W>>(
        &self,
        mut tuples: Range<u32>,
        collector: C,
        workers: &Workers,
    ) -> Result<C> {
        let rest = Rest::new(Vec::new(), workers)?;
        let mut lister = Lister { collector, stride: W::ONE, rest: &rest, slots: Vec::new() };
        let mut walker = Walker::new(&self.components[0], self.outputs.variables, workers)?;
        tuples.try_for_each(|tuple| walker.walk(0, tuple, &mut lister))?;
        lister.flush().map(|()| lister.collector)
    }

    fn list<C: Collector<W>>(
        &self,
        component: &Component<W>,
        stride: W,
        rest: &Rest<W>,
        collectors: Vec<C>,
        workers: &Workers,
    ) -> Result<Vec<C>> {
        if rest.offsets.is_empty() {
            return Ok(collectors);
        }
        let lister = |collector| Lister { collector, stride, rest, slots: Vec::new() };
        let listers = self.walk_all(component, collectors.into_iter().map(lister).collect(), workers)?;
        let finish = |mut lister: Lister<W, C>| lister.flush().map(|()| lister.collector);
        listers.into_iter().map(finish).collect()
    }

    /// The exact number of rows.
    pub(crate) fn count(&self, workers: &Workers) -> Result<u128> {
        let mut rows = u128::from(self.slots > W::ZERO);
        for component in &self.components {
            if rows > 0 {
                rows *= if component.has_empty_slots() {
                    self.count_component(component, workers)?
                } else {
                    component.radix().wide()
                };
            }
        }
        Ok(rows)
    }

    fn count_component(&self, component: &Component<W>, workers: &Workers) -> Result<u128> {
        let counters = (0..workers.threads()).map(|_| Counter(0)).collect();
        Ok(self.walk_all(component, counters, workers)?.iter().map(|counter| counter.0).sum())
    }

    fn walk_all<F: WalkSink<W> + Send>(
        &self,
        component: &Component<W>,
        sink: Vec<F>,
        workers: &Workers,
    ) -> Result<Vec<F>> {
        let lens = component.partitions.iter().map(|partition| partition.root().node.index.len());
        let tasks = lens.enumerate().flat_map(|(partition, len)| {
            let step = (len as usize / (64 * workers.threads())).clamp(1, 1024);
            (0..len)
                .step_by(step)
                .map(move |first| (partition, first..len.min(first.saturating_add(step as u32))))
        });
        let tasks = Mutex::new(Some(tasks));
        let next_task = || lock(&tasks).as_mut()?.next();
        workers.map(sink, |mut sink| {
            let mut walker = Walker::new(component, self.outputs.variables, workers)?;
            while let Some((partition, mut tuples)) = next_task() {
                // One thread's failure leaves no work for the others.
                let walked = tuples.try_for_each(|tuple| walker.walk(partition, tuple, &mut sink));
                walked.inspect_err(|_| *lock(&tasks) = None)?;
            }
            Ok(sink)
        })
    }
}

/// What the other components add to each slot of the component that is being walked.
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

impl<W: Word, C: Collector<W>> WalkSink<W> for Lister<'_, W, C> {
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

impl<W: Word> WalkSink<W> for Counter {
    fn spaced(&mut self, _: W, _: W, places: impl ExactSizeIterator<Item = u32>) -> Result<()> {
        self.0 += places.len() as u128;
        Ok(())
    }

    fn block(&mut self, _: W, digits: &[Digit<W>]) -> Result<()> {
        self.0 += digits.iter().map(|digit| digit.count.wide()).product::<u128>();
        Ok(())
    }
}
