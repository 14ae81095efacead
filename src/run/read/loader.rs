//! Reads scans into memory, and packs the columns that need not stay as they are.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::sync::{Arc, Mutex};

use arrow::array::{NullArray, RecordBatch};
use renum::lock;

use super::loaded::{LoadedScan, MemoryAccount};
use super::packed::{Packed, Packer};
use super::reader::{Reader, ScanPartition, Sink};
use crate::run::resources::{PoolBudget, RunResult};
use crate::spec::{FileColumn, FingerprintSource, PhysicalJoin};
use crate::support::batch::unnamed_batch;

/// The columns of a scan that are packed if their type allows, each with the budget that pays for it.
#[derive(Clone, Default)]
pub(crate) struct Packing(pub Vec<(usize, Arc<PoolBudget>)>);

impl Packing {
    /// A scan of files packs its addresses, and the keys that are not read for anything else. The cache
    /// may keep keys, so they have their own budget. A table in memory would gain nothing.
    pub(crate) fn of(
        join: &PhysicalJoin,
        scan: usize,
        working: &Arc<PoolBudget>,
        keys: &Arc<PoolBudget>,
    ) -> Self {
        let physical = &join.scans[scan];
        if physical.files.is_none() {
            return Self::default();
        }
        let (mut joined, mut read) = (Vec::new(), Vec::new());
        for (number, input) in join.readers_of(scan) {
            joined.extend(input.keys.iter().map(|&(column, _)| column));
            read.extend(join.gathered_from(number));
            read.extend(input.fingerprint_source.iter().flat_map(FingerprintSource::columns));
        }
        let budget = |(place, column): (usize, &FileColumn)| match column {
            FileColumn::Address => Some((place, Arc::clone(working))),
            _ if joined.contains(&place) && !read.contains(&place) => Some((place, Arc::clone(keys))),
            _ => None,
        };
        Self(physical.columns.iter().enumerate().filter_map(budget).collect())
    }
}

/// Reads all rows of the scans, of which each has one of the `packings`. They keep the order of their sources.
pub(crate) async fn load(
    reader: &Reader,
    sources: Vec<ScanPartition>,
    packings: &[Packing],
    budget: &Arc<PoolBudget>,
) -> RunResult<Vec<Arc<LoadedScan>>> {
    let accounts: Vec<_> = packings.iter().map(|_| MemoryAccount::open(budget)).collect();
    let sink_for = |scan: usize| LoadingSink {
        packers: BTreeMap::new(),
        packing: packings[scan].clone(),
        batches: Vec::new(),
        account: Arc::clone(&accounts[scan]),
    };
    let mut scans: Vec<Rows> = packings.iter().map(|_| Rows::default()).collect();
    for (scan, rows) in reader.read(sources, sink_for).await? {
        scans[scan].append(rows);
    }
    let loaded = |(rows, account): (Rows, _)| LoadedScan::new(rows.batches, rows.packed, account, budget);
    Ok(scans.into_iter().zip(accounts).map(loaded).collect())
}

/// Batches in which each packed column is a placeholder.
#[derive(Default)]
struct Rows {
    batches: Vec<RecordBatch>,
    packed: BTreeMap<usize, Packed>,
}

impl Rows {
    fn append(&mut self, later: Self) {
        self.batches.extend(later.batches);
        for (column, packed) in later.packed {
            match self.packed.entry(column) {
                Entry::Occupied(earlier) => earlier.into_mut().append(packed),
                Entry::Vacant(first) => _ = first.insert(packed),
            }
        }
    }
}

struct LoadingSink {
    packers: BTreeMap<usize, Packer>,
    packing: Packing,
    batches: Vec<RecordBatch>,
    account: Arc<Mutex<MemoryAccount>>,
}

impl LoadingSink {
    fn pack(&mut self, batch: &RecordBatch) -> RunResult<RecordBatch> {
        let mut columns = batch.columns().to_vec();
        for (place, budget) in &self.packing.0 {
            let column = &mut columns[*place];
            if Packer::can_pack(column.data_type()) {
                let start = || Packer::new(column.data_type(), budget.empty_lease());
                self.packers.entry(*place).or_insert_with(start).add(column)?;
                *column = Arc::new(NullArray::new(batch.num_rows()));
            }
        }
        Ok(unnamed_batch(columns, batch.num_rows())?)
    }
}

impl Sink for LoadingSink {
    type Output = Rows;

    fn take(&mut self, batch: RecordBatch) -> RunResult<()> {
        let batch = if self.packing.0.is_empty() { batch } else { self.pack(&batch)? };
        lock(&self.account).add(&batch)?;
        self.batches.push(batch);
        Ok(())
    }

    fn finish(self) -> RunResult<Rows> {
        let packed = self.packers.into_iter().map(|(column, packer)| Ok((column, packer.finish()?)));
        Ok(Rows { packed: packed.collect::<RunResult<_>>()?, batches: self.batches })
    }
}
