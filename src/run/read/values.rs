//! All values of one column of a scan.

use std::ops::Range;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, RecordBatch};
use arrow::error::ArrowError;
use datafusion::common::utils::memory::RecordBatchMemoryCounter;

use super::packed::Packed;

#[derive(Debug, Clone)]
pub(crate) enum Values {
    /// An array for each batch.
    Arrays(Vec<ArrayRef>),
    Packed(Arc<Packed>),
}

impl Values {
    /// The values in some `rows` of a `batch`.
    pub(crate) fn slice(&self, batch: usize, rows: Range<usize>) -> Result<ArrayRef, ArrowError> {
        match self {
            Self::Arrays(arrays) if rows.len() == arrays[batch].len() => Ok(Arc::clone(&arrays[batch])),
            Self::Arrays(arrays) => Ok(arrays[batch].slice(rows.start, rows.len())),
            Self::Packed(packed) => packed.slice(batch, rows),
        }
    }

    /// Whether both have the same values in the same batches.
    pub(crate) fn are_same(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Arrays(values), Self::Arrays(other)) => {
                values.len() == other.len()
                    && values.iter().zip(other).all(|(a, b)| share_buffers(a, b) || a == b)
            }
            (Self::Packed(values), Self::Packed(other)) => values == other,
            _ => false,
        }
    }

    /// The memory that its arrays keep alive. Packed values have a lease of their own.
    pub(crate) fn array_bytes(&self) -> Result<usize, ArrowError> {
        let Self::Arrays(arrays) = self else { return Ok(0) };
        let mut counter = RecordBatchMemoryCounter::new();
        for array in arrays {
            counter.count_batch(&RecordBatch::try_from_iter([("key", Arc::clone(array))])?);
        }
        Ok(counter.memory_usage())
    }
}

/// Whether two arrays are the same memory. Arrow's buffers are immutable, so such arrays are equal.
pub(super) fn share_buffers(a: &ArrayRef, b: &ArrayRef) -> bool {
    Arc::ptr_eq(a, b) || a.to_data().ptr_eq(&b.to_data())
}
