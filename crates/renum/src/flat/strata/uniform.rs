//! Draws uniformly from each stratum, by probing many strata together.
//!
//! Each stratum asks for as many positions as its last ones suggest. A stratum whose slots are nearly all empty is
//! swept, which gives the same rows.

use std::ops::Range;

use rand::prelude::*;

use super::design::{Judge, StrataDesign};
use super::shuffle::{ShuffleBuffer, StratumOrder};
use crate::costs::time::{MIN_SWEPT_STRATUM_SLOTS, SWEPT_STRATUM_SLOTS_PER_ROW, probe_ns};
use crate::flat::arrivals::{Arrivals, Draws};
use crate::flat::layout::Layout;
use crate::flat::probe::Prober;
use crate::flat::sweep::Collector;
use crate::order::{ArrivalClock, TASK_ROWS};
use crate::support::Word;
use crate::{Error, Lease, Result, Rows, Workers};

pub(super) struct UniformStrata<'a, W> {
    layout: &'a Layout<W>,
    is_timed: bool,
    /// This key and a stratum's first tuple make that stratum's seed.
    key: u64,
    /// The share of a stratum's slots that can be probed in the time of a sweep. `None` if there can be no sweep.
    sweep_share: Option<f64>,
    workers: &'a Workers,
}

pub(super) struct Stratum {
    tuples: Range<u32>,
    slots: Range<u128>,
    order: StratumOrder,
    clock: Option<ArrivalClock<SmallRng>>,
    /// The next position.
    tried: u128,
    /// The rows before the next position, and those of them that have been given their times.
    found: u128,
    kept: u64,
    /// The time of the last such row.
    now: f64,
    sweep: Swept,
}

enum Swept {
    NotYet,
    /// The positions that hold rows and have not been tried, each with its offset, the last first.
    Left(Vec<(u128, u128)>, #[expect(dead_code, reason = "it is held")] Lease),
    NoRoom,
}

/// One thread's room for probing strata.
struct StrataProber<'a, W> {
    prober: Prober<'a, W>,
    buffer: ShuffleBuffer,
}

impl<'a, W: Word> UniformStrata<'a, W> {
    pub(super) fn new(layout: &'a Layout<W>, is_timed: bool, key: u64, workers: &'a Workers) -> Result<Self> {
        let sweep_cost = layout.can_sweep_strata().then(|| layout.walk_cost(workers)).transpose()?;
        let sweep_share = sweep_cost.map(|cost| cost / layout.slots.float() / probe_ns(layout.probe_steps()));
        Ok(Self { layout, is_timed, key, sweep_share, workers })
    }

    /// The samples of the strata between some `starts`, one after the other.
    pub(super) fn first_rows<E: From<Error>>(
        &self,
        starts: &[u32],
        design: StrataDesign<'_>,
        judge: &Judge<'_, E>,
    ) -> Result<(Rows, Lease), E> {
        let mut strata: Vec<Stratum> = starts.windows(2).map(|pair| self.open(pair[0]..pair[1])).collect();
        let (mut quotas, mut prober) = (vec![design.first_quota(); strata.len()], self.prober());
        let (mut sample, mut owners, mut lease) = (Rows::default(), Vec::new(), self.workers.lease(0)?);
        loop {
            let wanted = strata.iter_mut().zip(&quotas).enumerate().map(|(number, (stratum, quota))| {
                let wanted = quota.saturating_sub(stratum.kept).min(TASK_ROWS as u64) as usize;
                (number, stratum, wanted)
            });
            let mut draws: Vec<_> =
                wanted.filter(|(_, stratum, wanted)| *wanted > 0 && !stratum.is_over()).collect();
            if draws.is_empty() {
                break;
            }
            let (mut rows, origins) = self.probe(&mut draws, &mut prober)?;
            let (verdicts, mut needed, mut arrivals) = (judge(&rows)?, Vec::new(), Vec::new());
            for (verdict, &place) in verdicts.places.iter().enumerate() {
                let (draw, position) = origins[place];
                let (number, stratum, _) = &mut draws[draw];
                quotas[*number] = design.quota_by(&verdicts, verdict);
                if stratum.kept < quotas[*number] {
                    arrivals.push(stratum.keep(position));
                    needed.push(place);
                    owners.push(*number);
                }
            }
            rows.keep(&needed);
            sample.append(Rows { arrivals, ..rows });
            lease.resize(2 * sample.bytes() + size_of_val(&owners[..]))?;
        }
        let mut places: Vec<u32> = (0..).take(sample.len).collect();
        places.sort_by_key(|&place| owners[place as usize]);
        let sample = sample.take(&places);
        lease.shrink(sample.bytes());
        Ok((sample, lease))
    }

    fn prober(&self) -> StrataProber<'a, W> {
        let mut prober = Prober::new(self.layout);
        prober.hits = Some(Vec::new());
        StrataProber { prober, buffer: ShuffleBuffer::default() }
    }

    /// Reads the next positions of as many strata as make a round. With each row comes the place of its stratum among the
    /// `draws`, and its position there.
    fn probe(
        &self,
        draws: &mut Draws<'_, Stratum>,
        StrataProber { prober, buffer }: &mut StrataProber<'_, W>,
    ) -> Result<(Rows, Vec<(usize, u128)>)> {
        self.workers.check()?;
        let (mut slots, mut origins) = (Vec::new(), Vec::new());
        for (draw, (_, stratum, wanted)) in draws.iter_mut().enumerate() {
            if slots.len() >= TASK_ROWS {
                break;
            }
            self.sweep_if_sparse(stratum, buffer)?;
            stratum.advance(*wanted as u128, buffer, |position, slot| {
                slots.push(W::of(slot));
                origins.push((draw, position));
            });
        }
        let mut rows = self.layout.outputs.rows(slots.len());
        prober.read(&slots, false, &mut rows);
        let origins: Vec<_> = prober.hits.iter().flatten().map(|&hit| origins[hit as usize]).collect();
        for &(draw, _) in &origins {
            draws[draw].1.found += 1;
        }
        Ok((rows, origins))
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

impl<W: Word> Arrivals for UniformStrata<'_, W> {
    type Stratum = Stratum;

    fn open(&self, tuples: Range<u32>) -> Stratum {
        let slots = self.layout.slots_before(tuples.start)..self.layout.slots_before(tuples.end);
        let mut rng = SmallRng::seed_from_u64(self.key ^ u64::from(tuples.start));
        let order = StratumOrder::new(slots.end - slots.start, &mut rng);
        let clock = self.is_timed.then(|| ArrivalClock::driven_by(SmallRng::from_rng(&mut rng)));
        Stratum { tuples, slots, order, clock, tried: 0, found: 0, kept: 0, now: 0.0, sweep: Swept::NotYet }
    }

    fn draw(&self, mut draws: Draws<'_, Stratum>) -> Result<(Rows, Vec<usize>)> {
        let (mut rows, origins) = self.probe(&mut draws, &mut self.prober())?;
        rows.arrivals.extend(origins.iter().map(|&(draw, position)| draws[draw].1.keep(position)));
        Ok((rows, origins.iter().map(|&(draw, _)| draws[draw].0).collect()))
    }

    fn frontier(stratum: &Stratum) -> f64 {
        if stratum.is_over() { f64::INFINITY } else { stratum.now }
    }

    fn bytes(_: &Stratum) -> usize {
        size_of::<Stratum>()
    }
}

impl Stratum {
    fn len(&self) -> u128 {
        self.slots.end - self.slots.start
    }

    fn is_over(&self) -> bool {
        self.tried >= self.len()
    }

    /// Counts the row at `position`, and returns its time, or its rank if there is no clock.
    fn keep(&mut self, position: u128) -> f64 {
        let len = self.len();
        self.kept += 1;
        self.now = self.clock.as_mut().map_or(self.kept as f64, |clock| clock.at_position(position, len));
        self.now
    }

    /// Passes on the next positions with their slots: about as many as it takes to keep the `needed` rows.
    fn advance(&mut self, needed: u128, buffer: &mut ShuffleBuffer, mut take: impl FnMut(u128, u128)) {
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
