//! The foreign keys that lead from a fact row to at most one row of each other input.

use std::sync::Arc;

use arrow::datatypes::DataType;
use renum::{Table, Workers};

use crate::run::encode::{KeyColumn, as_key};
use crate::run::index::Indexer;
use crate::run::read::LoadedScan;
use crate::run::resources::RunResult;
use crate::spec::{ColumnRef, PhysicalJoin};

/// The codes that are compared at a time.
const BLOCK: usize = 4096;

/// One input, and a key by which it is reached.
pub(super) struct ForeignKey {
    pub input: usize,
    key: Arc<KeyColumn>,
    working: DataType,
    /// The column of an earlier input that has the key's values.
    pub from: ColumnRef,
}

impl ForeignKey {
    /// The rows of its input that match a row of the `earlier` input.
    pub(super) fn rows(&self, earlier: &LoadedScan, workers: &Workers) -> RunResult<Vec<u32>> {
        let mut wanted = workers.buffer::<u64>((self.key.codes.domain() as usize).div_ceil(64))?;
        for batch in earlier.batches() {
            let keys = as_key(batch.column(self.from.column), &self.working)?;
            for code in self.key.domain.find_all(&keys)?.into_iter().flatten() {
                wanted[code as usize / 64] |= 1 << (code % 64);
            }
        }
        let is_wanted =
            |code: u32| wanted.get(code as usize / 64).is_some_and(|bits| bits >> (code % 64) & 1 == 1);
        let found = workers.map(workers.split(self.key.rows, 1 << 18), |rows| -> RunResult<_> {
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
    pub join: &'a PhysicalJoin,
    pub scans: &'a [Arc<LoadedScan>],
    pub indexer: &'a Indexer<'a>,
    pub workers: &'a Workers,
}

impl ChainFinder<'_> {
    /// A foreign key for every input but the `fact` table, in an order in which they can be followed.
    pub(super) fn starting_at(&self, fact: usize) -> RunResult<Option<Vec<ForeignKey>>> {
        let mut reached = vec![fact];
        let mut chain = Vec::new();
        while reached.len() < self.join.inputs.len() {
            let Some(foreign_key) = self.next(&reached)? else {
                return Ok(None);
            };
            reached.push(foreign_key.input);
            chain.push(foreign_key);
        }
        Ok(Some(chain))
    }

    /// A foreign key to a further input. Keys of one column come first, since checking them takes no sort.
    fn next(&self, reached: &[usize]) -> RunResult<Option<ForeignKey>> {
        let mut composite = Vec::new();
        for input in (0..self.join.inputs.len()).filter(|input| !reached.contains(input)) {
            let mut foreign_keys = self.foreign_keys(input, reached)?;
            for place in 0..foreign_keys.len() {
                if self.is_unique(&foreign_keys[place..=place])? {
                    return Ok(Some(foreign_keys.swap_remove(place)));
                }
            }
            composite.extend((foreign_keys.len() > 1).then_some(foreign_keys));
        }
        for foreign_keys in composite {
            if self.is_unique(&foreign_keys)? {
                // One column narrows the rows down well enough. The join compares them all.
                return Ok(foreign_keys.into_iter().max_by_key(|foreign_key| foreign_key.key.codes.domain()));
            }
        }
        Ok(None)
    }

    /// A candidate for each key that `input` shares with those that are `reached`.
    fn foreign_keys(&self, input: usize, reached: &[usize]) -> RunResult<Vec<ForeignKey>> {
        let referenced = &self.join.inputs[input];
        let mut foreign_keys = Vec::new();
        for &(column, variable) in &referenced.keys {
            let place_in = |&input: &usize| {
                let key = self.join.inputs[input].keys.iter().find(|key| key.1 == variable)?;
                Some(ColumnRef { input, column: key.0 })
            };
            if let Some(from) = reached.iter().find_map(place_in) {
                let key =
                    self.indexer.key((referenced.scan, &self.scans[referenced.scan]), (column, variable))?;
                foreign_keys.push(ForeignKey {
                    input,
                    key,
                    working: self.join.variables[variable].working_type(),
                    from,
                });
            }
        }
        Ok(foreign_keys)
    }

    fn is_unique(&self, foreign_keys: &[ForeignKey]) -> RunResult<bool> {
        let columns = foreign_keys.iter().map(|foreign_key| Arc::clone(&foreign_key.key.codes)).collect();
        Ok(Table::new(foreign_keys[0].key.rows as u32, columns).is_unique(self.workers)?)
    }
}
