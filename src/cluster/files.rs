//! An input's large files, on their way from the scheduler to an executor.

use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use datafusion::datasource::physical_plan::{FileGroup, FileScanConfig};
use datafusion::datasource::source::DataSourceExec;
use datafusion::error::Result;
use datafusion::execution::TaskContext;
use datafusion_proto::physical_plan::{AsExecutionPlan, PhysicalExtensionCodec};
use datafusion_proto::protobuf::PhysicalPlanNode;
use prost::Message;
use serde::{Deserialize, Serialize};

use super::wire::{self, Encoded};
use crate::spec::{FilePart, Files, RowGroups};

/// The fields of [`Files`].
#[derive(Serialize, Deserialize)]
pub(super) struct FilesMessage {
    label: String,
    /// A scan with the file of each part.
    table: Encoded,
    /// The version and the row groups of each part.
    parts: Vec<(String, RowGroups)>,
    may_be_copies: bool,
    filter: Option<Encoded>,
    columns: Vec<Encoded>,
    #[serde(with = "crate::support::proto::schema")]
    schema: SchemaRef,
    rows: usize,
    column_bytes: Vec<usize>,
    partitions: usize,
}

impl FilesMessage {
    pub(super) fn new(files: &Files, codec: &dyn PhysicalExtensionCodec) -> Result<Self> {
        let mut table = files.table.clone();
        table.file_groups = vec![FileGroup::new(files.parts.iter().map(|part| part.file.clone()).collect())];
        let table = PhysicalPlanNode::try_from_physical_plan(DataSourceExec::from_data_source(table), codec)?;
        let encode = |expr| wire::encode_expr(expr, codec);
        Ok(Self {
            label: files.label.clone(),
            table: table.encode_to_vec(),
            parts: files.parts.iter().map(|part| (part.version.clone(), part.row_groups.clone())).collect(),
            may_be_copies: files.may_be_copies,
            filter: files.filter.as_ref().map(encode).transpose()?,
            columns: files.columns.iter().map(encode).collect::<Result<_>>()?,
            schema: Arc::clone(&files.schema),
            rows: files.rows,
            column_bytes: files.column_bytes.clone(),
            partitions: files.partitions,
        })
    }

    pub(super) fn files(
        self,
        context: &TaskContext,
        codec: &dyn PhysicalExtensionCodec,
    ) -> Result<Arc<Files>> {
        let scan = wire::decode::<PhysicalPlanNode>(&self.table)?.try_into_physical_plan(context, codec)?;
        let table = scan
            .downcast_ref::<DataSourceExec>()
            .and_then(|scan| scan.data_source().downcast_ref::<FileScanConfig>());
        let mut table = table.ok_or_else(|| wire::damaged("no scan of files"))?.clone();
        let files = std::mem::take(&mut table.file_groups).into_iter().flat_map(FileGroup::into_inner);
        let parts = files.zip(self.parts);
        let decode = |bytes: &Encoded| wire::decode_expr(bytes, &scan.schema(), context, codec);
        Ok(Arc::new(Files {
            label: self.label,
            parts: parts
                .map(|(file, (version, row_groups))| FilePart { file, version, row_groups })
                .collect(),
            table,
            may_be_copies: self.may_be_copies,
            filter: self.filter.as_ref().map(decode).transpose()?,
            columns: self.columns.iter().map(decode).collect::<Result<_>>()?,
            schema: self.schema,
            rows: self.rows,
            column_bytes: self.column_bytes,
            partitions: self.partitions,
        }))
    }
}
