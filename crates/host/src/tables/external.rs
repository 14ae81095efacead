//! The tables of `CREATE EXTERNAL TABLE`.

use std::sync::Arc;

use async_trait::async_trait;
use datafusion::arrow::datatypes::{DataType, Field, FieldRef, Schema};
use datafusion::catalog::{Session, TableProvider, TableProviderFactory};
use datafusion::common::plan_err;
use datafusion::config::ExtensionOptions;
use datafusion::datasource::file_format::FileFormat;
use datafusion::datasource::physical_plan::wrap_partition_type_in_dict;
use datafusion::datasource::provider::DefaultTableFactory;
use datafusion::error::Result;
use datafusion::logical_expr::CreateExternalTable;

use super::format::{Format, stock_format};
use super::kind::Kind;
use super::location::{Listed, Location, url_of};
use super::memory::Memory;
use super::schema::partitions::{PartitionTypes, has_partitions, partition_columns};
use super::selection::{Selection, choose_files};
use super::table::FileTable;
use crate::files::Choices;

#[derive(Debug)]
pub(crate) struct ExternalTables;

impl ExternalTables {
    /// What may follow `STORED AS`.
    pub(crate) const FORMATS: [&str; 6] = ["PARQUET", "CSV", "JSON", "AVRO", "ARROW", "TEXT"];
}

#[async_trait]
impl TableProviderFactory for ExternalTables {
    async fn create(
        &self,
        session: &dyn Session,
        command: &CreateExternalTable,
    ) -> Result<Arc<dyn TableProvider>> {
        let urls = command.locations.iter().map(|location| url_of(location)).collect::<Result<Vec<_>>>()?;
        let is_text = command.file_type.eq_ignore_ascii_case("text");
        let is_one_store = urls
            .first()
            .is_some_and(|first| urls.iter().all(|url| url.object_store() == first.object_store()));
        let is_a_stream =
            command.unbounded || command.options.keys().any(|key| key.eq_ignore_ascii_case("unbounded"));
        if is_text && !(is_one_store && urls[0].scheme() == "file") {
            return plan_err!("a table that is STORED AS TEXT has local files");
        } else if !is_text && (is_a_stream || !is_one_store) {
            return DefaultTableFactory::new().create(session, command).await;
        }
        let mut location = Location::new(urls, session);
        let all = location.list(session).await?;
        let (format, selection, files) = if is_text {
            let mut choices = Choices::default();
            command.options.iter().try_for_each(|(key, value)| choices.set(key, value))?;
            let (kind, files) =
                choose_files(all, &mut location, session).await?.ok_or_else(|| location.no_files())?;
            (Format::Text(choices, Arc::clone(&Memory::of(session).text_files)), Selection::Kind(kind), files)
        } else {
            let format = stock_format(&command.file_type, &command.options, session)?;
            let selection = selection_for(&*format, command, &location)?;
            location.is_recursive |= !all.is_empty() && all.iter().all(Listed::is_nested);
            let files = selection.among(all, &location, session).await?;
            (Format::Stock(format), selection, files)
        };
        if let Some(file) = files.iter().find(|file| !has_partitions(file, &command.table_partition_cols)) {
            let (file, names) =
                (location.shown(&file.meta.location), command.table_partition_cols.join(", "));
            return plan_err!(
                "the table is PARTITIONED BY ({names}), but {file} is not in a folder for each of those"
            );
        }

        let is_partition = |field: &&FieldRef| command.table_partition_cols.contains(field.name());
        let declared = command.schema.inner();
        let table = if declared.fields().is_empty() {
            if files.is_empty() {
                return Err(location.no_files());
            }
            let partitions = undeclared_partitions(command, &files, &location, session)?;
            FileTable::inferred(location, selection, format, &files, partitions, session).await?
        } else {
            let partitions = command
                .table_partition_cols
                .iter()
                .map(|name| Ok(declared.field_with_name(name)?.clone().into()));
            let columns: Vec<_> =
                declared.fields().iter().filter(|field| !is_partition(field)).cloned().collect();
            let columns = Arc::new(Schema::new_with_metadata(columns, declared.metadata().clone()));
            FileTable::declared(
                location,
                selection,
                format,
                columns,
                partitions.collect::<Result<_>>()?,
                session,
            )
            .await?
        };
        Ok(Arc::new(table.defined_by(command)?))
    }
}

/// As in DataFusion, a local folder gives the files with the format's extension, unless the columns are declared.
fn selection_for(
    format: &dyn FileFormat,
    command: &CreateExternalTable,
    location: &Location,
) -> Result<Selection> {
    let is_a_local_folder = location.urls.iter().all(|url| url.is_folder() && url.get_glob().is_none());
    Ok(match format.compression_type() {
        _ if format.get_ext() == "parquet" => Selection::Kind(Kind::Parquet),
        _ if !is_a_local_folder || !command.schema.fields().is_empty() => Selection::Ending(String::new()),
        Some(compression) => {
            Selection::Ending(format!(".{}", format.get_ext_with_compression(&compression)?))
        }
        None => Selection::Ending(format!(".{}", format.get_ext())),
    })
}

/// The partition columns of a table that has no list of columns.
fn undeclared_partitions(
    command: &CreateExternalTable,
    files: &[Listed],
    location: &Location,
    session: &dyn Session,
) -> Result<Vec<FieldRef>> {
    let named = &command.table_partition_cols;
    if named.is_empty() && session.config_options().execution.listing_table_factory_infer_partitions {
        return partition_columns(files, PartitionTypes::Text, location);
    }
    let column = |name| Arc::new(Field::new(name, wrap_partition_type_in_dict(DataType::Utf8), true));
    Ok(named.iter().map(column).collect())
}
