//! One key column under codes of its own.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef};
use arrow::datatypes::DataType;
use datafusion::common::utils::normalize_float_zero;
use renum::{Column, Lease, Workers};

use super::dense::{self, with_integer};
use super::dictionary;
use super::domain::Domain;
use crate::run::read::LoadedScan;
use crate::run::resources::Outcome;
use crate::support::arrays::{cast_exactly, plain_type};

/// The type in which a key of type `common` is encoded. Views have no limit on their total size.
pub(crate) fn working_type(common: &DataType) -> DataType {
    match plain_type(common) {
        text if text.is_string() => DataType::Utf8View,
        DataType::Binary | DataType::LargeBinary => DataType::BinaryView,
        other => other,
    }
}

/// A column under its own codes, which depend on no other column.
#[derive(Debug)]
pub(crate) struct KeyColumn {
    pub codes: Arc<dyn Column>,
    pub domain: Domain,
    pub rows: usize,
    /// For copies of the values that the codes are read from.
    _lease: Lease,
}

impl KeyColumn {
    pub(crate) fn new(
        scan: &LoadedScan,
        column: usize,
        working: &DataType,
        workers: &Workers,
    ) -> Outcome<Self> {
        let rows = scan.chunking.rows() as usize;
        let copies = working.is_floating() || scan.column(column).any(|array| array.data_type() != working);
        let mut lease =
            workers.lease(usize::from(copies) * rows * working.primitive_width().unwrap_or(16))?;
        let arrays: Vec<ArrayRef> = if copies {
            let convert = |array| -> Outcome<_> { Ok(normalize_float_zero(&cast_exactly(array, working)?)) };
            workers.map(scan.column(column), convert)?
        } else {
            scan.column(column).cloned().collect()
        };
        let dense = with_integer!(working, T => dense::encode::<T>(&arrays, &scan.chunking, workers)?);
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
