//! A join that has been laid out, with all rows that its tables have gained since.

use std::sync::Arc;

use renum::{Sampler, Terms, Workers};

use super::levels::Levels;
use crate::run::encode::{CodedJoin, Extender, IndexedJoin};
use crate::run::read::{KeyRows, LoadedScan};
use crate::run::resources::Outcome;
use crate::spec::Recipe;

/// Each term takes some time to lay out, however few its rows. This allows six inputs that have grown.
const MOST_TERMS: usize = 64;

#[derive(Debug)]
pub(crate) struct GrowingJoin {
    terms: Terms,
    tables: Vec<GrowingTable>,
    /// By input, its place among the tables.
    table_of: Vec<usize>,
    /// By the number of their domain.
    extenders: Vec<Extender>,
    /// By variable.
    domain_numbers: Vec<usize>,
}

/// It serves the inputs that have the same key columns, in the same domains.
#[derive(Debug)]
struct GrowingTable {
    /// The first of those.
    input: usize,
    /// By key column.
    domain_numbers: Vec<usize>,
    levels: Levels,
}

/// A join over all rows that its scans have now.
pub(crate) struct Grown {
    pub join: IndexedJoin,
    /// By input, the rows that have come since the last query.
    pub new_rows: Vec<u32>,
}

impl GrowingJoin {
    /// For a `base` with this `sampler`, and the `keys` of each of its inputs. `None` if it can have no terms.
    pub(crate) fn new(
        recipe: &Recipe,
        (base, sampler): (&CodedJoin, &Sampler),
        keys: impl Fn(usize) -> Option<KeyRows>,
        workers: &Workers,
    ) -> Outcome<Option<Self>> {
        let Some(terms) = Terms::new(&base.join, sampler) else { return Ok(None) };
        let (mut tables, mut table_of) = (Vec::<GrowingTable>::new(), Vec::new());
        for (input, own) in recipe.inputs.iter().enumerate() {
            let domain_numbers: Vec<usize> = own.keys.iter().map(|key| base.domain_numbers[key.1]).collect();
            let serves = |table: &GrowingTable| {
                let first = &recipe.inputs[table.input];
                let has_same_columns =
                    first.keys.iter().map(|key| key.0).eq(own.keys.iter().map(|key| key.0));
                first.scan == own.scan && has_same_columns && table.domain_numbers == domain_numbers
            };
            table_of.push(tables.iter().position(serves).unwrap_or(tables.len()));
            if table_of[input] == tables.len() {
                let Some(keys) = keys(input) else { return Ok(None) };
                let keeps_rows = recipe.readers_of(own.scan).any(|(reader, _)| recipe.needs_rows(reader));
                tables.push(GrowingTable { input, domain_numbers, levels: Levels::new(keys, keeps_rows) });
            }
        }
        let extenders = base.domains.iter().map(|own| Extender::new(own.0.clone(), own.1.clone(), workers));
        Ok(Some(Self {
            terms,
            tables,
            table_of,
            extenders: extenders.collect::<Outcome<_>>()?,
            domain_numbers: base.domain_numbers.clone(),
        }))
    }

    /// Takes in the new rows of `scans`. `None` if any have gone, or if they are too many. After that or an
    /// error, it must not be used again. `may_sort` is for [`Terms::sampler`].
    pub(crate) fn follow(
        &mut self,
        recipe: &Recipe,
        scans: &[Arc<LoadedScan>],
        may_sort: bool,
        workers: &Workers,
    ) -> Outcome<Option<Grown>> {
        let mut additions = Vec::new();
        for table in &self.tables {
            let input = &recipe.inputs[table.input];
            let keys = scans[input.scan].key_rows(input.keys.iter().map(|key| key.0));
            let Some(addition) = table.levels.addition(keys, workers)? else { return Ok(None) };
            additions.push(addition);
        }
        let new_rows: Vec<u32> = self.table_of.iter().map(|&table| additions[table].rows).collect();
        let has_grown = |&(&table, &rows): &(&usize, &u32)| rows > 0 || self.tables[table].levels.len() > 0;
        let grown = self.table_of.iter().zip(&new_rows).filter(has_grown).count();
        if grown > MOST_TERMS.ilog2() as usize {
            return Ok(None);
        }

        let mut growth = Vec::new();
        for (table, addition) in self.tables.iter_mut().zip(additions) {
            let moves = table.levels.add(addition, (&mut self.extenders, &table.domain_numbers), workers)?;
            table.levels.settle(most_levels(grown), workers)?;
            growth.push(table.levels.growth(moves));
        }
        let growth: Vec<_> = self.table_of.iter().map(|&table| growth[table].clone()).collect();
        let sampler = self.terms.sampler(&growth, may_sort, workers)?;
        let domains = self.domain_numbers.iter().map(|&number| self.extenders[number].domain()).collect();
        Ok(Some(Grown { join: IndexedJoin { sampler, domains }, new_rows }))
    }
}

/// The levels that each of so many `inputs` may have.
fn most_levels(inputs: usize) -> usize {
    let fits = |&levels: &usize| (levels + 1).pow(inputs as u32) <= MOST_TERMS;
    (1..MOST_TERMS).take_while(fits).count()
}
