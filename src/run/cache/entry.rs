//! What the cache keeps of one query.

use std::sync::{Arc, Mutex};

use renum::{Link, Workers, lock};

use super::table::{ColumnOrigin, EncodedColumn, KeyTable};
use crate::run::delta::{IncrementalJoin, UpdatedJoin};
use crate::run::encode::{CodedJoin, IndexedJoin};
use crate::run::read::LoadedScan;
use crate::run::resources::{Budgets, RunResult};
use crate::spec::{Method, PhysicalJoin};

/// All that a layout depends on, but for the rows of its inputs.
#[derive(Debug, PartialEq)]
pub(crate) struct JoinShape {
    inputs: Vec<InputShape>,
    links: Vec<Link>,
    /// The input that has the strata, and their variables.
    strata: Option<(usize, Vec<usize>)>,
    unequal: Option<Vec<[usize; 2]>>,
    method: Method,
    is_seeded: bool,
}

#[derive(Debug, PartialEq)]
struct InputShape {
    scan: usize,
    /// The origin and the variable of each key.
    keys: Vec<(Option<ColumnOrigin>, usize)>,
    needs_rows: bool,
}

impl JoinShape {
    pub(crate) fn of(join: &PhysicalJoin) -> Self {
        let mut inputs = Vec::new();
        for (number, input) in join.inputs.iter().enumerate() {
            let key = |&(column, variable): &(usize, usize)| {
                let working = join.variables[variable].working_type();
                (ColumnOrigin::of(&join.scans[input.scan], column, working), variable)
            };
            let keys = input.keys.iter().map(key).collect();
            inputs.push(InputShape { scan: input.scan, keys, needs_rows: join.needs_rows(number) });
        }
        Self {
            inputs,
            links: join.links.clone(),
            strata: join.strata.as_ref().map(|strata| (strata.input, strata.variables.clone())),
            unequal: join.tightening().map(<[_]>::to_vec),
            method: join.options.method.unwrap_or_default(),
            is_seeded: join.options.seed.is_some(),
        }
    }
}

/// What one query built or took over.
#[derive(Debug)]
pub(crate) struct CachedJoin {
    pub(super) shape: JoinShape,
    pub(super) tables: Vec<KeyTable>,
    pub coded: CodedJoin,
    pub indexed: Arc<IndexedJoin>,
    /// Whether this entry replaced one for the same join over older rows. Only tables that keep changing are worth
    /// further indexes.
    has_changed: bool,
    /// The rows that its tables have gained. A query takes them out while it adds to them, so no query waits for another.
    incremental: Mutex<Option<IncrementalJoin>>,
}

impl CachedJoin {
    pub(crate) fn new(
        shape: JoinShape,
        tables: Vec<KeyTable>,
        coded: CodedJoin,
        indexed: Arc<IndexedJoin>,
        has_changed: bool,
    ) -> Self {
        Self { shape, tables, coded, indexed, has_changed, incremental: Mutex::default() }
    }

    pub(super) fn columns(&self) -> impl Iterator<Item = &Arc<EncodedColumn>> {
        self.tables.iter().flat_map(|table| &table.columns)
    }

    /// Whether it was laid out over these very `tables`. With no keys, only the number of rows matters.
    pub(crate) fn is_over(&self, tables: &[KeyTable]) -> bool {
        self.tables.iter().zip(tables).all(|(cached, other)| match cached.columns[..] {
            [] => cached.table.rows() == other.table.rows(),
            _ => Arc::ptr_eq(&cached.table, &other.table),
        })
    }

    /// Reserves memory for the arrays that the cache will hold as evidence. `None` if there is no
    /// room for them, if there are no keys, or if the rows of an input will not come again.
    pub(crate) fn with_evidence(self, budgets: &Budgets) -> Option<Self> {
        self.columns().next()?;
        self.columns().try_for_each(|column| column.reserve_arrays(budgets))?;
        Some(self)
    }

    /// The indexed form of a `join` of this shape, with delta joins, if the `scans` differ from its tables only by a
    /// few more rows.
    pub(crate) fn catch_up(
        &self,
        join: &PhysicalJoin,
        scans: &[Arc<LoadedScan>],
        workers: &Workers,
    ) -> RunResult<Option<UpdatedJoin>> {
        let mut incremental = lock(&self.incremental).take();
        if self.was_made_from(join, scans) {
            return Ok(None);
        }
        if incremental.is_none() {
            let base = (&self.coded, &self.indexed.sampler);
            incremental = IncrementalJoin::new(join, base, |input| self.tables[input].rows(), workers)?;
        }
        let Some(mut incremental) = incremental else { return Ok(None) };
        let updated = incremental.catch_up(join, scans, self.has_changed, workers)?;
        if updated.is_some() {
            *lock(&self.incremental) = Some(incremental);
        }
        Ok(updated)
    }

    fn was_made_from(&self, join: &PhysicalJoin, scans: &[Arc<LoadedScan>]) -> bool {
        let mut compared: Vec<&Arc<EncodedColumn>> = Vec::new();
        for (input, table) in join.inputs.iter().zip(&self.tables) {
            for (&(column, _), known) in input.keys.iter().zip(&table.columns) {
                if !compared.iter().any(|other| Arc::ptr_eq(other, known)) {
                    if !known.was_made_from(&scans[input.scan].key_rows([column].into_iter())) {
                        return false;
                    }
                    compared.push(known);
                }
            }
        }
        true
    }
}
