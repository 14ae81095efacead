//! The fingerprints of an input's rows, from memory or from its files.

use std::ops::Range;
use std::sync::{Arc, Mutex};

use arrow::array::{ArrayRef, RecordBatch, UInt64Array};
use datafusion::common::cast::as_uint64_array;
use datafusion::common::internal_datafusion_err;
use datafusion::error::Result;
use renum::{Index, Workers, lock};

use crate::costs::time::{ALL_FINGERPRINTS_RATIO, KEPT_ROWS_BYTES};
use crate::run::files::Rereader;
use crate::run::read::{AddressedRows, LoadedScan};
use crate::run::resources::{RunResult, memory_limit, split_on_overflow, unless_out_of_memory};
use crate::spec::{FileColumn, Files, FingerprintSource};
use crate::support::batch::unnamed_batch;
use crate::support::fingerprint::mix;

/// The rows whose columns are taken at a time.
const PIECE: usize = 2048;

pub(super) struct FingerprintReader<'a> {
    source: &'a FingerprintSource,
    scan: Arc<LoadedScan>,
    files: Option<(&'a Arc<Files>, &'a Rereader<'a>)>,
    all: Mutex<Option<Fingerprints>>,
}

/// The fingerprints of some rows of a scan, or of all.
#[derive(Clone)]
pub(super) enum Fingerprints {
    InMemory { scan: Arc<LoadedScan>, source: FingerprintSource },
    Fetched { scan: Arc<LoadedScan>, addresses: usize, fetched: Arc<AddressedRows> },
}

impl<'a> FingerprintReader<'a> {
    pub(super) fn new(
        source: &'a FingerprintSource,
        scan: Arc<LoadedScan>,
        files: Option<(&'a Arc<Files>, &'a Rereader<'a>)>,
    ) -> Self {
        Self { source, scan, files, all: Mutex::default() }
    }

    pub(super) fn are_in_files(&self) -> bool {
        matches!(self.source, FingerprintSource::InFiles { .. })
    }

    /// The fingerprints of at least the rows in some `runs` of `index`.
    pub(super) fn covering(
        &self,
        runs: &[Range<u32>],
        index: &Index,
        workers: &Workers,
    ) -> RunResult<Fingerprints> {
        if let Some(all) = lock(&self.all).clone() {
            return Ok(all);
        }
        let rows: usize = runs.iter().map(Range::len).sum();
        if rows > PIECE.max(self.scan.chunking.rows() as usize / ALL_FINGERPRINTS_RATIO)
            && let Some(all) = unless_out_of_memory(self.of_all_rows(workers))?
        {
            return Ok(lock(&self.all).insert(all).clone());
        }
        let FingerprintSource::InFiles { columns, addresses } = self.source else {
            return Ok(Fingerprints::InMemory { scan: Arc::clone(&self.scan), source: self.source.clone() });
        };
        let _lease = workers.lease(rows * 4 * size_of::<u64>())?;
        let rows = runs.iter().cloned().flatten().map(|place| index.row(place)).collect();
        let mut wanted = numbers(&self.scan, *addresses, rows)?;
        workers.sort_by(&mut wanted, Ord::cmp)?;
        let (files, rereader) = self.files()?;
        Ok(self.fetched(*addresses, fetch_fingerprints(files, columns, &wanted, rereader)?))
    }

    fn of_all_rows(&self, workers: &Workers) -> RunResult<Fingerprints> {
        Ok(match self.source {
            FingerprintSource::Fingerprints(_) => {
                Fingerprints::InMemory { scan: Arc::clone(&self.scan), source: self.source.clone() }
            }
            FingerprintSource::Columns(_) => {
                let compute = |batch: &RecordBatch| {
                    let column: ArrayRef = Arc::new(UInt64Array::new(self.source.of(batch)?, None));
                    Ok(unnamed_batch(vec![column], batch.num_rows())?)
                };
                Fingerprints::InMemory {
                    scan: self.scan.map(compute, workers)?,
                    source: FingerprintSource::Fingerprints(0),
                }
            }
            FingerprintSource::InFiles { columns, addresses } => {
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
    pub(super) fn keys(&self, rows: &[u32]) -> RunResult<Vec<u64>> {
        let mut keys = Vec::with_capacity(rows.len());
        for rows in rows.chunks(PIECE) {
            let pieces = split_on_overflow(0..rows.len(), &|range| self.of(rows[range].to_vec()))?;
            keys.extend(pieces.into_iter().flatten().map(mix));
        }
        Ok(keys)
    }

    fn of(&self, rows: Vec<u32>) -> RunResult<Vec<u64>> {
        Ok(match self {
            Self::InMemory { scan, source } => {
                let len = rows.len();
                source.of_values(&scan.take(source.columns(), rows)?, len)?.into()
            }
            Self::Fetched { scan, addresses, fetched } => {
                numbers(&fetched.scan, 0, fetched.rows_at(&numbers(scan, *addresses, rows)?)?)?
            }
        })
    }
}

/// The addresses or fingerprints that some `rows` have in a `column`.
pub(super) fn numbers(scan: &LoadedScan, column: usize, rows: Vec<u32>) -> Result<Vec<u64>> {
    Ok(as_uint64_array(&scan.take(&[column], rows)?[0])?.values().to_vec())
}

/// The fingerprints of `columns` at some `addresses`. If the rows are few, their columns are kept too, so
/// that the second pass need not decode the same pages again.
pub(super) fn fetch_fingerprints(
    files: &Arc<Files>,
    columns: &[usize],
    addresses: &[u64],
    rereader: &Rereader<'_>,
) -> RunResult<Arc<AddressedRows>> {
    let fingerprint = [FileColumn::Fingerprint(columns.to_vec())];
    let bytes = addresses.len() * (files.bytes_of(columns.iter().copied()) / files.rows.max(1));
    let room = memory_limit(rereader.context).map_or(KEPT_ROWS_BYTES, |pool| KEPT_ROWS_BYTES.min(pool / 16));
    if let Some(prefetched) = rereader.prefetched.filter(|_| bytes <= room) {
        let all: Vec<_> =
            fingerprint.iter().cloned().chain(columns.iter().copied().map(FileColumn::Input)).collect();
        if let Some(rows) = unless_out_of_memory(rereader.fetch(files, &all, addresses))?.map(Arc::new) {
            prefetched.keep(files, all, &rows);
            return Ok(rows);
        }
    }
    Ok(Arc::new(rereader.fetch(files, &fingerprint, addresses)?))
}
