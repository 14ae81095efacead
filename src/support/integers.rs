//! Integers, dates, times and decimals, as the plain numbers that store them.

use arrow::array::{Array, ArrayData, ArrayRef, make_array};
use arrow::buffer::{Buffer, NullBuffer, ScalarBuffer};
use arrow::datatypes::{ArrowNativeType, DataType};
use arrow::error::ArrowError;
use renum::vectorised;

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

#[inline]
pub(crate) fn wide(number: impl Integer) -> i128 {
    number.into()
}

pub(crate) fn is_stored_as_integer(data_type: &DataType) -> bool {
    with_integer!(data_type, T => size_of::<T>()).is_some()
}

/// An array of a `data_type` that is stored as an [`Integer`].
#[inline]
pub(crate) fn array_of(
    numbers: impl ExactSizeIterator<Item = i128>,
    nulls: Option<NullBuffer>,
    data_type: &DataType,
) -> Result<ArrayRef, ArrowError> {
    let data = ArrayData::builder(data_type.clone()).len(numbers.len()).nulls(nulls);
    let values = with_integer!(data_type, T => {
        Buffer::from_vec(vectorised(#[inline(always)] || numbers.map(T::wrap).collect::<Vec<T>>()))
    });
    Ok(make_array(data.buffers(values.into_iter().collect()).build()?))
}

/// The least and the greatest of the `values` that are not NULL.
pub(crate) fn extremes<T: Integer>(values: &[T], nulls: Option<&NullBuffer>) -> Option<(i128, i128)> {
    let none = (T::EXTREMES.1, T::EXTREMES.0);
    let widen = |(low, high): (T, T), value: T| (low.min(value), high.max(value));
    let (low, high) = match nulls {
        Some(nulls) => nulls.valid_indices().map(|row| values[row]).fold(none, widen),
        None => vectorised(
            #[inline(always)]
            || values.iter().copied().fold(none, widen),
        ),
    };
    (low <= high).then(|| (low.into(), high.into()))
}
