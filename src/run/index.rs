//! Encodes and indexes a job's inputs, as far as the cache does not have them.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::{Arc, Mutex};

use arrow::datatypes::DataType;
use renum::{Workers, lock};

use super::cache::{Cache, CachedJoin, ColumnOrigin, EncodedColumn, JoinShape, KeyTable};
use super::delta::UpdatedJoin;
use super::encode::{CodedJoin, IndexedJoin, KeyColumn, unsorted_rows};
use super::read::LoadedScan;
use super::resources::{
    Budgets, IndexMetrics, PoolBudget, RunError, RunResult, Threads, unless_out_of_memory,
};
use crate::spec::{PhysicalInput, PhysicalJoin};

/// A column of a scan, and the type in which it is a key.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
struct ColumnId {
    scan: usize,
    column: usize,
    working: DataType,
}

/// The tables that have been made over the keys of some scans. Inputs and shards that read the same rows share them.
#[derive(Default)]
pub(crate) struct SharedTables(Vec<(Arc<LoadedScan>, TableKeys, (KeyTable, u32))>);

/// Each key's column and working type, and whether it keeps NULLs.
type TableKeys = Vec<(usize, DataType, bool)>;

impl SharedTables {
    /// Lets go of the tables of all scans but some.
    pub(crate) fn retain(&mut self, is_kept: impl Fn(&Arc<LoadedScan>) -> bool) {
        self.0.retain(|(scan, ..)| is_kept(scan));
    }

    fn get(&self, scan: &Arc<LoadedScan>, keys: &TableKeys) -> Option<(KeyTable, u32)> {
        self.0
            .iter()
            .find(|known| Arc::ptr_eq(&known.0, scan) && known.1 == *keys)
            .map(|known| known.2.clone())
    }
}

/// A session's cache, and what a job needs to add to it.
pub(crate) struct Caching<'a> {
    pub cache: Arc<Cache>,
    /// The most bytes that the cache may keep.
    pub size: usize,
    pub budgets: &'a Budgets,
}

pub(crate) struct Indexer<'a> {
    join: &'a PhysicalJoin,
    budget: &'a Arc<PoolBudget>,
    workers: Workers,
    metrics: &'a IndexMetrics,
    caching: Option<Caching<'a>>,
    /// The columns that have been encoded for the next join.
    encoded: Mutex<HashMap<ColumnId, Arc<EncodedColumn>>>,
}

impl<'a> Indexer<'a> {
    pub(crate) fn new(
        join: &'a PhysicalJoin,
        budget: &'a Arc<PoolBudget>,
        threads: &Threads,
        metrics: &'a IndexMetrics,
        caching: Option<Caching<'a>>,
    ) -> Self {
        Self { join, budget, workers: threads.workers(budget), metrics, caching, encoded: Mutex::default() }
    }

    fn cache(&self) -> Option<&Cache> {
        self.caching.as_ref().map(|caching| &*caching.cache)
    }

    pub(crate) fn index(
        &self,
        scans: &[Arc<LoadedScan>],
        shared: &mut SharedTables,
    ) -> RunResult<Arc<IndexedJoin>> {
        let _timer = self.metrics.time.timer();
        let (tables, new_rows): (Vec<KeyTable>, Vec<u32>) = self.tables(scans, shared)?.into_iter().unzip();
        lock(&self.encoded).clear();
        let shape = JoinShape::of(self.join);
        if let Some(known) =
            self.cache().and_then(|cache| cache.join(&shape)).filter(|known| known.is_over(&tables))
        {
            unless_out_of_memory(self.keep_sorted_runs(&known.indexed, scans))?;
            self.record(&known.coded, &known.indexed, scans, &new_rows);
            return Ok(Arc::clone(&known.indexed));
        }
        let has_changed = self.cache().is_some_and(|cache| cache.remove_join(&shape));
        let keys: Vec<_> = tables.iter().map(KeyTable::keys).collect();
        let coded = CodedJoin::new(self.join, &keys, &self.workers)?;
        let indexed = Arc::new(coded.lay_out(self.join.options.method.unwrap_or_default(), &self.workers)?);
        self.record(&coded, &indexed, scans, &new_rows);
        if let Some(Caching { cache, size, budgets }) = &self.caching {
            let entry = CachedJoin::new(shape, tables, coded, Arc::clone(&indexed), has_changed);
            cache.insert(entry.with_evidence(budgets), self.budget, *size);
        }
        Ok(indexed)
    }

    /// Has a join that has come again keep the runs that seeded queries sort, for inputs whose tables hold their columns.
    fn keep_sorted_runs(&self, indexed: &IndexedJoin, scans: &[Arc<LoadedScan>]) -> RunResult<()> {
        let (join, Some(Caching { cache, size, .. })) = (self.join, &self.caching) else { return Ok(()) };
        for (number, input) in join.inputs.iter().enumerate().filter(|&(number, _)| join.gathers_from(number))
        {
            let (scan, provenance) = (&scans[input.scan], join.scans[input.scan].provenance.as_ref());
            if let Some(source) = &input.fingerprint_source
                && provenance.is_some_and(|provenance| provenance.is_in_memory)
                && let Some(index) = indexed.sampler.index(number).filter(|index| index.has_repeats())
                && indexed.sorted_runs.of(number, source, scan).is_none()
                && cache.bytes() + index.places() as usize * size_of::<u32>() <= *size
            {
                cache.count(self.budget);
                indexed.sorted_runs.keep(number, source, scan, unsorted_rows(index, &self.workers)?);
            }
        }
        Ok(())
    }

    /// A cached join with the rows that its tables have gained, if it had at most so many `slots` and `is_usable` then.
    pub(crate) fn catch_up(
        &self,
        scans: &[Arc<LoadedScan>],
        slots: f64,
        is_usable: impl Fn(&IndexedJoin) -> RunResult<bool>,
    ) -> RunResult<Option<Arc<IndexedJoin>>> {
        let _timer = self.metrics.time.timer();
        let Some(Caching { cache, size, .. }) = &self.caching else { return Ok(None) };
        let known = cache.join(&JoinShape::of(self.join));
        let Some(known) = known.filter(|known| known.indexed.sampler.bound() as f64 <= slots) else {
            return Ok(None);
        };
        cache.count(self.budget);
        let attempt = || -> RunResult<Option<UpdatedJoin>> {
            let Some(updated) = known.catch_up(self.join, scans, &self.workers)? else { return Ok(None) };
            cache.trim(*size);
            Ok(is_usable(&updated.indexed)?.then_some(updated))
        };
        match attempt() {
            Ok(Some(UpdatedJoin { indexed, new_rows })) => {
                self.record(&known.coded, &indexed, scans, &new_rows);
                Ok(Some(Arc::new(indexed)))
            }
            Ok(None)
            | Err(RunError::Core(
                renum::Error::OutOfMemory { .. } | renum::Error::TooManySlots | renum::Error::TermsTooCostly,
            )) => Ok(None),
            Err(error) => Err(error),
        }
    }

    /// Records the metrics. Each input has so many `new_rows`, unless all of them had to be sorted. A scan's rows count
    /// once.
    fn record(&self, coded: &CodedJoin, indexed: &IndexedJoin, scans: &[Arc<LoadedScan>], new_rows: &[u32]) {
        let work = coded.core.take_work();
        let mut by_scan: BTreeMap<usize, u32> = BTreeMap::new();
        for (number, input) in self.join.inputs.iter().enumerate().filter(|(_, input)| !input.keys.is_empty())
        {
            let rows =
                if work.has_sorted[number] { scans[input.scan].chunking.rows() } else { new_rows[number] };
            let most = by_scan.entry(input.scan).or_default();
            *most = rows.max(*most);
        }
        self.metrics.record(
            &indexed.sampler,
            &work,
            by_scan.into_values().map(u128::from).sum(),
            self.budget.reserved(),
        );
    }

    /// A `column` of a scan, as the key of a `variable`. The next call of [`Self::index`] takes it over.
    pub(crate) fn key(
        &self,
        (scan, loaded): (usize, &LoadedScan),
        (column, variable): (usize, usize),
    ) -> RunResult<Arc<KeyColumn>> {
        Ok(Arc::clone(&self.column(&self.id(scan, column, variable), loaded, &self.workers)?.key))
    }

    fn id(&self, scan: usize, column: usize, variable: usize) -> ColumnId {
        ColumnId { scan, column, working: self.join.variables[variable].working_type() }
    }

    /// The table of each input, and the rows that were merged into its indexes. Inputs share a column or a table
    /// wherever they can.
    fn tables(
        &self,
        scans: &[Arc<LoadedScan>],
        shared: &mut SharedTables,
    ) -> RunResult<Vec<(KeyTable, u32)>> {
        let ids_of = |input: &PhysicalInput| -> Vec<_> {
            input.keys.iter().map(|&(column, variable)| self.id(input.scan, column, variable)).collect()
        };
        let keys_of = |input: &PhysicalInput| -> TableKeys {
            let typed = ids_of(input).into_iter().zip(&input.keys);
            typed.map(|(id, key)| (id.column, id.working, self.join.keeps_nulls(key.1))).collect()
        };
        let new =
            self.join.inputs.iter().filter(|input| shared.get(&scans[input.scan], &keys_of(input)).is_none());
        let distinct: BTreeSet<ColumnId> = new.flat_map(ids_of).collect();
        let job = |id: ColumnId| {
            let scan = &scans[id.scan];
            let is_costly = KeyColumn::looks_scattered(&scan.values(id.column), &scan.chunking);
            is_costly.then(|| (scan.chunking.rows() as usize, id))
        };
        let costly = distinct.into_iter().filter_map(job).collect();
        self.workers.map_jobs(costly, |id, workers| self.column(&id, &scans[id.scan], workers))?;

        let mut tables = Vec::new();
        for input in &self.join.inputs {
            let (scan, keys) = (&scans[input.scan], keys_of(input));
            if shared.get(scan, &keys).is_none() {
                let columns = ids_of(input)
                    .iter()
                    .map(|id| self.column(id, scan, &self.workers))
                    .collect::<RunResult<_>>()?;
                let nullable = (0..keys.len()).filter(|&key| keys[key].2).collect();
                let table = self.table(input.scan, scan.chunking.rows(), columns, nullable)?;
                shared.0.push((Arc::clone(scan), keys.clone(), table));
            }
            tables.extend(shared.get(scan, &keys));
        }
        Ok(tables)
    }

    fn column(&self, id: &ColumnId, scan: &LoadedScan, workers: &Workers) -> RunResult<Arc<EncodedColumn>> {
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
    ) -> RunResult<Arc<EncodedColumn>> {
        let rows = scan.key_rows([id.column].into_iter());
        let origin = ColumnOrigin::of(&self.join.scans[id.scan], id.column, id.working.clone());
        let known = self.cache().zip(origin.as_ref()).map(|(cache, origin)| cache.columns(origin));
        let known = known.unwrap_or_default();
        if let Some(same) = known.iter().find(|known| known.was_made_from(&rows)) {
            return Ok(Arc::clone(same));
        }
        for earlier in &known {
            earlier.mark_outdated();
        }
        let revise = |latest: Arc<EncodedColumn>| latest.revised(&rows, &id.working, workers);
        let latest = known.into_iter().next();
        let key = match unless_out_of_memory(latest.map(revise).transpose())?.flatten() {
            Some(key) => key,
            None => KeyColumn::new(&rows.columns[0], &rows.chunking, &id.working, None, workers)?,
        };
        Ok(Arc::new(EncodedColumn::new(origin, key, rows)))
    }

    fn table(
        &self,
        scan: usize,
        rows: u32,
        columns: Vec<Arc<EncodedColumn>>,
        nullable: Vec<usize>,
    ) -> RunResult<(KeyTable, u32)> {
        let cache = self.cache().filter(|_| !columns.is_empty());
        if let Some(table) = cache.and_then(|cache| cache.table(&columns, &nullable)) {
            return Ok((KeyTable { columns, nullable, table }, 0));
        }
        // A later query may select what this one does not.
        let keeps_rows = self.caching.is_some() && self.join.scans[scan].width > columns.len();
        let unindexed = || KeyTable::new(rows, columns.clone(), nullable.clone(), keeps_rows);
        let table = unindexed();
        let Some((cache, earlier)) = cache.and_then(|cache| Some((cache, cache.predecessor(&table)?))) else {
            return Ok((table, 0));
        };
        if let Some(merged) = unless_out_of_memory(table.inherit(&earlier, &self.workers))?.flatten() {
            return Ok((table, merged));
        }
        // What it has taken over so far may be of no use to this query.
        cache.remove_table(&earlier);
        Ok((unindexed(), 0))
    }
}
