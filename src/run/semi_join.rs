//! Semi-join reduction: drops the rows of large inputs that others rule out, so that their keys need no codes.
//!
//! Each semi-join goes by a Bloom filter with one hash function. It keeps some rows that have no match and drops none that
//! has one, so the join has the same rows. Its slots differ, so this is only for an inner join with no seed. A semi-join is
//! made if a pilot sample shows that it keeps few rows, and its result may then reduce further inputs. Keys that need a dictionary
//! cost many times what a semi-join does, so theirs need not keep so few, nor be by so small an input.

use std::collections::HashSet;
use std::ops::Range;
use std::sync::Arc;

use arrow::array::ArrayRef;
use arrow::datatypes::DataType;
use renum::{Buffer, Workers};

use super::encode::{KeyColumn, as_key};
use super::read::LoadedScan;
use super::resources::{RunResult, split_on_overflow};
use crate::costs::time::{
    COSTLY_SEMI_JOIN_PILOT_MOST_KEPT, COSTLY_SEMI_JOIN_SIZE_RATIO, SEMI_JOIN_LEAST_ROWS,
    SEMI_JOIN_PILOT_MOST_KEPT, SEMI_JOIN_PILOT_ROWS, SEMI_JOIN_SIZE_RATIO,
};
use crate::spec::{PhysicalInput, PhysicalJoin, PhysicalScan};
use crate::support::fingerprint::{fingerprints, mix};

/// The size of a Bloom filter. A row with no match is kept with a chance of at most one in this many.
const BITS_PER_KEY: usize = 32;
/// The rows that are hashed at a time.
const PIECE: usize = 1 << 13;

/// A join with the same result as another, and its scans.
pub(super) struct ReducedJoin {
    pub join: PhysicalJoin,
    pub scans: Vec<Arc<LoadedScan>>,
}

/// The join after all semi-joins that pay. `None` unless that spares a quarter of the rows from being indexed.
pub(super) fn reduce(
    join: &PhysicalJoin,
    scans: &[Arc<LoadedScan>],
    workers: &Workers,
) -> RunResult<Option<ReducedJoin>> {
    // An alternative plan would join the whole inputs, so the pilot sample that chooses it must see those.
    let may_switch = join.filter.as_ref().is_some_and(|filter| !filter.pilot_predicates.is_empty());
    if join.options.seed.is_some() || !join.has_only_keys() || may_switch {
        return Ok(None);
    }
    let mut inputs: Vec<_> = join.inputs.iter().map(|input| Arc::clone(&scans[input.scan])).collect();
    let needs_dictionary = |input: &PhysicalInput| {
        let scan = &scans[input.scan];
        let is_scattered =
            |&(column, _): &_| KeyColumn::looks_scattered(&scan.values(column), &scan.chunking);
        // Inputs that share a scan share its dictionaries, so reducing one of them saves nothing.
        join.readers_of(input.scan).count() == 1 && input.keys.iter().any(is_scattered)
    };
    let are_costly: Vec<bool> = join.inputs.iter().map(needs_dictionary).collect();
    let mut tried = HashSet::new();
    while let Some(step) = next_step(join, &inputs, &are_costly, &tried) {
        tried.insert(step);
        let (small, large) = SharedKeys::of(join, &inputs, step);
        let most_kept =
            if are_costly[step.large] { COSTLY_SEMI_JOIN_PILOT_MOST_KEPT } else { SEMI_JOIN_PILOT_MOST_KEPT };
        if let Some(rows) = large.matching(&small.hashes(workers)?, most_kept, workers)? {
            inputs[step.large] = large.scan.subset(&rows, workers)?;
        }
        if inputs[step.large].chunking.rows() == 0 {
            inputs = vec![Arc::clone(&inputs[step.large]); inputs.len()];
        }
    }

    let mut reduced = ReducedJoin { join: join.clone(), scans: scans.to_vec() };
    for (input, rows) in reduced.join.inputs.iter_mut().zip(inputs) {
        if !Arc::ptr_eq(&rows, &scans[input.scan]) {
            input.scan = reduced.scans.len();
            reduced.scans.push(rows);
        }
    }
    reduced.join.scans.resize(reduced.scans.len(), PhysicalScan::default());
    let pays = 4 * rows_in_use(&reduced.join, &reduced.scans) < 3 * rows_in_use(join, scans);
    Ok(pays.then_some(reduced))
}

fn rows_in_use(join: &PhysicalJoin, scans: &[Arc<LoadedScan>]) -> u64 {
    let in_use = (0..scans.len()).filter(|&scan| join.readers_of(scan).next().is_some());
    in_use.map(|scan| u64::from(scans[scan].chunking.rows())).sum()
}

/// One semi-join of two inputs. It is worth another try once the small one has shrunk.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
struct Step {
    small_rows: u32,
    small: usize,
    large: usize,
}

/// The untried semi-join with the fewest keys to look up. The keys of the inputs that `are_costly` need a dictionary.
fn next_step(
    join: &PhysicalJoin,
    inputs: &[Arc<LoadedScan>],
    are_costly: &[bool],
    tried: &HashSet<Step>,
) -> Option<Step> {
    let rows = |input: usize| inputs[input].chunking.rows();
    let is_promising = |&step: &Step| match (shared_keys(join, step).count(), are_costly[step.large]) {
        (0, _) => false,
        (_, false) => step.small_rows <= rows(step.large) / SEMI_JOIN_SIZE_RATIO,
        (1, true) => step.small_rows <= rows(step.large) / COSTLY_SEMI_JOIN_SIZE_RATIO,
        // Inputs of any sizes may have few combinations of keys in common.
        (_, true) => step.small_rows <= rows(step.large),
    };
    let larger = (0..inputs.len()).filter(|&input| rows(input) >= SEMI_JOIN_LEAST_ROWS);
    let steps = larger.flat_map(|large| {
        let others = (0..inputs.len()).filter(move |&small| small != large);
        others.map(move |small| Step { small_rows: rows(small), small, large })
    });
    steps.filter(|step| is_promising(step) && !tried.contains(step)).min()
}

/// For each variable that both inputs have: its column in the small one and in the large one, and itself.
fn shared_keys(join: &PhysicalJoin, step: Step) -> impl Iterator<Item = ([usize; 2], usize)> {
    join.inputs[step.small].keys.iter().filter_map(move |&(column, variable)| {
        let other = join.inputs[step.large].keys.iter().find(|key| key.1 == variable)?;
        Some(([column, other.0], variable))
    })
}

/// The columns that one input of a step shares with the other.
struct SharedKeys<'a> {
    scan: &'a LoadedScan,
    columns: Vec<usize>,
    types: Vec<DataType>,
}

impl<'a> SharedKeys<'a> {
    /// The shared keys of the small input and of the large one.
    fn of(join: &PhysicalJoin, inputs: &'a [Arc<LoadedScan>], step: Step) -> (Self, Self) {
        let working = |(_, variable): (_, usize)| join.variables[variable].working_type();
        let side = |side: usize, input: usize| Self {
            scan: &inputs[input],
            columns: shared_keys(join, step).map(|(columns, _)| columns[side]).collect(),
            types: shared_keys(join, step).map(working).collect(),
        };
        (side(0, step.small), side(1, step.large))
    }

    fn hashes(&self, workers: &Workers) -> RunResult<BloomFilter> {
        let rows = self.scan.chunking.rows() as usize;
        let mut hashes = BloomFilter(workers.buffer((rows * BITS_PER_KEY).div_ceil(64).next_power_of_two())?);
        for first in (0..rows).step_by(PIECE) {
            workers.check()?;
            self.hash_piece(first)?.into_iter().for_each(|hash| hashes.insert(hash));
        }
        Ok(hashes)
    }

    /// The rows whose keys may be among `hashes`, unless more than `most_kept` of a pilot sample are.
    fn matching(
        &self,
        hashes: &BloomFilter,
        most_kept: usize,
        workers: &Workers,
    ) -> RunResult<Option<Vec<u32>>> {
        let rows = self.scan.chunking.rows();
        let pilot: Vec<_> =
            (0..SEMI_JOIN_PILOT_ROWS).map(|number| (mix(number) % u64::from(rows)) as u32).collect();
        let hash_range =
            |range: Range<usize>| self.hash(&self.scan.take(&self.columns, pilot[range].to_vec())?);
        let tried = split_on_overflow(0..pilot.len(), &hash_range)?.concat();
        if tried.into_iter().filter(|&hash| hashes.contains(hash)).count() > most_kept {
            return Ok(None);
        }
        let _lease = workers.lease(rows as usize * size_of::<u32>())?;
        let kept = workers.map((0..rows).step_by(PIECE), |first| -> RunResult<Vec<u32>> {
            let hashed = (first..).zip(self.hash_piece(first as usize)?);
            Ok(hashed.filter(|&(_, hash)| hashes.contains(hash)).map(|(row, _)| row).collect())
        })?;
        Ok(Some(kept.concat()))
    }

    /// The hashes of a piece of the rows, from `first` on.
    fn hash_piece(&self, first: usize) -> RunResult<Vec<u64>> {
        let len = PIECE.min(self.scan.chunking.rows() as usize - first);
        let mut hashes = Vec::with_capacity(len);
        for (batch, rows) in self.scan.chunking.pieces(first, len) {
            let slices = self.columns.iter().map(|&column| self.scan.slice(column, batch, rows.clone()));
            hashes.extend(self.hash(&slices.collect::<Result<Vec<_>, _>>()?)?);
        }
        Ok(hashes)
    }

    fn hash(&self, columns: &[ArrayRef]) -> RunResult<Vec<u64>> {
        let keys = columns.iter().zip(&self.types).map(|(column, working)| as_key(column, working));
        Ok(fingerprints(&keys.collect::<Result<Vec<_>, _>>()?, columns[0].len())?)
    }
}

/// A bit for the low end of each hash. The words are a power of two.
struct BloomFilter(Buffer<u64>);

impl BloomFilter {
    fn insert(&mut self, hash: u64) {
        let word = self.word(hash);
        self.0[word] |= 1 << (hash % 64);
    }

    fn contains(&self, hash: u64) -> bool {
        self.0[self.word(hash)] >> (hash % 64) & 1 == 1
    }

    fn word(&self, hash: u64) -> usize {
        (hash / 64) as usize & (self.0.len() - 1)
    }
}
