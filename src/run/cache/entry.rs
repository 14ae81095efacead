//! What the cache keeps of one query.

use std::sync::{Arc, Mutex};

use arrow::array::{ArrayRef, RecordBatch};
use arrow::datatypes::DataType;
use datafusion::common::utils::memory::RecordBatchMemoryCounter;
use renum::{Lease, Link, Table, Workers, lock};

use crate::run::encode::{IndexedJoin, InputKeys, KeyColumn};
use crate::run::read::Values;
use crate::spec::{FileColumn, Method, Provenance, Recipe};

/// A column of some source, compared in some type. Its values may change from one query to the next.
#[derive(Debug, PartialEq)]
pub(crate) struct ColumnOrigin {
    pub provenance: Provenance,
    pub column: FileColumn,
    pub working: DataType,
}

/// A key column, with the values that it was encoded from.
#[derive(Debug)]
pub(crate) struct EncodedColumn {
    /// `None` if its rows will not come again.
    pub origin: Option<ColumnOrigin>,
    pub key: Arc<KeyColumn>,
    values: Values,
    /// For arrays, from the time that the cache holds them. Packed values have their own.
    lease: Mutex<Option<Lease>>,
}

impl EncodedColumn {
    pub(crate) fn new(origin: Option<ColumnOrigin>, key: KeyColumn, values: Values) -> Self {
        Self { origin, key: Arc::new(key), values, lease: Mutex::default() }
    }

    pub(super) fn was_made_from(&self, values: &Values) -> bool {
        let same = |(new, old): (&ArrayRef, &ArrayRef)| {
            Arc::ptr_eq(new, old) || new.to_data().ptr_eq(&old.to_data()) || new == old
        };
        match (values, &self.values) {
            (Values::Arrays(new), Values::Arrays(old)) => {
                new.len() == old.len() && new.iter().zip(old).all(same)
            }
            (Values::Packed(new), Values::Packed(old)) => new == old,
            _ => false,
        }
    }

    /// `None` if there is no room for the arrays, or if their rows will not come again.
    fn reserve_arrays(&self, workers: &Workers) -> Option<()> {
        self.origin.as_ref()?;
        let Values::Arrays(arrays) = &self.values else {
            return Some(());
        };
        if lock(&self.lease).is_some() {
            return Some(());
        }
        let mut counter = RecordBatchMemoryCounter::new();
        for array in arrays {
            counter.count_batch(&RecordBatch::try_from_iter([("key", Arc::clone(array))]).ok()?);
        }
        let lease = workers.lease(counter.memory_usage()).ok()?;
        *lock(&self.lease) = Some(lease);
        Some(())
    }
}

/// The indexes over some key columns of one scan.
#[derive(Debug, Clone)]
pub(crate) struct KeyTable {
    pub columns: Vec<Arc<EncodedColumn>>,
    /// The places of those in which a NULL does not drop its row.
    pub nullable: Vec<usize>,
    pub table: Arc<Table>,
}

impl KeyTable {
    pub(crate) fn keys(&self) -> InputKeys {
        let columns = self.columns.iter().map(|column| Arc::clone(&column.key)).collect();
        InputKeys { columns, table: Arc::clone(&self.table) }
    }
}

/// All that a layout depends on.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct LayoutKey {
    inputs: Vec<LayoutInput>,
    links: Vec<Link>,
    /// The input that has the groups, and their variables.
    groups: Option<(usize, Vec<usize>)>,
    method: Method,
    is_seeded: bool,
}

#[derive(Debug, PartialEq, Eq)]
struct LayoutInput {
    table: TableId,
    variables: Vec<usize>,
    needs_rows: bool,
}

#[derive(Debug, PartialEq, Eq)]
enum TableId {
    /// The address of its [`Table`], which the entry keeps alive.
    Keyed(usize),
    /// With no keys, only the number of rows matters.
    Keyless(u32),
}

impl LayoutKey {
    /// For `recipe` over the table of each of its inputs.
    pub(crate) fn new(recipe: &Recipe, tables: &[KeyTable]) -> Self {
        let mut inputs = Vec::new();
        for (number, (input, own)) in recipe.inputs.iter().zip(tables).enumerate() {
            let table = match own.columns[..] {
                [] => TableId::Keyless(own.table.rows()),
                _ => TableId::Keyed(Arc::as_ptr(&own.table).addr()),
            };
            inputs.push(LayoutInput {
                table,
                variables: input.variables(),
                needs_rows: recipe.needs_rows(number),
            });
        }
        Self {
            inputs,
            links: recipe.links.clone(),
            groups: recipe.grouping().map(|own| (own.input, own.variables.clone())),
            method: recipe.options.method.unwrap_or_default(),
            is_seeded: recipe.options.seed.is_some(),
        }
    }
}

/// What one query built or took over.
#[derive(Debug)]
pub(crate) struct CachedJoin {
    pub layout: LayoutKey,
    pub tables: Vec<KeyTable>,
    pub join: Arc<IndexedJoin>,
}

impl CachedJoin {
    pub(super) fn columns(&self) -> impl Iterator<Item = &Arc<EncodedColumn>> {
        self.tables.iter().flat_map(|table| &table.columns)
    }

    /// Reserves memory for the arrays that the cache will hold as evidence. `None` if there is no
    /// room for them, if there are no keys, or if the rows of an input will not come again.
    pub(crate) fn with_evidence(self, workers: &Workers) -> Option<Self> {
        self.columns().next()?;
        self.columns().try_for_each(|column| column.reserve_arrays(workers))?;
        Some(self)
    }
}
