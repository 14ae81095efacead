//! Deals the rows of many batches out to piles in a [`Store`].

use std::collections::BTreeMap;
use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::compute::concat_batches;
use datafusion::error::Result;
use renum::{Lease, Workers};

use super::store::{Piece, Store};
use crate::arrays::fit_together;
use crate::batch::copied_size;
use crate::run::Job;
use crate::run::memory::Outcome;
use crate::run::read::{Sink, Source};

/// Batches are put together up to this size before they are split, so that the pieces are not tiny.
const CHUNK_BYTES: usize = 4 << 20;
/// The same for batches with no columns.
const CHUNK_ROWS: usize = 1 << 20;

/// An input, and a part of it.
pub(crate) type Address = (usize, usize);
pub(super) type Piles = BTreeMap<Address, Vec<Piece>>;
/// Given a batch and the number of its source, copies its rows and says where they go.
pub(crate) type Splitter =
    Arc<dyn Fn(usize, &RecordBatch) -> Result<Vec<(Address, RecordBatch)>> + Send + Sync>;

pub(super) struct Filer<'a> {
    pub job: &'a Job,
    pub store: &'a Arc<Store>,
    pub splitter: Splitter,
}

impl Filer<'_> {
    pub(super) async fn read(&self, sources: Vec<Source>) -> Outcome<Piles> {
        let count = sources.len();
        let filed = self.job.read(sources, |source| self.tray(source, count)).await?;
        Ok(piles(filed.into_iter().flat_map(|(_, pieces)| pieces)))
    }

    /// Splits stored rows again. They are all of one `source`.
    pub(super) fn refile<P: std::borrow::Borrow<Piece> + Send>(
        &self,
        source: usize,
        pieces: Vec<P>,
        workers: &Workers,
    ) -> Outcome<Piles> {
        let mut shares: Vec<Vec<P>> = (0..workers.threads()).map(|_| Vec::new()).collect();
        pieces
            .into_iter()
            .enumerate()
            .for_each(|(number, piece)| shares[number % workers.threads()].push(piece));
        let filed = workers.map(shares, |pieces| {
            let mut tray = self.tray(source, workers.threads());
            for piece in pieces {
                workers.check()?;
                tray.take(self.store.get(piece.borrow())?)?;
            }
            tray.finish()
        })?;
        Ok(piles(filed.into_iter().flatten()))
    }

    fn tray(&self, source: usize, trays: usize) -> Tray {
        Tray {
            store: Arc::clone(self.store),
            splitter: Arc::clone(&self.splitter),
            source,
            most_bytes: self
                .job
                .memory_limit()
                .map_or(CHUNK_BYTES, |limit| CHUNK_BYTES.min(limit / 16 / trays)),
            chunk: Vec::new(),
            size: (0, 0),
            lease: Lease::empty(Arc::clone(&self.job.budget) as _),
            filed: Vec::new(),
        }
    }
}

fn piles(pieces: impl Iterator<Item = (Address, Piece)>) -> Piles {
    let mut piles = Piles::new();
    pieces.for_each(|(address, piece)| piles.entry(address).or_default().push(piece));
    piles
}

/// The batches of one source that wait to be split.
struct Tray {
    store: Arc<Store>,
    splitter: Splitter,
    source: usize,
    most_bytes: usize,
    chunk: Vec<RecordBatch>,
    /// The rows and bytes of the chunk.
    size: (usize, usize),
    lease: Lease,
    filed: Vec<(Address, Piece)>,
}

impl Tray {
    fn file(&mut self) -> Outcome<()> {
        let mut chunk = std::mem::take(&mut self.chunk);
        // Dictionaries with too many values between them stay apart.
        let fits =
            |column| fit_together(&chunk.iter().map(|batch| &**batch.column(column)).collect::<Vec<_>>());
        if let [first, _, ..] = &chunk[..]
            && (0..first.num_columns()).all(fits)
            && let Ok(whole) = concat_batches(first.schema_ref(), &chunk)
        {
            chunk = vec![whole];
        }
        for batch in chunk {
            for (address, part) in (self.splitter)(self.source, &batch)? {
                self.filed.push((address, self.store.put(part)?));
            }
        }
        self.size = (0, 0);
        self.lease.shrink(0);
        Ok(())
    }
}

impl Sink for Tray {
    type Output = Vec<(Address, Piece)>;

    fn take(&mut self, batch: RecordBatch) -> Outcome<()> {
        let (rows, bytes) = (batch.num_rows(), copied_size(&batch));
        let is_full = self.size.0 + rows > CHUNK_ROWS || self.size.1 + bytes > self.most_bytes;
        // The chunk is there twice while it is split.
        if is_full || self.lease.resize(2 * (self.size.1 + bytes)).is_err() {
            self.file()?;
        }
        self.size = (self.size.0 + rows, self.size.1 + bytes);
        self.chunk.push(batch);
        if self.lease.resize(2 * self.size.1).is_err() { self.file() } else { Ok(()) }
    }

    fn finish(mut self) -> Outcome<Self::Output> {
        self.file()?;
        Ok(self.filed)
    }
}
