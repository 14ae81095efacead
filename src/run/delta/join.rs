//! A join that has been laid out, with all rows that its tables have gained since.

use std::sync::Arc;

use renum::{DeltaJoins, Sampler, Workers};

use super::levels::Levels;
use crate::costs::time::MOST_DELTA_JOINS;
use crate::run::encode::{CodedJoin, Extender, IndexedJoin, SortedRuns};
use crate::run::read::{KeyRows, LoadedScan};
use crate::run::resources::RunResult;
use crate::spec::PhysicalJoin;

#[derive(Debug)]
pub(crate) struct IncrementalJoin {
    delta_joins: DeltaJoins,
    tables: Vec<IncrementalTable>,
    /// By input, its place among the tables.
    table_of: Vec<usize>,
    /// The extender of each domain.
    extenders: Vec<Extender>,
    /// The domain of each variable.
    domain_numbers: Vec<usize>,
}

/// The levels of the inputs that have the same key columns, in the same domains.
#[derive(Debug)]
struct IncrementalTable {
    /// The first of those inputs.
    input: usize,
    /// The domain of each key column.
    domain_numbers: Vec<usize>,
    levels: Levels,
}

/// A join over all rows that its scans have now.
pub(crate) struct UpdatedJoin {
    pub indexed: IndexedJoin,
    /// By input, the rows that have come since the last query.
    pub new_rows: Vec<u32>,
}

impl IncrementalJoin {
    /// Starts from a `base` with this `sampler`, and the `keys` of each of its inputs. `None` if it can have no delta
    /// joins.
    pub(crate) fn new(
        join: &PhysicalJoin,
        (base, sampler): (&CodedJoin, &Sampler),
        keys: impl Fn(usize) -> Option<KeyRows>,
        workers: &Workers,
    ) -> RunResult<Option<Self>> {
        let Some(delta_joins) = DeltaJoins::new(&base.core, sampler) else { return Ok(None) };
        let (mut tables, mut table_of) = (Vec::<IncrementalTable>::new(), Vec::new());
        for (input, physical) in join.inputs.iter().enumerate() {
            let domain_numbers: Vec<usize> =
                physical.keys.iter().map(|key| base.domain_numbers[key.1]).collect();
            let serves = |table: &IncrementalTable| {
                let first = &join.inputs[table.input];
                let has_same_columns =
                    first.keys.iter().map(|key| key.0).eq(physical.keys.iter().map(|key| key.0));
                first.scan == physical.scan && has_same_columns && table.domain_numbers == domain_numbers
            };
            table_of.push(tables.iter().position(serves).unwrap_or(tables.len()));
            if table_of[input] == tables.len() {
                let Some(keys) = keys(input) else { return Ok(None) };
                let keeps_rows = join.readers_of(physical.scan).any(|(reader, _)| join.needs_rows(reader));
                tables.push(IncrementalTable {
                    input,
                    domain_numbers,
                    levels: Levels::new(keys, keeps_rows),
                });
            }
        }
        let extenders = base
            .domains
            .iter()
            .map(|(domain, working)| Extender::new(domain.clone(), working.clone(), workers));
        Ok(Some(Self {
            delta_joins,
            tables,
            table_of,
            extenders: extenders.collect::<RunResult<_>>()?,
            domain_numbers: base.domain_numbers.clone(),
        }))
    }

    /// Takes in the new rows of `scans`. `None` if any have gone, or if they are too many. After that or an
    /// error, it must not be used again. `may_sort` is for [`DeltaJoins::sampler`].
    pub(crate) fn catch_up(
        &mut self,
        join: &PhysicalJoin,
        scans: &[Arc<LoadedScan>],
        may_sort: bool,
        workers: &Workers,
    ) -> RunResult<Option<UpdatedJoin>> {
        let mut additions = Vec::new();
        for table in &self.tables {
            let input = &join.inputs[table.input];
            let keys = scans[input.scan].key_rows(input.keys.iter().map(|key| key.0));
            let Some(addition) = table.levels.addition(keys, workers)? else { return Ok(None) };
            additions.push(addition);
        }
        let new_rows: Vec<u32> = self.table_of.iter().map(|&table| additions[table].rows).collect();
        let has_grown = |&(&table, &rows): &(&usize, &u32)| rows > 0 || self.tables[table].levels.len() > 0;
        let grown = self.table_of.iter().zip(&new_rows).filter(has_grown).count();
        if grown > MOST_DELTA_JOINS.ilog2() as usize {
            return Ok(None);
        }

        let mut growth = Vec::new();
        for (table, addition) in self.tables.iter_mut().zip(additions) {
            let moves = table.levels.add(addition, (&mut self.extenders, &table.domain_numbers), workers)?;
            table.levels.compact(most_levels(grown), workers)?;
            growth.push(table.levels.growth(moves));
        }
        let growth: Vec<_> = self.table_of.iter().map(|&table| growth[table].clone()).collect();
        let sampler = self.delta_joins.sampler(&growth, may_sort, workers)?;
        let domains = self.domain_numbers.iter().map(|&number| self.extenders[number].domain()).collect();
        Ok(Some(UpdatedJoin {
            indexed: IndexedJoin { sampler, domains, sorted_runs: SortedRuns::default() },
            new_rows,
        }))
    }
}

/// The levels that each of so many `inputs` may have.
fn most_levels(inputs: usize) -> usize {
    let fits = |&levels: &usize| (levels + 1).pow(inputs as u32) <= MOST_DELTA_JOINS;
    (1..MOST_DELTA_JOINS).take_while(fits).count()
}
