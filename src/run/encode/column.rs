//! One key column under codes of its own.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef};
use arrow::datatypes::DataType;
use datafusion::common::utils::normalize_float_zero;
use datafusion::error::Result;
use renum::{Column, Lease, Workers};

use super::domain::Domain;
use super::revise::Revision;
use super::{dense, dictionary};
use crate::run::read::{Chunking, Packed, Pairing, Values};
use crate::run::resources::RunResult;
use crate::support::arrays::cast_exactly;
use crate::support::integers::with_integer;

/// `array` in the `working` type of its key, in which equal values have equal bits.
pub(crate) fn as_key(array: &ArrayRef, working: &DataType) -> Result<ArrayRef> {
    Ok(normalize_float_zero(&cast_exactly(array, working)?))
}

/// A column under its own codes, which depend on no other column, nor on whether it was packed.
#[derive(Debug)]
pub(crate) struct KeyColumn {
    pub codes: Arc<dyn Column>,
    pub domain: Domain,
    pub rows: usize,
    /// Covers the copies of the values that the codes are read from.
    _lease: Option<Lease>,
}

impl KeyColumn {
    /// Encodes `values`. A `revision` saves work, and has no effect on the codes.
    pub(crate) fn new(
        values: &Values,
        chunking: &Chunking,
        working: &DataType,
        revision: Option<&Revision<'_>>,
        workers: &Workers,
    ) -> RunResult<Self> {
        let arrays = match values {
            Values::Arrays(arrays) => arrays,
            Values::Packed(packed) => return Self::of_packed(packed, chunking, working, revision, workers),
        };
        if !working.is_floating() && arrays.iter().all(|array| array.data_type() == working) {
            return Self::of_arrays((arrays, None), chunking, working, revision, workers);
        }
        let lease = lease_copies(chunking.rows() as usize, working, workers)?;
        let copies = workers.map(arrays, |array| -> RunResult<_> { Ok(as_key(array, working)?) })?;
        Self::of_arrays((&copies, Some(lease)), chunking, working, revision, workers)
    }

    /// What a later column can take over, given the `pairing` of their batches. `None` if it has no dictionary.
    pub(crate) fn revision(
        &self,
        pairing: impl FnOnce() -> RunResult<Pairing>,
    ) -> RunResult<Option<Revision<'_>>> {
        let Domain::Listed(dictionary) = &self.domain else { return Ok(None) };
        let pairing = Some(pairing()?).filter(|pairing| !pairing.moves.is_empty());
        Ok(pairing.map(|pairing| Revision { codes: &*self.codes, dictionary, pairing }))
    }

    /// Whether each of `values` is likely to be hashed, judging by the first few.
    pub(crate) fn looks_scattered(values: &Values, chunking: &Chunking) -> bool {
        let Values::Arrays(arrays) = values else { return false };
        arrays.first().is_some_and(|array| {
            let (first, rows) = (array.slice(0, array.len().min(1024)), chunking.rows() as usize);
            with_integer!(first.data_type(), T => !dense::is_close::<T>(&first, rows)).unwrap_or(true)
        })
    }

    /// `arrays` are of the `working` type, and `lease` covers them if they are copies.
    fn of_arrays(
        (arrays, lease): (&[ArrayRef], Option<Lease>),
        chunking: &Chunking,
        working: &DataType,
        revision: Option<&Revision<'_>>,
        workers: &Workers,
    ) -> RunResult<Self> {
        let rows = chunking.rows() as usize;
        if let Some(Some((codes, span))) =
            with_integer!(working, T => dense::encode::<T>(arrays, chunking, workers)?)
        {
            return Ok(Self { codes, domain: Domain::Dense(span), rows, _lease: lease });
        }
        let (codes, dictionary) = match revision {
            Some(revision) => revision.encode(arrays, chunking, working, workers)?,
            None => {
                dictionary::encode(arrays, working, workers).map(|(codes, new)| (codes, Arc::new(new)))?
            }
        };
        Ok(Self { codes: Arc::new(codes), domain: Domain::Listed(dictionary), rows, _lease: None })
    }

    fn of_packed(
        packed: &Arc<Packed>,
        chunking: &Chunking,
        working: &DataType,
        revision: Option<&Revision<'_>>,
        workers: &Workers,
    ) -> RunResult<Self> {
        let (stored_type, rows) = (&packed.data_type, chunking.rows() as usize);
        if !packed.lists.is_empty() && matches!(working, DataType::Utf8View | DataType::BinaryView) {
            let (codes, dictionary) = dictionary::encode_numbered(packed, chunking, working, workers)?;
            let domain = Domain::Listed(Arc::new(dictionary));
            return Ok(Self { codes: Arc::new(codes), domain, rows, _lease: None });
        }
        let keeps_its_numbers = stored_type == working || (stored_type.is_integer() && working.is_integer());
        if keeps_its_numbers && let Some((codes, span)) = dense::encode_packed(packed, chunking) {
            return Ok(Self { codes, domain: Domain::Dense(span), rows, _lease: None });
        }
        let lease = lease_copies(rows, working, workers)?;
        let copies = workers.map(chunking.pieces(0, rows), |(batch, rows)| -> RunResult<_> {
            Ok(as_key(&packed.slice(batch, rows)?, working)?)
        })?;
        Self::of_arrays((&copies, Some(lease)), chunking, working, revision, workers)
    }
}

fn lease_copies(rows: usize, working: &DataType, workers: &Workers) -> renum::Result<Lease> {
    workers.lease(rows * working.primitive_width().unwrap_or(size_of::<u128>()))
}
