//! Puts the runs that shards have drawn from in the order of their fingerprints, after the merge.
//!
//! A shard would have to read its files again for that, and most of its rows are not among the earliest. So it orders a run by
//! addresses, and notes which place it drew. Files are then read once, for the runs of the merged rows.

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, HashMap};
use std::sync::{Arc, Mutex};

use arrow::array::{AsArray, RecordBatch, UInt64Array};
use arrow::datatypes::UInt64Type;
use renum::{Index, Lease, Pick, Workers, lock};

use super::fingerprints::{fetch_fingerprints, numbers};
use crate::costs::time::MOST_TIED_ROWS;
use crate::run::files::Rereader;
use crate::run::read::LoadedScan;
use crate::run::resources::{RunResult, SwitchPlan, unless_out_of_memory};
use crate::spec::{FingerprintSource, PhysicalJoin};
use crate::support::batch::batch_of;
use crate::support::fingerprint::mix;

/// The addresses of the rows that share a key, in ascending order.
type TiedRows = Arc<[u64]>;

/// The runs that have been drawn from, for the inputs whose fingerprints are in files.
pub(crate) struct Ties(Mutex<Noted>);

struct Noted {
    /// By input and by the address that was given for it, the run of each drawn row.
    runs: HashMap<(usize, u64), TiedRows>,
    rows: usize,
    lease: Lease,
}

impl Ties {
    /// `None` if `join` has all of its fingerprints at hand.
    pub(crate) fn of(join: &PhysicalJoin, workers: &Workers) -> RunResult<Option<Self>> {
        let noted = Noted { runs: HashMap::new(), rows: 0, lease: workers.lease(0)? };
        Ok(join.has_fingerprints_in_files().then(|| Self(Mutex::new(noted))))
    }

    /// The addresses to give for some `picks` of an `input`, whose `scan` has them in a `column`.
    pub(super) fn note(
        &self,
        input: usize,
        (scan, column): (&LoadedScan, usize),
        index: &Index,
        picks: &[Pick],
    ) -> RunResult<Vec<u64>> {
        let (noted, mut runs, mut given) =
            (&mut *lock(&self.0), BTreeMap::<u32, TiedRows>::new(), Vec::new());
        for pick in picks {
            if let Entry::Vacant(run) = runs.entry(pick.tuple) {
                noted.rows += index.run(pick.tuple).len();
                if noted.rows > MOST_TIED_ROWS
                    || noted.lease.resize(2 * noted.rows * size_of::<u64>()).is_err()
                {
                    return Err(SwitchPlan::ALL_FINGERPRINTS.into());
                }
                let mut addresses =
                    numbers(scan, column, index.run(pick.tuple).map(|place| index.row(place)).collect())?;
                addresses.sort_unstable();
                run.insert(addresses.into());
            }
            let run = &runs[&pick.tuple];
            given.push(run[pick.copy as usize]);
            noted.runs.insert((input, run[pick.copy as usize]), Arc::clone(run));
        }
        Ok(given)
    }

    /// The merged `batches` of `join`, with the addresses of the rows that its seed draws.
    pub(crate) fn resolve(
        &self,
        join: &PhysicalJoin,
        mut batches: Vec<RecordBatch>,
        rereader: &Rereader<'_>,
    ) -> RunResult<Vec<RecordBatch>> {
        let runs = &lock(&self.0).runs;
        for (number, input) in join.inputs.iter().enumerate() {
            let (Some(FingerprintSource::InFiles { columns, .. }), Some(files), Some((place, _))) = (
                &input.fingerprint_source,
                &join.scans[input.scan].files,
                join.output.gathered_from(number).next(),
            ) else {
                continue;
            };
            let given = |batch: &RecordBatch| batch.column(place).as_primitive::<UInt64Type>().clone();
            let drawn = batches.iter().flat_map(|batch| given(batch).iter().flatten().collect::<Vec<_>>());
            let mut tied = BTreeMap::new();
            for run in drawn.map(|address| &runs[&(number, address)]) {
                tied.entry(run[0]).or_insert_with(|| run.to_vec());
            }
            if tied.values().all(|run| run.len() == 1) {
                continue;
            }
            let mut wanted: Vec<u64> = tied.values().flatten().copied().collect();
            wanted.sort_unstable();
            let fetched = unless_out_of_memory(fetch_fingerprints(files, columns, &wanted, rereader))?;
            let fetched = fetched.ok_or(SwitchPlan::ALL_FINGERPRINTS)?;
            for run in tied.values_mut() {
                let fingerprints = numbers(&fetched.scan, 0, fetched.rows_at(run)?)?;
                let mut keyed: Vec<(u64, u64)> =
                    fingerprints.into_iter().map(mix).zip(run.iter().copied()).collect();
                keyed.sort_unstable();
                *run = keyed.into_iter().map(|(_, address)| address).collect();
            }
            let resolved = |address: u64| {
                let run = &runs[&(number, address)];
                tied[&run[0]][run.partition_point(|&other| other < address)]
            };
            for batch in &mut batches {
                let mut columns = batch.columns().to_vec();
                columns[place] = Arc::new(
                    given(batch).iter().map(|address| address.map(resolved)).collect::<UInt64Array>(),
                );
                *batch = batch_of(batch.schema_ref(), columns, batch.num_rows())?;
            }
        }
        Ok(batches)
    }
}
