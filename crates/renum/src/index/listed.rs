//! Indexes that are a table's rows as they come, for when sorting them would be wasted.

use std::sync::Arc;

use super::{Index, Shared};
use crate::simd::vectorised;
use crate::{Column, NULL, Result, Workers};

/// The rows that are compared at a time.
const BLOCK: usize = 1024;
/// The blocks that must be in order before all rows are read.
const SAMPLES: usize = 16;

/// Each row as a tuple of its own, repeats and NULL keys included. It cannot be searched.
pub(crate) fn unsorted(columns: &[&dyn Column], rows: u32, workers: &Workers) -> Result<Index> {
    let offsets = Arc::new(workers.buffer(2)?);
    let columns = read_all(columns, rows as usize, workers)?;
    Ok(Index { len: rows, columns, offsets, starts: None, rows: None, in_place: true })
}

/// The index of a table whose keys already ascend, as primary keys and edge lists often do.
pub(super) fn presorted(columns: &[&dyn Column], rows: u32, workers: &Workers) -> Result<Option<Index>> {
    let len = rows as usize;
    let block = BLOCK.min(len / SAMPLES);
    let sample = |column: &&dyn Column| {
        let mut codes = vec![0; SAMPLES * block];
        for (number, codes) in codes.chunks_mut(block).enumerate() {
            column.read(number * (len / SAMPLES), codes);
        }
        codes
    };
    if block == 0 || !ascend(&columns.iter().map(sample).collect::<Vec<_>>()) {
        return Ok(None);
    }
    let columns = read_all(columns, len, workers)?;
    let verdicts = workers.map(workers.split(len, 1 << 16), |rows| {
        let rows = rows.start.saturating_sub(1)..rows.end;
        Ok::<_, crate::Error>(ascend(&columns.iter().map(|codes| &codes[rows.clone()]).collect::<Vec<_>>()))
    })?;
    if verdicts.contains(&false) {
        return Ok(None);
    }
    Ok(Some(Index { in_place: true, ..Index::new(rows, columns, None, None, workers)? }))
}

pub(super) fn read_all(columns: &[&dyn Column], rows: usize, workers: &Workers) -> Result<Vec<Shared>> {
    let read = |column: &&dyn Column| {
        let mut codes = workers.buffer(rows)?;
        workers.fill(&mut codes, |first, codes| column.read(first, codes))?;
        Ok(Arc::new(codes))
    };
    columns.iter().map(read).collect()
}

/// Whether each row is above the one before, and no code is NULL. There is a column and a row.
fn ascend(columns: &[impl AsRef<[u32]>]) -> bool {
    let pairs = columns[0].as_ref().len() - 1;
    let block_ascends = |first: usize| {
        let above = &mut [false; BLOCK][..BLOCK.min(pairs - first)];
        for column in columns.iter().rev() {
            let codes = &column.as_ref()[first..];
            for (above, (earlier, later)) in above.iter_mut().zip(codes.iter().zip(&codes[1..])) {
                *above = (earlier < later) | ((earlier == later) & *above);
            }
        }
        !above.contains(&false)
    };
    vectorised(
        #[inline(always)]
        || {
            (0..pairs).step_by(BLOCK).all(block_ascends)
                && !columns.iter().any(|c| c.as_ref().contains(&NULL))
        },
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_row_out_of_order_is_noticed_anywhere() {
        let is_presorted = |columns: &[Vec<u32>; 2]| {
            presorted(&[&columns[0], &columns[1]], 50_000, &Workers::unlimited(2)).unwrap().is_some()
        };
        let sorted: [Vec<u32>; 2] =
            [(0..50_000).map(|n| n / 3).collect(), (0..50_000).map(|n| n % 3).collect()];
        assert!(is_presorted(&sorted));
        for row in [1, 1024, 2000, 8192, 8193, 49_999] {
            let (mut repeated, mut null) = (sorted.clone(), sorted.clone());
            for codes in &mut repeated {
                codes[row] = codes[row - 1];
            }
            null[1][row] = NULL;
            assert!(!is_presorted(&repeated) && !is_presorted(&null), "row {row}");
        }
    }
}
