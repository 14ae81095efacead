//! Reaches object stores by their URLs, with the credentials and options that datafusion-cli would use.

use std::sync::Arc;

use datafusion::catalog::{
    CatalogProvider, CatalogProviderList, MemoryCatalogProvider, MemoryCatalogProviderList,
    MemorySchemaProvider,
};
use datafusion::error::Result;
use datafusion::logical_expr::{DdlStatement, LogicalPlan, LogicalPlanBuilder};
use datafusion::prelude::SessionContext;
use datafusion_cli::catalog::DynamicObjectStoreCatalog;
use datafusion_cli::print_format::PrintFormat;
use datafusion_cli::print_options::{MaxRows, PrintOptions};
use tokio::runtime::Handle;
use tokio::task::block_in_place;

use crate::statements::{run, run_in_place_of};

/// Has the `session` add the store of each URL that stands where a table could.
pub fn find_stores(session: &SessionContext) {
    let catalogs = Arc::clone(session.state().catalog_list());
    session
        .register_catalog_list(Arc::new(DynamicObjectStoreCatalog::new(catalogs, session.state_weak_ref())));
}

/// Adds the store of a `url`. datafusion-cli does that only for a name that is looked up, so it is, where there is no table.
pub async fn add_store(session: &SessionContext, url: &str) -> Result<()> {
    let (catalogs, catalog) = (MemoryCatalogProviderList::new(), MemoryCatalogProvider::new());
    catalog.register_schema("", Arc::new(MemorySchemaProvider::new()))?;
    catalogs.register_catalog(String::new(), Arc::new(catalog));
    let catalogs = DynamicObjectStoreCatalog::new(Arc::new(catalogs), session.state_weak_ref());
    if let Some(schema) = catalogs.catalog("").and_then(|catalog| catalog.schema("")) {
        schema.table(url).await?;
    }
    Ok(())
}

/// Adds the stores that a `COPY` or a `CREATE EXTERNAL TABLE` names, and returns what is then left to do of its `plan`.
/// It blocks a thread of a multi-thread runtime, since datafusion-cli's futures cannot be sent to another.
pub fn with_its_stores(session: &SessionContext, text: &str, plan: LogicalPlan) -> Result<LogicalPlan> {
    let is_remote = |location: &String| location.contains("://") && !location.starts_with("file:");
    // This format prints nothing for no rows.
    let print = &PrintOptions {
        format: PrintFormat::Csv,
        quiet: true,
        maxrows: MaxRows::Unlimited,
        color: false,
        instrumented_registry: Arc::default(),
    };
    let runtime = Handle::current();
    match &plan {
        LogicalPlan::Copy(copy) if is_remote(&copy.output_url) => {
            block_in_place(|| {
                runtime.block_on(run_in_place_of(session, text, "SELECT 1 WHERE false", print))
            })?;
            Ok(plan)
        }
        LogicalPlan::Ddl(DdlStatement::CreateExternalTable(table))
            if table.locations.iter().any(is_remote) =>
        {
            block_in_place(|| runtime.block_on(run(session, text, print)))?;
            LogicalPlanBuilder::empty(false).build()
        }
        _ => Ok(plan),
    }
}
