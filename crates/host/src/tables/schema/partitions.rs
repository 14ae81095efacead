//! The columns that folders such as `year=2024` give.

use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, Field, FieldRef, Fields};
use datafusion::common::{ScalarValue, exec_datafusion_err, exec_err};
use datafusion::datasource::physical_plan::wrap_partition_type_in_dict;
use datafusion::error::Result;
use percent_encoding::percent_decode_str;

use crate::tables::location::{Listed, Location};

/// How Hive and those who follow it name the folder of a partition whose value is NULL.
const NULL_PARTITION: &str = "__HIVE_DEFAULT_PARTITION__";

/// The types that partition columns get.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(in crate::tables) enum PartitionTypes {
    /// Text in a dictionary, as in DataFusion.
    Text,
    /// `BIGINT` where all values are whole numbers, and plain text elsewhere.
    Numbers,
}

/// Writers escape the characters that a path cannot have, as in `10%3A00`.
fn unescaped(text: &str) -> String {
    percent_decode_str(text).decode_utf8().map_or_else(|_| text.to_owned(), Into::into)
}

/// The name and the value of each partition that `file` is in.
fn pairs_of(file: &Listed) -> Vec<(String, Option<String>)> {
    let pairs = file.folders.iter().flatten().filter_map(|folder| folder.split_once('='));
    pairs
        .map(|(name, value)| (unescaped(name), (value != NULL_PARTITION).then(|| unescaped(value))))
        .collect()
}

/// Whether `file` is in a partition of each of these `names`.
pub(in crate::tables) fn has_partitions(file: &Listed, names: &[String]) -> bool {
    let pairs = pairs_of(file);
    names.iter().all(|wanted| pairs.iter().any(|(name, _)| name == wanted))
}

/// The partition columns of `files`.
pub(in crate::tables) fn partition_columns(
    files: &[Listed],
    types: PartitionTypes,
    location: &Location,
) -> Result<Vec<FieldRef>> {
    let all: Vec<_> = files.iter().map(pairs_of).collect();
    let names = |file: usize| all[file].iter().map(|(name, _)| name);
    if let Some(odd) = (1..files.len()).find(|&file| !names(file).eq(names(0))) {
        let [odd, first] = [odd, 0].map(|file| location.shown(&files[file].meta.location));
        return exec_err!("{odd} is not in the same kind of folders as {first}; give a folder further down");
    }
    let column = |(place, (name, _)): (usize, &(String, _))| {
        let mut values = all.iter().map(|pairs| pairs[place].1.as_deref());
        let has_null = values.clone().any(|value| value.is_none());
        // `007` is a key and not a number.
        let is_number = |value: &str| value.parse::<i64>().is_ok_and(|number| number.to_string() == value);
        let data_type = match types {
            PartitionTypes::Text => wrap_partition_type_in_dict(DataType::Utf8),
            PartitionTypes::Numbers if values.all(|value| value.is_none_or(is_number)) => DataType::Int64,
            PartitionTypes::Numbers => DataType::Utf8,
        };
        Arc::new(Field::new(name, data_type, has_null))
    };
    Ok(all.first().into_iter().flatten().enumerate().map(column).collect())
}

/// The values that `file` has in these partition `columns`.
pub(in crate::tables) fn partition_values(
    file: &Listed,
    columns: &Fields,
    location: &Location,
) -> Result<Vec<ScalarValue>> {
    let pairs = pairs_of(file);
    let value = |column: &FieldRef| {
        let text = pairs.iter().find(|(name, _)| name == column.name()).map(|(_, text)| text.clone());
        let text = text.filter(|text| text.is_some() || column.is_nullable());
        text.and_then(|text| ScalarValue::Utf8(text).cast_to(column.data_type()).ok()).ok_or_else(|| {
            exec_datafusion_err!(
                "{} is in no folder that gives the column {} a value of its type, {}; if the file is new, make its table, view or \
                 session again",
                location.shown(&file.meta.location),
                column.name(),
                column.data_type()
            )
        })
    };
    columns.iter().map(value).collect()
}
