//! Tells which batches of a scan an earlier query has read too, wherever they are now.

use std::collections::HashMap;

use arrow::array::{Array, ArrayRef};
use arrow::error::ArrowError;
use renum::{Move, Workers};

use super::chunking::Chunking;
use super::values::{Values, share_buffers};
use crate::run::resources::RunResult;
use crate::support::fingerprint::{fingerprints, mix};

/// The batches that one task compares.
const TASK_BATCHES: usize = 64;

/// Some columns of a scan, of which there is at least one. No batch is empty.
#[derive(Debug, Clone)]
pub(crate) struct KeyRows {
    pub columns: Vec<Values>,
    pub chunking: Chunking,
}

impl KeyRows {
    /// These columns with only some `batches`, as arrays.
    pub(crate) fn only(&self, batches: &[usize]) -> Result<Self, ArrowError> {
        Self::of_batches(self.columns.len(), batches.iter().map(|&batch| (self, batch)))
    }

    /// These and then the `later` ones, as arrays.
    pub(crate) fn followed_by(&self, later: &Self) -> Result<Self, ArrowError> {
        let all = [self, later]
            .into_iter()
            .flat_map(|rows| (0..rows.chunking.chunks()).map(move |batch| (rows, batch)));
        Self::of_batches(self.columns.len(), all)
    }

    fn of_batches<'a>(
        width: usize,
        batches: impl Iterator<Item = (&'a Self, usize)>,
    ) -> Result<Self, ArrowError> {
        let (mut columns, mut lens) = (vec![Vec::new(); width], Vec::new());
        for (rows, batch) in batches {
            let len = rows.chunking.rows_of(batch).len();
            for (arrays, values) in columns.iter_mut().zip(&rows.columns) {
                arrays.push(values.slice(batch, 0..len)?);
            }
            lens.push(len);
        }
        Ok(Self {
            columns: columns.into_iter().map(Values::Arrays).collect(),
            chunking: Chunking::new(lens.into_iter()),
        })
    }

    /// The batches, with their rows numbered from `first` on.
    fn batches(&self, first: u32) -> impl Iterator<Item = Batch<'_>> {
        (0..self.chunking.chunks()).map(move |number| {
            let rows = self.chunking.rows_of(number);
            Batch { columns: &self.columns, number, first: first + rows.start, len: rows.len() }
        })
    }
}

/// The batches that have the same keys as earlier ones, and the others.
pub(crate) struct Pairing {
    /// Where the rows of each paired batch were, and where they are now.
    pub moves: Vec<Move>,
    /// The numbers of the batches that have no partner, ascending.
    pub new_batches: Vec<usize>,
    /// Whether each earlier batch has a partner.
    pub keeps_all: bool,
}

impl Pairing {
    /// Pairs the `later` batches with earlier ones. The rows of all that is `earlier` are numbered in a row.
    pub(crate) fn new(earlier: &[&KeyRows], later: &KeyRows, workers: &Workers) -> RunResult<Self> {
        let (mut old, mut first) = (Vec::new(), 0);
        for rows in earlier {
            old.extend(rows.batches(first));
            first += rows.chunking.rows();
        }
        let mut unpaired = Unpaired { old, new: later.batches(0).collect(), moves: Vec::new() };
        unpaired.pair_by(|batch| Ok(batch.address()), workers)?;
        unpaired.pair_by(|batch| batch.signature().map(Some), workers)?;
        Ok(Self {
            moves: unpaired.moves,
            new_batches: unpaired.new.iter().map(|batch| batch.number).collect(),
            keeps_all: unpaired.old.is_empty(),
        })
    }

    /// Where the new batches are in the later `chunking`, if their rows are numbered in a row from `from` on.
    pub(crate) fn new_moves(&self, chunking: &Chunking, mut from: u32) -> Vec<Move> {
        let mut moves = Vec::new();
        for rows in self.new_batches.iter().map(|&batch| chunking.rows_of(batch)) {
            let len = rows.len() as u32;
            moves.push(Move { from, to: rows.start, len });
            from += len;
        }
        moves
    }
}

/// The batches that have no partner yet, and the pairs so far.
struct Unpaired<'a> {
    old: Vec<Batch<'a>>,
    new: Vec<Batch<'a>>,
    moves: Vec<Move>,
}

impl Unpaired<'_> {
    /// Compares each new batch with the next old one that has the same `mark`.
    fn pair_by(
        &mut self,
        mark: impl Fn(&Batch<'_>) -> Result<Option<u64>, ArrowError>,
        workers: &Workers,
    ) -> RunResult<()> {
        if self.old.is_empty() || self.new.is_empty() {
            return Ok(());
        }
        let mut marked: HashMap<u64, Vec<usize>> = HashMap::with_capacity(self.old.len());
        for (place, batch) in self.old.iter().enumerate().rev() {
            if let Some(mark) = mark(batch)? {
                marked.entry(mark).or_default().push(place);
            }
        }
        let (mut pairs, mut open) = (Vec::new(), Vec::new());
        for (new, batch) in self.new.iter().enumerate() {
            match mark(batch)?.and_then(|mark| marked.get_mut(&mark)?.pop()) {
                Some(old) if self.old[old].shares_buffers(batch) => pairs.push((old, new)),
                Some(old) => open.push((old, new)),
                None => {}
            }
        }
        let verdicts = workers.map(open.chunks(TASK_BATCHES), |open| -> RunResult<Vec<bool>> {
            open.iter().map(|&(old, new)| Ok(self.old[old].equals(&self.new[new])?)).collect()
        })?;
        pairs.extend(
            open.iter().zip(verdicts.concat()).filter_map(|(&pair, is_same)| is_same.then_some(pair)),
        );
        self.take_out(&pairs);
        Ok(())
    }

    fn take_out(&mut self, pairs: &[(usize, usize)]) {
        for &(old, new) in pairs {
            let (old, new) = (&mut self.old[old], &mut self.new[new]);
            self.moves.push(Move { from: old.first, to: new.first, len: new.len as u32 });
            (old.len, new.len) = (0, 0);
        }
        self.old.retain(|batch| batch.len > 0);
        self.new.retain(|batch| batch.len > 0);
    }
}

struct Batch<'a> {
    columns: &'a [Values],
    number: usize,
    /// The number of its first row.
    first: u32,
    len: usize,
}

impl Batch<'_> {
    fn array(&self, column: usize) -> Option<&ArrayRef> {
        if let Values::Arrays(arrays) = &self.columns[column] { Some(&arrays[self.number]) } else { None }
    }

    /// Where its first column is in memory, which stays the same for an in-memory table.
    fn address(&self) -> Option<u64> {
        let data = self.array(0)?.to_data();
        Some((data.buffers().first()?.as_ptr().addr() + data.offset()) as u64)
    }

    /// A hash of its length, its first row and its last.
    fn signature(&self) -> Result<u64, ArrowError> {
        let mut signature = self.len as u64;
        for row in [0, self.len - 1] {
            let values = self.columns.iter().map(|column| column.slice(self.number, row..row + 1));
            signature = mix(signature) ^ fingerprints(&values.collect::<Result<Vec<_>, _>>()?, 1)?[0];
        }
        Ok(signature)
    }

    fn shares_buffers(&self, other: &Self) -> bool {
        let arrays = |column: usize| self.array(column).zip(other.array(column));
        (0..self.columns.len()).all(|column| arrays(column).is_some_and(|(a, b)| share_buffers(a, b)))
    }

    fn equals(&self, other: &Self) -> Result<bool, ArrowError> {
        if self.len != other.len {
            return Ok(false);
        }
        for pair in self.columns.iter().zip(other.columns) {
            let is_same = match pair {
                (Values::Packed(a), Values::Packed(b))
                    if a.lists.is_empty() && a.data_type == b.data_type =>
                {
                    a.frames[self.number] == b.frames[other.number]
                }
                (a, b) => a.slice(self.number, 0..self.len)? == b.slice(other.number, 0..self.len)?,
            };
            if !is_same {
                return Ok(false);
            }
        }
        Ok(true)
    }
}
