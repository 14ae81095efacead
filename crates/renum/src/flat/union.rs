//! Draws from several layouts whose slots lie end to end, by probing.

use std::sync::Arc;

use rand::prelude::*;

use super::TASK_POSITIONS;
use super::layout::Layout;
use super::probe::Prober;
use super::switch::Tally;
use crate::clock::Clock;
use crate::order::{Method, Progress, TASK_ROWS};
use crate::permutation::Permutation;
use crate::word::Word;
use crate::{Error, Index, Moves, NULL, Pick, Result, Rows, Tuning, Workers};

/// One of the [terms](super::terms) of a join.
#[derive(Debug)]
pub(super) struct Term {
    layout: Arc<Layout<u64>>,
    homes: Vec<Option<Arc<Index>>>,
    /// By atom: the rows that come before those of this term.
    firsts: Vec<u32>,
}

impl Term {
    pub(super) fn new(layout: &Arc<Layout<u64>>, firsts: Vec<u32>) -> Self {
        Self { layout: Arc::clone(layout), homes: layout.homes(), firsts }
    }
}

#[derive(Debug)]
pub(crate) struct Union {
    terms: Vec<Term>,
    /// The first slot of each, and the number of all.
    starts: Vec<u64>,
    /// By atom.
    pub moves: Vec<Arc<Moves>>,
}

impl Union {
    pub(super) fn new(terms: Vec<Term>, moves: Vec<Arc<Moves>>) -> Result<Self> {
        let mut starts = vec![0];
        for (number, term) in terms.iter().enumerate() {
            starts.push(term.layout.slots.plus(starts[number]));
        }
        if starts[terms.len()] >= u64::SLOT_LIMIT {
            return Err(Error::TooManySlots);
        }
        Ok(Self { terms, starts, moves })
    }

    pub(crate) fn slots(&self) -> u128 {
        self.starts[self.terms.len()].into()
    }

    /// The rows that `slots` hold, and the places of those slots.
    fn read(&self, slots: &[u64]) -> (Rows, Vec<u32>) {
        let mut by_term = vec![(Vec::new(), Vec::new()); self.terms.len()];
        for (place, &slot) in (0u32..).zip(slots) {
            let term = self.starts.partition_point(|&start| start <= slot) - 1;
            by_term[term].0.push(slot - self.starts[term]);
            by_term[term].1.push(place);
        }
        let (mut all, mut found) = (self.terms[0].layout.outputs.rows(0), Vec::new());
        for (term, (slots, places)) in self.terms.iter().zip(by_term).filter(|(_, own)| !own.0.is_empty()) {
            let (mut prober, mut rows) = (Prober::new(&term.layout), term.layout.outputs.rows(0));
            prober.hits = Some(Vec::new());
            prober.read(&slots, false, &mut rows);
            found.extend(prober.hits.iter().flatten().map(|&hit| places[hit as usize]));
            self.number_rows(term, &mut rows);
            all.append(rows);
        }
        let mut order: Vec<u32> = (0..all.len as u32).collect();
        order.sort_by_key(|&row| found[row as usize]);
        (all.take(&order), order.iter().map(|&row| found[row as usize]).collect())
    }

    /// Replaces the picks of a `term`, which refer to its own indexes, by the present numbers of their rows.
    fn number_rows(&self, term: &Term, rows: &mut Rows) {
        for (atom, picks) in rows.picks.iter_mut().enumerate() {
            let Some(index) = &term.homes[atom] else { continue };
            for pick in picks {
                let row = term.firsts[atom] + index.row(index.run(pick.tuple).start + pick.copy);
                *pick = Pick { tuple: self.moves[atom].get(row).unwrap_or(NULL), copy: 0 };
            }
        }
    }
}

pub(crate) struct UnionOrder {
    union: Arc<Union>,
    permutation: Permutation,
    clock: Option<Clock>,
    tally: Tally,
}

impl UnionOrder {
    /// The whole order, whatever share the `tuning` asks for.
    pub(crate) fn new(union: Arc<Union>, tuning: Tuning, seed: u64) -> Self {
        Self {
            permutation: Permutation::new(union.slots(), &mut StdRng::seed_from_u64(seed)),
            clock: tuning.timed.then(|| Clock::new(seed)),
            tally: Tally { end: union.slots(), ..Tally::default() },
            union,
        }
    }
}

impl Method for UnionOrder {
    fn round(&mut self, rows: usize, _: Option<u64>, workers: &Workers) -> Result<Option<Vec<Rows>>> {
        if self.tally.left() == 0 {
            return Ok(None);
        }
        let (rate, first) = (self.tally.rate(0.0), self.tally.position as u64);
        let most = self.tally.left().min((workers.threads() * TASK_POSITIONS) as u128) as usize;
        let positions = most.min((rows as f64 / rate).ceil() as usize).max(1);
        let longest = TASK_POSITIONS.min((TASK_ROWS as f64 / rate) as usize);
        let found = workers.map(workers.split(positions, longest), |own| -> Result<_> {
            let start = first + own.start as u64;
            let mut slots: Vec<u64> = (start..start + own.len() as u64).collect();
            self.permutation.to_slots(&mut slots);
            Ok((start, self.union.read(&slots)))
        })?;
        self.tally.position += positions as u128;

        let mut pieces = Vec::new();
        for (start, (mut rows, places)) in found {
            if let Some(clock) = &mut self.clock {
                let positions = places.iter().map(|&place| u128::from(start + u64::from(place)));
                rows.arrivals.extend(positions.map(|position| clock.at_position(position, self.tally.end)));
            }
            self.tally.rows += rows.len as u128;
            pieces.push(rows);
        }
        Ok(Some(pieces))
    }

    fn read(&mut self, slots: &[u128]) -> Rows {
        self.union.read(&slots.iter().map(|&slot| slot as u64).collect::<Vec<_>>()).0
    }

    fn progress(&self) -> Progress {
        Progress { slots_tried: self.tally.position, sweeps: 0, estimated_rows: self.tally.estimate() }
    }
}
