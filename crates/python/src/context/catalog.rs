//! The host's tables, as the guest sees them.
//!
//! The host's code may spawn tasks, so it must run on a thread that is inside the host's runtime. A
//! lookup therefore finishes on the thread that called the function.

use std::sync::{Arc, OnceLock};
use std::task::Poll;

use async_trait::async_trait;
use datafusion::arrow::datatypes::{Schema, SchemaRef};
use datafusion::catalog::{CatalogProvider, CatalogProviderList, SchemaProvider, Session, TableProvider};
use datafusion::common::{internal_datafusion_err, plan_err};
use datafusion::error::Result;
use datafusion::logical_expr::{Expr, TableProviderFilterPushDown, TableType};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::empty::EmptyExec;
use futures::channel::{mpsc, oneshot};

use super::host_scan::HostScanExec;
use super::statement::is_cte;

/// A lookup that has used up its task's budget in the host's runtime wakes itself without end.
const MOST_POLLS: usize = 1_000_000;

/// An empty table that keeps the catalogs of the session that scans it. Python has no other way to them.
#[derive(Debug, Default)]
pub(crate) struct CatalogProbe(OnceLock<Arc<dyn CatalogProviderList>>);

impl CatalogProbe {
    pub(crate) fn catalogs(&self) -> Result<Arc<dyn CatalogProviderList>> {
        self.0.get().cloned().ok_or_else(|| internal_datafusion_err!("the probe was not scanned"))
    }
}

#[async_trait]
impl TableProvider for CatalogProbe {
    fn schema(&self) -> SchemaRef {
        Arc::new(Schema::empty())
    }

    fn table_type(&self) -> TableType {
        TableType::Temporary
    }

    async fn scan(
        &self,
        host: &dyn Session,
        _: Option<&Vec<usize>>,
        _: &[Expr],
        _: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        self.0.get_or_init(|| host.catalog_list());
        Ok(Arc::new(EmptyExec::new(self.schema())))
    }
}

#[derive(Debug)]
pub(crate) struct HostCatalogs(pub Arc<dyn CatalogProviderList>);

impl CatalogProviderList for HostCatalogs {
    fn register_catalog(
        &self,
        name: String,
        catalog: Arc<dyn CatalogProvider>,
    ) -> Option<Arc<dyn CatalogProvider>> {
        self.0.register_catalog(name, catalog)
    }

    fn catalog_names(&self) -> Vec<String> {
        self.0.catalog_names()
    }

    fn catalog(&self, name: &str) -> Option<Arc<dyn CatalogProvider>> {
        Some(Arc::new(HostCatalog(self.0.catalog(name)?)))
    }
}

#[derive(Debug)]
struct HostCatalog(Arc<dyn CatalogProvider>);

impl CatalogProvider for HostCatalog {
    fn schema_names(&self) -> Vec<String> {
        self.0.schema_names()
    }

    fn schema(&self, name: &str) -> Option<Arc<dyn SchemaProvider>> {
        Some(Arc::new(HostSchema(self.0.schema(name)?)))
    }
}

#[derive(Debug)]
struct HostSchema(Arc<dyn SchemaProvider>);

#[async_trait]
impl SchemaProvider for HostSchema {
    fn table_names(&self) -> Vec<String> {
        self.0.table_names()
    }

    fn table_exist(&self, name: &str) -> bool {
        self.0.table_exist(name)
    }

    async fn table(&self, name: &str) -> Result<Option<Arc<dyn TableProvider>>> {
        if is_cte(name) {
            return plan_err!(
                "'{name}' is a CTE, which the function cannot see from Python; \
                 write its query as the input, make it a view, or rename it if a table is meant"
            );
        }
        let (mut lookup, mut polls) = (self.0.table(name), 0);
        let found = futures::executor::block_on(std::future::poll_fn(|context| {
            polls += 1;
            if polls > MOST_POLLS {
                return Poll::Ready(plan_err!(
                    "'{name}' has too many files to open here; register it as a table"
                ));
            }
            lookup.as_mut().poll(context)
        }))?;
        Ok(found.map(|table| Arc::new(HostTable { name: name.into(), table }) as _))
    }
}

/// A scan that the guest needs. A view can only be planned with the host's own session.
pub(crate) struct ScanRequest {
    table: Arc<dyn TableProvider>,
    projection: Option<Vec<usize>>,
    filters: Vec<Expr>,
    limit: Option<usize>,
    reply: oneshot::Sender<Result<Arc<dyn ExecutionPlan>>>,
}

impl ScanRequest {
    pub(crate) async fn serve(self, host: &dyn Session) {
        let plan = self.table.scan(host, self.projection.as_ref(), &self.filters, self.limit).await;
        // If the planning has failed meanwhile, no one waits.
        let _ = self.reply.send(plan);
    }
}

/// Where a guest session that is planning sends its requests.
pub(crate) struct ScanRequests(pub mpsc::UnboundedSender<ScanRequest>);

#[derive(Debug)]
struct HostTable {
    name: String,
    table: Arc<dyn TableProvider>,
}

#[async_trait]
impl TableProvider for HostTable {
    fn schema(&self) -> SchemaRef {
        self.table.schema()
    }

    fn table_type(&self) -> TableType {
        self.table.table_type()
    }

    /// A filter that cannot be encoded stays with the guest.
    fn supports_filters_pushdown(&self, filters: &[&Expr]) -> Result<Vec<TableProviderFilterPushDown>> {
        let support = |filter: &&Expr| match self.table.supports_filters_pushdown(&[filter]).as_deref() {
            Ok([support]) => support.clone(),
            _ => TableProviderFilterPushDown::Unsupported,
        };
        Ok(filters.iter().map(support).collect())
    }

    async fn scan(
        &self,
        guest: &dyn Session,
        projection: Option<&Vec<usize>>,
        filters: &[Expr],
        limit: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let gone = || internal_datafusion_err!("the host's session is out of reach");
        let (reply, plan) = oneshot::channel();
        let (table, projection, filters) = (Arc::clone(&self.table), projection.cloned(), filters.to_vec());
        let requests = guest.config().get_extension::<ScanRequests>().ok_or_else(gone)?;
        requests
            .0
            .unbounded_send(ScanRequest { table, projection, filters, limit, reply })
            .map_err(|_| gone())?;
        Ok(Arc::new(HostScanExec::new(self.name.clone(), plan.await.map_err(|_| gone())??)))
    }
}
