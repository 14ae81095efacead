//! Rows that have been drawn in one order, and are handed out in another.

use rand::prelude::*;

use super::stream::TASK_ROWS;
use crate::{Buffer, Lease, Result, Rows, Workers};

/// A buffer of drawn rows that wait for their turn.
pub struct Lineup {
    rows: Rows,
    /// The places of the rows, in the order in which they leave.
    order: Buffer<u32>,
    gone: usize,
    _lease: Lease,
}

impl Lineup {
    /// Lines `rows` up by their arrival times, the earliest first. Equal times keep their order.
    pub fn by_arrival(rows: Rows, workers: &Workers) -> Result<Self> {
        let mut lineup = Self::new(rows, workers)?;
        let mut keys = workers.buffer::<(u64, u32)>(lineup.rows.len)?;
        for (key, (time, place)) in keys.iter_mut().zip(lineup.rows.arrivals.iter().zip(0..)) {
            *key = (time.to_bits(), place);
        }
        workers.sort_by(&mut keys, Ord::cmp)?;
        lineup.order.iter_mut().zip(&keys[..]).for_each(|(place, key)| *place = key.1);
        Ok(lineup)
    }

    /// `rows` in uniformly random order.
    pub(crate) fn shuffled(rows: Rows, rng: &mut StdRng, workers: &Workers) -> Result<Self> {
        let mut lineup = Self::new(rows, workers)?;
        lineup.order.iter_mut().zip(0..).for_each(|(place, row)| *place = row);
        lineup.order.shuffle(rng);
        Ok(lineup)
    }

    fn new(rows: Rows, workers: &Workers) -> Result<Self> {
        let bytes = rows.bytes();
        u32::try_from(rows.len).map_err(|_| crate::Error::OutOfMemory { bytes })?;
        Ok(Self { order: workers.buffer(rows.len)?, gone: 0, _lease: workers.lease(bytes)?, rows })
    }

    /// The next rows, in a piece for each thread, or `None` after the last.
    pub fn next_rows(&mut self, workers: &Workers) -> Result<Option<Vec<Rows>>> {
        let left = &self.order[self.gone..];
        let pieces = left.chunks(TASK_ROWS).take(workers.threads());
        let pieces: Vec<Rows> = workers.map(pieces, |places| Ok(self.rows.take(places)))?;
        self.gone += pieces.iter().map(|rows| rows.len).sum::<usize>();
        Ok((!pieces.is_empty()).then_some(pieces))
    }

    /// Takes out the rows that arrive after `time`, from a line that is [by arrival](Self::by_arrival).
    pub fn later_than(&mut self, time: f64) -> Rows {
        let in_time = self.order.partition_point(|&place| self.rows.arrivals[place as usize] <= time);
        let later = self.rows.take(&self.order[in_time..]);
        self.order.truncate(in_time);
        later
    }

    /// When the row at a `place` in the line arrives.
    pub(crate) fn arrival(&self, place: usize) -> f64 {
        self.rows.arrivals[self.order[place] as usize]
    }

    /// All rows that are in the line.
    pub(crate) fn into_rows(self) -> Rows {
        self.rows.take(&self.order[self.gone..])
    }
}
