//! Where the rows of a table are after it has changed.

use std::ops::Range;

/// Rows between two entries of the table that leads from a row to its move, as a power of two.
const SIGNPOST_BITS: u32 = 8;

/// Consecutive rows that have stayed together, and have kept their keys.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Move {
    /// The earlier number of the first.
    pub from: u32,
    /// Its present number.
    pub to: u32,
    /// How many there are.
    pub len: u32,
}

/// The present number of each earlier row that has stayed.
#[derive(Debug, Clone)]
pub struct Moves {
    /// By their earlier numbers. None continues the one before.
    moves: Vec<Move>,
    /// The first move that ends after each multiple of 256 rows.
    signposts: Vec<u32>,
}

impl Moves {
    /// No row may be in two of the `moves`, before or after.
    pub fn new(mut moves: Vec<Move>) -> Self {
        moves.retain(|own| own.len > 0);
        moves.sort_unstable_by_key(|own| own.from);
        moves.dedup_by(|later, earlier| {
            let continues = earlier.from + earlier.len == later.from && earlier.to + earlier.len == later.to;
            earlier.len += if continues { later.len } else { 0 };
            continues
        });
        let mut signposts = Vec::new();
        for (number, own) in (0..).zip(&moves) {
            signposts.resize((own.from + own.len).div_ceil(1 << SIGNPOST_BITS) as usize, number);
        }
        Self { moves, signposts }
    }

    /// From consecutive numbers to those in `ranges`.
    pub(super) fn spreading(ranges: &[Range<u32>]) -> Self {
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
        let first = *self.signposts.get((row >> SIGNPOST_BITS) as usize)? as usize;
        let own = self.moves[first..].iter().find(|own| row < own.from + own.len)?;
        row.checked_sub(own.from).map(|offset| own.to + offset)
    }

    /// Whether the first rows have kept their numbers, and no other has stayed.
    pub(crate) fn are_in_place(&self) -> bool {
        matches!(self.moves[..], [] | [Move { from: 0, to: 0, .. }])
    }

    /// How many rows have stayed.
    pub(crate) fn rows(&self) -> u32 {
        self.moves.iter().map(|own| own.len).sum()
    }

    /// The rows that have gone, of a table that had so many `rows`.
    pub(super) fn gaps_before(&self, rows: u32) -> Vec<Range<u32>> {
        gaps(self.moves.iter().map(|own| own.from..own.from + own.len).collect(), rows)
    }

    /// The rows that are new, in a table that has so many `rows`.
    pub(super) fn gaps_after(&self, rows: u32) -> Vec<Range<u32>> {
        gaps(self.moves.iter().map(|own| own.to..own.to + own.len).collect(), rows)
    }

    pub(super) fn into_vec(self) -> Vec<Move> {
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
