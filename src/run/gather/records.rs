//! An input's narrow columns, packed side by side, so that a random row is one cache miss and not one for each column.

use arrow::array::{Array, ArrayRef, make_array};
use arrow::buffer::NullBuffer;
use arrow::datatypes::DataType;
use arrow::error::ArrowError;
use renum::{Buffer, Workers, vectorised};

use crate::run::read::{LoadedScan, Values};
use crate::support::integers::{Integer, array_of, extremes, values, wide, with_integer};

/// A *record* for each row, of one or more words. A number is stored as its distance from the least of its column.
pub(super) struct Records {
    fields: Vec<Field>,
    /// The words of one record.
    stride: usize,
    words: Buffer<u64>,
}

/// Where a column is in each record.
struct Field {
    column: usize,
    data_type: DataType,
    /// What a zero stands for. That is NULL if there are any, and then it is below all numbers.
    base: i128,
    has_nulls: bool,
    bits: u32,
    word: usize,
    shift: u32,
}

impl Records {
    /// Packs those of some `columns` that fit a word. `None` if they are fewer than two, or if there is not ample room.
    pub(super) fn new(
        scan: &LoadedScan,
        columns: &[usize],
        workers: &Workers,
    ) -> renum::Result<Option<Self>> {
        let measured = workers.map(columns, |&column| -> renum::Result<_> {
            let Values::Arrays(arrays) = scan.values(column) else { return Ok(None) };
            Ok(Field::new(column, &arrays, workers)?.map(|field| (field, arrays)))
        })?;
        let (mut fields, arrays): (Vec<Field>, Vec<_>) = measured.into_iter().flatten().unzip();
        let stride = lay_out(&mut fields);
        let len = stride * scan.chunking.rows() as usize;
        if fields.len() < 2 || workers.lease(2 * len * size_of::<u64>()).is_err() {
            return Ok(None);
        }
        let Ok(mut words) = workers.buffer(len) else { return Ok(None) };
        let mut rest = &mut words[..];
        let of_chunk = |array: &ArrayRef| rest.split_off_mut(..stride * array.len()).unwrap_or_default();
        workers.map(arrays[0].iter().map(of_chunk).enumerate(), |(chunk, words)| -> renum::Result<()> {
            for (field, arrays) in fields.iter().zip(&arrays) {
                with_integer!(storage(&field.data_type), T => field.write::<T>(&arrays[chunk], words, stride));
            }
            Ok(())
        })?;
        Ok(Some(Self { fields, stride, words }))
    }

    pub(super) fn has_any(&self, columns: &[usize]) -> bool {
        self.fields.iter().any(|field| columns.contains(&field.column))
    }

    /// Each column that it has, with its values in `rows`.
    pub(super) fn take(&self, rows: &[u32]) -> Result<Vec<(usize, ArrayRef)>, ArrowError> {
        let word =
            |word: usize| rows.iter().map(|&row| self.words[row as usize * self.stride + word]).collect();
        let taken: Vec<Vec<u64>> = (0..self.stride).map(word).collect();
        self.fields.iter().map(|field| Ok((field.column, field.read(&taken[field.word])?))).collect()
    }
}

/// Puts each field in the first word that has room for it, and returns the number of words.
fn lay_out(fields: &mut [Field]) -> usize {
    let mut used: Vec<u32> = Vec::new();
    for field in fields {
        field.word = used.iter().position(|bits| bits + field.bits <= u64::BITS).unwrap_or(used.len());
        used.resize(used.len().max(field.word + 1), 0);
        field.shift = used[field.word];
        used[field.word] += field.bits;
    }
    used.len()
}

/// Floats are packed as their bits.
fn storage(data_type: &DataType) -> &DataType {
    match data_type {
        DataType::Float32 => &DataType::UInt32,
        DataType::Float64 => &DataType::UInt64,
        other => other,
    }
}

impl Field {
    /// The field for a `column` with these `arrays`. `None` unless their values fit a word.
    fn new(column: usize, arrays: &[ArrayRef], workers: &Workers) -> renum::Result<Option<Self>> {
        let mut all: Option<(i128, i128)> = None;
        for array in arrays {
            workers.check()?;
            let nulls = array.nulls().filter(|nulls| nulls.null_count() > 0);
            let Some(of_array) =
                with_integer!(storage(array.data_type()), T => extremes(&values::<T>(array), nulls))
            else {
                return Ok(None);
            };
            all = all
                .into_iter()
                .chain(of_array)
                .reduce(|all, of_array| (all.0.min(of_array.0), all.1.max(of_array.1)));
        }
        let has_nulls = arrays.iter().any(|array| array.null_count() > 0);
        Ok(all.and_then(|(low, high)| {
            let base = low.checked_sub(has_nulls.into())?;
            let bits = u64::try_from(high.abs_diff(base)).ok()?.max(1).ilog2() + 1;
            Some(Self {
                column,
                data_type: arrays[0].data_type().clone(),
                base,
                has_nulls,
                bits,
                word: 0,
                shift: 0,
            })
        }))
    }

    /// Adds the values of `array` to the records in `words`.
    fn write<T: Integer>(&self, array: &ArrayRef, words: &mut [u64], stride: usize) {
        let (values, (base, shift)) = (values::<T>(array), (self.base as u64, self.shift));
        let cell = |value: T| (wide(value) as u64).wrapping_sub(base) << shift;
        match array.nulls() {
            Some(nulls) => {
                nulls.valid_indices().for_each(|row| words[row * stride + self.word] |= cell(values[row]));
            }
            None if stride == 1 => vectorised(
                #[inline(always)]
                || words.iter_mut().zip(&values).for_each(|(word, &value)| *word |= cell(value)),
            ),
            None => words
                .chunks_exact_mut(stride)
                .zip(&values)
                .for_each(|(record, &value)| record[self.word] |= cell(value)),
        }
    }

    fn read(&self, words: &[u64]) -> Result<ArrayRef, ArrowError> {
        let (base, shift, mask) = (self.base, self.shift, u64::MAX >> (u64::BITS - self.bits));
        let cells = words.iter().map(|word| word >> shift & mask);
        let nulls = self.has_nulls.then(|| cells.clone().map(|cell| cell > 0).collect::<NullBuffer>());
        let numbers = array_of(cells.map(|cell| base + i128::from(cell)), nulls, storage(&self.data_type))?;
        Ok(make_array(numbers.into_data().into_builder().data_type(self.data_type.clone()).build()?))
    }
}
