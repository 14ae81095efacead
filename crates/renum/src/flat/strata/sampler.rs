//! Draws the rows of each stratum, by probing many strata together.
//!
//! Each stratum asks for as many positions as its last ones suggest. A stratum whose slots are nearly all empty is
//! swept, which gives the same rows.

use std::ops::Range;

use rand::prelude::*;

use super::shuffle::{ShuffleBuffer, StratumOrder};
use crate::costs::time::{MIN_SWEPT_STRATUM_SLOTS, SWEPT_STRATUM_SLOTS_PER_ROW, probe_ns};
use crate::flat::layout::Layout;
use crate::flat::probe::Prober;
use crate::flat::sweep::Collector;
use crate::order::{ArrivalClock, TASK_ROWS};
use crate::support::Word;
use crate::{Error, Lease, Lineup, Result, Rows, Workers};

/// The most strata that one task draws from.
const TASK_STRATA: usize = 512;

/// What is wanted of each stratum.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
pub struct Quota {
    /// The most rows of one stratum.
    pub rows: u64,
    /// If true, rows have arrival times, and the earliest comes first. The earliest of a stratum in several disjoint
    /// joins are then a sample of all its rows. If not, rows are shuffled, and arrive at 1, 2, 3 and so on in each
    /// stratum.
    pub timed: bool,
}

type Passing<'a, E> = dyn Fn(&Rows) -> Result<Vec<usize>, E> + Sync + 'a;

impl<W: Word> Layout<W> {
    pub(crate) fn sample_strata<E: From<Error> + Send>(
        &self,
        quota: Quota,
        seed: u64,
        passing: &Passing<'_, E>,
        workers: &Workers,
    ) -> Result<Lineup, E> {
        let mut rng = StdRng::seed_from_u64(seed);
        let (starts, _lease) = self.stratum_starts(workers)?;
        let can_sweep = self.components.len() == 1 && !self.is_exact();
        let sweep_cost = can_sweep.then(|| self.walk_cost(workers)).transpose()?;
        let sampler = StratumSampler {
            layout: self,
            quota,
            key: rng.random(),
            sweep_share: sweep_cost.map(|cost| cost / self.slots.float() / probe_ns(self.probe_steps())),
            passing,
            workers,
        };
        let count = starts.len().saturating_sub(1);
        let step = count.div_ceil(8 * workers.threads()).clamp(1, TASK_STRATA);
        let tasks = (0..count).step_by(step).map(|first| &starts[first..=count.min(first + step)]);
        let found = workers.map(tasks, |starts| sampler.draw(starts))?;

        let (mut all, mut lease) = (Rows::default(), workers.lease(0)?);
        for (rows, _lease) in found {
            all.append(rows);
            lease.resize(all.bytes())?;
        }
        drop(lease);
        Ok(if quota.timed {
            Lineup::by_arrival(all, workers)
        } else {
            Lineup::shuffled(all, &mut rng, workers)
        }?)
    }

    /// The first root tuple of each stratum, and the end of the last.
    fn stratum_starts(&self, workers: &Workers) -> Result<(Vec<u32>, Lease)> {
        let Some(component) = self.components.last().filter(|_| self.slots > W::ZERO) else {
            return Ok((Vec::new(), workers.lease(0)?));
        };
        let index = &component.partitions[0].root().node.index;
        let columns: Vec<&[u32]> = (0..self.strata_columns).map(|column| index.column(column)).collect();
        let is_new =
            |&tuple: &u32| columns.iter().any(|codes| codes[tuple as usize] != codes[tuple as usize - 1]);
        let later = (1..index.len()).filter(is_new);
        let lease = workers.lease(2 * size_of::<u32>() * later.clone().count())?;
        Ok(([0].into_iter().chain(later).chain([index.len()]).collect(), lease))
    }

    /// The slots that come before those of a root `tuple` of the last component.
    fn slots_before(&self, tuple: u32) -> u128 {
        let (others, last) = self.components.split_at(self.components.len() - 1);
        let before = last[0].partitions[0].root().node.sizes.before(tuple);
        let listed =
            last[0].listed.as_ref().map(|listed| listed.partition_point(|&slot| slot < before) as u128);
        others
            .iter()
            .fold(listed.unwrap_or(before.wide()), |slots, component| slots * component.radix().wide())
    }
}

struct StratumSampler<'a, W, E> {
    layout: &'a Layout<W>,
    quota: Quota,
    /// This key and a stratum's first tuple make that stratum's seed.
    key: u64,
    /// The share of a stratum's slots that can be probed in the time of a sweep. `None` if there can be no sweep.
    sweep_share: Option<f64>,
    passing: &'a Passing<'a, E>,
    workers: &'a Workers,
}

struct Stratum {
    tuples: Range<u32>,
    slots: Range<u128>,
    order: StratumOrder,
    clock: Option<ArrivalClock<SmallRng>>,
    /// The next position.
    tried: u128,
    /// The rows before the next position, and those of them that are in the sample.
    found: u128,
    kept: u64,
    sweep: Swept,
}

enum Swept {
    NotYet,
    /// The positions that hold rows and have not been tried, each with its offset, the last first.
    Left(Vec<(u128, u128)>, #[expect(dead_code, reason = "it is held")] Lease),
    NoRoom,
}

/// Slots to read together, each with its stratum and its position there.
#[derive(Default)]
struct Round<W> {
    slots: Vec<W>,
    owners: Vec<(usize, u128)>,
}

impl<W: Word, E: From<Error>> StratumSampler<'_, W, E> {
    /// The samples of the strata between some `starts`, one after the other.
    fn draw(&self, starts: &[u32]) -> Result<(Rows, Lease), E> {
        let mut strata: Vec<Stratum> = starts.windows(2).map(|pair| self.stratum(pair[0]..pair[1])).collect();
        let (mut prober, mut buffer) = (Prober::new(self.layout), ShuffleBuffer::default());
        prober.hits = Some(Vec::new());
        let (mut sample, mut owners, mut lease) = (Rows::default(), Vec::new(), self.workers.lease(0)?);
        while strata.iter().any(|stratum| self.is_open(stratum)) {
            self.workers.check()?;
            let mut round = Round::default();
            for (number, stratum) in
                strata.iter_mut().enumerate().filter(|(_, stratum)| self.is_open(stratum))
            {
                if round.slots.len() < TASK_ROWS {
                    self.sweep_if_sparse(stratum, &mut buffer)?;
                    stratum.advance(self.quota.rows, &mut buffer, |position, slot| {
                        round.slots.push(W::of(slot));
                        round.owners.push((number, position));
                    });
                }
            }
            sample.append(self.read(&round, &mut prober, &mut strata, &mut owners)?);
            lease.resize(2 * sample.bytes() + size_of_val(&owners[..]))?;
        }
        let mut places: Vec<u32> = (0..).take(sample.len).collect();
        places.sort_by_key(|&place| owners[place as usize]);
        let sample = sample.take(&places);
        lease.shrink(sample.bytes());
        Ok((sample, lease))
    }

    fn stratum(&self, tuples: Range<u32>) -> Stratum {
        let slots = self.layout.slots_before(tuples.start)..self.layout.slots_before(tuples.end);
        let mut rng = SmallRng::seed_from_u64(self.key ^ u64::from(tuples.start));
        let order = StratumOrder::new(slots.end - slots.start, &mut rng);
        let clock = self.quota.timed.then(|| ArrivalClock::driven_by(SmallRng::from_rng(&mut rng)));
        Stratum { tuples, slots, order, clock, tried: 0, found: 0, kept: 0, sweep: Swept::NotYet }
    }

    fn is_open(&self, stratum: &Stratum) -> bool {
        stratum.kept < self.quota.rows && stratum.tried < stratum.len()
    }

    /// The rows of a `round` that their strata still need. Their strata are added to `owners`.
    fn read(
        &self,
        round: &Round<W>,
        prober: &mut Prober<'_, W>,
        strata: &mut [Stratum],
        owners: &mut Vec<usize>,
    ) -> Result<Rows, E> {
        let mut rows = self.layout.outputs.rows(round.slots.len());
        prober.read(&round.slots, false, &mut rows);
        let hits = prober.hits.as_deref().unwrap_or_default();
        for &hit in hits {
            strata[round.owners[hit as usize].0].found += 1;
        }
        let (mut needed, mut arrivals) = (Vec::new(), Vec::new());
        for place in (self.passing)(&rows)? {
            let (number, position) = round.owners[hits[place] as usize];
            let stratum = &mut strata[number];
            if stratum.kept < self.quota.rows {
                stratum.kept += 1;
                let len = stratum.len();
                let time = stratum.clock.as_mut().map(|clock| clock.at_position(position, len));
                arrivals.push(time.unwrap_or(stratum.kept as f64));
                needed.push(place);
                owners.push(number);
            }
        }
        rows.keep(&needed);
        Ok(Rows { arrivals, ..rows })
    }

    /// Sweeps `stratum` once probing it has cost as much.
    fn sweep_if_sparse(&self, stratum: &mut Stratum, buffer: &mut ShuffleBuffer) -> Result<()> {
        let has_paid =
            self.sweep_share.is_some_and(|share| stratum.tried as f64 > share * stratum.len() as f64);
        let is_sparse = stratum.tried > SWEPT_STRATUM_SLOTS_PER_ROW * stratum.found
            && stratum.len() - stratum.tried > MIN_SWEPT_STRATUM_SLOTS;
        if !(has_paid && is_sparse && matches!(stratum.sweep, Swept::NotYet)) {
            return Ok(());
        }
        let offsets =
            Offsets { first: stratum.slots.start, found: Vec::new(), lease: self.workers.lease(0)? };
        stratum.sweep = match self.layout.sweep_blocks(stratum.tuples.clone(), offsets, self.workers) {
            Ok(Offsets { found, lease, .. }) => {
                let mut left: Vec<_> =
                    stratum.order.positions(&found, buffer).into_iter().zip(found).collect();
                left.retain(|&(position, _)| position >= stratum.tried);
                left.sort_unstable_by(|a, b| b.cmp(a));
                Swept::Left(left, lease)
            }
            Err(Error::OutOfMemory { .. }) => Swept::NoRoom,
            Err(error) => return Err(error),
        };
        Ok(())
    }
}

impl Stratum {
    fn len(&self) -> u128 {
        self.slots.end - self.slots.start
    }

    /// Passes on the next positions with their slots: about as many as it takes to have `quota` rows.
    fn advance(&mut self, quota: u64, buffer: &mut ShuffleBuffer, mut take: impl FnMut(u128, u128)) {
        let needed = u128::from(quota - self.kept).min(TASK_ROWS as u128);
        let draws = if matches!(self.sweep, Swept::Left(..)) { self.found } else { self.tried };
        let likely = needed * (draws + 1) / u128::from(self.kept + 1);
        let count = likely.max(draws / 2).min(TASK_ROWS as u128);
        if let Swept::Left(left, _) = &mut self.sweep {
            let first = left.len().saturating_sub(count as usize);
            left.drain(first..)
                .rev()
                .for_each(|(position, offset)| take(position, self.slots.start + offset));
            self.tried = left.last().map_or(self.slots.end - self.slots.start, |next| next.0);
        } else {
            let positions = self.tried..self.len().min(self.tried + count);
            self.tried = positions.end;
            self.order
                .offsets(positions, buffer, |position, offset| take(position, self.slots.start + offset));
        }
    }
}

/// Collects the slots of one stratum as offsets in it.
struct Offsets {
    first: u128,
    found: Vec<u128>,
    lease: Lease,
}

impl<W: Word> Collector<W> for Offsets {
    fn collect(&mut self, slots: &mut [W]) -> Result<()> {
        // Each gets a position too, and vectors have room to spare.
        self.lease.resize(4 * size_of::<u128>() * (self.found.len() + slots.len()))?;
        self.found.extend(slots.iter().map(|slot| slot.wide() - self.first));
        Ok(())
    }
}
