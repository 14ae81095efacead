//! The layer of indexing that depends on a table alone, and so can outlive a query.
//!
//! A table's codes and indexes are its own. Each join maps them to the codes that all columns of a variable share. That
//! mapping is increasing, so nothing is sorted again.

use std::collections::HashMap;
use std::fmt::Debug;
use std::sync::{Arc, Mutex};

use super::column::{Column, NULL};
use super::presorted::{presorted, unsorted};
use super::sort::sort;
use super::tuples::Index;
use crate::{Result, Workers, lock};

/// A table's key columns, with the indexes that have been built over them.
#[derive(Debug)]
pub struct Table {
    rows: u32,
    columns: Vec<Arc<dyn Column>>,
    domains: Vec<u32>,
    always_rows: bool,
    /// The columns in which a NULL does not drop its row.
    nullable: Vec<usize>,
    indexes: Mutex<HashMap<Vec<usize>, Arc<Index>>>,
    unsorted: Mutex<Option<Arc<Index>>>,
}

impl Table {
    /// A table of `rows` rows, at most [`MAX_ROWS`](crate::MAX_ROWS). It may have no key columns.
    pub fn new(rows: u32, columns: Vec<Arc<dyn Column>>) -> Self {
        Self {
            rows,
            domains: columns.iter().map(|column| column.domain()).collect(),
            columns,
            always_rows: false,
            nullable: Vec::new(),
            indexes: Mutex::default(),
            unsorted: Mutex::default(),
        }
    }

    /// With `always`, indexes keep their row numbers even if no join needs them yet, so that a later
    /// one does not have to sort again.
    #[must_use]
    pub fn keeping_rows(self, always: bool) -> Self {
        Self { always_rows: always, ..self }
    }

    /// This table with indexes that keep the rows that have a NULL in these `columns`. Only links and strata may
    /// compare those.
    #[must_use]
    pub fn keeping_nulls(self, columns: Vec<usize>) -> Self {
        Self { nullable: columns, ..self }
    }

    /// The number of rows, with those that have a NULL key.
    pub fn rows(&self) -> u32 {
        self.rows
    }

    /// Whether no two rows have the same keys. Rows with a NULL key do not count.
    pub fn is_unique(&self, workers: &Workers) -> Result<bool> {
        const BLOCK: usize = 4096;
        let [column] = &self.columns[..] else {
            let all: Vec<usize> = (0..self.columns.len()).collect();
            return Ok(!self.index(&all, false, Access::Walked, workers)?.0.has_repeats());
        };
        let mut seen = workers.buffer::<u64>((column.domain() as usize).div_ceil(64))?;
        let mut codes = [0; BLOCK];
        for first in (0..self.rows as usize).step_by(BLOCK) {
            workers.check()?;
            let codes = &mut codes[..BLOCK.min(self.rows as usize - first)];
            column.read(first, codes);
            for &code in codes.iter().filter(|&&code| code != NULL) {
                let (bits, bit) = (&mut seen[code as usize / 64], 1 << (code % 64));
                if *bits & bit != 0 {
                    return Ok(false);
                }
                *bits |= bit;
            }
        }
        Ok(true)
    }

    pub(crate) fn domain(&self, column: usize) -> u32 {
        self.domains[column]
    }

    pub(crate) fn columns(&self) -> &[Arc<dyn Column>] {
        &self.columns
    }

    pub(crate) fn nullable(&self) -> &[usize] {
        &self.nullable
    }

    pub(crate) fn keeps_rows(&self) -> bool {
        self.always_rows
    }

    /// Each sorted index of the table, with the order of its columns.
    pub(crate) fn sorted_indexes(&self) -> Vec<(Vec<usize>, Arc<Index>)> {
        lock(&self.indexes).clone().into_iter().collect()
    }

    pub(crate) fn has_index(&self, order: &[usize]) -> bool {
        lock(&self.indexes).contains_key(order)
    }

    pub(crate) fn keep(&self, order: Vec<usize>, index: Index) {
        lock(&self.indexes).insert(order, Arc::new(index));
    }

    pub(crate) fn has_unsorted(&self) -> bool {
        lock(&self.unsorted).is_some()
    }

    /// The index over the columns in `order`, if its rows are in that order already.
    pub(crate) fn presorted(&self, order: &[usize], workers: &Workers) -> Result<Option<Index>> {
        let columns: Vec<&dyn Column> = order.iter().map(|&column| &*self.columns[column]).collect();
        presorted(&columns, self.rows, workers)
    }

    /// The rows as they come, and whether they had to be read just now.
    pub(crate) fn unsorted(&self, workers: &Workers) -> Result<(Arc<Index>, bool)> {
        if let Some(index) = lock(&self.unsorted).clone() {
            return Ok((index, false));
        }
        let columns: Vec<&dyn Column> = self.columns.iter().map(|column| &**column).collect();
        let index = Arc::new(unsorted(&columns, self.rows, workers)?);
        *lock(&self.unsorted) = Some(Arc::clone(&index));
        Ok((index, true))
    }

    /// The index over the columns in `order`, and whether it had to be sorted just now.
    pub(crate) fn index(
        &self,
        order: &[usize],
        keep_rows: bool,
        access: Access,
        workers: &Workers,
    ) -> Result<(Arc<Index>, bool)> {
        let known = lock(&self.indexes).get(order).cloned().filter(|index| index.has_rows() || !keep_rows);
        // No lock is held meanwhile: a query that waited for another could not be cancelled.
        let mut index = match &known {
            Some(known) if access == Access::Walked || known.is_searchable() => {
                return Ok((Arc::clone(known), false));
            }
            Some(known) => (**known).clone(),
            None if keep_rows || self.always_rows => self.sort(order, true, workers)?,
            None => self.mirrored(order, workers)?.map_or_else(|| self.sort(order, false, workers), Ok)?,
        };
        for other in lock(&self.indexes).values() {
            index.share_tuples(other);
        }
        let index = Arc::new(if access == Access::Searched { index.searchable(workers)? } else { index });
        lock(&self.indexes).insert(order.to_vec(), Arc::clone(&index));
        Ok((index, known.is_none()))
    }

    /// The index over two columns in `order`, if it equals one that the table has over the other order.
    fn mirrored(&self, order: &[usize], workers: &Workers) -> Result<Option<Index>> {
        let (&[first, second], []) = (order, &self.nullable[..]) else { return Ok(None) };
        let other = lock(&self.indexes).get(&[second, first][..]).cloned();
        other.map_or(Ok(None), |other| other.mirrored(workers))
    }

    pub(crate) fn sort(&self, order: &[usize], keep_rows: bool, workers: &Workers) -> Result<Index> {
        let padded = |&column: &usize| {
            let null = self.domains[column];
            self.nullable.contains(&column).then(|| NullsLast { column: &*self.columns[column], null })
        };
        let padded: Vec<_> = order.iter().map(padded).collect();
        let mut columns: Vec<&dyn Column> = Vec::new();
        for (&column, padded) in order.iter().zip(&padded) {
            columns.push(padded.as_ref().map_or(&*self.columns[column], |padded| padded));
        }
        let mut index = sort(&columns, self.rows, keep_rows, workers)?;
        for (place, padded) in padded.iter().enumerate() {
            if let Some(padded) = padded {
                index.restore_nulls(place, padded.null, workers)?;
            }
        }
        Ok(index)
    }
}

/// A column in which NULL has a code of its own, after all others, so that a sort keeps it.
#[derive(Debug)]
struct NullsLast<'a> {
    column: &'a dyn Column,
    null: u32,
}

impl Column for NullsLast<'_> {
    fn domain(&self) -> u32 {
        self.null + 1
    }

    fn read(&self, first: usize, codes: &mut [u32]) {
        self.column.read(first, codes);
        for code in codes {
            *code = self.null.min(*code);
        }
    }
}

/// How an index is used.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum Access {
    /// Only by the numbers of its tuples, as the root of an acyclic join is.
    Walked,
    Searched,
}
