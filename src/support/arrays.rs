//! Arrow's kernels, made safe for dictionaries and run-end encodings at any depth.
//!
//! Arrow panics where the keys of a dictionary cannot number the values of several arrays together, and
//! some of its casts forget the NULLs among a dictionary's values.

use std::sync::Arc;

use arrow::array::{
    Array, ArrayData, ArrayRef, AsArray, BooleanArray, UInt32Array, UInt64Array, downcast_run_array,
    make_array, new_null_array,
};
use arrow::compute::{self, CastOptions, cast_with_options, nullif};
use arrow::datatypes::DataType::{self, BinaryView, Dictionary, RunEndEncoded, Utf8View};
use arrow::datatypes::{FieldRef, Float64Type};
use arrow::error::ArrowError;
use arrow::row::{RowConverter, Rows, SortField};
use arrow_select::dictionary::garbage_collect_any_dictionary;

type Result<T, E = ArrowError> = std::result::Result<T, E>;

/// The type of the values that an encoding stands for.
pub(crate) fn decoded_type(data_type: &DataType) -> &DataType {
    match data_type {
        Dictionary(_, values) => decoded_type(values),
        RunEndEncoded(_, values) => decoded_type(values.data_type()),
        other => other,
    }
}

/// Returns `data_type` with no encoding at any depth.
pub(crate) fn plain_type(data_type: &DataType) -> DataType {
    let plain = |field: &FieldRef| Arc::new((**field).clone().with_data_type(plain_type(field.data_type())));
    match decoded_type(data_type) {
        DataType::List(item) => DataType::List(plain(item)),
        DataType::LargeList(item) => DataType::LargeList(plain(item)),
        DataType::ListView(item) => DataType::ListView(plain(item)),
        DataType::LargeListView(item) => DataType::LargeListView(plain(item)),
        DataType::FixedSizeList(item, len) => DataType::FixedSizeList(plain(item), *len),
        DataType::Map(entries, sorted) => DataType::Map(plain(entries), *sorted),
        DataType::Struct(fields) => DataType::Struct(fields.iter().map(plain).collect()),
        DataType::Union(fields, mode) => {
            DataType::Union(fields.iter().map(|(id, field)| (id, plain(field))).collect(), *mode)
        }
        other => other.clone(),
    }
}

/// Like [`plain_type`], but with text and bytes as views, which have no limit on their total size.
pub(crate) fn viewed_type(data_type: &DataType) -> DataType {
    match plain_type(data_type) {
        text if text.is_string() => Utf8View,
        DataType::Binary | DataType::LargeBinary => BinaryView,
        other => other,
    }
}

fn has_encoding(data_type: &DataType) -> bool {
    matches!(data_type, Dictionary(..) | RunEndEncoded(..))
        || (data_type.is_nested() && plain_type(data_type) != *data_type)
}

/// The values of `array` in the type `to`, which has no encoding. It fails where a value does not fit,
/// as SQL's cast does. But a float becomes a whole number only if it is one, and NULL otherwise.
pub(crate) fn cast_exactly(array: &ArrayRef, to: &DataType) -> Result<ArrayRef> {
    match array.data_type() {
        from if from == to => Ok(Arc::clone(array)),
        Dictionary(..) => {
            let dictionary = array.as_any_dictionary();
            compute::take(&cast_exactly(dictionary.values(), to)?, dictionary.keys(), None)
        }
        RunEndEncoded(..) => {
            let (values, places) = runs(array)?;
            compute::take(&cast_exactly(&values, to)?, &places, None)
        }
        from if has_encoding(from) => {
            let decode = |child: &ArrayRef| cast_exactly(child, &plain_type(child.data_type()));
            cast_exactly(&map_children(array, plain_type(from), decode)?, to)
        }
        from if from.is_floating() && (to.is_integer() || to.is_decimal()) => {
            let floats = compute::cast(array, &DataType::Float64)?;
            let has_fraction = |value: f64| value.fract() != 0.0;
            let fractions = BooleanArray::from_unary(floats.as_primitive::<Float64Type>(), has_fraction);
            compute::cast(&nullif(&floats, &fractions)?, to)
        }
        _ => cast_with_options(array, to, &CastOptions { safe: false, ..CastOptions::default() }),
    }
}

/// The type in which Arrow's row format takes values of `data_type`. It has no dictionaries of nested values.
fn row_type(data_type: &DataType) -> DataType {
    let is_supported = RowConverter::supports_fields(&[SortField::new(data_type.clone())]);
    if is_supported { data_type.clone() } else { plain_type(data_type) }
}

/// A converter for columns of these types, to be used through [`to_rows`].
pub(crate) fn row_converter<'a>(types: impl IntoIterator<Item = &'a DataType>) -> Result<RowConverter> {
    RowConverter::new(types.into_iter().map(|data_type| SortField::new(row_type(data_type))).collect())
}

/// Encodes rows as bytes that compare as the rows do.
pub(crate) fn to_rows(converter: &RowConverter, columns: &[ArrayRef]) -> Result<Rows> {
    let supported = columns.iter().map(|column| cast_exactly(column, &row_type(column.data_type())));
    converter.convert_columns(&supported.collect::<Result<Vec<_>>>()?)
}

/// The values of a run-end encoded array, and the place among them of each row's.
fn runs(array: &ArrayRef) -> Result<(ArrayRef, UInt64Array)> {
    let rows: Vec<u64> = (0..array.len() as u64).collect();
    downcast_run_array!(
        array => {
            let places = array.get_physical_indices(&rows)?.into_iter().map(|place| place as u64);
            Ok((Arc::clone(array.values()), UInt64Array::from_iter_values(places)))
        },
        other => Err(ArrowError::InvalidArgumentError(format!("{other} has no runs")))
    )
}

/// Rebuilds `array` as a `data_type`, with what `change` makes of each child.
fn map_children(
    array: &ArrayRef,
    data_type: DataType,
    change: impl Fn(&ArrayRef) -> Result<ArrayRef>,
) -> Result<ArrayRef> {
    let data = array.to_data();
    let mut children = Vec::new();
    for child in data.child_data() {
        children.push(change(&make_array(child.clone()))?.to_data());
    }
    Ok(make_array(data.into_builder().data_type(data_type).child_data(children).build()?))
}

/// Drops the strings and dictionary values that `array` shares with a larger array and does not use.
pub(crate) fn detach(array: &ArrayRef) -> Result<ArrayRef> {
    let array = match array.data_type() {
        Utf8View => return Ok(Arc::new(array.as_string_view().gc())),
        BinaryView => return Ok(Arc::new(array.as_binary_view().gc())),
        Dictionary(..) => garbage_collect_any_dictionary(array.as_any_dictionary())?,
        parent if parent.is_nested() || matches!(parent, RunEndEncoded(..)) => Arc::clone(array),
        _ => return Ok(Arc::clone(array)),
    };
    map_children(&array, array.data_type().clone(), detach)
}

/// The most that an integer type counts to.
fn capacity(integer: &DataType) -> usize {
    let bits = 8 * integer.primitive_width().unwrap_or(1) as u32 - u32::from(integer.is_signed_integer());
    usize::MAX >> usize::BITS.saturating_sub(bits)
}

/// Whether every dictionary and run-end encoding in `arrays` can number what all of them hold.
pub(crate) fn fit_together(arrays: &[&dyn Array]) -> bool {
    fn fit(arrays: &[&ArrayData]) -> bool {
        let child =
            |number: usize| arrays.iter().map(|array| &array.child_data()[number]).collect::<Vec<_>>();
        let total = |arrays: &[&ArrayData]| arrays.iter().map(|array| array.len()).sum::<usize>();
        let fits_at_top = match arrays[0].data_type() {
            Dictionary(keys, _) => total(&child(0)) <= capacity(keys),
            RunEndEncoded(ends, _) => total(arrays) <= capacity(ends.data_type()),
            _ => true,
        };
        fits_at_top && (0..arrays[0].child_data().len()).all(|number| fit(&child(number)))
    }
    if arrays.len() < 2 || !has_encoding(arrays[0].data_type()) {
        return true;
    }
    let arrays: Vec<ArrayData> = arrays.iter().map(|array| array.to_data()).collect();
    fit(&arrays.iter().collect::<Vec<_>>())
}

/// Takes `rows` from `array`. Fails with an overflow if they are more than its run ends can count.
pub(crate) fn take(array: &dyn Array, rows: &UInt32Array) -> Result<ArrayRef> {
    if rows.len() > RUN_ROWS && has_short_runs(array.data_type()) {
        return Err(ArrowError::RunEndIndexOverflowError);
    }
    compute::take(array, rows, None)
}

/// The most rows that are taken at a time from an array with 16-bit run ends. It leaves room for lists of such.
const RUN_ROWS: usize = 256;

fn has_short_runs(data_type: &DataType) -> bool {
    fn has(data: &ArrayData) -> bool {
        matches!(data.data_type(), RunEndEncoded(ends, _) if *ends.data_type() == DataType::Int16)
            || data.child_data().iter().any(has)
    }
    has_encoding(data_type) && has(&ArrayData::new_empty(data_type))
}

/// The rows at `places`, each a chunk and a row in it. Fails with an overflow if they do not fit one
/// array of their type, which a single row always does.
pub(crate) fn interleave(chunks: &[&dyn Array], places: &[(usize, usize)]) -> Result<ArrayRef> {
    let is_safe = match chunks[0].data_type() {
        // Arrow merges equal values of these, and reports an overflow.
        Dictionary(_, values) if values.is_primitive() => true,
        Dictionary(_, values) => {
            matches!(
                **values,
                DataType::Utf8 | DataType::LargeUtf8 | DataType::Binary | DataType::LargeBinary
            )
        }
        other => !has_encoding(other),
    };
    if is_safe || places.is_empty() {
        return compute::interleave(chunks, places);
    }
    // Each chunk's rows are taken first, so that only the values that they use must fit together.
    let mut piece_of = vec![None; chunks.len()];
    let mut pieces: Vec<(usize, Vec<u32>)> = Vec::new();
    let mut new_places = Vec::new();
    for &(chunk, row) in places {
        let piece = *piece_of[chunk].get_or_insert(pieces.len());
        if piece == pieces.len() {
            pieces.push((chunk, Vec::new()));
        }
        new_places.push((piece, pieces[piece].1.len()));
        pieces[piece].1.push(row as u32);
    }
    let taken = pieces.into_iter().map(|(chunk, rows)| detach(&take(chunks[chunk], &rows.into())?));
    let taken = taken.collect::<Result<Vec<_>>>()?;
    let pieces: Vec<&dyn Array> = taken.iter().map(AsRef::as_ref).collect();
    match &taken[..] {
        [only] => Ok(Arc::clone(only)),
        _ if fit_together(&pieces) => compute::interleave(&pieces, &new_places),
        _ => Err(ArrowError::DictionaryKeyOverflowError),
    }
}

/// Whether `error` says that there were too many rows or bytes for one array.
pub(crate) fn is_overflow(error: &ArrowError) -> bool {
    use ArrowError::{DictionaryKeyOverflowError, OffsetOverflowError, RunEndIndexOverflowError};
    matches!(error, OffsetOverflowError(_) | DictionaryKeyOverflowError | RunEndIndexOverflowError)
}

/// Returns what `get` gives for the `rows` that are not `None`, with NULLs for the others. `get` is never
/// called with no rows.
pub(crate) fn with_gaps<'a, T, E: From<ArrowError>>(
    rows: impl Iterator<Item = Option<T>> + Clone,
    types: impl Iterator<Item = &'a DataType>,
    get: impl FnOnce(Vec<T>) -> Result<Vec<ArrayRef>, E>,
) -> Result<Vec<ArrayRef>, E> {
    let (len, present) = (rows.clone().count(), rows.clone().flatten().collect::<Vec<T>>());
    if present.is_empty() {
        return Ok(types.map(|data_type| new_null_array(data_type, len)).collect());
    }
    if present.len() == len {
        return get(present);
    }
    let mut taken = 0..;
    let places: Vec<_> =
        rows.map(|row| row.and_then(|_| taken.next()).map_or((1, 0), |row| (0, row))).collect();
    let spread = |values: &ArrayRef| interleave(&[values, &new_null_array(values.data_type(), 1)], &places);
    Ok(get(present)?.iter().map(spread).collect::<Result<_>>()?)
}

/// The places at which a predicate's `verdicts` are true.
pub(crate) fn true_places(verdicts: &BooleanArray) -> impl Iterator<Item = usize> {
    verdicts.values().set_indices().filter(|&row| verdicts.is_valid(row))
}
