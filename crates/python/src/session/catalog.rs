//! A session's tables, and the other names that its queries have read.

use std::collections::BTreeSet;
use std::sync::{Arc, Mutex};

use async_trait::async_trait;
use datafusion::catalog::{MemorySchemaProvider, SchemaProvider, TableProvider};
use datafusion::error::Result;

use crate::exit::lock;

#[derive(Debug, Default)]
pub(super) struct Tables {
    all: MemorySchemaProvider,
    /// The names that were asked for and are no table. Some of them are paths.
    other_names: Mutex<BTreeSet<String>>,
}

impl Tables {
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
        self.all.deregister_table(name)
    }

    fn table_exist(&self, name: &str) -> bool {
        self.all.table_exist(name)
    }
}
