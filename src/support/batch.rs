//! Small things to do with record batches.

use std::sync::Arc;

use arrow::array::{Array, ArrayData, ArrayRef, AsArray, RecordBatch, RecordBatchOptions, UInt32Array};
use arrow::buffer::Buffer;
use arrow::compute::{concat_batches, take};
use arrow::datatypes::DataType::{BinaryView, Dictionary, LargeListView, ListView, Utf8View};
use arrow::datatypes::{Field, Schema, SchemaRef};
use arrow::error::ArrowError;
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};

use super::arrays::{detach, fit_together};

pub(crate) type Batches = BoxStream<'static, datafusion::error::Result<RecordBatch>>;

/// Makes a batch, which may have no columns.
pub(crate) fn batch_of(
    schema: &SchemaRef,
    columns: Vec<ArrayRef>,
    rows: usize,
) -> Result<RecordBatch, ArrowError> {
    let options = RecordBatchOptions::new().with_row_count(Some(rows));
    RecordBatch::try_new_with_options(Arc::clone(schema), columns, &options)
}

/// Makes a batch whose columns need no names.
pub(crate) fn unnamed_batch(columns: Vec<ArrayRef>, rows: usize) -> Result<RecordBatch, ArrowError> {
    let fields = columns.iter().map(|column| Field::new("", column.data_type().clone(), true));
    batch_of(&Arc::new(Schema::new(fields.collect::<Vec<_>>())), columns, rows)
}

/// The memory of a batch's rows, without what they share with the inputs: the bytes behind views,
/// and the values of dictionaries.
pub(crate) fn own_size(batch: &RecordBatch) -> usize {
    fn size(data: &ArrayData) -> usize {
        match data.data_type() {
            Utf8View | BinaryView | Dictionary(..) | ListView(_) | LargeListView(_) => {
                data.len() * size_of::<u128>()
            }
            _ => data.buffers().iter().map(Buffer::len).chain(data.child_data().iter().map(size)).sum(),
        }
    }
    let width = |column: &ArrayRef| column.data_type().primitive_width().map(|width| width * column.len());
    let column_size =
        |column: &ArrayRef| width(column).unwrap_or_else(|| size(&column.to_data()) + copied_texts(column));
    batch.columns().iter().map(column_size).sum()
}

/// The bytes behind the views of `column`, if they fill one buffer, as those of a copy do.
fn copied_texts(column: &ArrayRef) -> usize {
    match column.as_string_view_opt().map(|views| (views, views.data_buffers())) {
        Some((views, [buffer])) if buffer.len() == views.total_buffer_bytes_used() => buffer.len(),
        _ => 0,
    }
}

/// About the memory that a copy of a batch's rows would take.
pub(crate) fn copied_size(batch: &RecordBatch) -> usize {
    batch.columns().iter().map(size_of_copy).sum()
}

fn size_of_copy(column: &ArrayRef) -> usize {
    let behind_views = match column.data_type() {
        Utf8View => column.as_string_view().total_buffer_bytes_used(),
        BinaryView => column.as_binary_view().total_buffer_bytes_used(),
        _ => return column.to_data().get_slice_memory_size().unwrap_or(column.get_buffer_memory_size()),
    };
    behind_views + column.len() * size_of::<u128>()
}

/// Copies each column of `batch` that keeps far more memory alive than its rows take. Whoever holds a batch
/// is charged for all of its buffers, which drawn rows may share with a whole input.
fn self_contained(batch: &RecordBatch) -> Result<RecordBatch, ArrowError> {
    /// The bytes that a column may keep alive in any case.
    const SMALL: usize = 16 << 10;
    let contained = |column: &ArrayRef| {
        let held = column.get_buffer_memory_size();
        let has_other_values =
            column.as_any_dictionary_opt().is_some_and(|coded| coded.values().len() > 2 * coded.len());
        if held <= SMALL || (held <= 2 * size_of_copy(column) && !has_other_values) {
            return Ok(Arc::clone(column));
        }
        match column.data_type() {
            Utf8View | BinaryView => detach(column),
            _ => detach(&take(column, &UInt32Array::from_iter_values(0..column.len() as u32), None)?),
        }
    };
    batch_of(
        batch.schema_ref(),
        batch.columns().iter().map(contained).collect::<Result<_, _>>()?,
        batch.num_rows(),
    )
}

/// Copies the rows of each group below `count` that has any. A row may be in no group. The copies share
/// no strings or dictionary values with `batch`.
pub(crate) fn split(
    batch: &RecordBatch,
    count: usize,
    groups: impl Iterator<Item = Option<usize>>,
) -> Result<Vec<(usize, RecordBatch)>, ArrowError> {
    let mut members = vec![Vec::new(); count];
    for (row, group) in (0..).zip(groups) {
        if let Some(rows) = group.and_then(|group| members.get_mut(group)) {
            rows.push(row);
        }
    }
    let mut copies = Vec::new();
    for (group, rows) in members.into_iter().enumerate().filter(|(_, rows)| !rows.is_empty()) {
        copies.push((group, copy_rows(batch, rows)?));
    }
    Ok(copies)
}

/// A copy of some `rows`, which shares no strings or dictionary values with `batch`.
pub(crate) fn copy_rows(batch: &RecordBatch, rows: Vec<u32>) -> Result<RecordBatch, ArrowError> {
    let rows = UInt32Array::from(rows);
    let columns = batch.columns().iter().map(|column| detach(&take(column, &rows, None)?));
    batch_of(batch.schema_ref(), columns.collect::<Result<_, _>>()?, rows.len())
}

/// Splits `batches` so that none is longer than `most` rows.
pub(crate) fn in_slices(batches: &[RecordBatch], most: usize) -> Vec<RecordBatch> {
    let mut pieces = Vec::new();
    for batch in batches {
        let rows = batch.num_rows();
        pieces.extend((0..rows).step_by(most).map(|start| batch.slice(start, most.min(rows - start))));
    }
    pieces
}

/// Prepares `batches` for other operators: none is longer than `most` rows, and none holds much more memory
/// than its rows take.
pub(crate) fn handed_out(batches: &[RecordBatch], most: usize) -> Result<Vec<RecordBatch>, ArrowError> {
    in_slices(batches, most).iter().map(self_contained).collect()
}

/// Limits a stream to `fetch` rows. No batch after them is asked for.
pub(crate) fn first_rows(rows: Batches, fetch: Option<usize>) -> Batches {
    let limited = stream::try_unfold((rows, fetch.unwrap_or(usize::MAX)), async |(mut rows, left)| {
        let batch = if left > 0 { rows.try_next().await? } else { None };
        Ok(batch.map(|batch| {
            let taken = left.min(batch.num_rows());
            (batch.slice(0, taken), (rows, left - taken))
        }))
    });
    limited.boxed()
}

/// A stream without so many of its first `skipped` rows.
#[cfg(feature = "cluster")]
pub(crate) fn later_rows(rows: Batches, mut skipped: usize) -> Batches {
    let rest = rows.map_ok(move |batch| {
        let first = skipped.min(batch.num_rows());
        skipped -= first;
        batch.slice(first, batch.num_rows() - first)
    });
    rest.try_filter(|batch| std::future::ready(batch.num_rows() > 0)).boxed()
}

/// Concatenates `batches`, unless their dictionaries have too many values between them.
pub(crate) fn put_together(batches: Vec<RecordBatch>) -> Vec<RecordBatch> {
    let [first, _, ..] = &batches[..] else {
        return batches;
    };
    let fits = (0..first.num_columns())
        .all(|column| fit_together(&batches.iter().map(|batch| &**batch.column(column)).collect::<Vec<_>>()));
    if fits && let Ok(whole) = concat_batches(first.schema_ref(), &batches) {
        return vec![whole];
    }
    batches
}

/// Splits `items`, in order, into groups that each end with the item that brings their weight to `enough`.
pub(crate) fn groups_of<T>(items: &[T], enough: usize, weight: impl Fn(&T) -> usize) -> Vec<&[T]> {
    let (mut groups, mut first, mut sum) = (Vec::new(), 0, 0);
    for (number, item) in items.iter().enumerate() {
        sum += weight(item);
        if sum >= enough || number + 1 == items.len() {
            groups.push(&items[first..=number]);
            (first, sum) = (number + 1, 0);
        }
    }
    groups
}
