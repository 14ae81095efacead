//! Draws from several layouts whose slots lie end to end, by probing.

use std::sync::Arc;

use rand::prelude::*;

use super::order::TASK_POSITIONS;
use super::stats::OrderStats;
use crate::flat::layout::Layout;
use crate::flat::probe::Prober;
use crate::order::{ArrivalClock, Method, Permutation, TASK_ROWS};
use crate::support::Word;
use crate::{Error, Index, Moves, NULL, Pick, Progress, Result, Rows, Tuning, Workers};

/// One of the [delta joins](crate::DeltaJoins) whose union is a join.
#[derive(Debug)]
pub(crate) struct DeltaJoin {
    layout: Arc<Layout<u64>>,
    primaries: Vec<Option<Arc<Index>>>,
    /// By atom: the rows that come before those of this delta join.
    firsts: Vec<u32>,
}

impl DeltaJoin {
    pub(crate) fn new(layout: &Arc<Layout<u64>>, firsts: Vec<u32>) -> Self {
        Self { layout: Arc::clone(layout), primaries: layout.primaries(), firsts }
    }
}

#[derive(Debug)]
pub(crate) struct Union {
    deltas: Vec<DeltaJoin>,
    /// The first slot of each delta join, and then the number of all slots.
    starts: Vec<u64>,
    /// By atom: where its rows are now.
    pub moves: Vec<Arc<Moves>>,
}

impl Union {
    pub(crate) fn new(deltas: Vec<DeltaJoin>, moves: Vec<Arc<Moves>>) -> Result<Self> {
        let mut starts = vec![0];
        for (number, delta) in deltas.iter().enumerate() {
            starts.push(delta.layout.slots.plus(starts[number]));
        }
        if starts[deltas.len()] >= u64::SLOT_LIMIT {
            return Err(Error::TooManySlots);
        }
        Ok(Self { deltas, starts, moves })
    }

    pub(crate) fn slots(&self) -> u128 {
        self.starts[self.deltas.len()].into()
    }

    /// The rows that `slots` hold, and the places of those slots.
    fn read(&self, slots: &[u64]) -> (Rows, Vec<u32>) {
        let mut by_delta = vec![(Vec::new(), Vec::new()); self.deltas.len()];
        for (place, &slot) in (0u32..).zip(slots) {
            let delta = self.starts.partition_point(|&start| start <= slot) - 1;
            by_delta[delta].0.push(slot - self.starts[delta]);
            by_delta[delta].1.push(place);
        }
        let (mut all, mut found) = (self.deltas[0].layout.outputs.rows(0), Vec::new());
        for (delta, (slots, places)) in
            self.deltas.iter().zip(by_delta).filter(|(_, (slots, _))| !slots.is_empty())
        {
            let (mut prober, mut rows) = (Prober::new(&delta.layout), delta.layout.outputs.rows(0));
            prober.hits = Some(Vec::new());
            prober.read(&slots, false, &mut rows);
            found.extend(prober.hits.iter().flatten().map(|&hit| places[hit as usize]));
            self.number_rows(delta, &mut rows);
            all.append(rows);
        }
        let mut order: Vec<u32> = (0..all.len as u32).collect();
        order.sort_by_key(|&row| found[row as usize]);
        (all.take(&order), order.iter().map(|&row| found[row as usize]).collect())
    }

    /// Replaces the picks of a `delta`, which refer to its own indexes, by the present numbers of their rows.
    fn number_rows(&self, delta: &DeltaJoin, rows: &mut Rows) {
        for (atom, picks) in rows.picks.iter_mut().enumerate() {
            let Some(index) = &delta.primaries[atom] else { continue };
            for pick in picks {
                let row = delta.firsts[atom] + index.row(index.run(pick.tuple).start + pick.copy);
                *pick = Pick { tuple: self.moves[atom].get(row).unwrap_or(NULL), copy: 0 };
            }
        }
    }
}

pub(crate) struct UnionOrder {
    union: Arc<Union>,
    permutation: Permutation,
    clock: Option<ArrivalClock>,
    stats: OrderStats,
}

impl UnionOrder {
    /// Gives the whole order, whatever share the `tuning` asks for.
    pub(crate) fn new(union: Arc<Union>, tuning: Tuning, seed: u64) -> Self {
        Self {
            permutation: Permutation::new(union.slots(), &mut StdRng::seed_from_u64(seed)),
            clock: tuning.timed.then(|| ArrivalClock::new(seed)),
            stats: OrderStats { end: union.slots(), ..OrderStats::default() },
            union,
        }
    }
}

impl Method for UnionOrder {
    fn round(&mut self, rows: usize, _: Option<u64>, workers: &Workers) -> Result<Option<Vec<Rows>>> {
        if self.stats.left() == 0 {
            return Ok(None);
        }
        let (rate, first) = (self.stats.rate(0.0), self.stats.position as u64);
        let most = self.stats.left().min((workers.threads() * TASK_POSITIONS) as u128) as usize;
        let positions = most.min((rows as f64 / rate).ceil() as usize).max(1);
        let longest = TASK_POSITIONS.min((TASK_ROWS as f64 / rate) as usize);
        let found = workers.map(workers.split(positions, longest), |range| -> Result<_> {
            let start = first + range.start as u64;
            let mut slots: Vec<u64> = (start..start + range.len() as u64).collect();
            self.permutation.to_slots(&mut slots);
            Ok((start, self.union.read(&slots)))
        })?;
        self.stats.position += positions as u128;

        let mut pieces = Vec::new();
        for (start, (mut rows, places)) in found {
            if let Some(clock) = &mut self.clock {
                let positions = places.iter().map(|&place| u128::from(start + u64::from(place)));
                rows.arrivals.extend(positions.map(|position| clock.at_position(position, self.stats.end)));
            }
            self.stats.rows += rows.len as u128;
            pieces.push(rows);
        }
        Ok(Some(pieces))
    }

    fn read(&mut self, slots: &[u128]) -> Rows {
        self.union.read(&slots.iter().map(|&slot| slot as u64).collect::<Vec<_>>()).0
    }

    fn progress(&self) -> Progress {
        Progress { slots_tried: self.stats.position, sweeps: 0, estimated_rows: self.stats.estimate() }
    }
}
