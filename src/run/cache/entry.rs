//! What the cache keeps of one query.

use std::sync::{Arc, Mutex};

use renum::{Link, Workers, lock};

use super::table::{ColumnOrigin, EncodedColumn, KeyTable};
use crate::run::encode::{CodedJoin, IndexedJoin};
use crate::run::growth::{GrowingJoin, Grown};
use crate::run::read::LoadedScan;
use crate::run::resources::{Budgets, Outcome};
use crate::spec::{Method, Recipe};

/// All that a layout depends on, but for the rows of its inputs.
#[derive(Debug, PartialEq)]
pub(crate) struct JoinShape {
    inputs: Vec<InputShape>,
    links: Vec<Link>,
    /// The input that has the groups, and their variables.
    groups: Option<(usize, Vec<usize>)>,
    method: Method,
    is_seeded: bool,
}

#[derive(Debug, PartialEq)]
struct InputShape {
    scan: usize,
    /// The origin and the variable of each.
    keys: Vec<(Option<ColumnOrigin>, usize)>,
    needs_rows: bool,
}

impl JoinShape {
    pub(crate) fn of(recipe: &Recipe) -> Self {
        let mut inputs = Vec::new();
        for (number, input) in recipe.inputs.iter().enumerate() {
            let key = |&(column, variable): &(usize, usize)| {
                let working = recipe.variables[variable].working_type();
                (ColumnOrigin::of(&recipe.scans[input.scan], column, working), variable)
            };
            let keys = input.keys.iter().map(key).collect();
            inputs.push(InputShape { scan: input.scan, keys, needs_rows: recipe.needs_rows(number) });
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
    pub(super) shape: JoinShape,
    pub(super) tables: Vec<KeyTable>,
    pub coded: CodedJoin,
    pub join: Arc<IndexedJoin>,
    /// Whether it took the place of an entry for other rows. Only tables that keep changing are worth further indexes.
    has_changed: bool,
    /// The rows that its tables have gained. A query takes them out while it adds to them, so no query waits for another.
    growing: Mutex<Option<GrowingJoin>>,
}

impl CachedJoin {
    pub(crate) fn new(
        shape: JoinShape,
        tables: Vec<KeyTable>,
        coded: CodedJoin,
        join: Arc<IndexedJoin>,
        has_changed: bool,
    ) -> Self {
        Self { shape, tables, coded, join, has_changed, growing: Mutex::default() }
    }

    pub(super) fn columns(&self) -> impl Iterator<Item = &Arc<EncodedColumn>> {
        self.tables.iter().flat_map(|table| &table.columns)
    }

    /// Whether it was laid out over these very `tables`. With no keys, only the number of rows matters.
    pub(crate) fn is_over(&self, tables: &[KeyTable]) -> bool {
        self.tables.iter().zip(tables).all(|(own, other)| match own.columns[..] {
            [] => own.table.rows() == other.table.rows(),
            _ => Arc::ptr_eq(&own.table, &other.table),
        })
    }

    /// Reserves memory for the arrays that the cache will hold as evidence. `None` if there is no
    /// room for them, if there are no keys, or if the rows of an input will not come again.
    pub(crate) fn with_evidence(self, budgets: &Budgets) -> Option<Self> {
        self.columns().next()?;
        self.columns().try_for_each(|column| column.reserve_arrays(budgets))?;
        Some(self)
    }

    /// The join of a `recipe` of its shape, if the `scans` differ from its tables only by a few more rows.
    pub(crate) fn follow(
        &self,
        recipe: &Recipe,
        scans: &[Arc<LoadedScan>],
        workers: &Workers,
    ) -> Outcome<Option<Grown>> {
        let mut growing = lock(&self.growing).take();
        if self.was_made_from(recipe, scans) {
            return Ok(None);
        }
        if growing.is_none() {
            let base = (&self.coded, &self.join.sampler);
            growing = GrowingJoin::new(recipe, base, |input| self.tables[input].rows(), workers)?;
        }
        let Some(mut growing) = growing else { return Ok(None) };
        let grown = growing.follow(recipe, scans, self.has_changed, workers)?;
        if grown.is_some() {
            *lock(&self.growing) = Some(growing);
        }
        Ok(grown)
    }

    fn was_made_from(&self, recipe: &Recipe, scans: &[Arc<LoadedScan>]) -> bool {
        let mut compared: Vec<&Arc<EncodedColumn>> = Vec::new();
        for (input, table) in recipe.inputs.iter().zip(&self.tables) {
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
