//! Encodes and indexes a job's inputs, as far as the cache does not have them.

use std::collections::{BTreeSet, HashMap};
use std::sync::{Arc, Mutex};

use arrow::datatypes::DataType;
use renum::{Table, Workers, lock};

use super::cache::{Cache, CachedJoin, ColumnOrigin, EncodedColumn, KeyTable, LayoutKey};
use super::encode::{IndexedJoin, KeyColumn};
use super::read::LoadedScan;
use super::resources::{IndexMetrics, Outcome, PoolBudget, Threads};
use crate::spec::{Recipe, RecipeInput};

/// A column of a scan, and the type in which it is a key.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
struct ColumnId {
    scan: usize,
    column: usize,
    working: DataType,
}

pub(crate) struct Indexer<'a> {
    recipe: &'a Recipe,
    budget: &'a Arc<PoolBudget>,
    workers: Workers,
    metrics: &'a IndexMetrics,
    cache: Option<Arc<Cache>>,
    /// The most bytes that the cache may keep.
    cache_size: usize,
    /// The columns that have been encoded for the next join.
    encoded: Mutex<HashMap<ColumnId, Arc<EncodedColumn>>>,
}

impl<'a> Indexer<'a> {
    pub(crate) fn new(
        recipe: &'a Recipe,
        budget: &'a Arc<PoolBudget>,
        threads: &Threads,
        metrics: &'a IndexMetrics,
    ) -> Self {
        Self {
            recipe,
            budget,
            workers: threads.workers(budget),
            metrics,
            cache: None,
            cache_size: 0,
            encoded: Mutex::default(),
        }
    }

    pub(crate) fn with_cache(self, cache: Option<Arc<Cache>>, cache_size: usize) -> Self {
        Self { cache, cache_size, ..self }
    }

    pub(crate) fn index(&self, scans: &[Arc<LoadedScan>]) -> Outcome<Arc<IndexedJoin>> {
        let _timer = self.metrics.time.timer();
        let tables = self.tables(scans)?;
        lock(&self.encoded).clear();
        let layout = LayoutKey::new(self.recipe, &tables);
        if let Some(join) = self.cache.as_ref().and_then(|cache| cache.join(&layout)) {
            self.metrics.record(&join.sampler, 0, join.sorted + join.reused, self.budget.reserved());
            return Ok(join);
        }
        let keys: Vec<_> = tables.iter().map(KeyTable::keys).collect();
        let join = Arc::new(IndexedJoin::new(self.recipe, &keys, &self.workers)?);
        self.metrics.record(&join.sampler, join.sorted, join.reused, self.budget.reserved());
        if let Some(cache) = &self.cache {
            let entry = CachedJoin { layout, tables, join: Arc::clone(&join) };
            cache.insert(entry.with_evidence(&self.workers), self.budget, self.cache_size);
        }
        Ok(join)
    }

    /// A `column` of a scan, as the key of a `variable`. The next call of [`Self::index`] takes it over.
    pub(crate) fn key(
        &self,
        (scan, loaded): (usize, &LoadedScan),
        (column, variable): (usize, usize),
    ) -> Outcome<Arc<KeyColumn>> {
        Ok(Arc::clone(&self.column(&self.id(scan, column, variable), loaded, &self.workers)?.key))
    }

    fn id(&self, scan: usize, column: usize, variable: usize) -> ColumnId {
        ColumnId { scan, column, working: self.recipe.variables[variable].working_type() }
    }

    /// The table of each input. Inputs share a column or a table wherever they can.
    fn tables(&self, scans: &[Arc<LoadedScan>]) -> Outcome<Vec<KeyTable>> {
        let ids_of = |input: &RecipeInput| -> Vec<_> {
            input.keys.iter().map(|&(column, variable)| self.id(input.scan, column, variable)).collect()
        };
        let distinct: BTreeSet<ColumnId> = self.recipe.inputs.iter().flat_map(ids_of).collect();
        let job = |id: ColumnId| {
            let scan = &scans[id.scan];
            let is_costly = KeyColumn::looks_scattered(&scan.values(id.column), &scan.chunking);
            is_costly.then(|| (scan.chunking.rows() as usize, id))
        };
        let costly = distinct.into_iter().filter_map(job).collect();
        self.workers.map_jobs(costly, |id, workers| self.column(&id, &scans[id.scan], workers))?;

        let mut built = HashMap::new();
        let mut tables = Vec::new();
        for input in &self.recipe.inputs {
            let (scan, ids) = (&scans[input.scan], ids_of(input));
            let columns =
                ids.iter().map(|id| self.column(id, scan, &self.workers)).collect::<Outcome<_>>()?;
            let nullable: Vec<usize> =
                (0..ids.len()).filter(|&key| self.recipe.keeps_nulls(input.keys[key].1)).collect();
            let identity = (input.scan, ids, nullable.clone());
            let build = || self.table(input.scan, scan.chunking.rows(), columns, nullable);
            tables.push(built.entry(identity).or_insert_with(build).clone());
        }
        Ok(tables)
    }

    fn column(&self, id: &ColumnId, scan: &LoadedScan, workers: &Workers) -> Outcome<Arc<EncodedColumn>> {
        if let Some(known) = lock(&self.encoded).get(id) {
            return Ok(Arc::clone(known));
        }
        let column = self.reuse_or_encode(id, scan, workers)?;
        lock(&self.encoded).insert(id.clone(), Arc::clone(&column));
        Ok(column)
    }

    fn reuse_or_encode(
        &self,
        id: &ColumnId,
        scan: &LoadedScan,
        workers: &Workers,
    ) -> Outcome<Arc<EncodedColumn>> {
        let (source, values) = (&self.recipe.scans[id.scan], scan.values(id.column));
        let origin = source.provenance.clone().map(|provenance| ColumnOrigin {
            provenance,
            column: source.columns[id.column].clone(),
            working: id.working.clone(),
        });
        if let (Some(cache), Some(origin)) = (&self.cache, &origin)
            && let Some(known) = cache.column(origin, &values)
        {
            return Ok(known);
        }
        let key = KeyColumn::new(&values, &scan.chunking, &id.working, workers)?;
        Ok(Arc::new(EncodedColumn::new(origin, key, values)))
    }

    fn table(
        &self,
        scan: usize,
        rows: u32,
        columns: Vec<Arc<EncodedColumn>>,
        nullable: Vec<usize>,
    ) -> KeyTable {
        if !columns.is_empty()
            && let Some(table) = self.cache.as_ref().and_then(|cache| cache.table(&columns, &nullable))
        {
            return KeyTable { columns, nullable, table };
        }
        let codes = columns.iter().map(|column| Arc::clone(&column.key.codes)).collect();
        // A later query may select what this one does not.
        let keeps_rows = self.cache.is_some() && self.recipe.scans[scan].width > columns.len();
        let table = Table::new(rows, codes).keeping_rows(keeps_rows).keeping_nulls(nullable.clone());
        KeyTable { columns, nullable, table: Arc::new(table) }
    }
}
