//! Draws some rows of each group.
//!
//! The root is sorted by the variables of the groups, and its part has one case, so each group is one
//! stretch of slots. It gets a permutation of its own, whose first rows are its sample. Many groups are probed together,
//! and each asks for as many positions as its last ones suggest. A group whose slots are nearly all empty is swept,
//! which gives the same rows.

use std::ops::Range;

use rand::prelude::*;

use super::deck::{Deck, GroupOrder};
use super::layout::Layout;
use super::probe::Prober;
use super::sweep::Collector;
use super::switch::probe_cost;
use crate::clock::Clock;
use crate::order::TASK_ROWS;
use crate::word::Word;
use crate::{Error, Lease, Lineup, Result, Rows, Workers};

/// The most groups that one task draws from.
const TASK_GROUPS: usize = 512;
/// A group with fewer positions left is not worth a sweep.
const LEAST_SWEPT: u128 = 256;
/// Nor is one in which more than one slot in so many holds a row.
const SLOTS_PER_ROW: u128 = 8;

/// What is wanted of each group.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Quota {
    /// The most rows.
    pub rows: u64,
    /// If so, rows have arrival times, and the earliest comes first. The earliest of a group in several disjoint joins
    /// are then a sample of all its rows. If not, rows are shuffled, and arrive at 1, 2, 3 and so on in each group.
    pub timed: bool,
}

type Passing<'a, E> = dyn Fn(&Rows) -> Result<Vec<usize>, E> + Sync + 'a;

impl<W: Word> Layout<W> {
    pub(crate) fn by_group<E: From<Error> + Send>(
        &self,
        quota: Quota,
        seed: u64,
        passing: &Passing<'_, E>,
        workers: &Workers,
    ) -> Result<Lineup, E> {
        let mut rng = StdRng::seed_from_u64(seed);
        let (starts, _lease) = self.group_starts(workers)?;
        let can_sweep = self.parts.len() == 1 && !self.is_exact();
        let sweep_cost = can_sweep.then(|| self.walk_cost(workers)).transpose()?;
        let sampler = GroupSampler {
            layout: self,
            quota,
            key: rng.random(),
            sweep_share: sweep_cost.map(|cost| cost / self.slots.float() / probe_cost(self)),
            passing,
            workers,
        };
        let count = starts.len().saturating_sub(1);
        let step = count.div_ceil(8 * workers.threads()).clamp(1, TASK_GROUPS);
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

    /// The first root tuple of each group, and the end of the last.
    fn group_starts(&self, workers: &Workers) -> Result<(Vec<u32>, Lease)> {
        let Some(part) = self.parts.last().filter(|_| self.slots > W::ZERO) else {
            return Ok((Vec::new(), workers.lease(0)?));
        };
        let index = &part.cases[0].root().node.index;
        let columns: Vec<&[u32]> = (0..self.group_columns).map(|column| index.column(column)).collect();
        let is_new =
            |&tuple: &u32| columns.iter().any(|codes| codes[tuple as usize] != codes[tuple as usize - 1]);
        let later = (1..index.len()).filter(is_new);
        let lease = workers.lease(2 * size_of::<u32>() * later.clone().count())?;
        Ok(([0].into_iter().chain(later).chain([index.len()]).collect(), lease))
    }

    /// The slots that come before those of a root `tuple` of the last part.
    fn slots_before(&self, tuple: u32) -> u128 {
        let (others, last) = self.parts.split_at(self.parts.len() - 1);
        let own = last[0].cases[0].root().node.sizes.before(tuple);
        let listed = last[0].listed.as_ref().map(|listed| listed.partition_point(|&slot| slot < own) as u128);
        others.iter().fold(listed.unwrap_or(own.wide()), |slots, part| slots * part.radix().wide())
    }
}

struct GroupSampler<'a, W, E> {
    layout: &'a Layout<W>,
    quota: Quota,
    /// With a group's first tuple, it is that group's seed.
    key: u64,
    /// The share of a group's slots that can be probed in the time of a sweep. `None` if there can be no sweep.
    sweep_share: Option<f64>,
    passing: &'a Passing<'a, E>,
    workers: &'a Workers,
}

struct Group {
    tuples: Range<u32>,
    slots: Range<u128>,
    order: GroupOrder,
    clock: Option<Clock<SmallRng>>,
    /// The next position.
    tried: u128,
    /// The rows before it, and those of them that are in the sample.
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

/// Slots to read together, each with its group and its position there.
#[derive(Default)]
struct Round<W> {
    slots: Vec<W>,
    owners: Vec<(usize, u128)>,
}

impl<W: Word, E: From<Error>> GroupSampler<'_, W, E> {
    /// The samples of the groups between some `starts`, one after the other.
    fn draw(&self, starts: &[u32]) -> Result<(Rows, Lease), E> {
        let mut groups: Vec<Group> = starts.windows(2).map(|pair| self.group(pair[0]..pair[1])).collect();
        let (mut prober, mut deck) = (Prober::new(self.layout), Deck::default());
        prober.hits = Some(Vec::new());
        let (mut sample, mut owners, mut lease) = (Rows::default(), Vec::new(), self.workers.lease(0)?);
        while groups.iter().any(|group| self.is_open(group)) {
            self.workers.check()?;
            let mut round = Round::default();
            for (number, group) in groups.iter_mut().enumerate().filter(|(_, group)| self.is_open(group)) {
                if round.slots.len() < TASK_ROWS {
                    self.sweep_if_sparse(group, &mut deck)?;
                    group.advance(self.quota.rows, &mut deck, |position, slot| {
                        round.slots.push(W::of(slot));
                        round.owners.push((number, position));
                    });
                }
            }
            sample.append(self.read(&round, &mut prober, &mut groups, &mut owners)?);
            lease.resize(2 * sample.bytes() + size_of_val(&owners[..]))?;
        }
        let mut places: Vec<u32> = (0..).take(sample.len).collect();
        places.sort_by_key(|&place| owners[place as usize]);
        let sample = sample.take(&places);
        lease.shrink(sample.bytes());
        Ok((sample, lease))
    }

    fn group(&self, tuples: Range<u32>) -> Group {
        let slots = self.layout.slots_before(tuples.start)..self.layout.slots_before(tuples.end);
        let mut rng = SmallRng::seed_from_u64(self.key ^ u64::from(tuples.start));
        let order = GroupOrder::new(slots.end - slots.start, &mut rng);
        let clock = self.quota.timed.then(|| Clock::driven_by(SmallRng::from_rng(&mut rng)));
        Group { tuples, slots, order, clock, tried: 0, found: 0, kept: 0, sweep: Swept::NotYet }
    }

    fn is_open(&self, group: &Group) -> bool {
        group.kept < self.quota.rows && group.tried < group.len()
    }

    /// The rows of a `round` that their groups still need. Their groups are added to `owners`.
    fn read(
        &self,
        round: &Round<W>,
        prober: &mut Prober<'_, W>,
        groups: &mut [Group],
        owners: &mut Vec<usize>,
    ) -> Result<Rows, E> {
        let mut rows = self.layout.outputs.rows(round.slots.len());
        prober.read(&round.slots, false, &mut rows);
        let hits = prober.hits.as_deref().unwrap_or_default();
        for &hit in hits {
            groups[round.owners[hit as usize].0].found += 1;
        }
        let (mut needed, mut arrivals) = (Vec::new(), Vec::new());
        for place in (self.passing)(&rows)? {
            let (number, position) = round.owners[hits[place] as usize];
            let group = &mut groups[number];
            if group.kept < self.quota.rows {
                group.kept += 1;
                let len = group.len();
                let time = group.clock.as_mut().map(|clock| clock.at_position(position, len));
                arrivals.push(time.unwrap_or(group.kept as f64));
                needed.push(place);
                owners.push(number);
            }
        }
        rows.keep(&needed);
        Ok(Rows { arrivals, ..rows })
    }

    /// Sweeps `group` once probing it has cost as much.
    fn sweep_if_sparse(&self, group: &mut Group, deck: &mut Deck) -> Result<()> {
        let has_paid = self.sweep_share.is_some_and(|share| group.tried as f64 > share * group.len() as f64);
        let is_sparse = group.tried > SLOTS_PER_ROW * group.found && group.len() - group.tried > LEAST_SWEPT;
        if !(has_paid && is_sparse && matches!(group.sweep, Swept::NotYet)) {
            return Ok(());
        }
        let offsets = Offsets { first: group.slots.start, found: Vec::new(), lease: self.workers.lease(0)? };
        group.sweep = match self.layout.sweep_blocks(group.tuples.clone(), offsets, self.workers) {
            Ok(Offsets { found, lease, .. }) => {
                let mut left: Vec<_> = group.order.positions(&found, deck).into_iter().zip(found).collect();
                left.retain(|&(position, _)| position >= group.tried);
                left.sort_unstable_by(|a, b| b.cmp(a));
                Swept::Left(left, lease)
            }
            Err(Error::OutOfMemory { .. }) => Swept::NoRoom,
            Err(error) => return Err(error),
        };
        Ok(())
    }
}

impl Group {
    fn len(&self) -> u128 {
        self.slots.end - self.slots.start
    }

    /// Passes on the next positions with their slots: about as many as it takes to have `quota` rows.
    fn advance(&mut self, quota: u64, deck: &mut Deck, mut take: impl FnMut(u128, u128)) {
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
            self.order.offsets(positions, deck, |position, offset| take(position, self.slots.start + offset));
        }
    }
}

/// Collects the slots of one group as offsets in it.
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
