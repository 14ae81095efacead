//! Integer keys that lie close together need no dictionary: a code is a value minus a base.

use std::ops::Range;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef};
use arrow::buffer::{NullBuffer, ScalarBuffer};
use arrow::datatypes::DataType;
use arrow::error::ArrowError;
use renum::{Column, NULL, Workers, vectorised};

use crate::costs::order::{DENSE_CODES_PER_ROW, DENSE_FREE_CODES};
use crate::run::read::{Chunking, Packed};
use crate::support::integers::{Integer, array_of, extremes, values};

/// The consecutive integers that some codes stand for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Span {
    pub base: i128,
    pub len: u32,
}

impl Span {
    /// Covers `low..=high`, if that is not too wide for `rows` rows. It starts at zero where it
    /// can, so that columns of identifiers share their codes without a mapping.
    pub(crate) fn covering(low: i128, high: i128, rows: usize) -> Option<Self> {
        let most = (DENSE_CODES_PER_ROW * rows as i128 + DENSE_FREE_CODES).min(i128::from(NULL) / 2);
        let base = if low >= 0 && high < most { 0 } else { low };
        let last = high.checked_sub(base).filter(|&last| last < most)?;
        Some(Self { base, len: last as u32 + 1 })
    }

    /// Covers the least and greatest values of all pieces of a column.
    fn around(extremes: impl Iterator<Item = (i128, i128)>, rows: usize) -> Option<Self> {
        match extremes.reduce(|all, piece| (all.0.min(piece.0), all.1.max(piece.1))) {
            Some((low, high)) => Self::covering(low, high, rows),
            None => Self::covering(0, 0, 0),
        }
    }

    /// The values that `codes` stand for.
    pub(crate) fn decode(self, codes: &[u32], data_type: &DataType) -> Result<ArrayRef, ArrowError> {
        array_of(codes.iter().map(|&code| self.base + i128::from(code)), None, data_type)
    }

    /// The code of `value`, if it has one.
    pub(crate) fn code_of(self, value: i128) -> Option<u32> {
        u32::try_from(value.checked_sub(self.base)?).ok().filter(|&code| code < self.len)
    }
}

/// Whether the values of `array` lie close enough together for a column of so many `rows`.
pub(super) fn is_close<T: Integer>(array: &ArrayRef, rows: usize) -> bool {
    Span::around(extremes(&values::<T>(array), array.nulls()).into_iter(), rows).is_some()
}

/// Reads codes straight from the arrays, so that none are stored.
#[derive(Debug)]
struct DenseColumn<T: Integer> {
    chunks: Vec<(ScalarBuffer<T>, Option<NullBuffer>)>,
    chunking: Chunking,
    span: Span,
}

impl<T: Integer> Column for DenseColumn<T> {
    fn domain(&self) -> u32 {
        self.span.len
    }

    fn read(&self, first: usize, mut codes: &mut [u32]) {
        let base = self.span.base as u32;
        for (chunk, rows) in self.chunking.pieces(first, codes.len()) {
            let (values, nulls) = &self.chunks[chunk];
            let codes = codes.split_off_mut(..rows.len()).unwrap_or_default();
            vectorised(
                #[inline(always)]
                || {
                    for (code, &value) in codes.iter_mut().zip(&values[rows.clone()]) {
                        *code = (value.into() as u32).wrapping_sub(base);
                    }
                },
            );
            if let Some(nulls) = nulls {
                for (code, valid) in codes.iter_mut().zip(&nulls.inner().slice(rows.start, rows.len())) {
                    *code = if valid { *code } else { NULL };
                }
            }
        }
    }
}

/// The codes of a column stored as `T`, if its values are close enough together.
pub(crate) fn encode<T: Integer>(
    arrays: &[ArrayRef],
    chunking: &Chunking,
    workers: &Workers,
) -> renum::Result<Option<(Arc<dyn Column>, Span)>> {
    let chunk =
        |array: &ArrayRef| (values::<T>(array), array.nulls().filter(|n| n.null_count() > 0).cloned());
    let chunks: Vec<_> = arrays.iter().map(chunk).collect();
    let rows = chunking.rows() as usize;
    let extremes = workers.map(workers.split(rows, 1 << 18), |rows| {
        let of_piece = |(chunk, rows): (usize, Range<usize>)| {
            let (values, nulls) = &chunks[chunk];
            let nulls = nulls.as_ref().map(|nulls| nulls.slice(rows.start, rows.len()));
            extremes(&values[rows], nulls.as_ref())
        };
        Ok::<Vec<_>, renum::Error>(chunking.pieces(rows.start, rows.len()).filter_map(of_piece).collect())
    })?;
    let span = Span::around(extremes.into_iter().flatten(), rows);
    Ok(span.map(|span| (Arc::new(DenseColumn { chunks, chunking: chunking.clone(), span }) as _, span)))
}

/// Reads codes straight from packed integers.
#[derive(Debug)]
struct PackedColumn {
    packed: Arc<Packed>,
    chunking: Chunking,
    span: Span,
}

impl Column for PackedColumn {
    fn domain(&self) -> u32 {
        self.span.len
    }

    fn read(&self, first: usize, mut codes: &mut [u32]) {
        for (chunk, rows) in self.chunking.pieces(first, codes.len()) {
            let codes = codes.split_off_mut(..rows.len()).unwrap_or_default();
            self.packed.frames[chunk].read_codes(rows, self.span.base, codes);
        }
    }
}

/// The codes of packed integers, if their values are close enough together.
pub(crate) fn encode_packed(packed: &Arc<Packed>, chunking: &Chunking) -> Option<(Arc<dyn Column>, Span)> {
    let extremes = packed.frames.iter().filter_map(|frame| frame.extremes);
    let span = Span::around(extremes, chunking.rows() as usize)?;
    Some((Arc::new(PackedColumn { packed: Arc::clone(packed), chunking: chunking.clone(), span }), span))
}
