//! Sorted columnar indexes: a table's distinct key tuples, each with its run of rows.
//!
//! ```text
//!  row  a  b          tuple  a  b  starts  rows        offsets, by a
//!   0   2  5            0    0  7    0     1              0: 0
//!   1   0  7    -->     1    2  4    1     3              1: 1
//!   2   2  5            2    2  5    2     0 2            2: 1
//!   3   2  4                         4                    3: 3
//! ```

use std::ops::Range;
use std::sync::Arc;

use super::column::{NULL, recoded};
use crate::costs::time::{MAX_CACHED_OFFSETS, SPARSE_CODES_PER_TUPLE};
use crate::{Buffer, Result, Workers, prefetch};

/// Codes or numbers that several indexes may share.
pub(crate) type Shared = Arc<Buffer<u32>>;

/// The distinct key tuples of a table in lexicographic order. Rows with a NULL key are left out, unless
/// the table keeps them. No search finds them then.
#[derive(Debug, Clone)]
pub struct Index {
    pub(super) len: u32,
    pub(super) columns: Vec<Shared>,
    /// The first tuple whose first code is at least the subscript. The last two entries are the end.
    /// An index that is only walked has just two.
    pub(super) offsets: Shared,
    /// Where each tuple's run of rows starts, and where the last ends. `None` if no tuple repeats.
    pub(super) starts: Option<Shared>,
    /// Row numbers, run by run, if they were asked for.
    pub(super) rows: Option<Shared>,
    /// Whether each row is at the place of its own number.
    pub(super) in_place: bool,
}

impl Index {
    pub(super) fn new(
        len: u32,
        columns: Vec<Shared>,
        starts: Option<Shared>,
        rows: Option<Shared>,
        workers: &Workers,
    ) -> Result<Self> {
        let in_place = columns.is_empty();
        Ok(Self { len, offsets: Arc::new(workers.buffer(2)?), columns, starts, rows, in_place })
    }

    /// Whether its tuples can be looked up by their codes.
    pub(crate) fn is_searchable(&self) -> bool {
        self.offsets.len() > 2 || self.len == 0 || self.columns.is_empty()
    }

    /// This index with its offsets, which take four bytes for each code.
    pub(crate) fn searchable(mut self, workers: &Workers) -> Result<Self> {
        if !self.is_searchable() {
            self.offsets = Arc::new(offsets(&self.columns[0], workers)?);
        }
        Ok(self)
    }

    /// This index under other codes. Each mapping is strictly increasing, so nothing moves.
    pub(crate) fn recode(&self, mappings: &[Option<Shared>], workers: &Workers) -> Result<Self> {
        let mut index = self.clone();
        for (column, mapping) in index.columns.iter_mut().zip(mappings) {
            let Some(mapping) = mapping else { continue };
            let mut codes = workers.buffer(column.len())?;
            workers.fill(&mut codes, |start, codes| {
                for (code, &old) in codes.iter_mut().zip(&column[start..]) {
                    *code = recoded(mapping, old);
                }
            })?;
            *column = Arc::new(codes);
        }
        if mappings.first().is_some_and(Option::is_some) && self.offsets.len() > 2 {
            index.offsets = Arc::new(offsets(&index.columns[0], workers)?);
        }
        Ok(index)
    }

    /// Replaces the largest code of a column, which stood in for NULL while it was sorted.
    pub(crate) fn restore_nulls(&mut self, column: usize, stand_in: u32, workers: &Workers) -> Result<()> {
        let padded = &self.columns[column];
        if padded.contains(&stand_in) {
            let mut codes = workers.buffer(padded.len())?;
            workers.fill(&mut codes, |start, codes| {
                for (code, &old) in codes.iter_mut().zip(&padded[start..]) {
                    *code = if old == stand_in { NULL } else { old };
                }
            })?;
            self.columns[column] = Arc::new(codes);
        }
        Ok(())
    }

    /// Takes over `other`'s tuples if they are the same, as both orders of an undirected graph's are.
    pub(crate) fn share_tuples(&mut self, other: &Self) {
        let same = |(a, b): (&Shared, &Shared)| Arc::ptr_eq(a, b) || a[..] == b[..];
        let mut pairs = self.columns.iter().zip(&other.columns);
        if self.columns.len() == other.columns.len() && pairs.all(same) {
            self.columns.clone_from(&other.columns);
            if other.is_searchable() {
                self.offsets = Arc::clone(&other.offsets);
            }
        }
    }

    /// The number of distinct tuples.
    pub(crate) fn len(&self) -> u32 {
        self.len
    }

    #[inline]
    pub(crate) fn column(&self, column: usize) -> &[u32] {
        &self.columns[column]
    }

    pub(crate) fn shared_column(&self, column: usize) -> &Shared {
        &self.columns[column]
    }

    pub(crate) fn starts(&self) -> Option<&Shared> {
        self.starts.as_ref()
    }

    /// Whether [`Self::row`] may be called.
    pub(crate) fn has_rows(&self) -> bool {
        self.rows.is_some() || self.in_place
    }

    /// Whether the index stores row numbers, which an index of rows that are in order need not.
    pub(crate) fn lists_rows(&self) -> bool {
        self.rows.is_some()
    }

    pub(crate) fn is_in_place(&self) -> bool {
        self.in_place
    }

    /// The places, in the list of all runs, of the rows that have this tuple as their key.
    #[inline]
    pub fn run(&self, tuple: u32) -> Range<u32> {
        match &self.starts {
            Some(starts) => starts[tuple as usize]..starts[tuple as usize + 1],
            None => tuple..tuple + 1,
        }
    }

    /// Whether any tuple has more than one row.
    pub fn has_repeats(&self) -> bool {
        self.starts.is_some()
    }

    /// The length of the list of all runs.
    pub fn places(&self) -> u32 {
        let starts = self.starts.as_ref();
        starts.map_or(self.len, |starts| starts[self.len as usize])
    }

    /// The number of the row at a place in the list of all runs.
    #[inline]
    pub fn row(&self, place: u32) -> u32 {
        debug_assert!(self.has_rows());
        let rows = self.rows.as_ref();
        rows.map_or(place, |rows| rows[place as usize])
    }

    /// A function from a code to the tuples that start with it.
    #[inline]
    pub(crate) fn by_first(&self) -> impl Fn(u32) -> Range<u32> + Copy + '_ {
        let offsets = &self.offsets[..];
        let past = offsets.len() - 2;
        move |code| {
            let code = past.min(code as usize);
            offsets[code]..offsets[code + 1]
        }
    }

    /// Asks for what [`Self::by_first`] will read for these `codes`, if that is unlikely to be in cache.
    pub(crate) fn prefetch_ranges(&self, codes: &[u32]) {
        if self.offsets.len() > MAX_CACHED_OFFSETS {
            codes.iter().filter_map(|&code| self.offsets.get(code as usize)).for_each(prefetch);
        }
    }

    /// The tuples whose first `len` codes are `key(0)`, `key(1)` and so on.
    #[inline]
    pub(crate) fn range(&self, len: usize, key: impl Fn(usize) -> u32) -> Range<u32> {
        if len == 0 {
            return 0..self.len;
        }
        let first = self.by_first()(key(0));
        (1..len).fold(first, |range, column| self.narrow(range, column, key(column)))
    }

    /// Among `tuples`, which agree on all columns before `column`, those that have `code` there.
    #[inline]
    pub(crate) fn narrow(&self, tuples: Range<u32>, column: usize, code: u32) -> Range<u32> {
        let codes = &self.columns[column][tuples.start as usize..tuples.end as usize];
        let skipped = codes.partition_point(|&other| other < code);
        let rest = &codes[skipped..];
        let equal = if column + 1 == self.columns.len() {
            usize::from(rest.first() == Some(&code))
        } else {
            rest.partition_point(|&other| other == code)
        };
        let start = tuples.start + skipped as u32;
        start..start + equal as u32
    }
}

/// For each code up to two past the largest, how many of the sorted `codes` are smaller.
fn offsets(codes: &[u32], workers: &Workers) -> Result<Buffer<u32>> {
    let codes = &codes[..codes.partition_point(|&code| code != NULL)];
    let len = codes.last().map_or(0, |&last| last as usize + 1) + 2;
    let mut offsets = workers.buffer::<u32>(len)?;
    workers.fill(&mut offsets, |start, offsets| {
        let below = |bound: usize| codes.partition_point(|&code| (code as usize) < bound);
        let (first, end) = (below(start), below(start + offsets.len() - 1));
        if (end - first) * SPARSE_CODES_PER_TUPLE < offsets.len() {
            let mut done = 0;
            for (tuple, &code) in (first as u32..).zip(&codes[first..end]) {
                let next = code as usize - start + 1;
                offsets[done..next].fill(tuple);
                done = next;
            }
            return offsets[done..].fill(end as u32);
        }
        // The last write under a code is the end of its range; a running maximum fills the gaps.
        for (tuple, &code) in (first as u32 + 1..).zip(&codes[first..end]) {
            offsets[code as usize - start + 1] = tuple;
        }
        let mut reached = first as u32;
        for offset in offsets {
            reached = reached.max(*offset);
            *offset = reached;
        }
    })?;
    Ok(offsets)
}
