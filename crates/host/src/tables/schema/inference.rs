//! Finds a table's columns from its files, and tells the user what that assumed.

use std::collections::HashMap;
use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, Field, FieldRef, Schema};
use datafusion::catalog::Session;
use datafusion::common::{exec_datafusion_err, exec_err};
use datafusion::datasource::table_schema::TableSchema;
use datafusion::error::Result;
use datafusion::logical_expr::Expr;

use super::columns::{Clash, merged, places_in};
use super::released::released_types;
use crate::files::{agreed_choices, notes_on};
use crate::tables::format::{Description, Format};
use crate::tables::location::{Listed, Location};
use crate::tables::memory::Memory;
use crate::tables::selection::each_file;

pub(in crate::tables) struct Inferred<'a> {
    pub schema: TableSchema,
    /// The format, with what the files have shown about each other.
    pub format: Format,
    pub files: Described<'a>,
    /// The hints for the library's `sql` module, under names that no column has.
    pub hints: HashMap<String, Expr>,
}

/// The files that have anything in them.
type Described<'a> = Vec<(&'a Listed, Description)>;

async fn describe<'a>(
    files: &'a [Listed],
    format: &Format,
    location: &Location,
    session: &dyn Session,
) -> Result<Described<'a>> {
    let descriptions = each_file(files, session, |file| format.describe(file, location, session)).await?;
    Ok(files.iter().zip(descriptions).filter_map(|(file, found)| Some((file, found?))).collect())
}

/// There is at least one of `files`. Their folders give these `partitions`.
pub(in crate::tables) async fn infer<'a>(
    files: &'a [Listed],
    mut format: Format,
    mut partitions: Vec<FieldRef>,
    location: &Location,
    session: &dyn Session,
) -> Result<Inferred<'a>> {
    let mut described = describe(files, &format, location, session).await?;
    if let Format::Text(choices, known) = &format {
        let texts: Vec<_> = described.iter().filter_map(|(_, file)| file.reader.text()).collect();
        if texts.is_empty() {
            return exec_err!("cannot read {}: it has no rows", location.shown(&files[0].meta.location));
        }
        // Files of different writers may be unreadable with the same choices, and then keep their own.
        if let Some(agreed) =
            agreed_choices(&texts, choices).map(|choices| Format::Text(choices, Arc::clone(known)))
            && let Ok(again) = describe(files, &agreed, location, session).await
        {
            (format, described) = (agreed, again);
        }
    }
    let memory = Memory::of(session);
    let texts = described
        .iter()
        .filter_map(|(file, found)| Some((location.shown(&file.meta.location), found.reader.text()?)));
    let texts: Vec<_> = texts.collect();
    for note in notes_on(&texts) {
        memory.note(note);
    }
    let mut hints = if let [(_, only)] = &texts[..]
        && partitions.is_empty()
    {
        only.hints()
    } else {
        HashMap::new()
    };
    hints.extend(texts.iter().filter_map(|(_, text)| text.edge_list_hint()));

    let columns = columns_of(&described, location, &memory)?;
    // A writer may keep a partition's column in the files too. Where some files lack it, their folders have its values.
    partitions
        .retain(|column| described.iter().any(|(_, file)| file.schema.index_of(column.name()).is_err()));
    let is_stored = |field: &&FieldRef| partitions.iter().all(|column| column.name() != field.name());
    let stored: Vec<_> = columns.fields().iter().filter(is_stored).cloned().collect();
    let stored = Arc::new(Schema::new_with_metadata(stored, columns.metadata().clone()));
    hints.extend(released_types(&stored, &format, files, location, session).await?);
    let schema = TableSchema::builder(stored).with_table_partition_cols(partitions).build();
    Ok(Inferred { schema, format, files: described, hints })
}

fn columns_of(files: &Described<'_>, location: &Location, memory: &Memory) -> Result<Schema> {
    let mut columns = files.first().map_or_else(Schema::empty, |(_, first)| Schema::clone(&first.schema));
    let mut note = None;
    for (file, description) in files.iter().skip(1) {
        let shown = || location.shown(&file.meta.location);
        let places = places_in(columns.fields(), description);
        if description.reader.is_delimited() && places.iter().all(Option::is_none) {
            return exec_err!(
                "{} has none of the columns of the files before it; name those of one table, as in 'folder/part-*'",
                shown()
            );
        }
        let widened = merged(&columns, description).map_err(|Clash { name, types: [earlier, later] }| {
            exec_datafusion_err!(
                "the column {name} is {later} in {}, but {earlier} in the files before it",
                shown()
            )
        })?;
        if description.reader.is_delimited() && note.is_none() {
            note = difference(&columns, description, &places)
                .map(|difference| format!("Reading {}: {difference}", shown()));
        }
        columns = widened;
    }
    if let Some(note) = note {
        memory.note(note);
    }
    // Words such as NA are text only in a column that has no other values in any file.
    let mut fields: Vec<Field> = columns.fields().iter().map(|field| Field::clone(field)).collect();
    for (_, file) in files {
        let places =
            file.reader.text().map(|text| text.has_only_words().zip(places_in(columns.fields(), file)));
        for place in places.into_iter().flatten().filter_map(|(has_words, place)| place.filter(|_| has_words))
        {
            if fields[place].data_type().is_null() {
                fields[place].set_data_type(DataType::Utf8);
            }
        }
    }
    Ok(Schema::new_with_metadata(fields, columns.metadata().clone()))
}

/// How a text `file`, whose columns have these `places`, differs from the `earlier` ones in a way that may be a mistake.
fn difference(earlier: &Schema, file: &Description, places: &[Option<usize>]) -> Option<String> {
    if places.contains(&None) || places.len() != earlier.fields().len() {
        return Some("it has other columns than the files before it, and a file's rows have NULL in those that it lacks".into());
    }
    let mut types =
        file.schema.fields().iter().zip(places.iter().flatten().map(|&place| earlier.field(place)));
    let (field, _) = types.find(|(a, b)| {
        let [a, b] = [a.data_type(), b.data_type()];
        a.is_string() != b.is_string() && !a.is_null() && !b.is_null()
    })?;
    Some(format!("{} is text in some files, and so in all", field.name()))
}
