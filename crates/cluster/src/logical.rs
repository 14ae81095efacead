//! The codec between a client and the scheduler.

use std::sync::Arc;

use ballista_core::serde::BallistaLogicalExtensionCodec;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::catalog::TableProvider;
use datafusion::common::{TableReference, plan_datafusion_err};
use datafusion::datasource::file_format::FileFormatFactory;
use datafusion::error::Result;
use datafusion::execution::TaskContext;
use datafusion::logical_expr::{Extension, LogicalPlan};
use datafusion_proto::logical_plan::LogicalExtensionCodec;
use datafusion_random_join::cluster::{decode_table, encode_table};

use crate::functions::delegate_functions;

/// Encodes calls of `random_join` and `random_join_count`, with the plans of their inputs.
///
/// The default wraps Ballista's own codec.
#[derive(Debug)]
pub struct LogicalCodec {
    inner: Arc<dyn LogicalExtensionCodec>,
}

impl LogicalCodec {
    /// Leaves everything else to `inner`.
    #[must_use]
    pub fn new(inner: Arc<dyn LogicalExtensionCodec>) -> Self {
        Self { inner }
    }
}

impl Default for LogicalCodec {
    fn default() -> Self {
        Self::new(Arc::new(BallistaLogicalExtensionCodec::default()))
    }
}

impl LogicalExtensionCodec for LogicalCodec {
    fn try_decode_table_provider(
        &self,
        bytes: &[u8],
        name: &TableReference,
        schema: SchemaRef,
        context: &TaskContext,
    ) -> Result<Arc<dyn TableProvider>> {
        let decoded = decode_table(bytes, context, self)?;
        decoded.map_or_else(|| self.inner.try_decode_table_provider(bytes, name, schema, context), Ok)
    }

    fn try_encode_table_provider(
        &self,
        name: &TableReference,
        table: Arc<dyn TableProvider>,
        bytes: &mut Vec<u8>,
    ) -> Result<()> {
        if let Some(encoded) = encode_table(&*table, self)? {
            bytes.extend(encoded);
            return Ok(());
        }
        self.inner.try_encode_table_provider(name, table, bytes).map_err(|error| {
            if name.table().starts_with("random_join#") {
                return plan_datafusion_err!(
                    "ORDER BY random() cannot be rewritten on a cluster; SET random_join.rewrite = false, \
                     and call random_join"
                );
            }
            plan_datafusion_err!(
                "the table {name} cannot be sent to a cluster ({}); write it to a file that every executor can read",
                error.message()
            )
        })
    }

    fn try_decode(&self, bytes: &[u8], inputs: &[LogicalPlan], context: &TaskContext) -> Result<Extension> {
        self.inner.try_decode(bytes, inputs, context)
    }

    fn try_encode(&self, node: &Extension, bytes: &mut Vec<u8>) -> Result<()> {
        self.inner.try_encode(node, bytes)
    }

    fn try_decode_file_format(
        &self,
        bytes: &[u8],
        context: &TaskContext,
    ) -> Result<Arc<dyn FileFormatFactory>> {
        self.inner.try_decode_file_format(bytes, context)
    }

    fn try_encode_file_format(&self, bytes: &mut Vec<u8>, format: Arc<dyn FileFormatFactory>) -> Result<()> {
        self.inner.try_encode_file_format(bytes, format)
    }

    delegate_functions!();
}
