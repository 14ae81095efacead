//! Key values as codes: first each column's own, then those that all columns of a key share.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, StringViewArray, UInt32Array};
use arrow::compute::take;
use arrow::datatypes::DataType;
use arrow::error::ArrowError;
use datafusion::common::exec_datafusion_err;
use datafusion::common::utils::normalize_float_zero;
use renum::{Buffer, Column, Lease, MAX_ROWS, Workers};

use super::dense::{self, Span, with_integer};
use super::dictionary::{self, Dictionary};
use super::held::Held;
use super::memory::Outcome;
use crate::arrays::{cast_exactly, plain_type};

/// The values that some codes stand for, in order.
#[derive(Debug, Clone)]
pub(super) enum Domain {
    Dense(Span),
    Listed(Arc<Dictionary>),
}

/// The type in which a key of type `common` is encoded. Views have no limit on their total size.
pub(super) fn working_type(common: &DataType) -> DataType {
    match plain_type(common) {
        text if text.is_string() => DataType::Utf8View,
        DataType::Binary | DataType::LargeBinary => DataType::BinaryView,
        other => other,
    }
}

/// A column under its own codes, which depend on no other column.
#[derive(Debug)]
pub(super) struct KeyColumn {
    pub codes: Arc<dyn Column>,
    domain: Domain,
    rows: usize,
    /// For copies of the values that the codes are read from.
    _lease: Lease,
}

impl KeyColumn {
    pub(super) fn new(held: &Held, column: usize, working: &DataType, workers: &Workers) -> Outcome<Self> {
        let rows = held.chunking.rows() as usize;
        let copies = working.is_floating() || held.column(column).any(|array| array.data_type() != working);
        let mut lease =
            workers.lease(usize::from(copies) * rows * working.primitive_width().unwrap_or(16))?;
        let arrays: Vec<ArrayRef> = if copies {
            let convert = |array| -> Outcome<_> { Ok(normalize_float_zero(&cast_exactly(array, working)?)) };
            workers.map(held.column(column), convert)?
        } else {
            held.column(column).cloned().collect()
        };
        let dense = with_integer!(working, T => dense::encode::<T>(&arrays, &held.chunking, workers)?);
        let (codes, domain) = if let Some(Some((codes, span))) = dense {
            (codes, Domain::Dense(span))
        } else {
            let (codes, dictionary) = dictionary::encode(&arrays, working, workers)?;
            drop(arrays);
            lease.shrink(0);
            (Arc::new(codes) as _, Domain::Listed(Arc::new(dictionary)))
        };
        Ok(Self { codes, domain, rows, _lease: lease })
    }
}

/// From a column's own codes to shared ones. `None` if they are the same.
pub(super) type Mapping = Option<Arc<Buffer<u32>>>;

impl Domain {
    /// One domain for all `columns`, and the mapping of each into it.
    pub(super) fn merge(
        columns: &[Arc<KeyColumn>],
        working: &DataType,
        workers: &Workers,
    ) -> Outcome<(Self, Vec<Mapping>)> {
        if let [only] = columns {
            return Ok((only.domain.clone(), vec![None]));
        }
        if let Some((all, spans)) = common_span(columns) {
            let shift = |span: &Span| (span.base - all.base) as u32;
            let mappings = spans.iter().map(|span| mapping(shift(span)..shift(span) + span.len, workers));
            return Ok((Self::Dense(all), mappings.collect::<renum::Result<_>>()?));
        }
        let sizes = columns.iter().map(|column| column.codes.domain() as usize);
        if sizes.clone().sum::<usize>() > MAX_ROWS {
            return Err(exec_datafusion_err!("random_join: a key has more than {MAX_ROWS} values").into());
        }
        let _lease = workers.lease(sizes.sum::<usize>() * working.primitive_width().unwrap_or(0))?;
        let values = workers.map(columns, |column| -> Outcome<_> {
            Ok(match &column.domain {
                Self::Dense(span) => span.decode(&(0..span.len).collect::<Vec<_>>(), working)?,
                Self::Listed(dictionary) => Arc::clone(&dictionary.values),
            })
        })?;
        let (shared, dictionary) = dictionary::encode(&values, working, workers)?;
        let mut rest = &shared.codes[..];
        let own = values.iter().map(|values| rest.split_off(..values.len()).unwrap_or_default());
        let mappings = own.map(|codes| mapping(codes.iter().copied(), workers));
        Ok((Self::Listed(Arc::new(dictionary)), mappings.collect::<renum::Result<_>>()?))
    }

    /// The values of `codes`, in a type that holds them all.
    pub(super) fn decode(&self, codes: &[u32], data_type: &DataType) -> Result<ArrayRef, ArrowError> {
        match self {
            Self::Dense(span) => span.decode(codes, data_type),
            Self::Listed(dictionary) => {
                let values = take(&dictionary.values, &UInt32Array::from(codes.to_vec()), None)?;
                let bytes = |views: &StringViewArray| views.lengths().map(|len| len as usize).sum::<usize>();
                match values.as_string_view_opt().filter(|_| *data_type == DataType::Utf8).map(bytes) {
                    // The cast would panic.
                    Some(bytes) if bytes > i32::MAX as usize => Err(ArrowError::OffsetOverflowError(bytes)),
                    _ => cast_exactly(&values, data_type),
                }
            }
        }
    }
}

/// A span that covers all columns, and their own, if they are dense and close together.
fn common_span(columns: &[Arc<KeyColumn>]) -> Option<(Span, Vec<Span>)> {
    let span = |column: &Arc<KeyColumn>| match column.domain {
        Domain::Dense(span) => Some(span),
        Domain::Listed(_) => None,
    };
    let spans: Vec<Span> = columns.iter().map(span).collect::<Option<_>>()?;
    let low = spans.iter().map(|span| span.base).min()?;
    let high = spans.iter().map(|span| span.base + i128::from(span.len - 1)).max()?;
    Some((Span::covering(low, high, columns.iter().map(|column| column.rows).sum())?, spans))
}

fn mapping(shared: impl ExactSizeIterator<Item = u32> + Clone, workers: &Workers) -> renum::Result<Mapping> {
    // The codes increase strictly, so they are their own places if the last one is.
    if shared.clone().last().is_none_or(|last| last as usize + 1 == shared.len()) {
        return Ok(None);
    }
    let lease = workers.lease(shared.len() * size_of::<u32>())?;
    Ok(Some(Arc::new(Buffer::new(shared.collect(), lease))))
}
