//! Finds out whether an input is rows of large files, which can be read again.

use std::sync::Arc;

use arrow::datatypes::{Field, Schema};
use datafusion::catalog::Session;
use datafusion::datasource::listing::{ListingTable, PartitionedFile};
use datafusion::datasource::physical_plan::{FileScanConfig, ParquetSource};
use datafusion::datasource::source::DataSourceExec;
use datafusion::datasource::source_as_provider;
use datafusion::error::Result;
use datafusion::logical_expr::expr_rewriter::unnormalize_cols;
use datafusion::logical_expr::utils::conjunction;
use datafusion::logical_expr::{Expr, LogicalPlan, TableProviderFilterPushDown, TableScan};
use datafusion::object_store::ObjectStore;
use datafusion::physical_plan::ExecutionPlan;
use futures::{StreamExt, TryStreamExt, stream};

use super::by_row::ByRow;
use super::sizes::{Sizes, files_of};
use crate::plan::children::ChildPlanner;
use crate::run::{rows_in_footer, version_of};
use crate::spec::{Files, Part, ROW_BITS};

/// The formats whose readers give a file's rows in the same order each time. The last is the shell's.
const FORMATS: [&str; 6] = ["parquet", "csv", "json", "arrow", "avro", "text"];

/// Whether `plan` is a table of Parquet files.
pub(in crate::plan) fn is_parquet_table(plan: &LogicalPlan) -> bool {
    let LogicalPlan::TableScan(scan) = plan else {
        return false;
    };
    let table = source_as_provider(&scan.source).ok().filter(|_| scan.fetch.is_none());
    let table = table.as_ref().and_then(|table| table.downcast_ref::<ListingTable>());
    table.is_some_and(|table| table.options().format.get_ext() == "parquet")
}

/// A guess at the memory for all columns of the files under `plan`. `None` unless it reads just one table of files.
pub(super) fn bytes_in_files(mut plan: &Arc<dyn ExecutionPlan>) -> Option<usize> {
    while let [only] = plan.children()[..] {
        plan = only;
    }
    Some(Sizes::guess(file_scan(plan)?).column_bytes.iter().sum())
}

fn file_scan(plan: &Arc<dyn ExecutionPlan>) -> Option<&FileScanConfig> {
    let table = plan.downcast_ref::<DataSourceExec>()?.data_source().downcast_ref::<FileScanConfig>()?;
    FORMATS.contains(&table.file_source.file_type()).then_some(table)
}

/// The files behind `rows`, if those are a filter and a projection of one table whose rows have addresses.
pub(super) async fn find_files(
    label: &str,
    rows: &LogicalPlan,
    is_on_cluster: bool,
    session: &dyn Session,
) -> Result<Option<Files>> {
    let optimized = ChildPlanner::new(session)?.optimize(rows)?;
    let Some(ByRow { scan, schema, predicates, columns }) = ByRow::of(&optimized)? else {
        return Ok(None);
    };
    let Some((table, predicates)) = scan_table(scan, predicates, session).await? else {
        return Ok(None);
    };
    let physical = |expr: Expr| session.create_physical_expr(expr, &schema);
    let filter = conjunction(predicates).map(physical).transpose()?;
    let columns = columns.into_iter().map(physical).collect::<Result<Vec<_>>>()?;
    let mut fields = Vec::new();
    for (column, field) in columns.iter().zip(rows.schema().fields()) {
        if column.data_type(schema.as_arrow())? != *field.data_type() {
            return Ok(None);
        }
        fields.push(Field::new(field.name(), field.data_type().clone(), true));
    }

    let may_be_copies = is_on_cluster && table.object_store_url.as_str().starts_with("file:");
    let Some(parts) = parts(&table, may_be_copies, session).await? else {
        return Ok(None);
    };
    let sizes = Sizes::guess(&table);
    let is_parquet = table.file_source.is::<ParquetSource>();
    Ok(Some(Files {
        label: label.to_owned(),
        rows: if is_parquet { parts.iter().map(|part| part.rows as usize).sum() } else { sizes.rows },
        column_bytes: columns.iter().map(|column| sizes.bytes_of(column)).collect(),
        table: without_files(table),
        parts,
        may_be_copies,
        filter,
        columns,
        schema: Arc::new(Schema::new(fields)),
        partitions: session.config().target_partitions(),
    }))
}

/// The table's files that `predicates` do not rule out, and the predicates that are left to check.
/// `None` if the table does more than read whole files.
async fn scan_table(
    scan: &TableScan,
    predicates: Vec<Expr>,
    session: &dyn Session,
) -> Result<Option<(FileScanConfig, Vec<Expr>)>> {
    let provider = source_as_provider(&scan.source)?;
    let plan = provider.scan(session, None, &unnormalize_cols(scan.filters.clone()), None).await?;
    let Some(table) = file_scan(&plan) else {
        return Ok(None);
    };
    let is_plain = table.limit.is_none()
        && table.file_source.filter().is_none()
        && table.file_source.table_schema().table_schema().fields() == provider.schema().fields()
        && plan.schema().fields() == provider.schema().fields()
        && files_of(table).all(|file| file.range.is_none() && file.extensions.is_empty());
    let support = provider.supports_filters_pushdown(&scan.filters.iter().collect::<Vec<_>>())?;
    let done = scan
        .filters
        .iter()
        .zip(support)
        .filter(|(_, support)| *support == TableProviderFilterPushDown::Exact);
    let done: Vec<&Expr> = done.map(|(filter, _)| filter).collect();
    let left = predicates.into_iter().filter(|predicate| !done.contains(&predicate)).collect();
    Ok(is_plain.then(|| (table.clone(), left)))
}

/// `None` if a file is not as it was listed. DataFusion's own scan then does what it does with such a file.
async fn parts(
    table: &FileScanConfig,
    may_be_copies: bool,
    session: &dyn Session,
) -> Result<Option<Vec<Part>>> {
    let options = session.config_options();
    let parquet = table.file_source.downcast_ref::<ParquetSource>();
    let mut split = None;
    if parquet.is_none() && options.optimizer.repartition_file_scans {
        let (partitions, least_bytes) =
            (options.execution.target_partitions, options.optimizer.repartition_file_min_size);
        split = table.file_source.repartitioned(partitions, least_bytes, None, table)?;
    }
    let files: Vec<PartitionedFile> = files_of(split.as_ref().unwrap_or(table)).cloned().collect();
    if files.len() >> (u64::BITS - ROW_BITS) > 0 {
        return Ok(None);
    }
    let store = session.runtime_env().object_store(&table.object_store_url)?;
    let parts = stream::iter(files).map(|file| part(file, parquet, &store, may_be_copies));
    let parts: Vec<_> = parts.buffered(options.execution.meta_fetch_concurrency.get()).try_collect().await?;
    Ok(parts.into_iter().collect())
}

async fn part(
    file: PartitionedFile,
    parquet: Option<&ParquetSource>,
    store: &Arc<dyn ObjectStore>,
    may_be_copies: bool,
) -> Result<Option<Part>> {
    let (now, version) = version_of(&**store, file.path(), may_be_copies).await?;
    let listed = &file.object_meta;
    if now.size != listed.size || now.e_tag.zip(listed.e_tag.as_ref()).is_some_and(|(now, then)| now != *then)
    {
        return Ok(None);
    }
    let counted = file
        .statistics
        .as_ref()
        .map(|statistics| statistics.num_rows)
        .filter(|rows| rows.is_exact() == Some(true));
    let rows = match (parquet, counted.and_then(|rows| rows.get_value().copied())) {
        (None, _) => 0,
        (Some(_), Some(rows)) => rows as u64,
        (Some(source), None) => rows_in_footer(source, &file, store).await?,
    };
    Ok(Some(Part { file, version, rows }))
}

/// `table`, to be given one file at a time.
fn without_files(mut table: FileScanConfig) -> FileScanConfig {
    table.file_groups.clear();
    table.output_ordering.clear();
    table.output_partitioning = None;
    table
}
