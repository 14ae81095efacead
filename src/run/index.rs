//! Encodes and indexes a job's inputs, as far as the cache does not have them.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::sync::Arc;

use arrow::datatypes::DataType;
use renum::{Table, Workers};

use super::cache::{Cache, CachedJoin, ColumnOrigin, EncodedColumn, KeyTable, LayoutKey};
use super::encode::{IndexedJoin, KeyColumn, working_type};
use super::read::LoadedScan;
use super::resources::{IndexMetrics, Outcome, PoolBudget, Threads};
use crate::spec::Recipe;

/// A column of a scan, and the type in which it is a key.
#[derive(Clone, PartialEq, Eq, Hash)]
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
}

impl<'a> Indexer<'a> {
    pub(crate) fn new(
        recipe: &'a Recipe,
        budget: &'a Arc<PoolBudget>,
        threads: &Threads,
        metrics: &'a IndexMetrics,
    ) -> Self {
        Self { recipe, budget, workers: threads.workers(budget), metrics, cache: None, cache_size: 0 }
    }

    pub(crate) fn with_cache(self, cache: Option<Arc<Cache>>, cache_size: usize) -> Self {
        Self { cache, cache_size, ..self }
    }

    pub(crate) fn index(&self, scans: &[Arc<LoadedScan>]) -> Outcome<Arc<IndexedJoin>> {
        let _timer = self.metrics.time.timer();
        let tables = self.tables(scans)?;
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

    /// The table of each input. Inputs share a column or a table wherever they can.
    fn tables(&self, scans: &[Arc<LoadedScan>]) -> Outcome<Vec<KeyTable>> {
        let mut encoded: HashMap<ColumnId, Arc<EncodedColumn>> = HashMap::new();
        let mut built: HashMap<(usize, Vec<ColumnId>), KeyTable> = HashMap::new();
        let mut tables = Vec::new();
        for input in &self.recipe.inputs {
            let (mut ids, mut columns) = (Vec::new(), Vec::new());
            for &(column, variable) in &input.keys {
                let working = working_type(&self.recipe.variables[variable].data_type);
                let id = ColumnId { scan: input.scan, column, working };
                columns.push(Arc::clone(match encoded.entry(id.clone()) {
                    Entry::Occupied(known) => known.into_mut(),
                    Entry::Vacant(new) => new.insert(self.column(&id, &scans[input.scan])?),
                }));
                ids.push(id);
            }
            let rows = scans[input.scan].chunking.rows();
            let table =
                built.entry((input.scan, ids)).or_insert_with(|| self.table(input.scan, rows, columns));
            tables.push(table.clone());
        }
        Ok(tables)
    }

    fn column(&self, id: &ColumnId, scan: &LoadedScan) -> Outcome<Arc<EncodedColumn>> {
        let source = &self.recipe.scans[id.scan];
        let origin = source.provenance.clone().map(|provenance| ColumnOrigin {
            provenance,
            column: source.columns[id.column],
            working: id.working.clone(),
        });
        if let (Some(cache), Some(origin)) = (&self.cache, &origin)
            && let Some(known) = cache.column(origin, scan.column(id.column))
        {
            return Ok(known);
        }
        let key = KeyColumn::new(scan, id.column, &id.working, &self.workers)?;
        Ok(Arc::new(EncodedColumn::new(origin, key, scan.column(id.column).cloned().collect())))
    }

    fn table(&self, scan: usize, rows: u32, columns: Vec<Arc<EncodedColumn>>) -> KeyTable {
        if !columns.is_empty()
            && let Some(table) = self.cache.as_ref().and_then(|cache| cache.table(&columns))
        {
            return KeyTable { columns, table };
        }
        let codes = columns.iter().map(|column| Arc::clone(&column.key.codes)).collect();
        // A later query may select what this one does not.
        let keeps_rows = self.cache.is_some() && self.recipe.scans[scan].width > columns.len();
        KeyTable { columns, table: Arc::new(Table::new(rows, codes).keeping_rows(keeps_rows)) }
    }
}
