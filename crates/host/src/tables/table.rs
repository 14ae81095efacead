//! A table of files.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};
use std::time::Instant;

use async_trait::async_trait;
use datafusion::arrow::datatypes::{FieldRef, SchemaRef};
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::alias::AliasGenerator;
use datafusion::common::{Constraints, exec_err, plan_err};
use datafusion::datasource::listing::helpers::expr_applicable_for_cols;
use datafusion::datasource::listing::{ListingOptions, ListingTable, ListingTableConfig};
use datafusion::datasource::table_schema::TableSchema;
use datafusion::error::Result;
use datafusion::logical_expr::dml::InsertOp;
use datafusion::logical_expr::{
    CreateExternalTable, Expr, SortExpr, TableProviderFilterPushDown, TableType, lit,
};
use datafusion::object_store::path::Path;
use datafusion::physical_plan::ExecutionPlan;
use datafusion_random_join::host::is_same_version;

use super::format::{Description, Format, Reader, stock_format};
use super::kind::Kind;
use super::location::{Listed, Location};
use super::scan::{KnownFile, Scan};
use super::schema::columns::{fits, has_kept_columns, places_in};
use super::schema::inference::{Inferred, infer};
use super::schema::partitions::partition_values;
use super::selection::{Selection, each_file};

/// The files that a table had at one time.
#[derive(Debug)]
struct Snapshot {
    files: Arc<[Listed]>,
    time: Instant,
    /// DataFusion makes one of these for each statement.
    statement: Weak<AliasGenerator>,
}

#[derive(Debug)]
pub(super) struct FileTable {
    location: Location,
    selection: Selection,
    format: Format,
    schema: TableSchema,
    /// Whether the user gave its columns. The files are then cast to those.
    is_declared: bool,
    snapshot: Mutex<Option<Snapshot>>,
    /// The files that have been seen to fit.
    known: Mutex<HashMap<Path, Arc<KnownFile>>>,
    /// The defaults of columns, and hints for the library under names that no column has.
    defaults: HashMap<String, Expr>,
    definition: Option<String>,
    constraints: Constraints,
    orders: Vec<Vec<SortExpr>>,
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl FileTable {
    fn new(
        location: Location,
        selection: Selection,
        format: Format,
        schema: TableSchema,
        is_declared: bool,
    ) -> Self {
        let is_parquet = matches!(selection, Selection::Kind(Kind::Parquet));
        Self {
            location,
            selection,
            format,
            schema,
            is_declared,
            snapshot: Mutex::default(),
            known: Mutex::default(),
            defaults: is_parquet.then(|| ("random_join.parquet".into(), lit(true))).into_iter().collect(),
            definition: None,
            constraints: Constraints::default(),
            orders: Vec::new(),
        }
    }

    /// A table with the columns of these `files`, of which there is at least one.
    pub(super) async fn inferred(
        location: Location,
        selection: Selection,
        format: Format,
        files: &[Listed],
        partitions: Vec<FieldRef>,
        session: &dyn Session,
    ) -> Result<Self> {
        let Inferred { schema, format, files, hints } =
            infer(files, format, partitions, &location, session).await?;
        let mut table = Self::new(location, selection, format, schema, false);
        table.defaults.extend(hints);
        for (file, description) in files {
            table.remember(file, Some(description));
        }
        Ok(table)
    }

    /// A table whose files have these `columns`. It need have no files yet.
    pub(super) async fn declared(
        location: Location,
        selection: Selection,
        format: Format,
        columns: SchemaRef,
        partitions: Vec<FieldRef>,
        session: &dyn Session,
    ) -> Result<Self> {
        let schema = TableSchema::builder(columns).with_table_partition_cols(partitions).build();
        let table = Self::new(location, selection, format, schema, true);
        if matches!(table.format, Format::Text(..)) {
            table.scan(session, None, &[], None).await?;
        }
        Ok(table)
    }

    pub(super) fn defined_by(mut self, command: &CreateExternalTable) -> Result<Self> {
        let sorted = command.order_exprs.iter().flatten().flat_map(|key| key.expr.column_refs());
        if let Some(column) = { sorted }.find(|column| self.schema().index_of(&column.name).is_err()) {
            return plan_err!("the files have no column {column} to be in the order of");
        }
        self.defaults.extend(command.column_defaults.clone());
        (self.definition, self.constraints) = (command.definition.clone(), command.constraints.clone());
        Ok(Self { orders: command.order_exprs.clone(), ..self })
    }

    /// Each statement makes such a table anew. The hint lets it find the indexes of an earlier one.
    pub(super) fn named_by_its_path(mut self) -> Self {
        let url = &self.location.urls[0];
        let pattern = url.get_glob().as_ref().map_or("", |pattern| pattern.as_str());
        self.defaults.insert("random_join.path".into(), lit(format!("{url}{pattern}")));
        self
    }

    /// Returns the table's files. A statement lists them once, and a session may say for how long a listing
    /// is good.
    async fn files(&self, session: &dyn Session) -> Result<Arc<[Listed]>> {
        let statement = Arc::downgrade(&session.execution_props().alias_generator);
        let lifetime = session.runtime_env().cache_manager.get_list_files_cache_ttl();
        if let Some(snapshot) = &*lock(&self.snapshot)
            && (snapshot.statement.ptr_eq(&statement)
                || lifetime.is_some_and(|good| snapshot.time.elapsed() < good))
        {
            return Ok(Arc::clone(&snapshot.files));
        }
        let files = self.selection.among(self.location.list(session).await?, &self.location, session).await?;
        let may_be_empty = self.is_declared && !matches!(self.format, Format::Text(..));
        if files.is_empty() && !may_be_empty {
            let earlier = lock(&self.known).keys().min().map(|path| self.location.shown(path));
            return Err(self
                .location
                .no_files()
                .context(format!("{} has been removed", earlier.as_deref().unwrap_or("a file"))));
        }
        let files: Arc<[Listed]> = files.into();
        *lock(&self.snapshot) = Some(Snapshot { files: Arc::clone(&files), time: Instant::now(), statement });
        Ok(files)
    }

    /// How to read `file`. The table's columns are fixed, so one that is new or has been rewritten must fit them.
    async fn checked(&self, file: &Listed, session: &dyn Session) -> Result<Arc<KnownFile>> {
        let earlier = lock(&self.known).get(&file.meta.location).cloned();
        if let Some(known) = earlier.clone().filter(|known| is_same_version(&known.meta, &file.meta)) {
            return Ok(known);
        }
        let (columns, shown) = (self.schema.file_schema(), || self.location.shown(&file.meta.location));
        let description = match &self.format {
            Format::Stock(format) if self.is_declared && format.get_ext() != "parquet" => {
                let reader = Reader::Stock(Arc::clone(format), Vec::new());
                (file.meta.size > 0).then(|| Description { schema: Arc::clone(columns), reader })
            }
            format => format.describe(file, &self.location, session).await?,
        };
        let Some(description) = description else {
            return Ok(self.remember(file, None));
        };
        let (width, before) = (
            description.schema.fields().len(),
            earlier.as_ref().and_then(|known| known.description.as_ref()),
        );
        let is_cast = self.is_declared && !description.reader.is_delimited();
        if !is_cast && before.is_some_and(|before| !has_kept_columns(&description, before)) {
            return exec_err!(
                "{} has been rewritten with other columns since it was opened; make its table, view or session again",
                shown()
            );
        } else if self.is_declared && !is_cast && width != columns.fields().len() {
            return plan_err!("{} has {width} columns, but {} are declared", shown(), columns.fields().len());
        } else if !self.is_declared && !fits(&description, columns.fields()) {
            return exec_err!(
                "{} has other columns or types than its table; make its table, view or session again",
                shown()
            );
        }
        Ok(self.remember(file, Some(description)))
    }

    fn remember(&self, file: &Listed, description: Option<Description>) -> Arc<KnownFile> {
        let columns = self.schema.file_schema().fields();
        let places = match &description {
            Some(file) if self.is_declared && file.reader.is_delimited() => {
                (0..columns.len()).map(Some).collect()
            }
            Some(file) => places_in(columns, file),
            None => Vec::new(),
        };
        let known = Arc::new(KnownFile::new(file.meta.clone(), description, places));
        lock(&self.known).insert(file.meta.location.clone(), Arc::clone(&known));
        known
    }

    fn is_on_partitions(&self, filter: &Expr) -> bool {
        let names: Vec<&str> =
            self.schema.table_partition_cols().iter().map(|column| column.name().as_str()).collect();
        !names.is_empty() && expr_applicable_for_cols(&names, filter)
    }
}

#[async_trait]
impl TableProvider for FileTable {
    fn schema(&self) -> SchemaRef {
        Arc::clone(self.schema.table_schema())
    }

    fn table_type(&self) -> TableType {
        TableType::Base
    }

    fn constraints(&self) -> Option<&Constraints> {
        Some(&self.constraints)
    }

    fn get_table_definition(&self) -> Option<&str> {
        self.definition.as_deref()
    }

    fn get_column_default(&self, name: &str) -> Option<&Expr> {
        self.defaults.get(name)
    }

    fn supports_filters_pushdown(&self, filters: &[&Expr]) -> Result<Vec<TableProviderFilterPushDown>> {
        use TableProviderFilterPushDown::{Exact, Inexact};
        Ok(filters.iter().map(|filter| if self.is_on_partitions(filter) { Exact } else { Inexact }).collect())
    }

    async fn scan(
        &self,
        session: &dyn Session,
        projection: Option<&Vec<usize>>,
        filters: &[Expr],
        limit: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let Self { location, schema, constraints, orders, .. } = self;
        let scan = Scan { session, location, schema, constraints, orders, projection, limit };
        let listed = self.files(session).await?;
        let values = listed
            .iter()
            .map(|file| Ok((file, partition_values(file, schema.table_partition_cols(), location)?)));
        let on_partitions = filters.iter().filter(|filter| self.is_on_partitions(filter)).cloned();
        let wanted = scan.passing(values.collect::<Result<_>>()?, on_partitions)?;
        let files = each_file(&wanted, session, |(file, values)| async {
            let known = self.checked(file, session).await?;
            Ok((scan.partitioned(&known, values.clone()).await?, known))
        });
        scan.plan(files.await?).await
    }

    async fn insert_into(
        &self,
        session: &dyn Session,
        input: Arc<dyn ExecutionPlan>,
        operation: InsertOp,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let format = match (&self.format, &self.selection) {
            (Format::Stock(format), _) => Arc::clone(format),
            (Format::Fitted(name), _) => stock_format(name, &HashMap::new(), session)?,
            (Format::Text(..), Selection::Kind(Kind::Delimited)) => {
                stock_format("csv", &HashMap::new(), session)?
            }
            (Format::Text(..), _) => {
                return plan_err!(
                    "rows cannot be inserted into text files of any layout; write STORED AS CSV"
                );
            }
        };
        let partitions = self
            .schema
            .table_partition_cols()
            .iter()
            .map(|column| (column.name().clone(), column.data_type().clone()));
        let options = ListingOptions::new(format)
            .with_table_partition_cols(partitions.collect())
            .with_file_sort_order(self.orders.clone());
        let config = ListingTableConfig::new_with_multi_paths(self.location.urls.clone())
            .with_listing_options(options);
        let writer = ListingTable::try_new(config.with_schema(Arc::clone(self.schema.file_schema())))?;
        *lock(&self.snapshot) = None;
        writer.insert_into(session, input, operation).await
    }
}
