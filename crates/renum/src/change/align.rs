//! Finds the rows that have stayed in a table, by their codes alone.
//!
//! As in rsync, the earlier rows are cut into short *anchors*, and a rolling hash looks for those among the present
//! rows. Each match is then extended both ways by comparing codes. So every move is true, and one that is missed only
//! makes more rows count as new.

use std::collections::BTreeMap;
use std::ops::Range;

use crate::costs::time::{ALIGNMENT_ROWS_PER_MISS, MAX_ROWS_ALIGNED_SINGLY};
use crate::{Buffer, Column, Move, Moves, Result, Workers};

/// The rows of an anchor in the first round. Fewer would often match in the wrong place where keys repeat.
const ANCHOR_ROWS: u32 = 32;
/// The most rows that are read at a time.
const BLOCK: usize = 1024;
/// The places at which an anchor is looked for at a time. A change seldom needs more.
const PLACES: u32 = 96;
/// Odd, with bits that are spread evenly.
const MULTIPLIER: u64 = 0x9E37_79B9_7F4A_7C15;

/// The columns of a table, and its number of rows.
type Side<'a> = (&'a [&'a dyn Column], u32);

/// The `known` moves, and those that can be found among the other rows.
pub(super) fn extend(known: Moves, before: Side<'_>, after: Side<'_>, workers: &Workers) -> Result<Moves> {
    let found = round(known, ANCHOR_ROWS, before, after, workers)?;
    if before.1 - found.rows() <= MAX_ROWS_ALIGNED_SINGLY {
        round(found, 1, before, after, workers)
    } else {
        Ok(found)
    }
}

/// One round of [`extend`], with anchors of `len` rows.
fn round(known: Moves, len: u32, before: Side<'_>, after: Side<'_>, workers: &Workers) -> Result<Moves> {
    let (old_gaps, new_gaps) = (known.gaps_before(before.1), known.gaps_after(after.1));
    if old_gaps.is_empty() || new_gaps.is_empty() {
        return Ok(known);
    }
    let mut search = Search {
        before: before.0,
        after: after.0,
        anchors: Anchors::new(before.0, &old_gaps, len, workers)?,
        free: old_gaps.iter().map(|gap| (gap.start, gap.end)).collect(),
        patience: MAX_ROWS_ALIGNED_SINGLY.max(after.1 / ALIGNMENT_ROWS_PER_MISS),
        workers,
    };
    let mut moves = known.into_vec();
    for mut gap in new_gaps {
        while let Some(found) = search.next_move(gap.clone())? {
            gap.start = found.to + found.len;
            moves.push(found);
        }
    }
    Ok(Moves::new(moves))
}

struct Search<'a> {
    before: &'a [&'a dyn Column],
    after: &'a [&'a dyn Column],
    anchors: Anchors,
    /// The ends of the ranges of earlier rows that are in no move, by their starts.
    free: BTreeMap<u32, u32>,
    /// The places that may still be tried in vain.
    patience: u32,
    workers: &'a Workers,
}

impl Search<'_> {
    /// The first move that is found into a `gap` of the present rows.
    fn next_move(&mut self, gap: Range<u32>) -> Result<Option<Move>> {
        let len = self.anchors.len;
        let places = gap.start..(gap.end + 1).saturating_sub(len);
        for first in places.clone().step_by(PLACES as usize) {
            if self.patience == 0 {
                break;
            }
            self.workers.check()?;
            let end = places.end.min(first.saturating_add(PLACES));
            for (to, hash) in (first..).zip(rolling(&row_hashes(self.after, first..end + len - 1), len)) {
                if let Some((from, free)) = self.anchors.take(hash, &self.free)
                    && let Some(found) = self.widest_move((from, free), (to, &gap))?
                {
                    return Ok(Some(found));
                }
                self.patience = self.patience.saturating_sub(1);
            }
        }
        Ok(None)
    }

    /// The move that takes row `from` to `to`, as far as the `free` earlier rows and the `gap` around those agree.
    fn widest_move(
        &mut self,
        (from, free): (u32, Range<u32>),
        (to, gap): (u32, &Range<u32>),
    ) -> Result<Option<Move>> {
        let most = (free.end - from).min(gap.end - to);
        let mut ahead = 0;
        while ahead < most {
            self.workers.check()?;
            let len = (most - ahead).min(ahead + 2 * ANCHOR_ROWS).min(BLOCK as u32);
            let same = self.compare(from + ahead, to + ahead, len, |same| same.iter().position(|&is| !is));
            ahead += same;
            if same < len {
                break;
            }
        }
        if ahead == 0 {
            return Ok(None);
        }
        let len = (from - free.start).min(to - gap.start).min(BLOCK as u32);
        let back = self.compare(from - len, to - len, len, |same| same.iter().rev().position(|&is| !is));
        self.free.insert(free.start, from - back);
        self.free.insert(from + ahead, free.end);
        Ok(Some(Move { from: from - back, to: to - back, len: back + ahead }))
    }

    /// How many of `len` rows agree. If any differs, `count` is asked, and is shown which rows are the same.
    fn compare(&self, from: u32, to: u32, len: u32, count: impl Fn(&[bool]) -> Option<usize>) -> u32 {
        let (mut old, mut new) = (vec![0; len as usize], vec![0; len as usize]);
        let mut agreeing = len;
        for (before, after) in self.before.iter().zip(self.after) {
            before.read(from as usize, &mut old);
            after.read(to as usize, &mut new);
            if old != new {
                let same: Vec<bool> = old.iter().zip(&new).map(|(old, new)| old == new).collect();
                agreeing = agreeing.min(count(&same).map_or(len, |rows| rows as u32));
            }
        }
        agreeing
    }
}

/// A hash table of the earlier rows, in which the first of equal anchors is found first.
struct Anchors {
    /// The rows of each anchor.
    len: u32,
    /// The first row and the hash of each anchor, ascending.
    listed: Buffer<(u32, u64)>,
    /// By the top bits of a hash: one more than the number of its first anchor, or 0.
    heads: Buffer<u32>,
    /// By anchor: one more than the number of the next anchor with the same top bits, or 0.
    links: Buffer<u32>,
}

impl Anchors {
    fn new(columns: &[&dyn Column], gaps: &[Range<u32>], len: u32, workers: &Workers) -> Result<Self> {
        let count: usize = gaps.iter().map(|gap| gap.len() / len as usize).sum();
        let mut anchors = workers.buffer::<(u32, u64)>(count)?;
        let starts =
            gaps.iter().flat_map(|gap| (0..gap.len() as u32 / len).map(|step| gap.start + step * len));
        anchors.iter_mut().zip(starts).for_each(|(anchor, start)| anchor.0 = start);
        workers.fill(&mut anchors, |_, anchors| {
            let neighbours = anchors.chunk_by_mut(|earlier, later| earlier.0 + len == later.0);
            for anchors in neighbours.flat_map(|anchors| anchors.chunks_mut(BLOCK / len as usize)) {
                let hashes = row_hashes(columns, anchors[0].0..anchors[0].0 + anchors.len() as u32 * len);
                for (anchor, rows) in anchors.iter_mut().zip(hashes.chunks(len as usize)) {
                    anchor.1 = polynomial(rows);
                }
            }
        })?;

        let heads = workers.buffer((4 * count).next_power_of_two().max(2))?;
        let mut table = Self { len, listed: anchors, heads, links: workers.buffer(count)? };
        for number in (0..count).rev() {
            let cell = table.cell(table.listed[number].1);
            table.links[number] = std::mem::replace(&mut table.heads[cell], number as u32 + 1);
        }
        Ok(table)
    }

    fn cell(&self, hash: u64) -> usize {
        (hash.wrapping_mul(MULTIPLIER) >> (u64::BITS - self.heads.len().ilog2())) as usize
    }

    /// Removes an anchor with this `hash` whose first row is `free`, and gives that row and the free rows around it.
    /// Only the first free anchor of a cell is looked at, which keeps a search short however many are equal.
    fn take(&mut self, hash: u64, free: &BTreeMap<u32, u32>) -> Option<(u32, Range<u32>)> {
        let cell = self.cell(hash);
        loop {
            let number = self.heads[cell].checked_sub(1)? as usize;
            let (row, anchor_hash) = self.listed[number];
            let around = free.range(..=row).next_back().map(|(&start, &end)| start..end);
            let around = around.filter(|rows| rows.contains(&row));
            if around.is_some() && anchor_hash != hash {
                return None;
            }
            self.heads[cell] = self.links[number];
            if let Some(around) = around {
                return Some((row, around));
            }
        }
    }
}

fn row_hashes(columns: &[&dyn Column], rows: Range<u32>) -> Vec<u64> {
    let (mut hashes, mut codes) = (vec![0u64; rows.len()], vec![0; rows.len()]);
    for column in columns {
        column.read(rows.start as usize, &mut codes);
        for (hash, &code) in hashes.iter_mut().zip(&codes) {
            *hash = (*hash ^ u64::from(code)).wrapping_mul(MULTIPLIER).rotate_left(29);
        }
    }
    hashes
}

fn polynomial(hashes: &[u64]) -> u64 {
    hashes.iter().fold(0, |all, &hash| all.wrapping_mul(MULTIPLIER).wrapping_add(hash))
}

/// The [`polynomial`] of each `len` consecutive `hashes`.
fn rolling(hashes: &[u64], len: u32) -> impl Iterator<Item = u64> {
    let (start, rest) = hashes.split_at(len as usize - 1);
    let weight = MULTIPLIER.wrapping_pow(len - 1);
    rest.iter().zip(hashes).scan(polynomial(start), move |all, (&entering, &leaving)| {
        let hash = all.wrapping_mul(MULTIPLIER).wrapping_add(entering);
        *all = hash.wrapping_sub(leaving.wrapping_mul(weight));
        Some(hash)
    })
}
