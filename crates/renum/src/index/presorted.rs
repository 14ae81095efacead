//! Indexes that are a table's rows as they come, for when sorting them would be wasted.

use std::ops::Range;
use std::sync::Arc;

use super::column::{Column, NULL};
use super::tuples::{Index, Shared};
use crate::{Buffer, Result, Workers, vectorised};

/// The rows that are compared at a time.
const BLOCK: usize = 1024;
/// The blocks that must be in order before all rows are read.
const SAMPLES: usize = 16;

/// An index with each row as a tuple of its own, repeats and NULL keys included. It cannot be searched.
pub(crate) fn unsorted(columns: &[&dyn Column], rows: u32, workers: &Workers) -> Result<Index> {
    let offsets = Arc::new(workers.buffer(2)?);
    let columns = read_all(columns, rows as usize, workers)?;
    Ok(Index { len: rows, columns, offsets, starts: None, rows: None, in_place: true })
}

/// The index of a table that is already in the order of its keys, as primary keys, their details and
/// edge lists often are. It takes no memory for each row, only for each tuple.
pub(crate) fn presorted(columns: &[&dyn Column], rows: u32, workers: &Workers) -> Result<Option<Index>> {
    let len = rows as usize;
    let sample =
        |number: usize| number * (len / SAMPLES)..number * (len / SAMPLES) + BLOCK.min(len / SAMPLES);
    if len < SAMPLES || (0..SAMPLES).any(|number| count_tuples(columns, sample(number)).is_none()) {
        return Ok(None);
    }
    let ranges = workers.split(len, 1 << 16);
    let counts = workers.map(ranges.clone(), |rows| Ok::<_, crate::Error>(count_tuples(columns, rows)))?;
    let Some(counts) = counts.into_iter().collect::<Option<Vec<usize>>>() else {
        return Ok(None);
    };
    let tuples: usize = counts.iter().sum();
    let (columns, starts) = if tuples == len {
        (read_all(columns, len, workers)?, None)
    } else {
        let starts = run_starts(columns, ranges, &counts, workers)?;
        let first_codes = columns.iter().map(|&column| codes_at(column, &starts[..tuples], workers));
        (first_codes.collect::<Result<_>>()?, Some(Arc::new(starts)))
    };
    Ok(Some(Index { in_place: true, ..Index::new(tuples as u32, columns, starts, None, workers)? }))
}

/// The number of tuples that start among `rows`, if those are in order.
fn count_tuples(columns: &[&dyn Column], rows: Range<usize>) -> Option<usize> {
    let mut tuples = 0;
    let count =
        |_, starts: &[bool]| tuples += starts.iter().map(|&starts| u32::from(starts)).sum::<u32>() as usize;
    compare_neighbours(columns, rows, count).then_some(tuples)
}

/// The first row of each tuple, and then the number of rows. `counts` has the tuples of each of the `ranges`.
fn run_starts(
    columns: &[&dyn Column],
    ranges: Vec<Range<usize>>,
    counts: &[usize],
    workers: &Workers,
) -> Result<Buffer<u32>> {
    let mut starts = workers.buffer::<u32>(counts.iter().sum::<usize>() + 1)?;
    let mut rest = &mut starts[..];
    let shares: Vec<_> =
        counts.iter().map(|&count| rest.split_off_mut(..count).unwrap_or_default()).collect();
    rest.fill(ranges.last().map_or(0, |rows| rows.end as u32));
    workers.map(ranges.into_iter().zip(shares), |(rows, mut share)| {
        let mut found = [0; BLOCK];
        compare_neighbours(columns, rows, |first, starts| {
            let mut len = 0;
            for (row, &starts) in (first as u32..).zip(starts) {
                found[len] = row;
                len += usize::from(starts);
            }
            share.split_off_mut(..len).unwrap_or_default().copy_from_slice(&found[..len]);
        });
        Ok::<_, crate::Error>(())
    })?;
    Ok(starts)
}

/// The codes of some `rows`, which ascend.
fn codes_at(column: &dyn Column, rows: &[u32], workers: &Workers) -> Result<Shared> {
    let mut codes = workers.buffer(rows.len())?;
    workers.fill(&mut codes, |first, codes| {
        let rows = &rows[first..first + codes.len()];
        let (mut block, mut read) = ([0; BLOCK], 0..0);
        for (code, row) in codes.iter_mut().zip(rows.iter().map(|&row| row as usize)) {
            if row >= read.end {
                read = row..(row + BLOCK).min(rows[rows.len() - 1] as usize + 1);
                column.read(row, &mut block[..read.len()]);
            }
            *code = block[row - read.start];
        }
    })?;
    Ok(Arc::new(codes))
}

pub(super) fn read_all(columns: &[&dyn Column], rows: usize, workers: &Workers) -> Result<Vec<Shared>> {
    let read = |column: &&dyn Column| {
        let mut codes = workers.buffer(rows)?;
        workers.fill(&mut codes, |first, codes| column.read(first, codes))?;
        Ok(Arc::new(codes))
    };
    columns.iter().map(read).collect()
}

/// Shows `see` each block of `rows`: its first row, and whether each row starts a tuple. It stops and returns
/// false if a row is below the one before, or has a NULL.
fn compare_neighbours(
    columns: &[&dyn Column],
    rows: Range<usize>,
    mut see: impl FnMut(usize, &[bool]),
) -> bool {
    let mut codes = [0; BLOCK + 1];
    for first in rows.clone().step_by(BLOCK) {
        let len = BLOCK.min(rows.end - first);
        let (above, below) = (&mut [false; BLOCK][..len], &mut [false; BLOCK][..len]);
        let mut has_null = false;
        for column in columns.iter().rev() {
            // The table's first row is compared with itself.
            column.read(first.saturating_sub(1), &mut codes[..1]);
            column.read(first, &mut codes[1..=len]);
            vectorised(
                #[inline(always)]
                || {
                    let pairs = codes.iter().zip(&codes[1..]);
                    for ((above, below), (earlier, later)) in above.iter_mut().zip(&mut *below).zip(pairs) {
                        *above = (earlier < later) | ((earlier == later) & *above);
                        *below = (earlier > later) | ((earlier == later) & *below);
                        has_null |= *later == NULL;
                    }
                },
            );
        }
        if has_null || below.contains(&true) {
            return false;
        }
        above[0] |= first == 0;
        see(first, above);
    }
    true
}

#[cfg(test)]
mod tests {
    use super::*;

    const ROWS: u32 = 50_000;

    fn index(columns: &[Vec<u32>; 2]) -> Option<Index> {
        presorted(&[&columns[0], &columns[1]], ROWS, &Workers::unlimited(2)).unwrap()
    }

    #[test]
    fn one_row_out_of_order_is_noticed_anywhere() {
        let sorted: [Vec<u32>; 2] = [(0..ROWS).map(|n| n / 3).collect(), (0..ROWS).map(|n| n % 3).collect()];
        assert!(!index(&sorted).unwrap().has_repeats());
        for row in [1, 1024, 2000, 8192, 8193, 49_999] {
            let (mut swapped, mut null) = (sorted.clone(), sorted.clone());
            for codes in &mut swapped {
                codes.swap(row - 1, row);
            }
            null[1][row] = NULL;
            assert!(index(&swapped).is_none() && index(&null).is_none(), "row {row}");
        }
    }

    #[test]
    fn repeated_keys_become_runs() {
        for run in [2, 7, 1024, 20_000] {
            let tuple = |row: u32| [row / run / 2, row / run % 2];
            let index =
                index(&[0, 1].map(|column| (0..ROWS).map(|row| tuple(row)[column]).collect())).unwrap();
            assert_eq!(index.len(), ROWS.div_ceil(run));
            for number in 0..index.len() {
                assert_eq!(index.run(number), number * run..ROWS.min((number + 1) * run));
                assert_eq!([0, 1].map(|column| index.column(column)[number as usize]), tuple(number * run));
            }
        }
    }
}
