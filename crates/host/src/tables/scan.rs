//! The plan that reads some files of a table.
//!
//! Files that one reader can read alike are one scan. Any others are scanned by themselves, and put in the table's
//! order by a projection.

use std::collections::HashMap;
use std::sync::{Arc, OnceLock};

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::{Field, FieldRef, Schema, SchemaRef};
use datafusion::catalog::Session;
use datafusion::common::cast::as_boolean_array;
use datafusion::common::{ColumnStatistics, Constraints, DFSchema, ScalarValue, Statistics, project_schema};
use datafusion::datasource::file_format::FileFormat;
use datafusion::datasource::listing::PartitionedFile;
use datafusion::datasource::physical_plan::{FileGroup, FileScanConfigBuilder, FileSource};
use datafusion::datasource::source::DataSourceExec;
use datafusion::datasource::table_schema::TableSchema;
use datafusion::error::Result;
use datafusion::logical_expr::expr_rewriter::unnormalize_col;
use datafusion::logical_expr::utils::conjunction;
use datafusion::logical_expr::{Expr, SortExpr};
use datafusion::object_store::ObjectMeta;
use datafusion::physical_expr::expressions::{Column, cast, lit};
use datafusion::physical_expr::{LexOrdering, create_lex_ordering};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::empty::EmptyExec;
use datafusion::physical_plan::projection::ProjectionExec;
use datafusion::physical_plan::union::UnionExec;
use datafusion_datasource::compute_all_files_statistics;

use super::format::{Description, Reader};
use super::location::Location;
use crate::files::TextReader;

/// One version of a file.
#[derive(Debug)]
pub(super) struct KnownFile {
    pub meta: ObjectMeta,
    /// The file's columns and reader, or `None` if it has nothing in it.
    pub description: Option<Description>,
    /// For each column of the file, its place among the columns of the table.
    places: Vec<Option<usize>>,
    /// The statistics and the ordering in the file's footer.
    summary: OnceLock<(Arc<Statistics>, Option<LexOrdering>)>,
}

impl KnownFile {
    pub(super) fn new(
        meta: ObjectMeta,
        description: Option<Description>,
        places: Vec<Option<usize>>,
    ) -> Self {
        Self { meta, description, places, summary: OnceLock::new() }
    }
}

pub(super) struct Scan<'a> {
    pub session: &'a dyn Session,
    pub location: &'a Location,
    pub schema: &'a TableSchema,
    pub constraints: &'a Constraints,
    pub orders: &'a [Vec<SortExpr>],
    pub projection: Option<&'a Vec<usize>>,
    pub limit: Option<usize>,
}

/// Files that are read alike.
struct Group {
    /// The columns that the reader gives.
    columns: SchemaRef,
    reader: GroupReader,
    files: Vec<PartitionedFile>,
}

enum GroupReader {
    Stock(Arc<dyn FileFormat>, Vec<(String, String)>),
    Text(TextReader),
}

impl GroupReader {
    /// Makes it read the files of `other` too, if it can.
    fn absorb(&mut self, other: &Self) -> bool {
        match (self, other) {
            (Self::Stock(_, options), Self::Stock(_, others)) => options == others,
            (Self::Text(reader), Self::Text(other)) => reader.absorb(other),
            _ => false,
        }
    }
}

impl Scan<'_> {
    /// Keeps the `files` whose partition values pass all `filters`.
    pub(super) fn passing<F>(
        &self,
        files: Vec<(F, Vec<ScalarValue>)>,
        filters: impl Iterator<Item = Expr>,
    ) -> Result<Vec<(F, Vec<ScalarValue>)>> {
        let Some(filter) = conjunction(filters) else {
            return Ok(files);
        };
        let columns = Arc::new(Schema::new(self.schema.table_partition_cols().clone()));
        let filter = self
            .session
            .create_physical_expr(unnormalize_col(filter), &DFSchema::try_from(Arc::clone(&columns))?)?;
        let (mut verdicts, mut passing) = (HashMap::new(), Vec::new());
        for (file, values) in files {
            if !verdicts.contains_key(&values) {
                let row = values.iter().map(ScalarValue::to_array).collect::<Result<_>>()?;
                let verdict =
                    filter.evaluate(&RecordBatch::try_new(Arc::clone(&columns), row)?)?.into_array(1)?;
                verdicts.insert(values.clone(), as_boolean_array(&verdict)?.true_count() == 1);
            }
            if verdicts[&values] {
                passing.push((file, values));
            }
        }
        Ok(passing)
    }

    /// A `known` file with these partition `values`, and its statistics if it is Parquet.
    pub(super) async fn partitioned(
        &self,
        known: &KnownFile,
        values: Vec<ScalarValue>,
    ) -> Result<PartitionedFile> {
        let file = PartitionedFile::new_from_meta(known.meta.clone()).with_partition_values(values);
        let Some(Description { schema: stored, reader: Reader::Stock(format, _) }) = &known.description
        else {
            return Ok(file);
        };
        if format.get_ext() != "parquet" || !self.session.config().collect_statistics() {
            return Ok(file);
        }
        if known.summary.get().is_none() {
            let (columns, store) = (self.schema.file_schema(), self.location.store(self.session)?);
            let mut footer = format
                .infer_stats_and_ordering(self.session, &store, Arc::clone(columns), &known.meta)
                .await?;
            // DataFusion would take the bounds of a column for values of the table's type, whatever their unit or scale.
            for (column, statistics) in columns.fields().iter().zip(&mut footer.statistics.column_statistics)
            {
                if stored
                    .field_with_name(column.name())
                    .is_ok_and(|field| field.data_type() != column.data_type())
                {
                    *statistics = ColumnStatistics {
                        byte_size: statistics.byte_size,
                        ..ColumnStatistics::new_unknown()
                    };
                    footer.ordering = None;
                }
            }
            known.summary.get_or_init(|| (footer.statistics.into(), footer.ordering));
        }
        Ok(known
            .summary
            .get()
            .cloned()
            .into_iter()
            .fold(file, |file, (statistics, order)| file.with_statistics(statistics).with_ordering(order)))
    }

    pub(super) async fn plan(
        &self,
        files: Vec<(PartitionedFile, Arc<KnownFile>)>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let mut groups: Vec<Group> = Vec::new();
        for (file, known) in files {
            let Some(description) = &known.description else {
                continue;
            };
            let columns = self.columns_read(description, &known.places);
            let reader = match &description.reader {
                Reader::Stock(format, options) => GroupReader::Stock(Arc::clone(format), options.clone()),
                Reader::Text(text) => GroupReader::Text(text.reader_of(&columns)),
            };
            match groups.iter_mut().position(|group| group.columns == columns && group.reader.absorb(&reader))
            {
                Some(group) => groups[group].files.push(file),
                None => groups.push(Group { columns, reader, files: vec![file] }),
            }
        }
        let mut plans = Vec::new();
        for group in groups {
            plans.push(self.plan_group(group).await?);
        }
        if plans.is_empty() {
            return Ok(Arc::new(EmptyExec::new(project_schema(
                self.schema.table_schema(),
                self.projection,
            )?)));
        }
        UnionExec::try_new(plans)
    }

    /// The columns that the reader of a file gives. The file's own are at these `places` in the table.
    fn columns_read(&self, file: &Description, places: &[Option<usize>]) -> SchemaRef {
        let table = self.schema.file_schema();
        // These readers find columns by name, and cast them.
        if ["parquet", "json"].contains(&file.reader.extension().as_str()) {
            return Arc::clone(table);
        }
        let column = |(field, place): (&FieldRef, &Option<usize>)| match place.map(|place| table.field(place))
        {
            Some(column) if file.reader.is_delimited() || column.data_type() == field.data_type() => {
                column.clone()
            }
            Some(_) => Field::clone(field),
            None => Field::clone(field).with_name(format!("{}#unused", field.name())),
        };
        let columns: Vec<Field> = file.schema.fields().iter().zip(places).map(column).collect();
        Arc::new(Schema::new_with_metadata(columns, table.metadata().clone()))
    }

    async fn plan_group(&self, group: Group) -> Result<Arc<dyn ExecutionPlan>> {
        let read = TableSchema::builder(Arc::clone(&group.columns));
        let read = read.with_table_partition_cols(self.schema.table_partition_cols().clone()).build();
        if group.columns == *self.schema.file_schema() {
            let orders = self.orders_of(&group.files)?;
            let configure = |scan: FileScanConfigBuilder| {
                scan.with_constraints(self.constraints.clone()).with_output_ordering(orders)
            };
            return self.read(group, read, self.projection.cloned(), configure).await;
        }
        let wanted = project_schema(self.schema.table_schema(), self.projection)?;
        let present = wanted
            .fields()
            .iter()
            .filter_map(|column| read.table_schema().index_of(column.name()).ok())
            .collect();
        let rows = self.read(group, read, Some(present), |scan| scan).await?;
        let schema = rows.schema();
        let value = |column: &FieldRef| {
            let value = match Column::new_with_schema(column.name(), &schema) {
                Ok(stored) => cast(Arc::new(stored), &schema, column.data_type().clone())?,
                Err(_) => lit(ScalarValue::try_from(column.data_type())?),
            };
            Ok((value, column.name().clone()))
        };
        let values = wanted.fields().iter().map(value).collect::<Result<Vec<_>>>()?;
        Ok(Arc::new(ProjectionExec::try_new(values, rows)?))
    }

    /// The orders that were declared, or else the one that the footers of all `files` agree on.
    fn orders_of(&self, files: &[PartitionedFile]) -> Result<Vec<LexOrdering>> {
        if self.orders.is_empty() {
            let common = files[0]
                .ordering
                .clone()
                .filter(|_| files.iter().all(|file| file.ordering == files[0].ordering));
            return Ok(common.into_iter().collect());
        }
        create_lex_ordering(self.schema.table_schema(), self.orders, self.session.execution_props())
    }

    async fn read(
        &self,
        Group { reader, files, .. }: Group,
        schema: TableSchema,
        projection: Option<Vec<usize>>,
        configure: impl FnOnce(FileScanConfigBuilder) -> FileScanConfigBuilder,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let has_statistics = files.iter().all(|file| file.statistics.is_some());
        let partitions = FileGroup::new(files).split_files(self.session.config().target_partitions());
        let (partitions, statistics) = compute_all_files_statistics(
            partitions,
            Arc::clone(schema.table_schema()),
            has_statistics,
            false,
        )?;
        let scan = |source: Arc<dyn FileSource>| -> Result<_> {
            let scan = FileScanConfigBuilder::new(self.location.urls[0].object_store(), source);
            let scan = scan.with_file_groups(partitions).with_statistics(statistics).with_limit(self.limit);
            Ok(configure(scan.with_projection_indices(projection)?))
        };
        let format = match reader {
            GroupReader::Stock(format, _) => format,
            GroupReader::Text(text) if text.is_plain() => text.stock_format(),
            GroupReader::Text(text) => {
                let compression = text.compression();
                let scan =
                    scan(text.into_source(schema, self.session))?.with_file_compression_type(compression);
                return Ok(DataSourceExec::from_data_source(scan.build()));
            }
        };
        format.create_physical_plan(self.session, scan(format.file_source(schema))?.build()).await
    }
}
