//! The fingerprints of an input's rows, from memory or from its files.

use std::ops::Range;
use std::sync::{Arc, Mutex};

use arrow::array::{ArrayRef, RecordBatch, UInt64Array};
use datafusion::common::cast::as_uint64_array;
use datafusion::common::internal_datafusion_err;
use datafusion::error::Result;
use renum::{Index, Workers, lock};

use crate::run::files::Rereader;
use crate::run::read::{AddressedRows, LoadedScan};
use crate::run::resources::{Outcome, halving, memory_limit, unless_out_of_memory};
use crate::spec::{Content, FileColumn, Files};
use crate::support::batch::unnamed_batch;
use crate::support::fingerprint::mix;

/// Once the fingerprints of one row in this many are wanted, it is quicker to get all of them.
const MANY: usize = 8;
/// The most memory for rows that are kept for the second pass.
const KEPT_BYTES: usize = 128 << 20;
/// The rows whose columns are taken at a time.
const PIECE: usize = 2048;

pub(super) struct Contents<'a> {
    content: &'a Content,
    scan: Arc<LoadedScan>,
    files: Option<(&'a Arc<Files>, &'a Rereader<'a>)>,
    all: Mutex<Option<Fingerprints>>,
}

/// The fingerprints of some rows of a scan, or of all.
#[derive(Clone)]
pub(super) enum Fingerprints {
    InMemory { scan: Arc<LoadedScan>, content: Content },
    Fetched { scan: Arc<LoadedScan>, addresses: usize, fetched: Arc<AddressedRows> },
}

impl<'a> Contents<'a> {
    pub(super) fn new(
        content: &'a Content,
        scan: Arc<LoadedScan>,
        files: Option<(&'a Arc<Files>, &'a Rereader<'a>)>,
    ) -> Self {
        Self { content, scan, files, all: Mutex::default() }
    }

    pub(super) fn are_in_files(&self) -> bool {
        matches!(self.content, Content::InFiles { .. })
    }

    /// The fingerprints of at least the rows in some `runs` of `index`.
    pub(super) fn covering(
        &self,
        runs: &[Range<u32>],
        index: &Index,
        workers: &Workers,
    ) -> Outcome<Fingerprints> {
        if let Some(all) = lock(&self.all).clone() {
            return Ok(all);
        }
        let rows: usize = runs.iter().map(Range::len).sum();
        if rows > PIECE.max(self.scan.chunking.rows() as usize / MANY)
            && let Some(all) = unless_out_of_memory(self.of_all_rows(workers))?
        {
            return Ok(lock(&self.all).insert(all).clone());
        }
        let Content::InFiles { columns, addresses } = self.content else {
            return Ok(Fingerprints::InMemory {
                scan: Arc::clone(&self.scan),
                content: self.content.clone(),
            });
        };
        let _lease = workers.lease(rows * 4 * size_of::<u64>())?;
        let rows = runs.iter().cloned().flatten().map(|place| index.row(place)).collect();
        let mut wanted = numbers(&self.scan, *addresses, rows)?;
        workers.sort_by(&mut wanted, Ord::cmp)?;
        Ok(self.fetched(*addresses, self.fetch(columns, &wanted)?))
    }

    /// The fingerprints of `columns` at some `addresses`. If the rows are few, their columns are kept too, so
    /// that the second pass need not decode the same pages again.
    fn fetch(&self, columns: &[usize], addresses: &[u64]) -> Outcome<Arc<AddressedRows>> {
        let (files, rereader) = self.files()?;
        let fingerprint = [FileColumn::Fingerprint(columns.to_vec())];
        let bytes = addresses.len() * (files.bytes_of(columns.iter().copied()) / files.rows.max(1));
        let room = memory_limit(rereader.context).map_or(KEPT_BYTES, |pool| KEPT_BYTES.min(pool / 16));
        if let Some(handover) = rereader.handover().filter(|_| bytes <= room) {
            let all: Vec<_> =
                fingerprint.iter().cloned().chain(columns.iter().copied().map(FileColumn::Own)).collect();
            if let Some(rows) = unless_out_of_memory(rereader.fetch(files, &all, addresses))?.map(Arc::new) {
                handover.keep(files, all, &rows);
                return Ok(rows);
            }
        }
        Ok(Arc::new(rereader.fetch(files, &fingerprint, addresses)?))
    }

    fn of_all_rows(&self, workers: &Workers) -> Outcome<Fingerprints> {
        Ok(match self.content {
            Content::Fingerprints(_) => {
                Fingerprints::InMemory { scan: Arc::clone(&self.scan), content: self.content.clone() }
            }
            Content::Columns(_) => {
                let compute = |batch: &RecordBatch| {
                    let column: ArrayRef = Arc::new(UInt64Array::new(self.content.of(batch)?, None));
                    Ok(unnamed_batch(vec![column], batch.num_rows())?)
                };
                Fingerprints::InMemory {
                    scan: self.scan.map(compute, workers)?,
                    content: Content::Fingerprints(0),
                }
            }
            Content::InFiles { columns, addresses } => {
                let (files, rereader) = self.files()?;
                let all = rereader.reload(files, &[FileColumn::Fingerprint(columns.clone())])?;
                self.fetched(*addresses, Arc::new(all))
            }
        })
    }

    fn files(&self) -> Result<(&'a Arc<Files>, &'a Rereader<'a>)> {
        self.files.ok_or_else(|| internal_datafusion_err!("an input's files are missing"))
    }

    fn fetched(&self, addresses: usize, fetched: Arc<AddressedRows>) -> Fingerprints {
        Fingerprints::Fetched { scan: Arc::clone(&self.scan), addresses, fetched }
    }
}

impl Fingerprints {
    /// For each of `rows`, the number that orders it. These are spread evenly even where the fingerprints
    /// are addresses.
    pub(super) fn keys(&self, rows: &[u32]) -> Outcome<Vec<u64>> {
        let mut keys = Vec::with_capacity(rows.len());
        for rows in rows.chunks(PIECE) {
            let pieces = halving(0..rows.len(), &|part| self.of(rows[part].to_vec()))?;
            keys.extend(pieces.into_iter().flatten().map(mix));
        }
        Ok(keys)
    }

    fn of(&self, rows: Vec<u32>) -> Outcome<Vec<u64>> {
        Ok(match self {
            Self::InMemory { scan, content } => {
                let len = rows.len();
                content.of_values(&scan.take(content.columns(), rows)?, len)?.into()
            }
            Self::Fetched { scan, addresses, fetched } => {
                numbers(&fetched.scan, 0, fetched.rows_at(&numbers(scan, *addresses, rows)?)?)?
            }
        })
    }
}

/// The addresses or fingerprints that some `rows` have in a `column`.
fn numbers(scan: &LoadedScan, column: usize, rows: Vec<u32>) -> Result<Vec<u64>> {
    Ok(as_uint64_array(&scan.take(&[column], rows)?[0])?.values().to_vec())
}
