//! Which row a [`Pick`] stands for.
//!
//! A pick names the nth row among those with one key. Which row that is depends on the order in
//! which the rows arrived, and a seeded order must not. So with a seed, each run of rows is put in
//! the order of its other columns when it is first hit. Rows that tie there cannot be told apart.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};

use arrow::array::Array;
use arrow::row::{RowConverter, Rows};
use renum::{Buffer, Index, Lease, Pick, Workers};

use crate::run::encode::comparable;
use crate::run::read::{Chunking, LoadedScan};
use crate::run::resources::{Outcome, halving};
use crate::support::arrays::row_converter;

/// Rows that are converted for comparison at a time.
const PIECE: usize = 8192;
/// Fewer rows are converted at a time if they would take more than this.
const PIECE_BYTES: usize = 4 << 20;
/// Marks the place of a run that is not yet in order.
const UNSORTED: u32 = u32::MAX;

pub(super) struct RowFinder<'a> {
    index: &'a Index,
    pub scan: Arc<LoadedScan>,
    tiebreak: &'a [usize],
    /// The rows at the places of the runs, if their order matters. Threads that sort one run at
    /// the same time write the same numbers.
    sorted: Option<Buffer<AtomicU32>>,
}

impl<'a> RowFinder<'a> {
    pub(super) fn new(
        index: &'a Index,
        scan: Arc<LoadedScan>,
        tiebreak: &'a [usize],
        workers: &Workers,
    ) -> Outcome<Self> {
        let mut sorted = None;
        if !tiebreak.is_empty() && index.has_repeats() {
            let lease = workers.lease(index.places() as usize * size_of::<u32>())?;
            sorted = Some(Buffer::new((0..index.places()).map(|_| UNSORTED.into()).collect(), lease));
        }
        Ok(Self { index, scan, tiebreak, sorted })
    }

    pub(super) fn rows(&self, picks: &[Pick], workers: &Workers) -> Outcome<Vec<u32>> {
        let Some(sorted) = &self.sorted else {
            let row = |pick: &Pick| self.index.row(self.index.run(pick.tuple).start + pick.copy);
            return Ok(picks.iter().map(row).collect());
        };
        let row = |pick: &Pick| match self.index.run(pick.tuple) {
            run if run.len() == 1 => self.index.row(run.start),
            run => sorted[(run.start + pick.copy) as usize].load(Ordering::Relaxed),
        };
        let mut tuples: Vec<u32> =
            picks.iter().filter(|pick| row(pick) == UNSORTED).map(|pick| pick.tuple).collect();
        tuples.sort_unstable();
        tuples.dedup();
        let (mut runs, mut len) = (Vec::new(), 0);
        for (number, &tuple) in tuples.iter().enumerate() {
            runs.push(self.index.run(tuple));
            len += self.index.run(tuple).len();
            if len >= PIECE || number + 1 == tuples.len() {
                self.sort(&std::mem::take(&mut runs), std::mem::take(&mut len), sorted, workers)?;
            }
        }
        Ok(picks.iter().map(row).collect())
    }

    /// The rows' other columns as bytes that compare, in as many pieces as their types need.
    fn convert(
        &self,
        converter: &RowConverter,
        rows: &[u32],
        workers: &Workers,
    ) -> Outcome<Vec<(Rows, Lease)>> {
        halving(0..rows.len(), &|part| {
            comparable(converter, &self.scan.take(self.tiebreak, rows[part].to_vec())?, workers)
        })
    }

    /// Puts each of `runs`, which have `len` rows in all, in order.
    fn sort(&self, runs: &[Range<u32>], len: usize, sorted: &[AtomicU32], workers: &Workers) -> Outcome<()> {
        let (mut rows, mut order) = (workers.buffer::<u32>(len)?, workers.buffer::<u32>(len)?);
        for (rank, place) in runs.iter().cloned().flatten().enumerate() {
            (rows[rank], order[rank]) = (self.index.row(place), rank as u32);
        }
        let types = self.tiebreak.iter().filter_map(|&column| self.scan.column(column).next());
        let converter = row_converter(types.map(Array::data_type))?;
        let step = (PIECE_BYTES / self.scan.row_bytes().max(1)).clamp(1, PIECE);
        let pieces = workers.map(rows.chunks(step), |rows| self.convert(&converter, rows, workers))?;
        let pieces: Vec<_> = pieces.into_iter().flatten().collect();
        let chunking = Chunking::new(pieces.iter().map(|(piece, _)| piece.num_rows()));
        let key = |&rank: &u32| {
            let (piece, row) = chunking.locate(rank);
            (pieces[piece].0.row(row), rank)
        };
        let mut rest = &mut order[..];
        for run in runs {
            let order = rest.split_off_mut(..run.len()).unwrap_or_default();
            workers.sort_by(order, |a, b| key(a).cmp(&key(b)))?;
            for (place, &rank) in run.clone().zip(&*order) {
                sorted[place as usize].store(rows[rank as usize], Ordering::Relaxed);
            }
        }
        Ok(())
    }
}
