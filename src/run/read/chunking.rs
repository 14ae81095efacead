//! Row numbers over a column that is stored in chunks.

use std::ops::Range;
use std::sync::Arc;

/// Rows between two entries of the table that leads from a row to its batch, as a power of two.
const SIGNPOST_BITS: u32 = 8;

/// Which row of which chunk has each row number.
#[derive(Debug, Clone)]
pub(crate) struct Chunking {
    /// The first row of each chunk, and the number of rows.
    starts: Arc<[u32]>,
    signposts: Arc<[u32]>,
}

impl Chunking {
    pub(crate) fn new(lens: impl Iterator<Item = usize>) -> Self {
        let (mut starts, mut signposts) = (vec![0], Vec::new());
        for (chunk, len) in (0..).zip(lens) {
            let end = starts[chunk as usize] + len as u32;
            signposts.resize(end.div_ceil(1 << SIGNPOST_BITS) as usize, chunk);
            starts.push(end);
        }
        Self { starts: starts.into(), signposts: signposts.into() }
    }

    pub(crate) fn rows(&self) -> u32 {
        self.starts[self.starts.len() - 1]
    }

    pub(crate) fn chunks(&self) -> usize {
        self.starts.len() - 1
    }

    /// The numbers of a chunk's rows.
    pub(crate) fn rows_of(&self, chunk: usize) -> Range<u32> {
        self.starts[chunk]..self.starts[chunk + 1]
    }

    #[inline]
    pub(crate) fn locate(&self, row: u32) -> (usize, usize) {
        let mut chunk = self.signposts[(row >> SIGNPOST_BITS) as usize] as usize;
        while self.starts[chunk + 1] <= row {
            chunk += 1;
        }
        (chunk, (row - self.starts[chunk]) as usize)
    }

    /// The chunks that `rows` lie in, and each row's place, with chunks counted from the first of those.
    /// Arrow's kernels take time for every chunk that they are given.
    pub(crate) fn locate_all(&self, rows: &[u32]) -> (Range<usize>, Vec<(usize, usize)>) {
        let chunk_of = |row: Option<&u32>| row.map_or(0, |&row| self.locate(row).0);
        let (first, last) = (chunk_of(rows.iter().min()), chunk_of(rows.iter().max()));
        let places = rows.iter().map(|&row| self.locate(row)).map(|(chunk, row)| (chunk - first, row));
        (first..last + 1, places.collect())
    }

    /// The chunks that `len` rows from `first` on lie in, each with its part of them.
    pub(crate) fn pieces(&self, first: usize, len: usize) -> impl Iterator<Item = (usize, Range<usize>)> {
        let (mut row, end) = (first as u32, (first + len) as u32);
        std::iter::from_fn(move || {
            let (chunk, offset) = (row < end).then(|| self.locate(row))?;
            let len = self.starts[chunk + 1].min(end) - row;
            row += len;
            Some((chunk, offset..offset + len as usize))
        })
    }
}
