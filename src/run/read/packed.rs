//! A column of keys or addresses, packed batch by batch as it streams past, so that its batches can go.

use std::ops::Range;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef};
use arrow::buffer::NullBuffer;
use arrow::datatypes::{DataType, Field, Schema};
use arrow::error::ArrowError;
use datafusion::logical_expr::EmitTo;
use datafusion::physical_plan::aggregates::group_values::{GroupValues, new_group_values};
use datafusion::physical_plan::aggregates::order::GroupOrdering;
use renum::Lease;

use super::frame::Frame;
use crate::run::resources::RunResult;
use crate::support::arrays::interleave;
use crate::support::integers::{array_of, is_stored_as_integer, with_integer};

/// A list of distinct texts ends at this size, which keeps its hash table small and its offsets in range.
const LIST_BYTES: usize = 64 << 20;

#[derive(Debug)]
pub(crate) struct Packed {
    pub data_type: DataType,
    /// A frame for each batch, if the values are integers.
    pub frames: Vec<Frame>,
    /// The numbers of each batch, if the values are texts.
    pub numbered: Vec<Numbered>,
    /// The texts that they number. A text is in a list once, but may be in several lists.
    pub lists: Vec<ArrayRef>,
    leases: Vec<Lease>,
}

/// The texts of one batch, by their places in a list.
#[derive(Debug, PartialEq)]
pub(crate) struct Numbered {
    pub list: usize,
    pub numbers: Vec<u32>,
}

impl PartialEq for Packed {
    fn eq(&self, other: &Self) -> bool {
        self.data_type == other.data_type
            && self.frames == other.frames
            && self.numbered == other.numbered
            && self.lists == other.lists
    }
}

impl Packed {
    fn empty(data_type: DataType) -> Self {
        Self { data_type, frames: Vec::new(), numbered: Vec::new(), lists: Vec::new(), leases: Vec::new() }
    }

    /// Adds the batches of a later partition.
    pub(super) fn append(&mut self, later: Self) {
        let lists = self.lists.len();
        self.frames.extend(later.frames);
        self.numbered
            .extend(later.numbered.into_iter().map(|batch| Numbered { list: lists + batch.list, ..batch }));
        self.lists.extend(later.lists);
        self.leases.extend(later.leases);
    }

    /// The values at `places`, each a batch, counted from the `first`, and a row in it.
    pub(crate) fn take(&self, first: usize, places: &[(usize, usize)]) -> Result<ArrayRef, ArrowError> {
        if self.lists.is_empty() {
            let nulls: NullBuffer =
                places.iter().map(|&(batch, row)| self.frames[first + batch].is_valid(row)).collect();
            let values = places.iter().map(|&(batch, row)| self.frames[first + batch].value(row));
            return array_of(values, Some(nulls), &self.data_type);
        }
        let in_list = |&(batch, row): &(usize, usize)| {
            let Numbered { list, numbers } = &self.numbered[first + batch];
            (*list, numbers[row] as usize)
        };
        let lists: Vec<&dyn Array> = self.lists.iter().map(AsRef::as_ref).collect();
        interleave(&lists, &places.iter().map(in_list).collect::<Vec<_>>())
    }

    pub(crate) fn slice(&self, batch: usize, rows: Range<usize>) -> Result<ArrayRef, ArrowError> {
        self.take(batch, &rows.map(|row| (0, row)).collect::<Vec<_>>())
    }
}

/// Packs one partition's batches of a column.
pub(super) struct Packer {
    packed: Packed,
    /// The list of texts that is still growing.
    list: Option<Box<dyn GroupValues>>,
    /// The memory of what is packed, without the growing list.
    bytes: usize,
    lease: Lease,
}

impl Packer {
    pub(super) fn can_pack(data_type: &DataType) -> bool {
        let is_bytes = matches!(data_type, DataType::Binary | DataType::LargeBinary | DataType::BinaryView);
        is_stored_as_integer(data_type) || data_type.is_string() || is_bytes
    }

    pub(super) fn new(data_type: &DataType, lease: Lease) -> Self {
        Self { packed: Packed::empty(data_type.clone()), list: None, bytes: 0, lease }
    }

    pub(super) fn add(&mut self, array: &ArrayRef) -> RunResult<()> {
        match with_integer!(array.data_type(), T => Frame::new::<T>(array)) {
            Some(frame) => {
                self.bytes += frame.bytes();
                self.packed.frames.push(frame);
            }
            None => self.number(array)?,
        }
        Ok(self.lease.resize(self.bytes + self.list.as_ref().map_or(0, |list| list.size()))?)
    }

    fn number(&mut self, texts: &ArrayRef) -> RunResult<()> {
        let list = match &mut self.list {
            Some(list) => list,
            none => {
                let schema = Schema::new(vec![Field::new("key", texts.data_type().clone(), true)]);
                none.insert(new_group_values(Arc::new(schema), &GroupOrdering::None)?)
            }
        };
        let mut numbers = Vec::new();
        list.intern(std::slice::from_ref(texts), &mut numbers)?;
        let numbers: Vec<u32> = numbers.iter().map(|&number| number as u32).collect();
        self.bytes += size_of_val(&numbers[..]);
        self.packed.numbered.push(Numbered { list: self.packed.lists.len(), numbers });
        if list.size() > LIST_BYTES { self.end_list() } else { Ok(()) }
    }

    fn end_list(&mut self) -> RunResult<()> {
        if let Some(mut list) = self.list.take() {
            let texts = list.emit(EmitTo::All)?.remove(0);
            self.bytes += texts.get_array_memory_size();
            self.packed.lists.push(texts);
        }
        Ok(())
    }

    pub(super) fn finish(mut self) -> RunResult<Packed> {
        self.end_list()?;
        self.lease.resize(self.bytes)?;
        self.packed.leases.push(self.lease);
        Ok(self.packed)
    }
}
