//! The units that times had in the first release, on which its seeded orders depend.
//!
//! It read INT96 as nanoseconds, and left a folder of CSV files to DataFusion, which picks the coarsest unit that fits.

use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, Field, Schema};
use datafusion::catalog::Session;
use datafusion::common::ScalarValue;
use datafusion::datasource::file_format::FileFormat;
use datafusion::datasource::file_format::csv::CsvFormat;
use datafusion::datasource::file_format::parquet::ParquetFormat;
use datafusion::error::Result;
use datafusion::logical_expr::{Expr, lit};

use crate::tables::format::Format;
use crate::tables::kind::compression_of;
use crate::tables::location::{Listed, Location};

/// Hints for the library about those `columns` of a table whose unit was another. It has these `files`.
pub(super) async fn released_types(
    columns: &Schema,
    format: &Format,
    files: &[Listed],
    location: &Location,
    session: &dyn Session,
) -> Result<Vec<(String, Expr)>> {
    let first = &files[0];
    let is_time = |column: &Field| matches!(column.data_type(), DataType::Timestamp(..));
    let reader: Arc<dyn FileFormat> = match format {
        _ if !columns.fields().iter().any(|column| is_time(column)) => return Ok(Vec::new()),
        Format::Stock(stock) if stock.get_ext() == "parquet" => Arc::new(ParquetFormat::new()),
        Format::Text(..) if first.folders.is_some() => {
            Arc::new(CsvFormat::default().with_file_compression_type(compression_of(first)))
        }
        _ => return Ok(Vec::new()),
    };
    let files: Vec<_> =
        files.iter().filter(|file| file.meta.size > 0).map(|file| file.meta.clone()).collect();
    // That release could not read such files, so it has no order to keep.
    let Ok(released) = reader.infer_schema(session, &location.store(session)?, &files).await else {
        return Ok(Vec::new());
    };
    let has_changed = |then: &&Arc<Field>| {
        columns
            .field_with_name(then.name())
            .is_ok_and(|now| is_time(then) && is_time(now) && now.data_type() != then.data_type())
    };
    let hint = |then: &Arc<Field>| {
        Ok((
            format!("random_join.released_type.{}", then.name()),
            lit(ScalarValue::try_from(then.data_type())?),
        ))
    };
    released.fields().iter().filter(has_changed).map(hint).collect()
}
