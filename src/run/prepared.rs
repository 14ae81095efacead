//! Everything about a join that does not depend on the seed: codes, indexes and slots.

use std::collections::{BTreeMap, HashMap};
use std::hash::Hash;
use std::sync::{Arc, Mutex};

use arrow::array::RecordBatch;
use arrow::datatypes::DataType;
use datafusion::common::utils::memory::RecordBatchMemoryCounter;
use renum::{Atom, Bounds, Join, Sampler, Table, Workers, lock};

use super::cache::{Cache, Encoded, Entry, Indexed, Shape, TableId};
use super::held::Held;
use super::keys::{Domain, KeyColumn, Mapping, working_type};
use super::memory::Outcome;
use crate::spec::Method;
use crate::spec::{Recipe, RecipeInput};

#[derive(Debug)]
pub(super) struct Prepared {
    pub sampler: Sampler,
    /// By variable.
    pub domains: Vec<Domain>,
    indexes: usize,
}

/// A prepared join, and how it came about.
pub(super) struct Preparation {
    pub prepared: Arc<Prepared>,
    /// The indexes that were sorted for it, and those that were taken from the cache.
    pub sorted_and_reused: (usize, usize),
    /// What the cache should keep, unless it has all this already.
    pub entry: Option<Entry>,
}

/// A column of a scan, and the type in which it is a key.
type ColumnId = (usize, usize, DataType);

pub(super) struct Preparer<'a> {
    pub recipe: &'a Recipe,
    pub held: &'a [Arc<Held>],
    pub cache: Option<&'a Cache>,
    pub workers: &'a Workers,
}

impl Preparer<'_> {
    pub(super) fn run(&self) -> Outcome<Preparation> {
        let recipe = self.recipe;
        let id = |input: &RecipeInput, &(column, variable): &(usize, usize)| {
            (input.scan, column, working_type(&recipe.variables[variable].data_type))
        };
        let ids: Vec<Vec<ColumnId>> =
            recipe.inputs.iter().map(|input| input.keys.iter().map(|key| id(input, key)).collect()).collect();
        let (mut columns, mut made, mut tables) = (HashMap::new(), HashMap::new(), Vec::new());
        for (input, ids) in recipe.inputs.iter().zip(&ids) {
            let own =
                ids.iter().map(|id| once(&mut columns, id, || self.column(id))).collect::<Outcome<_>>()?;
            tables.push(once(&mut made, (input.scan, ids), || Ok(self.table(input.scan, own)))?);
        }

        let shape = self.shape(&tables);
        if let Some(prepared) = self.cache.and_then(|cache| cache.prepared(&shape)) {
            return Ok(Preparation { sorted_and_reused: (0, prepared.indexes), prepared, entry: None });
        }
        let (domains, join) = self.join(&ids, &tables)?;
        let sampler = match shape.method {
            Method::Auto => Sampler::auto(&join, self.workers),
            Method::Flat => Sampler::flat(&join, self.workers),
            Method::Tree => Sampler::tree(&join, Bounds::Skeleton, self.workers),
        }?;
        let (sorted, reused) = join.sorted_and_reused();
        let prepared = Arc::new(Prepared { sampler, domains, indexes: sorted + reused });
        let entry = self.cache.map(|_| Entry { shape, tables, prepared: Arc::clone(&prepared) });
        Ok(Preparation { prepared, sorted_and_reused: (sorted, reused), entry })
    }

    fn column(&self, &(scan, column, ref working): &ColumnId) -> Outcome<Arc<Encoded>> {
        let (held, source) = (&self.held[scan], &self.recipe.scans[scan]);
        let version =
            source.provenance.clone().map(|provenance| (provenance, source.columns[column], working.clone()));
        if let (Some(cache), Some(version)) = (self.cache, &version)
            && let Some(known) = cache.column(version, held.column(column))
        {
            return Ok(known);
        }
        let key = Arc::new(KeyColumn::new(held, column, working, self.workers)?);
        Ok(Arc::new(Encoded {
            version,
            arrays: held.column(column).cloned().collect(),
            key,
            lease: Mutex::default(),
        }))
    }

    fn table(&self, scan: usize, columns: Vec<Arc<Encoded>>) -> Indexed {
        let known = self.cache.filter(|_| !columns.is_empty()).and_then(|cache| cache.table(&columns));
        let table = known.unwrap_or_else(|| {
            let codes = columns.iter().map(|column| Arc::clone(&column.key.codes)).collect();
            let has_payload = self.recipe.scans[scan].width > columns.len();
            Arc::new(
                Table::new(self.held[scan].chunking.rows(), codes)
                    .keeping_rows(has_payload && self.cache.is_some()),
            )
        });
        Indexed { columns, table }
    }

    fn shape(&self, tables: &[Indexed]) -> Shape {
        let input = |(number, (input, own)): (usize, (&RecipeInput, &Indexed))| {
            let table = match own.columns[..] {
                [] => TableId::Keyless(self.held[input.scan].chunking.rows()),
                _ => TableId::Keyed(Arc::as_ptr(&own.table).addr()),
            };
            (
                table,
                input.keys.iter().map(|&(_, variable)| variable).collect(),
                self.recipe.gathers_from(number),
            )
        };
        let inputs = self.recipe.inputs.iter().zip(tables).enumerate().map(input).collect();
        let options = self.recipe.options;
        Shape { inputs, method: options.method.unwrap_or_default(), seeded: options.seed.is_some() }
    }

    /// Each variable's domain, and the join under the codes of those.
    fn join(&self, ids: &[Vec<ColumnId>], tables: &[Indexed]) -> Outcome<(Vec<Domain>, Join)> {
        let mut members: Vec<BTreeMap<&ColumnId, Arc<KeyColumn>>> =
            vec![BTreeMap::new(); self.recipe.variables.len()];
        for ((input, ids), own) in self.recipe.inputs.iter().zip(ids).zip(tables) {
            for ((&(_, variable), id), column) in input.keys.iter().zip(ids).zip(&own.columns) {
                members[variable].insert(id, Arc::clone(&column.key));
            }
        }
        // In a self-join several variables have the same columns. One merge for all of them gives
        // the same mappings, and so the same indexes.
        let (mut merges, mut shared) = (HashMap::new(), Vec::<(Domain, Vec<Mapping>)>::new());
        for (members, variable) in members.iter().zip(&self.recipe.variables) {
            let (own, working) =
                (members.values().cloned().collect::<Vec<_>>(), working_type(&variable.data_type));
            shared.push(once(&mut merges, members.keys().collect::<Vec<_>>(), || {
                Domain::merge(&own, &working, self.workers)
            })?);
        }
        let atom = |(number, input): (usize, &RecipeInput)| {
            let variables: Vec<usize> = input.keys.iter().map(|&(_, variable)| variable).collect();
            let mapping = |(&v, id): (&usize, &ColumnId)| {
                shared[v].1[members[v].range::<&ColumnId, _>(..id).count()].clone()
            };
            Atom {
                table: Arc::clone(&tables[number].table),
                mappings: variables.iter().zip(&ids[number]).map(mapping).collect(),
                variables,
                needs_rows: self.recipe.gathers_from(number),
            }
        };
        let join = Join::new(self.recipe.inputs.iter().enumerate().map(atom).collect());
        let join = join.repeatable(self.recipe.options.seed.is_some());
        Ok((shared.into_iter().map(|(domain, _)| domain).collect(), join))
    }
}

impl Entry {
    /// Reserves memory for the arrays that the cache will hold as evidence. `None` if there is no
    /// room for them, if there are no keys, or if the rows of an input will not come again.
    pub(super) fn with_evidence(self, workers: &Workers) -> Option<Self> {
        self.columns().next()?;
        for column in self.columns().filter(|column| lock(&column.lease).is_none()) {
            column.version.as_ref()?;
            let mut counter = RecordBatchMemoryCounter::new();
            for array in &column.arrays {
                counter.count_batch(&RecordBatch::try_from_iter([("key", Arc::clone(array))]).ok()?);
            }
            let lease = workers.lease(counter.memory_usage()).ok()?;
            *lock(&column.lease) = Some(lease);
        }
        Some(self)
    }
}

/// The value under `key`, which is made the first time that it is asked for.
fn once<K: Hash + Eq, V: Clone>(
    made: &mut HashMap<K, V>,
    key: K,
    make: impl FnOnce() -> Outcome<V>,
) -> Outcome<V> {
    if let Some(value) = made.get(&key) {
        return Ok(value.clone());
    }
    Ok(made.entry(key).or_insert(make()?).clone())
}
