//! An index with some rows taken out or put in. All tuples between two changes are copied in one piece.

use std::cmp::Ordering;
use std::ops::Range;
use std::sync::Arc;

use super::column::{NULL, recoded};
use super::moves::Moves;
use super::tuples::{Index, Shared};
use crate::{Buffer, Lease, Result, Workers};

impl Index {
    /// This index without the rows of `gone`, which is an index of some of its rows. It keeps the numbers of the rows
    /// that are among those that have `stayed`, if that is given.
    pub(crate) fn without(&self, gone: &Self, stayed: Option<&Moves>, workers: &Workers) -> Result<Self> {
        if gone.len == 0 {
            return Ok(self.clone());
        }
        let same_codes = &vec![None; self.columns.len()];
        let mut splice = Splice::new(self, gone, false, workers)?;
        let mut next = 0;
        for (tuple, &(place, _)) in (0..).zip(&self.find_all(same_codes, gone, workers)?[..]) {
            if self.run(place).len() == gone.run(tuple).len() {
                splice.push_tuples(Source::Old, next..place);
            } else {
                splice.push_tuples(Source::Old, next..place + 1);
                splice.places -= gone.run(tuple).len() as u32;
            }
            next = place + 1;
        }
        splice.push_tuples(Source::Old, next..self.len);
        let rows = stayed.map(|stayed| self.rows_among(stayed, workers)).transpose()?;
        Self::new(splice.len, splice.columns(same_codes, workers)?, splice.starts(workers)?, rows, workers)
    }

    /// This index with the rows of `new` too, and under their codes, to which `mappings` lead from the old codes.
    /// It keeps row numbers if there are `numbers`, for the old rows and for the new ones.
    pub(crate) fn with(
        &self,
        mappings: &[Option<Shared>],
        new: &Self,
        numbers: Option<(&Moves, &Moves)>,
        workers: &Workers,
    ) -> Result<Self> {
        if new.len == 0 && numbers.map_or(!self.has_rows(), |(old, _)| old.are_in_place()) {
            return self.recode(mappings, workers);
        }
        let mut splice = Splice::new(self, new, numbers.is_some(), workers)?;
        let mut next = 0;
        for (tuple, &(place, is_known)) in (0..).zip(&self.find_all(mappings, new, workers)?[..]) {
            let end = place + u32::from(is_known);
            splice.push_tuples(Source::Old, next..end);
            if is_known {
                splice.push_places(Source::Other, new.run(tuple));
            } else {
                splice.push_tuples(Source::Other, tuple..tuple + 1);
            }
            next = end;
        }
        splice.push_tuples(Source::Old, next..self.len);
        let rows = numbers.map(|numbers| splice.rows(numbers, workers)).transpose()?;
        Self::new(splice.len, splice.columns(mappings, workers)?, splice.starts(workers)?, rows, workers)
    }

    /// The place of the first row of a `tuple`, which may be one past the last.
    fn start(&self, tuple: u32) -> u32 {
        self.starts.as_ref().map_or(tuple, |starts| starts[tuple as usize])
    }

    /// For each tuple of `other`: how many of this index's are smaller under `mappings`, and whether the next is equal.
    fn find_all(
        &self,
        mappings: &[Option<Shared>],
        other: &Self,
        workers: &Workers,
    ) -> Result<Buffer<(u32, bool)>> {
        let compare = |old_tuple: u32, tuple: usize| {
            let in_column = |column: usize| {
                let code = self.columns[column][old_tuple as usize];
                let code = mappings[column].as_ref().map_or(code, |mapping| recoded(mapping, code));
                code.cmp(&other.columns[column][tuple])
            };
            (0..self.columns.len()).map(in_column).find(|order| order.is_ne()).unwrap_or(Ordering::Equal)
        };
        let mut found = workers.buffer(other.len as usize)?;
        workers.fill(&mut found, |first, found| {
            let mut place = 0;
            for (tuple, found) in (first..).zip(found) {
                place = gallop(place..self.len, |old_tuple| compare(old_tuple, tuple).is_lt());
                *found = (place, place < self.len && compare(place, tuple).is_eq());
            }
        })?;
        Ok(found)
    }

    fn rows_among(&self, stayed: &Moves, workers: &Workers) -> Result<Shared> {
        let mut rows = workers.buffer::<u32>(self.places() as usize)?;
        let kept = workers.fill(&mut rows, |first, rows| {
            let mut len = 0;
            for place in first..first + rows.len() {
                rows[len] = self.row(place as u32);
                len += usize::from(stayed.get(rows[len]).is_some());
            }
            first..first + len
        })?;
        let mut len = 0;
        for kept in kept {
            rows.copy_within(kept.clone(), len);
            len += kept.len();
        }
        rows.truncate(len);
        Ok(Arc::new(rows))
    }
}

/// The first of `numbers` that `is_before` rejects, in time that is logarithmic in how far it is.
fn gallop(mut numbers: Range<u32>, is_before: impl Fn(u32) -> bool) -> u32 {
    let mut stride = 1;
    while stride <= numbers.len() as u32 && is_before(numbers.start + stride - 1) {
        numbers.start += stride;
        stride = stride.saturating_mul(2);
    }
    numbers.end = numbers.end.min(numbers.start.saturating_add(stride - 1));
    while !numbers.is_empty() {
        let middle = numbers.start.midpoint(numbers.end);
        if is_before(middle) {
            numbers.start = middle + 1;
        } else {
            numbers.end = middle;
        }
    }
    numbers.start
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Source {
    Old,
    Other,
}

/// Consecutive tuples or places of one index, which go to the new one from `to` on, up to the next piece.
#[derive(Clone, Copy)]
struct Piece {
    source: Source,
    from: u32,
    to: u32,
    /// For tuples: what is added to the starts of their runs. It wraps around.
    shift: u32,
}

/// A new index, as pieces of two others.
struct Splice<'a> {
    sources: [&'a Index; 2],
    tuple_pieces: Vec<Piece>,
    /// The pieces of the list of row numbers, or `None` if that is not needed.
    place_pieces: Option<Vec<Piece>>,
    len: u32,
    places: u32,
    _lease: Lease,
}

impl<'a> Splice<'a> {
    fn new(old: &'a Index, other: &'a Index, keeps_rows: bool, workers: &Workers) -> Result<Self> {
        let most = 2 * other.len as usize + 1;
        let lease = workers.lease((1 + usize::from(keeps_rows)) * most * size_of::<Piece>())?;
        Ok(Self {
            sources: [old, other],
            tuple_pieces: Vec::with_capacity(most),
            place_pieces: keeps_rows.then(|| Vec::with_capacity(most)),
            len: 0,
            places: 0,
            _lease: lease,
        })
    }

    /// Appends some `tuples` with their runs.
    fn push_tuples(&mut self, source: Source, tuples: Range<u32>) {
        if !tuples.is_empty() {
            let index = self.sources[source as usize];
            let places = index.start(tuples.start)..index.start(tuples.end);
            let shift = self.places.wrapping_sub(places.start);
            push(&mut self.tuple_pieces, Piece { source, from: tuples.start, to: self.len, shift });
            self.len += tuples.len() as u32;
            self.push_places(source, places);
        }
    }

    /// Appends some `places` to the last run.
    fn push_places(&mut self, source: Source, places: Range<u32>) {
        if let Some(pieces) = &mut self.place_pieces {
            push(pieces, Piece { source, from: places.start, to: self.places, shift: 0 });
        }
        self.places += places.len() as u32;
    }

    /// The columns of the new index. Old codes go through `mappings` as they are copied, which saves a second copy of
    /// each column.
    fn columns(&self, mappings: &[Option<Shared>], workers: &Workers) -> Result<Vec<Shared>> {
        let old = self.sources[Source::Old as usize];
        let column = |(column, mapping): (usize, &Option<Shared>)| {
            if self.len == old.len && mapping.is_none() {
                return Ok(Arc::clone(&old.columns[column]));
            }
            let mut codes = workers.buffer(self.len as usize)?;
            write(&self.tuple_pieces, &mut codes, workers, |piece, from, codes| {
                let source =
                    &self.sources[piece.source as usize].column(column)[from as usize..][..codes.len()];
                match mapping {
                    Some(mapping) if piece.source == Source::Old => {
                        codes.iter_mut().zip(source).for_each(|(code, &old)| *code = recoded(mapping, old));
                    }
                    _ => codes.copy_from_slice(source),
                }
            })?;
            Ok(Arc::new(codes))
        };
        mappings.iter().enumerate().map(column).collect()
    }

    fn starts(&self, workers: &Workers) -> Result<Option<Shared>> {
        if self.places == self.len {
            return Ok(None);
        }
        let mut starts = workers.buffer(self.len as usize + 1)?;
        starts[self.len as usize] = self.places;
        write(&self.tuple_pieces, &mut starts[..self.len as usize], workers, |piece, from, starts| {
            if let Some(sources) = self.sources[piece.source as usize].starts() {
                let pairs = starts.iter_mut().zip(&sources[from as usize..]);
                pairs.for_each(|(start, old)| *start = old.wrapping_add(piece.shift));
            } else {
                starts.iter_mut().zip(from..).for_each(|(start, old)| *start = old.wrapping_add(piece.shift));
            }
        })?;
        Ok(Some(Arc::new(starts)))
    }

    fn rows(&self, numbers: (&Moves, &Moves), workers: &Workers) -> Result<Shared> {
        let mut rows = workers.buffer(self.places as usize)?;
        write(self.place_pieces.as_deref().unwrap_or_default(), &mut rows, workers, |piece, from, rows| {
            let index = self.sources[piece.source as usize];
            let moves = if piece.source == Source::Old { numbers.0 } else { numbers.1 };
            let places = rows.iter_mut().zip(from..);
            if moves.are_in_place() {
                places.for_each(|(row, place)| *row = index.row(place));
            } else {
                places.for_each(|(row, place)| *row = moves.get(index.row(place)).unwrap_or(NULL));
            }
        })?;
        Ok(Arc::new(rows))
    }
}

/// Appends `piece`, unless it continues the last one.
fn push(pieces: &mut Vec<Piece>, piece: Piece) {
    let continues = |last: &Piece| {
        (last.source, last.shift) == (piece.source, piece.shift)
            && last.from + (piece.to - last.to) == piece.from
    };
    if !pieces.last().is_some_and(continues) {
        pieces.push(piece);
    }
}

/// Has `copy` fill each range of `items`, given the piece that it belongs to and where it starts in the source.
fn write(
    pieces: &[Piece],
    items: &mut [u32],
    workers: &Workers,
    copy: impl Fn(&Piece, u32, &mut [u32]) + Sync,
) -> Result<()> {
    workers.fill(items, |first, mut items| {
        let mut to = first as u32;
        let mut number = pieces.partition_point(|piece| piece.to <= to) - 1;
        while !items.is_empty() {
            let (piece, end) = (&pieces[number], pieces.get(number + 1).map_or(u32::MAX, |next| next.to));
            let target = items.split_off_mut(..items.len().min((end - to) as usize)).unwrap_or_default();
            copy(piece, piece.from + (to - piece.to), target);
            (to, number) = (end, number + 1);
        }
    })?;
    Ok(())
}
