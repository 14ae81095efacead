//! Carries a table's indexes over to the table that it has become.
//!
//! The rows that stayed are known, or are found by `align`. Only the other rows are sorted, and then taken out of
//! each index or merged into it. A merge gives the very indexes that a sort would, so a seed's order does not depend
//! on the table's past.

use std::ops::Range;
use std::sync::Arc;

use super::align;
use crate::index::Shared;
use crate::{Buffer, Codes, Column, Index, Move, Moves, NULL, Result, Table, Workers, recoded};

/// What a mapping gives for a code whose value the changed table has no code for.
pub const GONE: u32 = NULL - 1;

/// A table as it was before a change.
#[derive(Debug)]
pub struct Earlier<'a> {
    /// The earlier table. It has the same columns as the present one, and keeps the same NULLs.
    pub table: &'a Table,
    /// For each column, the present code of each earlier one, or [`GONE`]. `None` if they are the same.
    pub mappings: Vec<Option<Shared>>,
    /// Rows that are known to have stayed. Any others are searched for.
    pub moves: Vec<Move>,
}

impl Table {
    /// Takes over all indexes of an `earlier` table, and tells how many of its own rows are new. It merges nothing
    /// and gives `None` if more rows have come or gone than have stayed, since a sort is then quicker.
    ///
    /// The indexes are those that a sort would give, but for the order of the rows within a run.
    pub fn inherit(&self, earlier: Earlier<'_>, workers: &Workers) -> Result<Option<u32>> {
        let Earlier { table: old, mappings, moves } = earlier;
        let (known, to_merge) = (Moves::new(moves), self.relist(old, workers)?);
        if to_merge.is_empty() {
            return Ok(Some(self.rows() - known.rows()));
        }
        let mapped: Vec<_> = old.columns().iter().zip(&mappings).map(Mapped::new).collect();
        let before: Vec<&dyn Column> = mapped.iter().map(|column| column as &dyn Column).collect();
        let after: Vec<&dyn Column> = self.columns().iter().map(|column| &**column).collect();
        let moves = align::extend(known, (&before, old.rows()), (&after, self.rows()), workers)?;
        let (stayed, added) = (moves.rows(), self.rows() - moves.rows());
        if added > stayed || old.rows() - stayed > stayed {
            return Ok(None);
        }

        let gone = old.select(&moves.gaps_before(old.rows()), workers)?;
        let new_rows = moves.gaps_after(self.rows());
        let (new, new_numbers) = (self.select(&new_rows, workers)?, Moves::spreading(&new_rows));
        for (order, index) in to_merge {
            let keep_rows = index.lists_rows() || (index.has_rows() && self.keeps_rows());
            let rest =
                index.without(&gone.sort(&order, false, workers)?, keep_rows.then_some(&moves), workers)?;
            let index_mappings: Vec<_> = order.iter().map(|&column| mappings[column].clone()).collect();
            let numbers = keep_rows.then_some((&moves, &new_numbers));
            let merged =
                rest.with(&index_mappings, &new.sort(&order, keep_rows, workers)?, numbers, workers)?;
            self.keep(order, merged);
        }
        Ok(Some(added))
    }

    /// Makes those indexes of an `old` table anew that are just its rows as they come, which is quicker than
    /// comparing them. Returns the others, each with the order of its columns.
    fn relist(&self, old: &Self, workers: &Workers) -> Result<Vec<(Vec<usize>, Arc<Index>)>> {
        if old.has_unsorted() {
            self.unsorted(workers)?;
        }
        let mut others = Vec::new();
        for (order, index) in old.sorted_indexes() {
            match if index.is_in_place() { self.presorted(&order, workers)? } else { None } {
                Some(in_place) => self.keep(order, in_place),
                None => others.push((order, index)),
            }
        }
        Ok(others)
    }

    /// A table of only some `rows`.
    fn select(&self, rows: &[Range<u32>], workers: &Workers) -> Result<Self> {
        let len: usize = rows.iter().map(Range::len).sum();
        let copies = workers.map(self.columns().iter().enumerate(), |(place, column)| -> Result<_> {
            let mut codes = workers.buffer(len)?;
            let mut rest = &mut codes[..];
            for rows in rows {
                column.read(rows.start as usize, rest.split_off_mut(..rows.len()).unwrap_or_default());
            }
            Ok(Arc::new(Codes { codes, domain: self.domain(place) }) as Arc<dyn Column>)
        })?;
        Ok(Self::new(len as u32, copies).keeping_nulls(self.nullable().to_vec()))
    }
}

/// An earlier column under the present codes.
#[derive(Debug)]
struct Mapped<'a> {
    column: &'a dyn Column,
    mapping: Option<&'a Buffer<u32>>,
}

impl<'a> Mapped<'a> {
    fn new((column, mapping): (&'a Arc<dyn Column>, &'a Option<Shared>)) -> Self {
        Self { column: &**column, mapping: mapping.as_deref() }
    }
}

impl Column for Mapped<'_> {
    fn domain(&self) -> u32 {
        NULL
    }

    fn read(&self, first: usize, codes: &mut [u32]) {
        self.column.read(first, codes);
        if let Some(mapping) = self.mapping {
            for code in codes {
                *code = recoded(mapping, *code);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use rand::prelude::*;

    use super::*;
    use crate::index::Access;

    type Row = [u32; 2];

    fn table(rows: &[Row], nullable: &[usize], keeps_rows: bool) -> Table {
        let column =
            |c: usize| Arc::new(rows.iter().map(|row| row[c]).collect::<Vec<_>>()) as Arc<dyn Column>;
        Table::new(rows.len() as u32, vec![column(0), column(1)])
            .keeping_nulls(nullable.to_vec())
            .keeping_rows(keeps_rows)
    }

    /// Each tuple with the length of its run, and its rows if `with_rows`.
    fn contents(index: &Index, with_rows: bool) -> Vec<(Row, usize, Vec<u32>)> {
        let tuple = |tuple: u32| {
            let mut rows: Vec<u32> =
                index.run(tuple).filter(|_| with_rows).map(|place| index.row(place)).collect();
            rows.sort_unstable();
            ([0, 1].map(|column| index.column(column)[tuple as usize]), index.run(tuple).len(), rows)
        };
        (0..index.len()).map(tuple).collect()
    }

    /// Makes so many `changes`, and returns the rows that they added.
    fn edit(
        rows: &mut Vec<Row>,
        changes: usize,
        row: impl Fn(&mut StdRng) -> Row,
        rng: &mut StdRng,
    ) -> usize {
        let mut added = 0;
        for _ in 0..changes {
            let (place, len) = (rng.random_range(0..rows.len() - 4), rng.random_range(1..4));
            let (gone, new) = *[(len, 0), (0, len), (len, len)].choose(rng).unwrap();
            rows.splice(place..place + gone, (0..new).map(|_| row(rng)));
            added += new;
        }
        if rng.random() {
            let place = rng.random_range(0..rows.len());
            rows.rotate_left(place);
        }
        added
    }

    #[test]
    fn inherited_indexes_are_those_of_a_sort_and_few_rows_count_as_new() {
        let workers = &Workers::unlimited(2);
        for seed in 0..300 {
            let rng = &mut StdRng::seed_from_u64(seed);
            let len = if seed % 30 == 0 { 200_000 } else { *[60, 500, 9000].choose(rng).unwrap() };
            let (domain, nulls) = (*[2, 30, 100_000].choose(rng).unwrap(), *[0.0, 0.05].choose(rng).unwrap());
            let row = |rng: &mut StdRng| {
                [(); 2].map(|()| if rng.random_bool(nulls) { NULL } else { rng.random_range(0..domain) })
            };
            let mut before: Vec<Row> = (0..len).map(|_| row(rng)).collect();
            if rng.random_bool(0.3) {
                before.sort_unstable();
            }
            let mut after = before.clone();
            let changes = rng.random_range(0..5);
            let added = edit(&mut after, changes, row, rng);

            // The first column gets other codes, and loses those that no row has any more.
            let mut mapping = workers.buffer::<u32>(domain as usize).unwrap();
            mapping.fill(GONE);
            for row in after.iter_mut().filter(|row| row[0] != NULL) {
                mapping[row[0] as usize] = 2 * row[0] + 1;
                row[0] = 2 * row[0] + 1;
            }
            let (nullable, keeps_rows) = (&[0, 1][..rng.random_range(0..3)], rng.random());
            let [old, new, fresh] = [&before, &after, &after].map(|rows| table(rows, nullable, keeps_rows));
            let orders = [[0, 1], [1, 0]];
            for (order, access) in orders.iter().zip([Access::Walked, Access::Searched]) {
                old.index(order, keeps_rows, access, workers).unwrap();
            }
            let earlier =
                Earlier { table: &old, mappings: vec![Some(Arc::new(mapping)), None], moves: Vec::new() };
            let counted = new.inherit(earlier, workers).unwrap().unwrap() as usize;
            assert!(counted <= added + 3, "seed {seed}: {counted} for {added}");
            for order in orders {
                let [(merged, is_sorted), (sorted, _)] = [&new, &fresh]
                    .map(|table| table.index(&order, keeps_rows, Access::Searched, workers).unwrap());
                assert!(!is_sorted && merged.has_repeats() == sorted.has_repeats(), "seed {seed}");
                assert!(contents(&merged, keeps_rows) == contents(&sorted, keeps_rows), "seed {seed}");
                assert!((0..2 * domain + 3).all(|code| merged.by_first()(code) == sorted.by_first()(code)));
            }
        }
    }

    #[test]
    fn a_table_with_mostly_other_rows_inherits_nothing() {
        let workers = &Workers::unlimited(1);
        let rows = |numbers: Range<u32>| {
            table(&numbers.map(|number| [number * 7 % 211, number]).collect::<Vec<_>>(), &[], false)
        };
        for (later, new) in
            [(40..140, Some(40)), (60..160, None), (0..201, None), (0..49, None), (0..50, Some(0))]
        {
            let old = rows(0..100);
            old.index(&[0, 1], false, Access::Walked, workers).unwrap();
            let earlier = Earlier { table: &old, mappings: vec![None; 2], moves: Vec::new() };
            assert_eq!(rows(later).inherit(earlier, workers).unwrap(), new);
        }
    }
}
