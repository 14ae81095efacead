//! Numbers the distinct values of a column of any type, in their order.
//!
//! Each thread numbers a share of the rows. Only the distinct values are then sorted, and a second
//! pass replaces each thread's own numbers by the ranks.

use std::cmp::Ordering;
use std::ops::Range;
use std::sync::Arc;

use arrow::array::{
    Array, ArrayRef, AsArray, GenericByteViewArray, MAX_INLINE_VIEW_LEN, make_comparator, new_empty_array,
};
use arrow::compute::{SortOptions, interleave};
use arrow::datatypes::{BinaryViewType, ByteViewType, DataType, StringViewType};
use arrow::row::{RowConverter, Rows};
use renum::{Buffer, Codes, Lease, NULL, Workers};

use super::key::Key;
use super::numbering::{BLOCK, Numbering};
use super::ranks::ranks;
use crate::run::read::{Chunking, Packed};
use crate::run::resources::RunResult;
use crate::support::arrays::{cast_exactly, row_converter, to_rows};
use crate::support::integers::{Integer, values, wide, with_integer};

/// A thread hashes and sorts the distinct values anew, which fewer rows do not pay for.
const LEAST_SHARE: usize = 1 << 17;

/// The value of each code.
#[derive(Debug)]
pub(crate) struct Dictionary {
    pub values: ArrayRef,
    _lease: Lease,
}

impl Dictionary {
    /// The dictionary of the values at some `places` among `chunks`, which must ascend.
    pub(super) fn of_places(
        chunks: &[&dyn Array],
        places: &[(usize, usize)],
        data_type: &DataType,
        workers: &Workers,
    ) -> RunResult<Self> {
        let mut lease = workers.lease(places.len() * size_of::<u128>())?;
        let values = if places.is_empty() { new_empty_array(data_type) } else { interleave(chunks, places)? };
        let values = match data_type {
            DataType::Utf8View => compact(values.as_string_view(), &mut lease)?,
            DataType::BinaryView => compact(values.as_binary_view(), &mut lease)?,
            _ => values,
        };
        lease.resize(values.get_buffer_memory_size())?;
        Ok(Self { values, _lease: lease })
    }
}

/// Shows `see` each value of two dictionaries in order, as its code in either if it has one.
pub(super) fn zip_sorted(
    first: &ArrayRef,
    second: &ArrayRef,
    workers: &Workers,
    mut see: impl FnMut(Option<usize>, Option<usize>),
) -> RunResult<()> {
    let compare = make_comparator(first, second, SortOptions::default())?;
    let (mut a, mut b) = (0, 0);
    loop {
        workers.check()?;
        let order = match (a < first.len(), b < second.len()) {
            (true, true) => compare(a, b),
            (true, false) => Ordering::Less,
            (false, true) => Ordering::Greater,
            (false, false) => return Ok(()),
        };
        see(order.is_le().then_some(a), order.is_ge().then_some(b));
        a += usize::from(order.is_le());
        b += usize::from(order.is_ge());
    }
}

/// Encodes `arrays`, which are of `data_type`. Text and bytes must be in their view types.
pub(crate) fn encode(
    arrays: &[ArrayRef],
    data_type: &DataType,
    workers: &Workers,
) -> RunResult<(Codes, Dictionary)> {
    let encoder = Encoder { arrays, chunking: Chunking::new(arrays.iter().map(Array::len)), workers };
    let as_integers = with_integer!(data_type, T => encoder.number_integers::<T>());
    let (codes, examples) = match (as_integers, data_type) {
        (Some(numbered), _) => numbered?,
        (None, DataType::Utf8View) => encoder.number_views::<StringViewType>()?,
        (None, DataType::BinaryView) => encoder.number_views::<BinaryViewType>()?,
        (None, _) => {
            let converter = row_converter([data_type])?;
            let chunks =
                workers.map(arrays, |array| comparable(&converter, std::slice::from_ref(array), workers))?;
            encoder.number(|chunk, row| chunks[chunk].0.row(row).data())?
        }
    };

    let _lease = workers.lease(examples.len() * size_of::<(usize, usize)>())?;
    let places: Vec<_> = examples.iter().map(|&row| encoder.chunking.locate(row)).collect();
    let chunks: Vec<&dyn Array> = arrays.iter().map(AsRef::as_ref).collect();
    let dictionary = Dictionary::of_places(&chunks, &places, data_type, workers)?;
    Ok((Codes { codes, domain: places.len() as u32 }, dictionary))
}

/// Encodes packed texts as [`encode`] would. Only their lists are hashed and sorted.
pub(crate) fn encode_numbered(
    packed: &Packed,
    chunking: &Chunking,
    data_type: &DataType,
    workers: &Workers,
) -> RunResult<(Codes, Dictionary)> {
    let lists = Chunking::new(packed.lists.iter().map(Array::len));
    let _views = workers.lease(lists.rows() as usize * size_of::<u128>())?;
    let views = packed.lists.iter().map(|list| cast_exactly(list, data_type));
    let (listed, dictionary) = encode(&views.collect::<Result<Vec<_>, _>>()?, data_type, workers)?;

    let mut codes = workers.buffer::<u32>(chunking.rows() as usize)?;
    workers.fill(&mut codes, |first, mut codes| {
        for (batch, rows) in chunking.pieces(first, codes.len()) {
            let batch = &packed.numbered[batch];
            let of_list = &listed.codes[lists.rows_of(batch.list).start as usize..];
            let codes = codes.split_off_mut(..rows.len()).unwrap_or_default();
            for (code, &number) in codes.iter_mut().zip(&batch.numbers[rows]) {
                *code = of_list[number as usize];
            }
        }
    })?;
    Ok((Codes { codes, domain: listed.domain }, dictionary))
}

/// Copies the bytes of some views, so that they do not keep the whole input alive.
fn compact<T: ByteViewType>(views: &GenericByteViewArray<T>, lease: &mut Lease) -> renum::Result<ArrayRef> {
    lease.resize(lease.bytes() + views.len() * size_of::<u128>() + views.total_buffer_bytes_used())?;
    Ok(Arc::new(views.gc()))
}

/// Rows as bytes that compare as the rows do.
fn comparable(converter: &RowConverter, columns: &[ArrayRef], workers: &Workers) -> RunResult<(Rows, Lease)> {
    let guess = |column: &ArrayRef| column.len() * (size_of::<usize>() + size_of::<u128>());
    let mut lease = workers.lease(columns.iter().map(guess).sum())?;
    let rows = to_rows(converter, columns)?;
    lease.resize(rows.size())?;
    Ok((rows, lease))
}

struct Encoder<'a> {
    arrays: &'a [ArrayRef],
    chunking: Chunking,
    workers: &'a Workers,
}

impl Encoder<'_> {
    fn number_integers<T: Integer>(&self) -> renum::Result<(Buffer<u32>, Buffer<u32>)> {
        let chunks: Vec<_> = self.arrays.iter().map(values::<T>).collect();
        let above_least =
            |chunk: usize, row: usize| wide(chunks[chunk][row]).wrapping_sub(wide(T::EXTREMES.0));
        if size_of::<T>() <= size_of::<u64>() {
            return self.number(|chunk, row| above_least(chunk, row) as u64);
        }
        self.number(|chunk, row| above_least(chunk, row) as u128)
    }

    /// Values of up to twelve bytes are within their views, and comparing those follows no pointer.
    fn number_views<T: ByteViewType>(&self) -> renum::Result<(Buffer<u32>, Buffer<u32>)> {
        let chunks: Vec<&GenericByteViewArray<T>> = self.arrays.iter().map(AsArray::as_byte_view).collect();
        let longest = chunks.iter().map(|chunk| chunk.lengths().fold(0, u32::max)).fold(0, u32::max);
        let key = GenericByteViewArray::<T>::inline_key_fast;
        if longest < 8 {
            // The bytes come first in a key and the length last, so both fit one word.
            return self.number(|chunk, row| {
                let key = key(chunks[chunk].views()[row]);
                (key >> 64) as u64 | key as u64
            });
        }
        if longest <= MAX_INLINE_VIEW_LEN {
            return self.number(|chunk, row| key(chunks[chunk].views()[row]));
        }
        self.number(|chunk, row| -> &[u8] { chunks[chunk].value(row).as_ref() })
    }

    /// The code of each row, and a row for each code.
    fn number<K: Key>(
        &self,
        value: impl Fn(usize, usize) -> K + Sync,
    ) -> renum::Result<(Buffer<u32>, Buffer<u32>)> {
        let (workers, rows) = (self.workers, self.chunking.rows() as usize);
        let step = rows.div_ceil(workers.threads()).max(LEAST_SHARE);
        let mut codes = workers.buffer::<u32>(rows)?;
        let shares = codes.chunks_mut(step).enumerate();
        let shares = workers.map(shares, |(share, codes)| self.number_share(share * step, codes, &value))?;
        let examples = renumber(shares, codes.chunks_mut(step).collect(), workers)?;
        Ok((codes, examples))
    }

    /// Numbers the values of the rows from `first` on.
    fn number_share<K: Key>(
        &self,
        first: usize,
        codes: &mut [u32],
        value: impl Fn(usize, usize) -> K,
    ) -> renum::Result<Numbering<K>> {
        let mut share = Numbering::new(self.workers.lease(0)?);
        let (mut rest, mut values) = (codes, Vec::with_capacity(BLOCK));
        for (chunk, offsets) in self.chunking.pieces(first, rest.len()) {
            let nulls = self.arrays[chunk].logical_nulls().filter(|nulls| nulls.null_count() > 0);
            let is_valid = |&offset: &usize| nulls.as_ref().is_none_or(|nulls| nulls.is_valid(offset));
            let first_row = self.chunking.rows_of(chunk).start;
            for start in offsets.clone().step_by(BLOCK) {
                self.workers.check()?;
                let block = start..offsets.end.min(start + BLOCK);
                let codes = rest.split_off_mut(..block.len()).unwrap_or_default();
                values.clear();
                if nulls.is_none() {
                    values.extend(block.clone().map(|offset| value(chunk, offset)));
                    codes.iter_mut().zip(block).for_each(|(code, offset)| *code = first_row + offset as u32);
                    share.number(&values, codes)?;
                    continue;
                }
                let valid = block.filter(is_valid);
                let mut numbers: Vec<u32> = valid.clone().map(|offset| first_row + offset as u32).collect();
                values.extend(valid.clone().map(|offset| value(chunk, offset)));
                share.number(&values, &mut numbers)?;
                codes.fill(NULL);
                valid.zip(numbers).for_each(|(offset, number)| codes[offset - start] = number);
            }
        }
        share.close();
        Ok(share)
    }
}

/// Replaces the numbers in each share's `codes` by the ranks of their values, and returns a row for each rank.
fn renumber<K: Key>(
    shares: Vec<Numbering<K>>,
    codes: Vec<&mut [u32]>,
    workers: &Workers,
) -> renum::Result<Buffer<u32>> {
    let len = shares.iter().map(|share| share.values.len()).sum();
    let (mut values, mut rows) = (workers.buffer::<K>(len)?, workers.buffer::<u32>(len)?);
    let mut numbers: Vec<Range<usize>> = Vec::new();
    for share in shares {
        let first = numbers.last().map_or(0, |last| last.end);
        let of_share = first..first + share.values.len();
        values[of_share.clone()].copy_from_slice(&share.values);
        rows[of_share.clone()].copy_from_slice(&share.rows);
        numbers.push(of_share);
    }
    let (ranks, mut examples) = ranks(&values, workers)?;
    let pieces = codes.into_iter().zip(numbers).flat_map(|(codes, of_share)| {
        let ranks = &ranks[of_share];
        codes.chunks_mut(LEAST_SHARE).map(move |codes| (codes, ranks))
    });
    workers.map(pieces, |(codes, ranks)| {
        for code in codes {
            *code = ranks.get(*code as usize).map_or(NULL, |&rank| rank);
        }
        Ok::<_, renum::Error>(())
    })?;
    examples.iter_mut().for_each(|example| *example = rows[*example as usize]);
    Ok(examples)
}
