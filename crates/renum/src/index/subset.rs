//! An index with only some of its tuples.

use std::sync::Arc;

use super::tuples::Index;
use crate::{Buffer, Error, Result, Workers};

impl Index {
    /// The tuples that `is_kept` accepts. Their runs are as long as before, but lead to no rows.
    pub(crate) fn subset(&self, is_kept: impl Fn(usize) -> bool + Sync, workers: &Workers) -> Result<Self> {
        let pieces = workers.map(workers.split(self.len as usize, 1 << 16), |tuples| {
            let (mut kept, mut len) = (workers.buffer::<u32>(tuples.len())?, 0);
            for tuple in tuples {
                kept[len] = tuple as u32;
                len += usize::from(is_kept(tuple));
            }
            kept.truncate(len);
            Ok::<_, Error>(kept)
        })?;
        let len: usize = pieces.iter().map(|kept| kept.len()).sum();
        if len == self.len as usize {
            return Ok(self.clone());
        }
        let mut columns = Vec::new();
        for codes in &self.columns {
            let mut column = workers.buffer(len)?;
            gather(&pieces, &mut column, |tuple| codes[tuple as usize], workers)?;
            columns.push(Arc::new(column));
        }
        let mut starts = None;
        if self.has_repeats() {
            let mut sums = workers.buffer(len + 1)?;
            gather(&pieces, &mut sums[1..], |tuple| self.run(tuple).len() as u32, workers)?;
            (0..len).for_each(|tuple| sums[tuple + 1] += sums[tuple]);
            starts = Some(Arc::new(sums));
        }
        Self::new(len as u32, columns, starts, None, workers)?.searchable(workers)
    }
}

/// Fills `values` with the `value` of each tuple of `pieces`.
fn gather(
    pieces: &[Buffer<u32>],
    mut values: &mut [u32],
    value: impl Fn(u32) -> u32 + Sync,
    workers: &Workers,
) -> Result<()> {
    let shares =
        pieces.iter().map(|tuples| (tuples, values.split_off_mut(..tuples.len()).unwrap_or_default()));
    workers.map(shares, |(tuples, values)| {
        values.iter_mut().zip(&tuples[..]).for_each(|(target, &tuple)| *target = value(tuple));
        Ok::<_, Error>(())
    })?;
    Ok(())
}
