//! Where the rows of a table are after it has changed.

use std::ops::Range;

/// Rows between two entries of the skip table that leads from a row to its move, as a power of two.
const SKIP_BITS: u32 = 8;

/// Consecutive rows that have stayed together, and have kept their keys.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Move {
    /// The earlier number of the first row.
    pub from: u32,
    /// The present number of the first row.
    pub to: u32,
    /// The number of rows.
    pub len: u32,
}

/// The present number of each earlier row that has stayed.
#[derive(Debug, Clone)]
pub struct Moves {
    /// Sorted by their earlier numbers. No move continues the one before.
    moves: Vec<Move>,
    /// The first move that ends after each multiple of 256 rows.
    skips: Vec<u32>,
}

impl Moves {
    /// No row may be in two of the `moves`, before or after.
    pub fn new(mut moves: Vec<Move>) -> Self {
        moves.retain(|moved| moved.len > 0);
        moves.sort_unstable_by_key(|moved| moved.from);
        moves.dedup_by(|later, earlier| {
            let continues = earlier.from + earlier.len == later.from && earlier.to + earlier.len == later.to;
            earlier.len += if continues { later.len } else { 0 };
            continues
        });
        let mut skips = Vec::new();
        for (number, moved) in (0..).zip(&moves) {
            skips.resize((moved.from + moved.len).div_ceil(1 << SKIP_BITS) as usize, number);
        }
        Self { moves, skips }
    }

    /// The moves from consecutive numbers to those in `ranges`.
    pub(crate) fn spreading(ranges: &[Range<u32>]) -> Self {
        let mut from = 0;
        let next = |to: &Range<u32>| {
            let len = to.len() as u32;
            from += len;
            Move { from: from - len, to: to.start, len }
        };
        Self::new(ranges.iter().map(next).collect())
    }

    /// The present number of `row`, unless it has gone.
    #[inline]
    pub(crate) fn get(&self, row: u32) -> Option<u32> {
        let first = *self.skips.get((row >> SKIP_BITS) as usize)? as usize;
        let moved = self.moves[first..].iter().find(|moved| row < moved.from + moved.len)?;
        row.checked_sub(moved.from).map(|offset| moved.to + offset)
    }

    /// Whether the first rows have kept their numbers, and no other has stayed.
    pub(crate) fn are_in_place(&self) -> bool {
        matches!(self.moves[..], [] | [Move { from: 0, to: 0, .. }])
    }

    /// How many rows have stayed.
    pub(crate) fn rows(&self) -> u32 {
        self.moves.iter().map(|moved| moved.len).sum()
    }

    /// The rows that have gone, of a table that had so many `rows`.
    pub(crate) fn gaps_before(&self, rows: u32) -> Vec<Range<u32>> {
        gaps(self.moves.iter().map(|moved| moved.from..moved.from + moved.len).collect(), rows)
    }

    /// The rows that are new, in a table that has so many `rows`.
    pub(crate) fn gaps_after(&self, rows: u32) -> Vec<Range<u32>> {
        gaps(self.moves.iter().map(|moved| moved.to..moved.to + moved.len).collect(), rows)
    }

    pub(crate) fn into_vec(self) -> Vec<Move> {
        self.moves
    }
}

/// What disjoint `ranges` leave of the numbers below `end`.
fn gaps(mut ranges: Vec<Range<u32>>, end: u32) -> Vec<Range<u32>> {
    ranges.sort_unstable_by_key(|range| range.start);
    let starts = std::iter::once(0).chain(ranges.iter().map(|range| range.end));
    let ends = ranges.iter().map(|range| range.start).chain([end]);
    starts.zip(ends).map(|(start, end)| start..end).filter(|gap| !gap.is_empty()).collect()
}
