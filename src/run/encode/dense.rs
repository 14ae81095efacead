//! Integer keys that lie close together need no dictionary: a code is a value minus a base.

use std::sync::Arc;

use arrow::array::{Array, ArrayData, ArrayRef, make_array};
use arrow::buffer::{Buffer, NullBuffer, ScalarBuffer};
use arrow::datatypes::{ArrowNativeType, DataType};
use arrow::error::ArrowError;
use renum::{Column, NULL, Workers, vectorised};

use crate::run::read::Chunking;

/// The most codes for each row. An index takes four bytes for each code.
const CODES_PER_ROW: i128 = 4;
/// Codes that any column may have, however few its rows.
const FREE_CODES: i128 = 1024;

/// The storage of an integer, date, time or decimal.
pub(crate) trait Integer: ArrowNativeType + Ord + std::hash::Hash + Into<i128> {
    const EXTREMES: (Self, Self);
    fn wrap(value: i128) -> Self;
}

macro_rules! integer {
    ($($type:ty),*) => {$(
        impl Integer for $type {
            const EXTREMES: (Self, Self) = (Self::MIN, Self::MAX);

            #[inline]
            fn wrap(value: i128) -> Self {
                value as Self
            }
        }
    )*};
}

integer!(i8, i16, i32, i64, i128, u8, u16, u32, u64);

/// Evaluates to `Some($body)` with `$T` as the [`Integer`] that stores `$data_type`, or to `None`.
macro_rules! with_integer {
    ($data_type:expr, $T:ident => $body:expr) => {{
        use arrow::datatypes::DataType::*;
        match $data_type {
            Int8 => Some({
                type $T = i8;
                $body
            }),
            Int16 => Some({
                type $T = i16;
                $body
            }),
            Int32 | Date32 | Time32(_) | Decimal32(..) => Some({
                type $T = i32;
                $body
            }),
            Int64 | Date64 | Time64(_) | Timestamp(..) | Duration(_) | Decimal64(..) => Some({
                type $T = i64;
                $body
            }),
            Decimal128(..) => Some({
                type $T = i128;
                $body
            }),
            UInt8 => Some({
                type $T = u8;
                $body
            }),
            UInt16 => Some({
                type $T = u16;
                $body
            }),
            UInt32 => Some({
                type $T = u32;
                $body
            }),
            UInt64 => Some({
                type $T = u64;
                $body
            }),
            _ => None,
        }
    }};
}

pub(crate) use with_integer;

/// The values of an array whose type is stored as `T`.
pub(crate) fn values<T: Integer>(array: &ArrayRef) -> ScalarBuffer<T> {
    let data = array.to_data();
    ScalarBuffer::new(data.buffers()[0].clone(), data.offset(), data.len())
}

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
        let most = (CODES_PER_ROW * rows as i128 + FREE_CODES).min(i128::from(NULL) / 2);
        let base = if low >= 0 && high < most { 0 } else { low };
        let last = high.checked_sub(base).filter(|&last| last < most)?;
        Some(Self { base, len: last as u32 + 1 })
    }

    /// The values that `codes` stand for.
    pub(crate) fn decode(self, codes: &[u32], data_type: &DataType) -> Result<ArrayRef, ArrowError> {
        let values = with_integer!(data_type, T => {
            let decode = |&code: &u32| T::wrap(self.base + i128::from(code));
            Buffer::from_vec(vectorised(#[inline(always)] || codes.iter().map(decode).collect::<Vec<T>>()))
        });
        let data = ArrayData::builder(data_type.clone()).len(codes.len());
        Ok(make_array(data.buffers(values.into_iter().collect()).build()?))
    }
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
    let none = (T::EXTREMES.1, T::EXTREMES.0);
    let widen = |(low, high): (T, T), value: T| (low.min(value), high.max(value));
    let extremes = workers.map(workers.split(rows, 1 << 18), |rows| {
        let mut extremes = none;
        for (chunk, rows) in chunking.pieces(rows.start, rows.len()) {
            let (values, nulls) = (&chunks[chunk].0[rows.clone()], &chunks[chunk].1);
            extremes = match nulls {
                Some(nulls) => {
                    let valid = nulls.inner().slice(rows.start, rows.len());
                    valid.set_indices().map(|row| values[row]).fold(extremes, widen)
                }
                None => vectorised(
                    #[inline(always)]
                    || values.iter().copied().fold(extremes, widen),
                ),
            };
        }
        Ok::<_, renum::Error>(extremes)
    })?;
    let (low, high) = extremes.iter().fold(none, |all, own| (all.0.min(own.0), all.1.max(own.1)));
    let span =
        if low <= high { Span::covering(low.into(), high.into(), rows) } else { Span::covering(0, 0, 0) };
    Ok(span.map(|span| (Arc::new(DenseColumn { chunks, chunking: chunking.clone(), span }) as _, span)))
}
