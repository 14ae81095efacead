//! The rows that a table has gained, in levels that shrink as those of a log-structured merge tree do.
//!
//! New rows become the last level, and a level is merged into the one before it once it is nearly as large. So there are
//! logarithmically many, and a row takes part in a bounded number of merges at each.

use std::sync::Arc;

use renum::{Codes, Column, Earlier, Growth, Lease, Move, Moves, Table, Workers};

use crate::costs::time::{DELTA_BASE_ROWS_PER_NEW_ROW, DELTA_LEVEL_LEAST_ROWS, DELTA_LEVEL_RATIO};
use crate::run::encode::Extender;
use crate::run::read::{Chunking, KeyRows, Pairing, Values};
use crate::run::resources::RunResult;

#[derive(Debug)]
pub(super) struct Levels {
    base: KeyRows,
    /// The levels of new rows, the largest first.
    added: Vec<Level>,
    keeps_rows: bool,
}

#[derive(Debug)]
struct Level {
    /// The batches that it was made from, which are all arrays.
    rows: KeyRows,
    codes: Vec<Arc<Codes>>,
    table: Arc<Table>,
    /// Covers the arrays of `rows`.
    lease: Lease,
}

/// The batches that a scan has beyond the levels.
pub(super) struct Addition {
    scan: KeyRows,
    pairing: Pairing,
    pub rows: u32,
}

impl Levels {
    pub(super) fn new(base: KeyRows, keeps_rows: bool) -> Self {
        Self { base, added: Vec::new(), keeps_rows }
    }

    pub(super) fn len(&self) -> usize {
        self.added.len()
    }

    /// The new batches of `scan`. `None` if it lacks a known batch, or has so many more that all should be merged into
    /// the base.
    pub(super) fn addition(&self, scan: KeyRows, workers: &Workers) -> RunResult<Option<Addition>> {
        let (base, all) = (self.base.chunking.rows(), scan.chunking.rows());
        let Some(rows) = all.checked_sub(self.rows()) else { return Ok(None) };
        if u64::from(all - base) * DELTA_LEVEL_RATIO > u64::from(base)
            || rows > DELTA_LEVEL_LEAST_ROWS.max(base / DELTA_BASE_ROWS_PER_NEW_ROW)
        {
            return Ok(None);
        }
        let known: Vec<_> =
            [&self.base].into_iter().chain(self.added.iter().map(|level| &level.rows)).collect();
        let pairing = Pairing::new(&known, &scan, workers)?;
        Ok(pairing.keeps_all.then_some(Addition { scan, pairing, rows }))
    }

    /// Takes in an `addition`, and tells where all rows are in its scan. Each column has the extender at one of `places`.
    pub(super) fn add(
        &mut self,
        Addition { scan, pairing, rows }: Addition,
        (extenders, places): (&mut [Extender], &[usize]),
        workers: &Workers,
    ) -> RunResult<Moves> {
        let new_moves = pairing.new_moves(&scan.chunking, self.rows());
        if rows > 0 {
            let new = scan.only(&pairing.new_batches)?;
            let encode = |(values, &place): (&Values, &usize)| {
                encode(values, &new.chunking, &mut extenders[place], workers)
            };
            let codes = new.columns.iter().zip(places).map(encode).collect::<RunResult<_>>()?;
            let bytes = new.columns.iter().map(Values::array_bytes).sum::<Result<_, _>>()?;
            self.added.push(Level::new(new, codes, workers.lease(bytes)?, self.keeps_rows));
        }
        Ok(Moves::new([pairing.moves, new_moves].concat()))
    }

    /// Merges the last levels while they are too close in size, or more than `most`.
    pub(super) fn compact(&mut self, most: usize, workers: &Workers) -> RunResult<()> {
        while let [.., earlier, later] = &self.added[..] {
            let (more, fewer) = (earlier.table.rows(), later.table.rows());
            if self.added.len() <= most
                && more >= DELTA_LEVEL_LEAST_ROWS
                && u64::from(fewer) * DELTA_LEVEL_RATIO <= u64::from(more)
            {
                break;
            }
            let merged = earlier.followed_by(later, self.keeps_rows, workers)?;
            self.added.truncate(self.added.len() - 2);
            self.added.push(merged);
        }
        Ok(())
    }

    pub(super) fn growth(&self, moves: Moves) -> Growth {
        let segments = self.added.iter().map(|level| Arc::clone(&level.table)).collect();
        Growth { segments, moves: Arc::new(moves) }
    }

    /// The rows of the base and of all levels.
    fn rows(&self) -> u32 {
        self.base.chunking.rows() + self.added.iter().map(|level| level.table.rows()).sum::<u32>()
    }
}

impl Level {
    fn new(rows: KeyRows, codes: Vec<Arc<Codes>>, lease: Lease, keeps_rows: bool) -> Self {
        let columns = codes.iter().map(|codes| Arc::clone(codes) as Arc<dyn Column>).collect();
        let table = Arc::new(Table::new(rows.chunking.rows(), columns).keeping_rows(keeps_rows));
        Self { rows, codes, table, lease }
    }

    /// This level merged with a `later` one. Only the later rows are sorted.
    fn followed_by(&self, later: &Self, keeps_rows: bool, workers: &Workers) -> RunResult<Self> {
        let mut columns = Vec::new();
        for (earlier, more) in self.codes.iter().zip(&later.codes) {
            let mut codes = workers.buffer(earlier.codes.len() + more.codes.len())?;
            let (front, back) = codes.split_at_mut(earlier.codes.len());
            front.copy_from_slice(&earlier.codes);
            back.copy_from_slice(&more.codes);
            columns.push(Arc::new(Codes { codes, domain: more.domain }));
        }
        let lease = workers.lease(self.lease.bytes() + later.lease.bytes())?;
        let merged = Self::new(self.rows.followed_by(&later.rows)?, columns, lease, keeps_rows);
        let earlier = Earlier {
            table: &self.table,
            mappings: vec![None; self.codes.len()],
            moves: vec![Move { from: 0, to: 0, len: self.table.rows() }],
        };
        merged.table.inherit(earlier, workers)?;
        Ok(merged)
    }
}

fn encode(
    values: &Values,
    chunking: &Chunking,
    extender: &mut Extender,
    workers: &Workers,
) -> RunResult<Arc<Codes>> {
    let mut codes = workers.buffer(chunking.rows() as usize)?;
    let mut rest = &mut codes[..];
    for (batch, rows) in chunking.pieces(0, rest.len()) {
        workers.check()?;
        let batch_codes = rest.split_off_mut(..rows.len()).unwrap_or_default();
        extender.encode(&values.slice(batch, rows)?, batch_codes)?;
    }
    Ok(Arc::new(Codes { codes, domain: extender.len() }))
}
