//! The table that a call stands for, as the host sees it.

use std::sync::Arc;

use async_trait::async_trait;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::catalog::{CatalogProviderList, Session, TableFunctionArgs, TableProvider};
use datafusion::common::internal_datafusion_err;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::error::Result;
use datafusion::execution::{SessionState, TaskContext};
use datafusion::logical_expr::{Expr, TableProviderFilterPushDown, TableType};
use datafusion::physical_plan::ExecutionPlan;
use datafusion_proto::bytes::Serializeable;
use datafusion_proto::logical_plan::LogicalExtensionCodec;
use futures::channel::mpsc;
use futures::future::{Either, select};
use futures::{FutureExt, StreamExt};

use super::catalog::ScanRequests;
use super::guest::{Guest, is_built_in};
use super::guest_exec::GuestExec;
use super::shuffle;

#[derive(Debug)]
pub(crate) struct Call {
    guest: Arc<Guest>,
    state: SessionState,
    table: Arc<dyn TableProvider>,
    codec: Arc<dyn LogicalExtensionCodec>,
}

impl Call {
    pub(crate) fn new(
        guest: &Arc<Guest>,
        host: &TaskContext,
        catalogs: Arc<dyn CatalogProviderList>,
        codec: Arc<dyn LogicalExtensionCodec>,
        name: &str,
        arguments: &[Vec<u8>],
    ) -> Result<Self> {
        let _entered = guest.runtime.enter();
        let arguments = arguments
            .iter()
            .map(|bytes| Expr::from_bytes_with_ctx(bytes, host))
            .collect::<Result<Vec<_>>>()?;
        let text: Vec<String> = arguments.iter().map(ToString::to_string).collect();
        let state = guest.session(host, catalogs, &text.join(" "), &*codec)?;
        let table = match state.table_functions().get(name) {
            Some(function) => {
                function.create_table_provider_with_args(TableFunctionArgs::new(&arguments, &state))?
            }
            None => shuffle::table(&arguments, &state)?,
        };
        Ok(Self { guest: Arc::clone(guest), state, table, codec })
    }

    /// `filter` with the guest's built-in functions. Across the FFI a constant argument arrives as a
    /// column, which `date_part` and many others refuse.
    fn localise(&self, filter: &Expr) -> Result<Expr> {
        let localised = filter.clone().transform_up(|mut part| {
            if let Expr::ScalarFunction(call) = &mut part
                && let Some(guest_function) = self.state.scalar_functions().get(call.func.name())
                && is_built_in(|bytes| self.codec.try_encode_udf(&call.func, bytes))
            {
                call.func = Arc::clone(guest_function);
            }
            Ok(Transformed::yes(part))
        });
        Ok(localised?.data)
    }
}

#[async_trait]
impl TableProvider for Call {
    fn schema(&self) -> SchemaRef {
        self.table.schema()
    }

    fn table_type(&self) -> TableType {
        TableType::Temporary
    }

    fn supports_filters_pushdown(&self, filters: &[&Expr]) -> Result<Vec<TableProviderFilterPushDown>> {
        self.table.supports_filters_pushdown(filters)
    }

    async fn scan(
        &self,
        host: &dyn Session,
        projection: Option<&Vec<usize>>,
        filters: &[Expr],
        limit: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let ((sender, requests), mut state) = (mpsc::unbounded(), self.state.clone());
        state.config_mut().set_extension(Arc::new(ScanRequests(sender)));
        // A view may have been made under other settings.
        state.config_mut().options_mut().execution = host.config_options().execution.clone();
        let filters = filters.iter().map(|filter| self.localise(filter)).collect::<Result<Vec<_>>>()?;
        let planning = self.guest.within(self.table.scan(&state, projection, &filters, limit)).boxed();
        let Either::Left((plan, _)) =
            select(planning, requests.for_each(|request| request.serve(host)).boxed()).await
        else {
            return Err(internal_datafusion_err!("the guest's session ended"));
        };
        Ok(Arc::new(GuestExec::new(Arc::clone(&self.guest), state, plan?)))
    }
}
