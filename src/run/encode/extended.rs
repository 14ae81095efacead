//! A domain with further codes for values that came after it was made. Those are not in the order of their values.

use std::collections::HashMap;

use arrow::array::{Array, ArrayRef, UInt32Array};
use arrow::datatypes::DataType;
use arrow::error::ArrowError;
use arrow::row::RowConverter;
use renum::{Lease, MAX_ROWS, NULL, Workers};

use super::column::as_key;
use super::domain::{Domain, cast_values};
use crate::run::read::Chunking;
use crate::run::resources::RunResult;
use crate::support::arrays::{detach, interleave, row_converter, take, to_rows};

/// What the codes of a variable stand for.
#[derive(Debug, Clone)]
pub(crate) struct ExtendedDomain {
    pub base: Domain,
    /// The values of the codes after those of the base, in the variable's working type.
    later: Vec<ArrayRef>,
    chunking: Chunking,
}

impl ExtendedDomain {
    pub(super) fn new(base: Domain, later: Vec<ArrayRef>) -> Self {
        Self { chunking: Chunking::new(later.iter().map(Array::len)), base, later }
    }

    /// The values of `codes`, in a type that holds them all.
    pub(crate) fn decode(&self, codes: &[u32], data_type: &DataType) -> Result<ArrayRef, ArrowError> {
        let first = self.base.len() as u32;
        if self.later.is_empty() || codes.iter().all(|&code| code < first) {
            return self.base.decode(codes, data_type);
        }
        let (mut early, mut places) = (Vec::new(), Vec::with_capacity(codes.len()));
        for &code in codes {
            if let Some(later) = code.checked_sub(first) {
                places.push(self.chunking.locate(later));
            } else {
                places.push((self.later.len(), early.len()));
                early.push(code);
            }
        }
        let early = self.base.decode(&early, self.later[0].data_type())?;
        let chunks: Vec<&dyn Array> = self.later.iter().chain([&early]).map(AsRef::as_ref).collect();
        cast_values(&interleave(&chunks, &places)?, data_type)
    }
}

/// Gives the next free code to each value that a domain lacks.
#[derive(Debug)]
pub(crate) struct Extender {
    base: Domain,
    working: DataType,
    converter: RowConverter,
    /// The further codes, by the row format of their values.
    codes: HashMap<Box<[u8]>, u32>,
    later: Vec<ArrayRef>,
    lease: Lease,
}

impl Extender {
    pub(crate) fn new(base: Domain, working: DataType, workers: &Workers) -> RunResult<Self> {
        let (converter, lease) = (row_converter([&working])?, workers.lease(0)?);
        Ok(Self { base, working, converter, codes: HashMap::new(), later: Vec::new(), lease })
    }

    /// A number above all codes so far.
    pub(crate) fn len(&self) -> u32 {
        (self.base.len() + self.codes.len()) as u32
    }

    pub(crate) fn domain(&self) -> ExtendedDomain {
        ExtendedDomain::new(self.base.clone(), self.later.clone())
    }

    /// Writes the code of each of `values`. It must not be used again if this fails.
    pub(crate) fn encode(&mut self, values: &ArrayRef, codes: &mut [u32]) -> RunResult<()> {
        let keys = as_key(values, &self.working)?;
        let nulls = keys.logical_nulls();
        let mut unknown = Vec::new();
        for (row, (code, found)) in codes.iter_mut().zip(self.base.find_all(&keys)?).enumerate() {
            *code = found.unwrap_or(NULL);
            if found.is_none() && nulls.as_ref().is_none_or(|nulls| nulls.is_valid(row)) {
                unknown.push(row as u32);
            }
        }
        if unknown.is_empty() {
            return Ok(());
        }
        if self.len() as usize + unknown.len() > MAX_ROWS {
            return Err(renum::Error::TooManySlots.into());
        }

        let rows = to_rows(&self.converter, &[take(&keys, &UInt32Array::from(unknown.clone()))?])?;
        let (mut examples, mut bytes) = (Vec::new(), self.lease.bytes());
        for (row, key) in unknown.into_iter().zip(&rows) {
            let next = self.len();
            codes[row as usize] = *self.codes.entry(key.data().into()).or_insert_with(|| {
                examples.push(row);
                // A hash table may be half empty.
                bytes += key.data().len() + 2 * size_of::<(Box<[u8]>, u32)>();
                next
            });
        }
        if !examples.is_empty() {
            let new = detach(&take(&keys, &UInt32Array::from(examples))?)?;
            self.lease.resize(bytes + new.get_array_memory_size())?;
            self.later.push(new);
        }
        Ok(())
    }
}
