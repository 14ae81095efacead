//! Drops the rows of large inputs that a much smaller one rules out, before their keys are encoded.
//!
//! These are semi-joins by the hashes of keys. They keep some rows that have no match and drop none that has one, so
//! the join has the same rows. Its slots differ, so this is not for a join that has a seed.

use std::collections::HashSet;
use std::ops::Range;
use std::sync::Arc;

use arrow::array::ArrayRef;
use arrow::datatypes::DataType;
use renum::{Buffer, Workers};

use super::encode::as_key;
use super::read::LoadedScan;
use super::resources::{Outcome, halving};
use crate::spec::{Recipe, RecipeScan};
use crate::support::fingerprint::{fingerprints, mix};

/// An input with fewer rows is indexed in no time.
const LEAST_ROWS: u32 = 1 << 13;
/// An input is narrowed by those that have at most one row for so many of its own.
const ROWS_PER_KEY: u32 = 8;
/// So many rows are tried first, and the others only if few enough of them are kept.
const TRIAL_ROWS: u64 = 256;
const MOST_KEPT: usize = TRIAL_ROWS as usize / 4;
/// So a row with no match is kept with a chance of at most one in this many.
const BITS_PER_KEY: usize = 32;
/// The rows that are hashed at a time.
const PIECE: usize = 1 << 13;

/// A recipe with the same result, and its scans.
pub(super) struct Narrowed {
    pub recipe: Recipe,
    pub scans: Vec<Arc<LoadedScan>>,
}

/// `None` unless that leaves at most half of the rows to be indexed.
pub(super) fn narrow(
    recipe: &Recipe,
    scans: &[Arc<LoadedScan>],
    workers: &Workers,
) -> Outcome<Option<Narrowed>> {
    // A detour would join the whole inputs, so its trial must see those.
    let may_detour = recipe.filter.as_ref().is_some_and(|filter| !filter.parts.is_empty());
    if recipe.options.seed.is_some() || !recipe.links.is_empty() || may_detour {
        return Ok(None);
    }
    let mut inputs: Vec<_> = recipe.inputs.iter().map(|input| Arc::clone(&scans[input.scan])).collect();
    let mut tried = HashSet::new();
    while let Some(step) = next_step(recipe, &inputs, &tried) {
        tried.insert(step);
        let (small, large) = SharedKeys::of(recipe, &inputs, step);
        if let Some(rows) = large.matching(&small.hashes(workers)?, workers)? {
            inputs[step.large] = large.scan.subset(&rows, workers)?;
        }
        if inputs[step.large].chunking.rows() == 0 {
            inputs = vec![Arc::clone(&inputs[step.large]); inputs.len()];
        }
    }

    let mut narrowed = Narrowed { recipe: recipe.clone(), scans: scans.to_vec() };
    for (input, own) in narrowed.recipe.inputs.iter_mut().zip(inputs) {
        if !Arc::ptr_eq(&own, &scans[input.scan]) {
            input.scan = narrowed.scans.len();
            narrowed.scans.push(own);
        }
    }
    narrowed.recipe.scans.resize(narrowed.scans.len(), RecipeScan::default());
    let pays = 2 * rows_in_use(&narrowed.recipe, &narrowed.scans) < rows_in_use(recipe, scans);
    Ok(pays.then_some(narrowed))
}

fn rows_in_use(recipe: &Recipe, scans: &[Arc<LoadedScan>]) -> u64 {
    let in_use = (0..scans.len()).filter(|&scan| recipe.readers_of(scan).next().is_some());
    in_use.map(|scan| u64::from(scans[scan].chunking.rows())).sum()
}

/// One semi-join of two inputs. It is worth another try once the small one has shrunk.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
struct Step {
    small_rows: u32,
    small: usize,
    large: usize,
}

/// The one with the fewest keys to look up.
fn next_step(recipe: &Recipe, inputs: &[Arc<LoadedScan>], tried: &HashSet<Step>) -> Option<Step> {
    let rows = |input: usize| inputs[input].chunking.rows();
    let larger = (0..inputs.len()).filter(|&input| rows(input) >= LEAST_ROWS);
    let steps = larger.flat_map(|large| {
        let smaller = (0..inputs.len()).filter(move |&small| rows(small) <= rows(large) / ROWS_PER_KEY);
        smaller.map(move |small| Step { small_rows: rows(small), small, large })
    });
    steps.filter(|step| !tried.contains(step) && shared_keys(recipe, *step).next().is_some()).min()
}

/// For each variable that both inputs have: its column in the small one and in the large one, and itself.
fn shared_keys(recipe: &Recipe, step: Step) -> impl Iterator<Item = ([usize; 2], usize)> {
    recipe.inputs[step.small].keys.iter().filter_map(move |&(column, variable)| {
        let other = recipe.inputs[step.large].keys.iter().find(|key| key.1 == variable)?;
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
    /// Those of the small input and of the large one.
    fn of(recipe: &Recipe, inputs: &'a [Arc<LoadedScan>], step: Step) -> (Self, Self) {
        let working = |(_, variable): (_, usize)| recipe.variables[variable].working_type();
        let side = |side: usize, input: usize| Self {
            scan: &inputs[input],
            columns: shared_keys(recipe, step).map(|(columns, _)| columns[side]).collect(),
            types: shared_keys(recipe, step).map(working).collect(),
        };
        (side(0, step.small), side(1, step.large))
    }

    fn hashes(&self, workers: &Workers) -> Outcome<Hashes> {
        let rows = self.scan.chunking.rows() as usize;
        let mut hashes = Hashes(workers.buffer((rows * BITS_PER_KEY).div_ceil(64).next_power_of_two())?);
        for first in (0..rows).step_by(PIECE) {
            workers.check()?;
            self.hash_piece(first)?.into_iter().for_each(|hash| hashes.insert(hash));
        }
        Ok(hashes)
    }

    /// The rows whose keys may be among `hashes`, unless a trial finds that many are.
    fn matching(&self, hashes: &Hashes, workers: &Workers) -> Outcome<Option<Vec<u32>>> {
        let rows = self.scan.chunking.rows();
        let trial: Vec<_> = (0..TRIAL_ROWS).map(|number| (mix(number) % u64::from(rows)) as u32).collect();
        let hash_part = |part: Range<usize>| self.hash(&self.scan.take(&self.columns, trial[part].to_vec())?);
        let tried = halving(0..trial.len(), &hash_part)?.concat();
        if tried.into_iter().filter(|&hash| hashes.contains(hash)).count() > MOST_KEPT {
            return Ok(None);
        }
        let _lease = workers.lease(rows as usize * size_of::<u32>())?;
        let kept = workers.map((0..rows).step_by(PIECE), |first| -> Outcome<Vec<u32>> {
            let own = (first..).zip(self.hash_piece(first as usize)?);
            Ok(own.filter(|&(_, hash)| hashes.contains(hash)).map(|(row, _)| row).collect())
        })?;
        Ok(Some(kept.concat()))
    }

    /// For a piece of the rows, from `first` on.
    fn hash_piece(&self, first: usize) -> Outcome<Vec<u64>> {
        let len = PIECE.min(self.scan.chunking.rows() as usize - first);
        let mut hashes = Vec::with_capacity(len);
        for (batch, rows) in self.scan.chunking.pieces(first, len) {
            let slices = self.columns.iter().map(|&column| self.scan.slice(column, batch, rows.clone()));
            hashes.extend(self.hash(&slices.collect::<Result<Vec<_>, _>>()?)?);
        }
        Ok(hashes)
    }

    fn hash(&self, columns: &[ArrayRef]) -> Outcome<Vec<u64>> {
        let keys = columns.iter().zip(&self.types).map(|(column, working)| as_key(column, working));
        Ok(fingerprints(&keys.collect::<Result<Vec<_>, _>>()?, columns[0].len())?)
    }
}

/// A bit for the low end of each hash. The words are a power of two.
struct Hashes(Buffer<u64>);

impl Hashes {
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
