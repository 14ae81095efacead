//! The lookups that lead from a fact row to at most one row of each other input.

use std::sync::Arc;

use arrow::datatypes::DataType;
use renum::{Table, Workers};

use crate::run::encode::{KeyColumn, as_key};
use crate::run::index::Indexer;
use crate::run::read::LoadedScan;
use crate::run::resources::Outcome;
use crate::spec::{Place, Recipe};

/// The codes that are compared at a time.
const BLOCK: usize = 4096;

/// One input, and a key by which it is reached.
pub(super) struct Lookup {
    pub input: usize,
    key: Arc<KeyColumn>,
    working: DataType,
    /// The column of an earlier input that has the key's values.
    pub from: Place,
}

impl Lookup {
    /// The rows of its input that match a row of the `earlier` input.
    pub(super) fn rows(&self, earlier: &LoadedScan, workers: &Workers) -> Outcome<Vec<u32>> {
        let mut wanted = workers.buffer::<u64>((self.key.codes.domain() as usize).div_ceil(64))?;
        for batch in earlier.batches() {
            let keys = as_key(batch.column(self.from.column), &self.working)?;
            for code in self.key.domain.find_all(&keys)?.into_iter().flatten() {
                wanted[code as usize / 64] |= 1 << (code % 64);
            }
        }
        let is_wanted =
            |code: u32| wanted.get(code as usize / 64).is_some_and(|bits| bits >> (code % 64) & 1 == 1);
        let found = workers.map(workers.split(self.key.rows, 1 << 18), |rows| -> Outcome<_> {
            let (mut found, mut codes) = (Vec::new(), [0; BLOCK]);
            for first in rows.clone().step_by(BLOCK) {
                let codes = &mut codes[..BLOCK.min(rows.end - first)];
                self.key.codes.read(first, codes);
                found.extend(
                    (first as u32..).zip(&*codes).filter(|&(_, &code)| is_wanted(code)).map(|(row, _)| row),
                );
            }
            Ok(found)
        })?;
        Ok(found.concat())
    }
}

pub(super) struct ChainFinder<'a> {
    pub recipe: &'a Recipe,
    pub scans: &'a [Arc<LoadedScan>],
    pub indexer: &'a Indexer<'a>,
    pub workers: &'a Workers,
}

impl ChainFinder<'_> {
    /// A lookup for every input but the `fact` table, in an order in which they can be made.
    pub(super) fn starting_at(&self, fact: usize) -> Outcome<Option<Vec<Lookup>>> {
        let mut reached = vec![fact];
        let mut chain = Vec::new();
        while reached.len() < self.recipe.inputs.len() {
            let Some(lookup) = self.next(&reached)? else {
                return Ok(None);
            };
            reached.push(lookup.input);
            chain.push(lookup);
        }
        Ok(Some(chain))
    }

    /// Keys of one column come first, since checking them takes no sort.
    fn next(&self, reached: &[usize]) -> Outcome<Option<Lookup>> {
        let mut composite = Vec::new();
        for input in (0..self.recipe.inputs.len()).filter(|input| !reached.contains(input)) {
            let mut lookups = self.lookups(input, reached)?;
            for place in 0..lookups.len() {
                if self.is_unique(&lookups[place..=place])? {
                    return Ok(Some(lookups.swap_remove(place)));
                }
            }
            composite.extend((lookups.len() > 1).then_some(lookups));
        }
        for lookups in composite {
            if self.is_unique(&lookups)? {
                // One column narrows the rows down well enough. The join compares them all.
                return Ok(lookups.into_iter().max_by_key(|lookup| lookup.key.codes.domain()));
            }
        }
        Ok(None)
    }

    /// One for each key that `input` shares with those that are `reached`.
    fn lookups(&self, input: usize, reached: &[usize]) -> Outcome<Vec<Lookup>> {
        let own = &self.recipe.inputs[input];
        let mut lookups = Vec::new();
        for &(column, variable) in &own.keys {
            let place_in = |&input: &usize| {
                let key = self.recipe.inputs[input].keys.iter().find(|key| key.1 == variable)?;
                Some(Place { input, column: key.0 })
            };
            if let Some(from) = reached.iter().find_map(place_in) {
                let key = self.indexer.key((own.scan, &self.scans[own.scan]), (column, variable))?;
                lookups.push(Lookup {
                    input,
                    key,
                    working: self.recipe.variables[variable].working_type(),
                    from,
                });
            }
        }
        Ok(lookups)
    }

    fn is_unique(&self, lookups: &[Lookup]) -> Outcome<bool> {
        let columns = lookups.iter().map(|lookup| Arc::clone(&lookup.key.codes)).collect();
        Ok(Table::new(lookups[0].key.rows as u32, columns).is_unique(self.workers)?)
    }
}
