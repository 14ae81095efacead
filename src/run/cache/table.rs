//! Key columns and their indexes, with the values that they were made from.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};

use arrow::datatypes::DataType;
use renum::{Earlier, Lease, Table, Workers, lock};

use crate::run::encode::{InputKeys, KeyColumn};
use crate::run::read::{KeyRows, Pairing};
use crate::run::resources::{Budgets, RunResult};
use crate::spec::{FileColumn, PhysicalScan, Provenance};

/// A column of some source, compared in some type. Its values may change from one query to the next.
#[derive(Debug, PartialEq)]
pub(crate) struct ColumnOrigin {
    pub provenance: Provenance,
    column: FileColumn,
    working: DataType,
}

impl ColumnOrigin {
    /// The origin of a `column` of `scan`. `None` if the rows of `scan` will not come again.
    pub(crate) fn of(scan: &PhysicalScan, column: usize, working: DataType) -> Option<Self> {
        Some(Self { provenance: scan.provenance.clone()?, column: scan.columns[column].clone(), working })
    }
}

/// A key column, with the values that it was encoded from.
#[derive(Debug)]
pub(crate) struct EncodedColumn {
    pub origin: Option<ColumnOrigin>,
    pub key: Arc<KeyColumn>,
    /// The values that it was encoded from, as rows with just this column.
    rows: KeyRows,
    /// Covers the arrays of `rows`, from the time that the cache holds them.
    lease: Mutex<Option<Lease>>,
    /// Whether a query has found other values in its origin.
    is_outdated: AtomicBool,
}

impl EncodedColumn {
    pub(crate) fn new(origin: Option<ColumnOrigin>, key: KeyColumn, rows: KeyRows) -> Self {
        Self {
            origin,
            key: Arc::new(key),
            rows,
            lease: Mutex::default(),
            is_outdated: AtomicBool::new(false),
        }
    }

    pub(crate) fn was_made_from(&self, rows: &KeyRows) -> bool {
        rows.columns[0].are_same(&self.rows.columns[0])
    }

    pub(crate) fn mark_outdated(&self) {
        self.is_outdated.store(true, Ordering::Relaxed);
    }

    /// The arrays that it has borrowed from an in-memory table, once that may no longer hold them.
    pub(super) fn outdated_bytes(&self) -> usize {
        let is_ours = self.is_borrowed() && self.is_outdated.load(Ordering::Relaxed);
        lock(&self.lease).as_ref().filter(|_| is_ours).map_or(0, Lease::bytes)
    }

    fn is_borrowed(&self) -> bool {
        self.origin.as_ref().is_some_and(|origin| origin.provenance.is_in_memory)
    }

    /// The codes of the `later` rows of its origin.
    pub(crate) fn revised(
        &self,
        later: &KeyRows,
        working: &DataType,
        workers: &Workers,
    ) -> RunResult<KeyColumn> {
        let revision = self.key.revision(|| Pairing::new(&[&self.rows], later, workers))?;
        KeyColumn::new(&later.columns[0], &later.chunking, working, revision.as_ref(), workers)
    }

    /// Reserves memory for the column's arrays. `None` if there is no room, or if their rows will not come again.
    pub(super) fn reserve_arrays(&self, budgets: &Budgets) -> Option<()> {
        self.origin.as_ref()?;
        if lock(&self.lease).is_none() {
            let mut lease =
                if self.is_borrowed() { &budgets.borrowed } else { &budgets.indexes }.empty_lease();
            lease.resize(self.rows.columns[0].array_bytes().ok()?).ok()?;
            *lock(&self.lease) = Some(lease);
        }
        Some(())
    }
}

/// The indexes over some key columns of one scan.
#[derive(Debug, Clone)]
pub(crate) struct KeyTable {
    pub columns: Vec<Arc<EncodedColumn>>,
    /// The places of the columns in which a NULL does not drop its row.
    pub nullable: Vec<usize>,
    pub table: Arc<Table>,
}

impl KeyTable {
    /// A table with no indexes yet. `keeps_rows` is for [`Table::keeping_rows`].
    pub(crate) fn new(
        rows: u32,
        columns: Vec<Arc<EncodedColumn>>,
        nullable: Vec<usize>,
        keeps_rows: bool,
    ) -> Self {
        let codes = columns.iter().map(|column| Arc::clone(&column.key.codes)).collect();
        let table = Table::new(rows, codes).keeping_rows(keeps_rows).keeping_nulls(nullable.clone());
        Self { columns, nullable, table: Arc::new(table) }
    }

    pub(crate) fn keys(&self) -> InputKeys {
        let columns = self.columns.iter().map(|column| Arc::clone(&column.key)).collect();
        InputKeys { columns, table: Arc::clone(&self.table) }
    }

    /// What it was made from. `None` if it has no columns.
    pub(crate) fn rows(&self) -> Option<KeyRows> {
        let columns = self.columns.iter().flat_map(|column| column.rows.columns.clone()).collect();
        Some(KeyRows { columns, chunking: self.columns.first()?.rows.chunking.clone() })
    }

    pub(super) fn has_the_origins_of(&self, other: &Self) -> bool {
        self.nullable == other.nullable && self.origins().eq(other.origins())
    }

    /// Takes over indexes, as [`Table::inherit`] does, from an `earlier` table of the same origins.
    pub(crate) fn inherit(&self, earlier: &Self, workers: &Workers) -> RunResult<Option<u32>> {
        let (Some(before), Some(after)) = (earlier.rows(), self.rows()) else { return Ok(None) };
        let moves = Pairing::new(&[&before], &after, workers)?.moves;
        // Finding the rows that stayed within changed batches costs more than a sort, if each earlier code must be looked up for it.
        let few_are_paired =
            2 * moves.iter().map(|moved| u64::from(moved.len)).sum::<u64>() < before.chunking.rows().into();
        let mut pairs = earlier.columns.iter().zip(&self.columns);
        if few_are_paired && pairs.any(|(old, new)| old.key.domain.is_renumbered_in(&new.key.domain)) {
            return Ok(None);
        }
        let columns = earlier.columns.iter().zip(&self.columns).zip(self.origins().flatten());
        let mappings = workers.map(columns, |((old, new), origin)| {
            old.key.domain.mapping_into(&new.key.domain, &origin.working, workers)
        })?;
        Ok(self.table.inherit(Earlier { table: &earlier.table, mappings, moves }, workers)?)
    }

    fn origins(&self) -> impl Iterator<Item = Option<&ColumnOrigin>> {
        self.columns.iter().map(|column| column.origin.as_ref())
    }
}
