//! Makes one list of columns out of those of several files, and matches each file to it.

use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, Field, Fields, Schema, TimeUnit};
use datafusion::logical_expr::type_coercion::binary::comparison_coercion;

use crate::tables::format::{Description, Reader};

/// For each column of a file, its place among the table's `columns`, if it has one.
///
/// Columns go by name. In delimited text that is in any letter case, and columns go by position if one side has no header.
pub(in crate::tables) fn places_in(columns: &Fields, file: &Description) -> Vec<Option<usize>> {
    let (fields, is_delimited) = (file.schema.fields(), file.reader.is_delimited());
    if is_delimited && fields.len() == columns.len() && (are_unnamed(fields) || are_unnamed(columns)) {
        return (0..columns.len()).map(Some).collect();
    }
    let place = |field: &Arc<Field>| {
        let is_alike = |column: &Arc<Field>| {
            is_delimited
                && column.name().to_lowercase() == field.name().to_lowercase()
                && fields.find(column.name()).is_none()
        };
        columns.find(field.name()).map(|(place, _)| place).or_else(|| columns.iter().position(is_alike))
    };
    fields.iter().map(place).collect()
}

fn are_unnamed(columns: &Fields) -> bool {
    (1..).zip(columns).all(|(number, column)| *column.name() == format!("column_{number}"))
}

/// A column that has types in two files which no one type holds.
pub(super) struct Clash {
    pub name: String,
    pub types: [DataType; 2],
}

/// `schema`, with the columns and the types that it needs to hold those of one more `file`.
pub(super) fn merged(schema: &Schema, file: &Description) -> Result<Schema, Clash> {
    let places = places_in(schema.fields(), file);
    let mut columns: Vec<Field> = schema.fields().iter().map(|field| Field::clone(field)).collect();
    for (place, column) in columns.iter_mut().enumerate() {
        column.set_nullable(column.is_nullable() || !places.contains(&Some(place)));
    }
    for (field, place) in file.schema.fields().iter().zip(places) {
        let Some(column) = place.map(|place| &mut columns[place]) else {
            columns.push(Field::clone(field).with_nullable(true));
            continue;
        };
        let types = [column.data_type().clone(), field.data_type().clone()];
        let common = common_type(&types[0], &types[1], &file.reader);
        column.set_data_type(common.ok_or_else(|| Clash { name: field.name().clone(), types })?);
        column.set_nullable(column.is_nullable() || field.is_nullable() || field.data_type().is_null());
    }
    Ok(Schema::new_with_metadata(columns, schema.metadata().clone()))
}

/// A type that holds the values of both.
fn common_type(a: &DataType, b: &DataType, reader: &Reader) -> Option<DataType> {
    use DataType::{Date32, Timestamp};
    // This unites the fields of structs.
    let mut field = Field::new("", a.clone(), true);
    if field.try_merge(&Field::new("", b.clone(), true)).is_ok() {
        return Some(field.data_type().clone());
    }
    let is_plain = |data_type: &DataType| data_type.is_primitive() || *data_type == DataType::Boolean;
    let is_json = reader.extension() == "json";
    match (a, b) {
        (Timestamp(a_unit, a_zone), Timestamp(b_unit, b_zone)) => {
            // A text file has microseconds only for years that nanoseconds cannot reach.
            let unit =
                if matches!(reader, Reader::Text(_)) { TimeUnit::Microsecond } else { *a_unit.max(b_unit) };
            Some(Timestamp(unit, a_zone.clone().or(b_zone.clone())))
        }
        (time @ Timestamp(..), Date32) | (Date32, time @ Timestamp(..)) => Some(time.clone()),
        _ if a.is_numeric() && b.is_numeric() && (a.is_floating() || b.is_floating()) => {
            Some(DataType::Float64)
        }
        _ if a.is_numeric() && b.is_numeric() => comparison_coercion(a, b),
        _ if reader.is_delimited() => Some(DataType::Utf8),
        (text, other) | (other, text) if text.is_string() && is_plain(other) => {
            (!is_json).then(|| text.clone())
        }
        _ if is_plain(a) && is_plain(b) => None,
        _ => comparison_coercion(a, b),
    }
}

/// Whether `file` can be read as rows with these `columns`, so that each value is kept or else is an error.
pub(in crate::tables) fn fits(file: &Description, columns: &Fields) -> bool {
    let keeps_values = |from: &DataType, to: &DataType| {
        (from.is_integer() && to.is_integer())
            || (from.is_string() && to.is_string())
            || common_type(to, from, &file.reader).as_ref() == Some(to)
    };
    let places = places_in(columns, file);
    // A text file that lacks a column and has another may have renamed it.
    let is_renamed = file.reader.is_delimited()
        && places.contains(&None)
        && places.iter().flatten().count() < columns.len();
    let mut pairs = file.schema.fields().iter().zip(places);
    !is_renamed
        && pairs.all(|(field, place)| {
            place.is_none_or(|place| keeps_values(field.data_type(), columns[place].data_type()))
        })
}

/// Whether a rewritten file still has the columns that it had `before`.
pub(in crate::tables) fn has_kept_columns(file: &Description, before: &Description) -> bool {
    let [names, earlier] =
        [file, before].map(|file| file.schema.fields().iter().map(|field| field.name()).collect::<Vec<_>>());
    if file.reader.is_delimited() {
        names == earlier
    } else {
        earlier.iter().all(|name| names.contains(name))
    }
}
