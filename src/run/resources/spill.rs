//! Keeps batches in memory while there is room to spare, and in a spill file after that.
//!
//! A store has one file, with an Arrow IPC stream for each batch. A file for each shard would take more
//! descriptors than a process may have. The disk manager removes it when the store is dropped.

use std::fs::File;
use std::io::{BufReader, Read, Seek, SeekFrom, Write};
use std::path::Path;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use arrow::array::RecordBatch;
use arrow::ipc::reader::StreamReader;
use arrow::ipc::writer::StreamWriter;
use datafusion::common::{exec_datafusion_err, exec_err, human_readable_size, resources_datafusion_err};
use datafusion::error::Result;
use datafusion::execution::TaskContext;
use datafusion::execution::disk_manager::DiskManager;
use datafusion::execution::spill_file::{SpillFile, SpillWriter};
use datafusion::physical_plan::metrics::Count;
use renum::{Budget, Lease, lock};

use super::budget::{PoolBudget, memory_limit};
use super::error::RunResult;
use super::failure::CANNOT_SPILL;

/// What waiting batches may take of a pool of this `size`. The rest is for those being worked on, which need most of a small one.
fn waiting_share(size: usize) -> usize {
    const SMALL_POOL: usize = 1 << 30;
    size.min(SMALL_POOL) / 16 + size.saturating_sub(SMALL_POOL) / 3
}

/// A batch in a [`SpillStore`].
pub(crate) struct StoredBatch {
    pub rows: usize,
    location: Location,
}

enum Location {
    Memory(Box<(RecordBatch, Lease)>),
    Disk { start: u64, len: u64 },
}

pub(crate) struct SpillStore {
    budget: Arc<CappedBudget>,
    /// Where batches spill to. `None` if nothing may spill.
    disk: Option<Arc<DiskManager>>,
    spill: Mutex<Option<Spill>>,
    spilled_bytes: Count,
}

struct Spill {
    file: Arc<dyn SpillFile>,
    writer: Box<dyn SpillWriter>,
    len: u64,
}

/// A budget that grants at most a fixed amount of another.
#[derive(Debug)]
struct CappedBudget {
    budget: Arc<dyn Budget>,
    left: AtomicUsize,
}

impl Budget for CappedBudget {
    fn reserve(&self, bytes: usize) -> bool {
        if self.left.fetch_update(Relaxed, Relaxed, |left| left.checked_sub(bytes)).is_err() {
            return false;
        }
        let granted = self.budget.reserve(bytes);
        self.left.fetch_add(if granted { 0 } else { bytes }, Relaxed);
        granted
    }

    fn release(&self, bytes: usize) {
        self.budget.release(bytes);
        self.left.fetch_add(bytes, Relaxed);
    }
}

impl SpillStore {
    pub(crate) fn new(context: &TaskContext, budget: &Arc<PoolBudget>, spilled_bytes: Count) -> Self {
        let disk = Arc::clone(&context.runtime_env().disk_manager);
        let disk = Some(disk).filter(|disk| disk.tmp_files_enabled());
        let most = match (memory_limit(context), &disk) {
            (Some(limit), Some(_)) => waiting_share(limit),
            _ => usize::MAX,
        };
        let budget = Arc::new(CappedBudget { budget: Arc::clone(budget) as _, left: most.into() });
        Self { budget, disk, spill: Mutex::default(), spilled_bytes }
    }

    /// Takes a batch that shares no memory with others.
    pub(crate) fn put(&self, batch: RecordBatch) -> RunResult<StoredBatch> {
        let (rows, mut lease) = (batch.num_rows(), Lease::empty(Arc::clone(&self.budget) as _));
        let location = match (lease.resize(batch.get_array_memory_size()), &self.disk) {
            (Ok(()), _) => Location::Memory(Box::new((batch, lease))),
            (Err(_), Some(disk)) => self.write(disk, &batch)?,
            (Err(refusal), None) => return Err(refusal.into()),
        };
        Ok(StoredBatch { rows, location })
    }

    fn write(&self, disk: &Arc<DiskManager>, batch: &RecordBatch) -> Result<Location> {
        let mut stream =
            StreamWriter::try_new(Vec::with_capacity(batch.get_array_memory_size()), batch.schema_ref())?;
        stream.write(batch)?;
        let bytes = stream.into_inner()?;
        let location = self.append(disk, &bytes).map_err(|error| {
            resources_datafusion_err!(
                "random_join: {CANNOT_SPILL} after {}: {}; make room in the temporary directory, \
                 choose another with SET datafusion.runtime.temp_directory, or raise the memory limit",
                human_readable_size(self.spilled_bytes.value()),
                error.find_root().message().trim_end_matches('.')
            )
        })?;
        self.spilled_bytes.add(bytes.len());
        Ok(location)
    }

    fn append(&self, disk: &Arc<DiskManager>, bytes: &[u8]) -> Result<Location> {
        let mut spill = lock(&self.spill);
        let spill = match &mut *spill {
            Some(spill) => spill,
            none => {
                let file = disk.create_tmp_file("spilling the rows of random_join")?;
                none.insert(Spill { writer: file.open_writer()?, file, len: 0 })
            }
        };
        spill.writer.write_all(bytes)?;
        spill.writer.flush()?;
        let location = Location::Disk { start: spill.len, len: bytes.len() as u64 };
        spill.len += bytes.len() as u64;
        Ok(location)
    }

    pub(crate) fn get(&self, piece: &StoredBatch) -> Result<RecordBatch> {
        let (start, len) = match &piece.location {
            Location::Memory(held) => return Ok(held.0.clone()),
            &Location::Disk { start, len } => (start, len),
        };
        let path = lock(&self.spill).as_ref().and_then(|spill| Some(spill.file.path()?.to_owned()));
        let path =
            path.ok_or_else(|| exec_datafusion_err!("random_join: rows can only spill to local files"))?;
        let context = format!("random_join: reading the spill file {}", path.display());
        match read_batch(&path, start, len) {
            Ok(Some(batch)) if batch.num_rows() == piece.rows => Ok(batch),
            Ok(_) => exec_err!("{context}: rows are missing"),
            Err(error) => Err(error.context(context)),
        }
    }
}

fn read_batch(path: &Path, start: u64, len: u64) -> Result<Option<RecordBatch>> {
    let mut file = File::open(path)?;
    file.seek(SeekFrom::Start(start))?;
    Ok(StreamReader::try_new(BufReader::new(file.take(len)), None)?.next().transpose()?)
}
