//! The rows of a timed order with their very times, in a second order that says nothing about those.
//!
//! Every position holds a row, so a second permutation can pick positions, and the timetable has their times. Looking
//! one up costs as much as a page of them does. So the times of many rows are looked up ahead, in the order of their
//! positions.

use std::ops::Range;
use std::sync::Arc;

use rand::prelude::*;

use crate::flat::layout::Layout;
use crate::flat::probe::Prober;
use crate::order::{Method, Permutation, TASK_ROWS};
use crate::support::Word;
use crate::{Lease, Progress, Result, Rows, Timetable, Workers};

/// The most rows whose times are looked up at once.
const MOST_AHEAD: usize = 1 << 21;
/// The times that one task looks up, which takes some milliseconds if each is on another page.
const TASK_TIMES: usize = 512;

pub(super) struct ScatteredOrder<W> {
    layout: Arc<Layout<W>>,
    /// The permutation of the first order.
    permutation: Permutation,
    timetable: Timetable,
    /// The first of the positions that are wanted, and their second order.
    first: u128,
    second: Permutation,
    /// The rows that have been given.
    given: u128,
    /// The positions and times of the next rows, the very next one last.
    ahead: Vec<(W, f64)>,
    lease: Option<Lease>,
}

impl<W: Word> ScatteredOrder<W> {
    /// The second order of the rows that arrive within `times`.
    pub(super) fn new(
        layout: Arc<Layout<W>>,
        permutation: Permutation,
        mut timetable: Timetable,
        times: Range<f64>,
        seed: u64,
    ) -> Self {
        let (first, end) = (timetable.arrived_by(times.start), timetable.arrived_by(times.end));
        let mut key = *b"         of a second permutation";
        key[..8].copy_from_slice(&seed.to_le_bytes());
        let second = Permutation::new(end.saturating_sub(first), &mut StdRng::from_seed(key));
        Self { layout, permutation, timetable, first, second, given: 0, ahead: Vec::new(), lease: None }
    }

    /// Finds at least so many `rows`, if there are that many, and as many as have been given if there is room.
    fn look_ahead(&mut self, rows: usize, workers: &Workers) -> Result<()> {
        self.ahead = Vec::new();
        let lease = self.lease.insert(workers.lease(0)?);
        let bytes = |count: usize| 3 * count * size_of::<(W, f64)>();
        let wanted = self.given.min(MOST_AHEAD as u128).max(rows as u128);
        let mut count = wanted.min(self.second.len() - self.given) as usize;
        while count > rows && lease.resize(2 * bytes(count)).is_err() {
            count /= 2;
        }
        lease.resize(bytes(count))?;

        let mut picked: Vec<W> = (0..count).rev().map(|step| W::of(self.given + step as u128)).collect();
        self.second.to_slots(&mut picked);
        let mut ascending: Vec<(W, usize)> =
            picked.into_iter().map(|position| W::of(self.first) + position).zip(0..).collect();
        ascending.sort_unstable();
        let times: Vec<Vec<f64>> = workers.map(ascending.chunks(TASK_TIMES), |positions| -> Result<_> {
            let mut timetable = self.timetable.clone();
            Ok(positions.iter().map(|(position, _)| timetable.at(position.wide())).collect())
        })?;
        self.ahead = vec![(W::ZERO, 0.0); count];
        for ((position, place), time) in ascending.into_iter().zip(times.into_iter().flatten()) {
            self.ahead[place] = (position, time);
        }
        Ok(())
    }
}

impl<W: Word> Method for ScatteredOrder<W> {
    fn round(&mut self, rows: usize, _wanted: Option<u64>, workers: &Workers) -> Result<Option<Vec<Rows>>> {
        if self.given == self.second.len() {
            return Ok(None);
        }
        if self.ahead.is_empty() {
            self.look_ahead(rows.max(1), workers)?;
        }
        let next = self.ahead.split_off(self.ahead.len().saturating_sub(rows.max(1)));
        self.given += next.len() as u128;
        let read = |piece: &[(W, f64)]| {
            let (mut slots, arrivals): (Vec<W>, Vec<f64>) = piece.iter().rev().copied().unzip();
            self.permutation.to_slots(&mut slots);
            let mut rows = self.layout.outputs.rows(slots.len());
            Prober::new(&self.layout).read(&slots, true, &mut rows);
            Ok(Rows { arrivals, ..rows })
        };
        workers.map(next.rchunks(TASK_ROWS), read).map(Some)
    }

    fn read(&mut self, slots: &[u128]) -> Rows {
        self.layout.read(slots)
    }

    fn progress(&self) -> Progress {
        Progress { slots_tried: self.given, sweeps: 0, estimated_rows: self.second.len() as f64 }
    }
}
