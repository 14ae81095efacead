//! A session's tables. One that is made of files is checked whenever a query names it, since its columns were settled when
//! it was added. DataFusion would fit a rewritten file to those: by position, with NULLs, or by a cast that cuts.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::io;
use std::slice;
use std::sync::{Arc, Mutex};

use async_trait::async_trait;
use datafusion::arrow::datatypes::{DataType, FieldRef, Schema};
use datafusion::catalog::{MemorySchemaProvider, SchemaProvider, TableProvider};
use datafusion::common::exec_err;
use datafusion::datasource::listing::ListingTable;
use datafusion::error::Result;
use datafusion::execution::cache::cache_manager::CacheManagerConfig;
use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion::execution::{SessionState, SessionStateBuilder};
use datafusion::logical_expr::type_coercion::binary::comparison_coercion;
use datafusion::prelude::SessionContext;
use futures::TryStreamExt;

use crate::exit::lock;

#[derive(Debug, Default)]
pub(super) struct Tables {
    all: MemorySchemaProvider,
    files: Mutex<HashMap<String, Arc<Files>>>,
    /// The names that were asked for and are no table. Some of them are paths.
    other_names: Mutex<BTreeSet<String>>,
}

impl Tables {
    /// Has the table `name` check its `files`.
    pub(super) fn watch(&self, name: String, files: Arc<Files>) {
        lock(&self.files).insert(name, files);
    }

    pub(super) fn other_names(&self) -> Vec<String> {
        lock(&self.other_names).iter().cloned().collect()
    }
}

#[async_trait]
impl SchemaProvider for Tables {
    fn table_names(&self) -> Vec<String> {
        self.all.table_names()
    }

    async fn table(&self, name: &str) -> Result<Option<Arc<dyn TableProvider>>> {
        let files = lock(&self.files).get(name).cloned();
        if let Some(files) = files {
            files.check().await?;
        }
        let table = self.all.table(name).await?;
        if table.is_none() {
            lock(&self.other_names).insert(name.to_owned());
        }
        Ok(table)
    }

    fn register_table(
        &self,
        name: String,
        table: Arc<dyn TableProvider>,
    ) -> Result<Option<Arc<dyn TableProvider>>> {
        self.all.register_table(name, table)
    }

    fn deregister_table(&self, name: &str) -> Result<Option<Arc<dyn TableProvider>>> {
        lock(&self.files).remove(name);
        self.all.deregister_table(name)
    }

    fn table_exist(&self, name: &str) -> bool {
        self.all.table_exist(name)
    }
}

/// A file's size and time of change.
type Stamp = (u64, Option<i64>);

/// The files of one table.
#[derive(Debug)]
pub(super) struct Files {
    table: Arc<ListingTable>,
    /// It keeps no listings. Nor has it the session's catalog, which would then never be dropped.
    state: SessionState,
    /// The files that fitted the table, by their paths. `None` before the first check.
    fitting: Mutex<Option<HashMap<String, Stamp>>>,
}

impl Files {
    pub(super) async fn of(table: Arc<ListingTable>, context: &SessionContext) -> Result<Arc<Self>> {
        let state = SessionStateBuilder::new().with_config(context.copied_config());
        let runtime = RuntimeEnvBuilder::from_runtime_env(&context.runtime_env());
        let runtime =
            runtime.with_cache_manager(CacheManagerConfig::default().with_list_files_cache_limit(0));
        let state = state.with_runtime_env(runtime.build_arc()?).build();
        let files = Self { table, state, fitting: Mutex::default() };
        files.check().await?;
        Ok(Arc::new(files))
    }

    async fn check(&self) -> Result<()> {
        let (options, known) = (self.table.options(), lock(&self.fitting).clone());
        let is_by_position = options.format.get_ext() == "csv";
        let mut present = HashMap::new();
        for url in self.table.table_paths() {
            let store = self.state.runtime_env().object_store(url)?;
            let mut files = url.list_all_files(&self.state, &*store, &options.file_extension).await?;
            while let Some(file) = files.try_next().await? {
                let (path, stamp) =
                    (file.location.to_string(), (file.size, file.last_modified.timestamp_nanos_opt()));
                let earlier = known.as_ref().and_then(|known| known.get(&path));
                // The table's columns were merged by name from those of its first files.
                let is_merged = known.is_none() && !is_by_position;
                if earlier != Some(&stamp) && !is_merged && file.size > 0 {
                    let own =
                        options.format.infer_schema(&self.state, &store, slice::from_ref(&file)).await?;
                    if !self.fits(&own, is_by_position, earlier.is_some()) {
                        return exec_err!(
                            "/{path} does not have the columns of its table, in their order and with their types; if the \
                             file has been rewritten, make its session again"
                        );
                    }
                }
                present.insert(path, stamp);
            }
        }
        if let Some(path) = known.filter(|_| present.is_empty()).and_then(|known| known.into_keys().min()) {
            let message = format!("/{path} has been removed, and its table has no files left");
            return Err(io::Error::new(io::ErrorKind::NotFound, message).into());
        }
        *lock(&self.fitting) = Some(present);
        Ok(())
    }

    /// Whether a file with the columns `own` is read as it is. One that is new may lack some, or name them otherwise.
    fn fits(&self, own: &Schema, is_by_position: bool, is_rewritten: bool) -> bool {
        let partitions: HashSet<&String> =
            self.table.options().table_partition_cols.iter().map(|(name, _)| name).collect();
        let schema = self.table.schema();
        let mut wanted = schema.fields().iter().filter(|field| !partitions.contains(field.name()));
        let name = |field: &FieldRef| field.name().clone();
        if is_by_position {
            let (own, wanted): (Vec<_>, Vec<_>) =
                (own.fields().iter().map(name).collect(), wanted.map(name).collect());
            let has_moved = |(own, expected): (&String, &String)| own != expected && wanted.contains(own);
            return own == wanted || !(is_rewritten || own.iter().zip(&wanted).any(has_moved));
        }
        wanted.all(|field| match own.field_with_name(field.name()) {
            Ok(found) => loses_nothing(found.data_type(), field.data_type()),
            Err(_) => !is_rewritten,
        })
    }
}

/// Whether a cast between these types keeps each value or fails.
fn loses_nothing(from: &DataType, to: &DataType) -> bool {
    (from.is_integer() && to.is_integer())
        || (from.is_string() && to.is_string())
        || comparison_coercion(from, to).as_ref() == Some(to)
}
