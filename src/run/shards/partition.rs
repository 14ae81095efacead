//! Splits the rows of many batches into partitions in a [`SpillStore`].

use std::borrow::Borrow;
use std::collections::BTreeMap;
use std::sync::Arc;

use arrow::array::RecordBatch;
use datafusion::error::Result;
use renum::{Lease, Workers};

use super::hub::Hub;
use super::route::Router;
use crate::run::read::{Reader, ScanPartition, ScanSizes, Sink};
use crate::run::resources::{PoolBudget, RunResult, SpillStore, StoredBatch};
use crate::spec::PhysicalJoin;
use crate::support::batch::{copied_size, put_together, split};

/// Batches are put together up to this size before they are split, so that the pieces are not tiny.
const CHUNK_BYTES: usize = 4 << 20;
/// The most rows that are put together, which bounds batches with no columns.
const CHUNK_ROWS: usize = 1 << 20;

/// An input or a scan, and the number of one of its partitions.
pub(crate) type PartitionId = (usize, usize);
pub(crate) type Partitions = BTreeMap<PartitionId, Vec<StoredBatch>>;

/// Which partitions a row goes to.
#[derive(Clone)]
pub(crate) enum PartitionBy {
    /// The only partition of its scan, until there is a grid.
    Scan,
    /// The partition of its cell, for each input that reads its scan, unless an earlier one has the same cells.
    Cell(Router),
    /// One of the parts into which the other side of a link is split.
    Part(Arc<Hub>),
    /// The partition of its scan and of the shard in its last column but one. The last two columns are dropped.
    #[cfg(feature = "cluster")]
    ShardColumn { shards: usize },
}

impl PartitionBy {
    /// A grid needs the sizes of the inputs. If statistics do not tell them, the rows wait until they are known.
    pub(crate) fn for_whole_scans(join: &Arc<PhysicalJoin>, sizes: &ScanSizes) -> Self {
        if sizes.are_all_known() {
            Self::Cell(Router::new(join, &sizes.input_rows(join)))
        } else {
            Self::Scan
        }
    }

    /// Copies the rows of `batch`, which are of `scan`, and says where they go.
    fn split(&self, scan: usize, batch: &RecordBatch) -> Result<Vec<(PartitionId, RecordBatch)>> {
        let with_ids = |owner: usize, batches: Vec<(usize, RecordBatch)>| {
            batches.into_iter().map(move |(number, rows)| ((owner, number), rows))
        };
        match self {
            Self::Scan => {
                Ok(with_ids(scan, split(batch, 1, std::iter::repeat_n(Some(0), batch.num_rows()))?).collect())
            }
            Self::Cell(router) => {
                let mut batches = Vec::new();
                for (input, _) in
                    router.join.readers_of(scan).filter(|&(input, _)| router.first_alike(input) == input)
                {
                    batches.extend(with_ids(input, router.cells(input, batch)?));
                }
                Ok(batches)
            }
            Self::Part(hub) => {
                Ok(with_ids(scan, split(batch, hub.parts, hub.parts_of(batch)?.into_iter())?).collect())
            }
            #[cfg(feature = "cluster")]
            Self::ShardColumn { shards } => {
                let data_columns: Vec<usize> = (0..batch.num_columns() - 2).collect();
                let marks = datafusion::common::cast::as_uint32_array(batch.column(data_columns.len()))?;
                let marks = marks.iter().map(|shard| Some(shard? as usize));
                Ok(with_ids(scan, split(&batch.project(&data_columns)?, *shards, marks)?).collect())
            }
        }
    }
}

pub(crate) struct Partitioner {
    pub store: Arc<SpillStore>,
    budget: Arc<PoolBudget>,
    /// The size of the pool.
    limit: Option<usize>,
}

impl Partitioner {
    pub(crate) fn new(store: Arc<SpillStore>, budget: Arc<PoolBudget>, limit: Option<usize>) -> Self {
        Self { store, budget, limit }
    }

    pub(crate) async fn partition(
        &self,
        reader: &Reader,
        sources: Vec<ScanPartition>,
        partition_by: &PartitionBy,
    ) -> RunResult<Partitions> {
        let sinks = sources.len();
        let stored = reader.read(sources, |scan| self.sink(scan, partition_by, sinks)).await?;
        Ok(partitions(stored.into_iter().flat_map(|(_, pieces)| pieces)))
    }

    /// Partitions stored rows again. They are all of one `scan`.
    pub(super) fn repartition<P: Borrow<StoredBatch> + Send>(
        &self,
        scan: usize,
        pieces: Vec<P>,
        partition_by: &PartitionBy,
        workers: &Workers,
    ) -> RunResult<Partitions> {
        let mut shares: Vec<Vec<P>> = (0..workers.threads()).map(|_| Vec::new()).collect();
        for (number, piece) in pieces.into_iter().enumerate() {
            shares[number % workers.threads()].push(piece);
        }
        let stored = workers.map(shares, |pieces| {
            let mut sink = self.sink(scan, partition_by, workers.threads());
            for piece in pieces {
                workers.check()?;
                sink.take(self.store.get(piece.borrow())?)?;
            }
            sink.finish()
        })?;
        Ok(partitions(stored.into_iter().flatten()))
    }

    /// One of so many `sinks` that are open at once.
    fn sink(&self, scan: usize, partition_by: &PartitionBy, sinks: usize) -> PartitionSink {
        PartitionSink {
            store: Arc::clone(&self.store),
            partition_by: partition_by.clone(),
            scan,
            most_bytes: self.limit.map_or(CHUNK_BYTES, |limit| CHUNK_BYTES.min(limit / 16 / sinks)),
            chunk: Vec::new(),
            rows: 0,
            bytes: 0,
            lease: self.budget.empty_lease(),
            stored: Vec::new(),
        }
    }
}

fn partitions(pieces: impl Iterator<Item = (PartitionId, StoredBatch)>) -> Partitions {
    let mut partitions = Partitions::new();
    pieces.for_each(|(id, piece)| partitions.entry(id).or_default().push(piece));
    partitions
}

/// Collects the batches of one source into chunks, and partitions each chunk.
struct PartitionSink {
    store: Arc<SpillStore>,
    partition_by: PartitionBy,
    scan: usize,
    most_bytes: usize,
    chunk: Vec<RecordBatch>,
    /// The size of the chunk.
    rows: usize,
    bytes: usize,
    lease: Lease,
    stored: Vec<(PartitionId, StoredBatch)>,
}

impl PartitionSink {
    fn flush(&mut self) -> RunResult<()> {
        for batch in put_together(std::mem::take(&mut self.chunk)) {
            for (id, rows) in self.partition_by.split(self.scan, &batch)? {
                self.stored.push((id, self.store.put(rows)?));
            }
        }
        (self.rows, self.bytes) = (0, 0);
        self.lease.shrink(0);
        Ok(())
    }
}

impl Sink for PartitionSink {
    type Output = Vec<(PartitionId, StoredBatch)>;

    fn take(&mut self, batch: RecordBatch) -> RunResult<()> {
        let bytes = copied_size(&batch);
        let is_full = self.rows + batch.num_rows() > CHUNK_ROWS || self.bytes + bytes > self.most_bytes;
        // The chunk is there twice while it is split.
        if is_full || self.lease.resize(2 * (self.bytes + bytes)).is_err() {
            self.flush()?;
        }
        self.rows += batch.num_rows();
        self.bytes += bytes;
        self.chunk.push(batch);
        if self.lease.resize(2 * self.bytes).is_err() { self.flush() } else { Ok(()) }
    }

    fn finish(mut self) -> RunResult<Self::Output> {
        self.flush()?;
        Ok(self.stored)
    }
}
