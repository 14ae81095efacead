//! What the codes of a key stand for, and how the codes of several columns become one set.

use std::cmp::Ordering;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, UInt32Array, make_comparator};
use arrow::compute::{SortOptions, take};
use arrow::datatypes::DataType;
use arrow::error::ArrowError;
use datafusion::common::resources_datafusion_err;
use renum::{Buffer, GONE, MAX_ROWS, Workers};

use super::dense::Span;
use super::dictionary::{self, Dictionary};
use crate::run::resources::RunResult;
use crate::support::arrays::cast_exactly;
use crate::support::integers::{values, wide, with_integer};

/// The values that some codes stand for, in order.
#[derive(Debug, Clone)]
pub(crate) enum Domain {
    Dense(Span),
    Listed(Arc<Dictionary>),
}

/// From a column's own codes to shared ones. `None` if they are the same.
pub(crate) type Mapping = Option<Arc<Buffer<u32>>>;

/// One domain for several columns, and the mapping of each into it.
#[derive(Clone)]
pub(crate) struct SharedDomain {
    pub domain: Domain,
    pub mappings: Vec<Mapping>,
}

impl Domain {
    pub(super) fn len(&self) -> usize {
        match self {
            Self::Dense(span) => span.len as usize,
            Self::Listed(dictionary) => dictionary.values.len(),
        }
    }

    fn span(&self) -> Option<Span> {
        match self {
            Self::Dense(span) => Some(*span),
            Self::Listed(_) => None,
        }
    }

    pub(crate) fn all_values(&self, working: &DataType) -> RunResult<ArrayRef> {
        Ok(match self {
            Self::Dense(span) => span.decode(&(0..span.len).collect::<Vec<_>>(), working)?,
            Self::Listed(dictionary) => Arc::clone(&dictionary.values),
        })
    }

    /// The code of each of `keys`, if it has one. They must be of the key's working type.
    pub(crate) fn find_all(&self, keys: &ArrayRef) -> Result<Vec<Option<u32>>, ArrowError> {
        let nulls = keys.logical_nulls();
        let is_valid = |&row: &usize| nulls.as_ref().is_none_or(|nulls| nulls.is_valid(row));
        let rows = (0..keys.len()).map(|row| Some(row).filter(is_valid));
        let listed = match self {
            Self::Listed(dictionary) => &dictionary.values,
            Self::Dense(span) => {
                let codes = with_integer!(keys.data_type(), T => {
                    let values = values::<T>(keys);
                    rows.map(|row| span.code_of(wide(values[row?]))).collect()
                });
                return Ok(codes.unwrap_or_else(|| vec![None; keys.len()]));
            }
        };
        let compare = make_comparator(listed, keys, SortOptions::default())?;
        let find = |row: usize| {
            let mut codes = 0..listed.len();
            while !codes.is_empty() {
                let middle = codes.start.midpoint(codes.end);
                match compare(middle, row) {
                    Ordering::Less => codes.start = middle + 1,
                    Ordering::Equal => return Some(middle as u32),
                    Ordering::Greater => codes.end = middle,
                }
            }
            None
        };
        Ok(rows.map(|row| find(row?)).collect())
    }

    /// Whether this is a dictionary, and a `later` domain has plainly gained or lost values.
    pub(crate) fn is_renumbered_in(&self, later: &Self) -> bool {
        self.span().is_none() && self.len() != later.len()
    }

    /// The code that a `later` domain has for each of its own, or [`GONE`].
    pub(crate) fn mapping_into(
        &self,
        later: &Self,
        working: &DataType,
        workers: &Workers,
    ) -> RunResult<Mapping> {
        let is_same = match (self, later) {
            (Self::Dense(earlier), Self::Dense(later)) => earlier.base == later.base,
            (Self::Listed(earlier), Self::Listed(later)) => Arc::ptr_eq(earlier, later),
            _ => false,
        };
        if is_same {
            return Ok(None);
        }
        let _lease = workers.lease((self.len() + later.len()) * working.primitive_width().unwrap_or(0))?;
        let mut codes = workers.buffer::<u32>(self.len())?;
        dictionary::zip_sorted(
            &self.all_values(working)?,
            &later.all_values(working)?,
            workers,
            |earlier, later| {
                if let Some(earlier) = earlier {
                    codes[earlier] = later.map_or(GONE, |code| code as u32);
                }
            },
        )?;
        Ok((!codes.iter().copied().eq(0..self.len() as u32)).then(|| Arc::new(codes)))
    }

    /// The values of `codes`, in a type that holds them all.
    pub(super) fn decode(&self, codes: &[u32], data_type: &DataType) -> Result<ArrayRef, ArrowError> {
        match self {
            Self::Dense(span) => span.decode(codes, data_type),
            Self::Listed(dictionary) => {
                cast_values(&take(&dictionary.values, &UInt32Array::from(codes.to_vec()), None)?, data_type)
            }
        }
    }
}

/// From a key's working type to another that holds all `values`.
pub(super) fn cast_values(values: &ArrayRef, data_type: &DataType) -> Result<ArrayRef, ArrowError> {
    if let (Some(views), DataType::Utf8) = (values.as_string_view_opt(), data_type) {
        let bytes: usize = views.lengths().map(|len| len as usize).sum();
        // The cast would panic.
        if bytes > i32::MAX as usize {
            return Err(ArrowError::OffsetOverflowError(bytes));
        }
    }
    cast_exactly(values, data_type)
}

impl SharedDomain {
    /// The shared domain of columns with these `domains`, and with so many `rows` in all.
    pub(crate) fn of(
        domains: &[&Domain],
        rows: usize,
        working: &DataType,
        workers: &Workers,
    ) -> RunResult<Self> {
        match domains {
            [] => return Ok(Self { domain: Domain::Dense(Span { base: 0, len: 0 }), mappings: Vec::new() }),
            [only] => return Ok(Self { domain: (*only).clone(), mappings: vec![None] }),
            _ => {}
        }
        let spans: Option<Vec<Span>> = domains.iter().map(|domain| domain.span()).collect();
        if let Some(spans) = spans
            && let Some(all) = span_over(&spans, rows)
        {
            let mut mappings = Vec::new();
            for span in spans {
                let shift = (span.base - all.base) as u32;
                mappings.push(mapping(shift..shift + span.len, workers)?);
            }
            return Ok(Self { domain: Domain::Dense(all), mappings });
        }
        Self::listed(domains, working, workers)
    }

    fn listed(domains: &[&Domain], working: &DataType, workers: &Workers) -> RunResult<Self> {
        let len: usize = domains.iter().map(|domain| domain.len()).sum();
        if len > MAX_ROWS {
            return Err(
                resources_datafusion_err!("random_join: a key has more than {MAX_ROWS} values").into()
            );
        }
        let _lease = workers.lease(len * working.primitive_width().unwrap_or(0))?;
        let values = workers.map(domains, |domain| domain.all_values(working))?;
        if domains[0].span().is_none() && values[1..].iter().all(|other| other.as_ref() == values[0].as_ref())
        {
            return Ok(Self { domain: domains[0].clone(), mappings: vec![None; domains.len()] });
        }
        let (shared, dictionary) = dictionary::encode(&values, working, workers)?;
        let mut codes = &shared.codes[..];
        let mut mappings = Vec::new();
        for domain in domains {
            let shared_codes = codes.split_off(..domain.len()).unwrap_or_default();
            mappings.push(mapping(shared_codes.iter().copied(), workers)?);
        }
        Ok(Self { domain: Domain::Listed(Arc::new(dictionary)), mappings })
    }
}

/// A span that covers all `spans`, if they are close enough together for so many `rows`.
fn span_over(spans: &[Span], rows: usize) -> Option<Span> {
    let low = spans.iter().map(|span| span.base).min()?;
    let high = spans.iter().map(|span| span.base + i128::from(span.len - 1)).max()?;
    Span::covering(low, high, rows)
}

fn mapping(shared: impl ExactSizeIterator<Item = u32> + Clone, workers: &Workers) -> renum::Result<Mapping> {
    // The codes increase strictly, so they are their own places if the last one is.
    if shared.clone().last().is_none_or(|last| last as usize + 1 == shared.len()) {
        return Ok(None);
    }
    let lease = workers.lease(shared.len() * size_of::<u32>())?;
    Ok(Some(Arc::new(Buffer::new(shared.collect(), lease))))
}
