//! The two passes over large files, on their way from the scheduler to an executor.

use std::sync::Arc;

use datafusion::datasource::physical_plan::{FileGroup, FileScanConfig};
use datafusion::datasource::source::DataSourceExec;
use datafusion::error::Result;
use datafusion::execution::TaskContext;
use datafusion::physical_plan::ExecutionPlan;
use datafusion_proto::physical_plan::from_proto::parse_physical_expr;
use datafusion_proto::physical_plan::to_proto::serialize_physical_expr;
use datafusion_proto::physical_plan::{AsExecutionPlan, PhysicalExtensionCodec};
use datafusion_proto::protobuf;
use prost::Message;

use super::wire;
use crate::exec::{RandomJoinFetchExec, RandomJoinScanExec};
use crate::spec::{Fetch, Fetched, FileColumn, FilePart, Files, RowGroups};

#[derive(Message)]
pub(super) struct ScanMessage {
    #[prost(message, optional, tag = 1)]
    files: Option<FilesMessage>,
    #[prost(message, repeated, tag = 2)]
    columns: Vec<ColumnMessage>,
}

/// A column of files. With neither field, it is the address.
#[derive(Message)]
struct ColumnMessage {
    #[prost(uint64, optional, tag = 1)]
    input: Option<u64>,
    #[prost(uint64, repeated, tag = 2)]
    fingerprint: Vec<u64>,
}

#[derive(Message)]
pub(super) struct FetchMessage {
    #[prost(message, repeated, tag = 1)]
    sources: Vec<FilesMessage>,
    #[prost(message, optional, tag = 2)]
    schema: Option<protobuf::Schema>,
    /// Three for each column: 0 and a drawn column, or 1 more than a source, its addresses and its column.
    #[prost(uint64, repeated, tag = 3)]
    columns: Vec<u64>,
    #[prost(uint64, optional, tag = 4)]
    limit: Option<u64>,
}

#[derive(Message)]
struct RowGroupsMessage {
    #[prost(uint64, repeated, tag = 1)]
    ends: Vec<u64>,
    #[prost(bool, tag = 2)]
    has_page_index: bool,
}

#[derive(Message)]
struct FilesMessage {
    #[prost(string, tag = 1)]
    label: String,
    /// A scan with the file of each part.
    #[prost(message, optional, tag = 2)]
    table: Option<protobuf::PhysicalPlanNode>,
    #[prost(string, repeated, tag = 3)]
    versions: Vec<String>,
    #[prost(message, repeated, tag = 4)]
    row_groups: Vec<RowGroupsMessage>,
    #[prost(bool, tag = 5)]
    may_be_copies: bool,
    #[prost(message, optional, tag = 6)]
    filter: Option<protobuf::PhysicalExprNode>,
    #[prost(message, repeated, tag = 7)]
    columns: Vec<protobuf::PhysicalExprNode>,
    #[prost(message, optional, tag = 8)]
    schema: Option<protobuf::Schema>,
    #[prost(uint64, tag = 9)]
    rows: u64,
    #[prost(uint64, repeated, tag = 10)]
    column_bytes: Vec<u64>,
    #[prost(uint64, tag = 11)]
    partitions: u64,
}

impl ScanMessage {
    pub(super) fn new(scan: &RandomJoinScanExec, codec: &dyn PhysicalExtensionCodec) -> Result<Self> {
        let column = |column: &FileColumn| match column {
            FileColumn::Input(column) => {
                ColumnMessage { input: Some(*column as u64), fingerprint: Vec::new() }
            }
            FileColumn::Fingerprint(columns) => {
                ColumnMessage { input: None, fingerprint: wire::numbers(columns.iter().copied()) }
            }
            FileColumn::Address => ColumnMessage::default(),
        };
        Ok(Self {
            files: Some(FilesMessage::new(&scan.files, codec)?),
            columns: scan.columns.iter().map(column).collect(),
        })
    }

    pub(super) fn plan(
        self,
        children: &[Arc<dyn ExecutionPlan>],
        context: &TaskContext,
        codec: &dyn PhysicalExtensionCodec,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let files = self.files.ok_or_else(|| wire::damaged("no files"))?.files(context, codec)?;
        let column = |column: &ColumnMessage| match (column.input, &column.fingerprint[..]) {
            (Some(column), _) => FileColumn::Input(column as usize),
            (None, []) => FileColumn::Address,
            (None, columns) => FileColumn::Fingerprint(wire::sizes(columns)),
        };
        let columns = self.columns.iter().map(column).collect();
        Ok(Arc::new(RandomJoinScanExec::new(files, columns, children.first().cloned())))
    }
}

impl FetchMessage {
    pub(super) fn new(exec: &RandomJoinFetchExec, codec: &dyn PhysicalExtensionCodec) -> Result<Self> {
        let Fetch { sources, schema, columns } = &*exec.operation.fetch;
        let column = |fetched_column: &Fetched| match *fetched_column {
            Fetched::Drawn(column) => [0, column, 0],
            Fetched::Late { source, column, addresses } => [1 + source, addresses, column],
        };
        Ok(Self {
            sources: sources.iter().map(|files| FilesMessage::new(files, codec)).collect::<Result<_>>()?,
            schema: Some(schema.as_ref().try_into()?),
            columns: wire::numbers(columns.iter().flat_map(column)),
            limit: exec.operation.limit.map(|limit| limit as u64),
        })
    }

    pub(super) fn plan(
        self,
        children: &[Arc<dyn ExecutionPlan>],
        context: &TaskContext,
        codec: &dyn PhysicalExtensionCodec,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let column = |&[source, drawn, column]: &[usize; 3]| match source {
            0 => Fetched::Drawn(drawn),
            source => Fetched::Late { source: source - 1, column, addresses: drawn },
        };
        let fetch = Fetch {
            sources: self
                .sources
                .into_iter()
                .map(|files| files.files(context, codec))
                .collect::<Result<_>>()?,
            schema: wire::schema(self.schema.as_ref())?,
            columns: wire::sizes(&self.columns).as_chunks().0.iter().map(column).collect(),
        };
        let drawn = children.first().cloned().ok_or_else(|| wire::damaged("no drawn rows"))?;
        Ok(Arc::new(RandomJoinFetchExec::new(Arc::new(fetch), drawn, self.limit.map(|limit| limit as usize))))
    }
}

impl FilesMessage {
    fn new(files: &Files, codec: &dyn PhysicalExtensionCodec) -> Result<Self> {
        let Files {
            label,
            table,
            parts,
            may_be_copies,
            filter,
            columns,
            schema,
            rows,
            column_bytes,
            partitions,
        } = files;
        let mut table = table.clone();
        table.file_groups = vec![FileGroup::new(parts.iter().map(|part| part.file.clone()).collect())];
        let table = DataSourceExec::from_data_source(table);
        Ok(Self {
            label: label.clone(),
            table: Some(protobuf::PhysicalPlanNode::try_from_physical_plan(table, codec)?),
            versions: parts.iter().map(|part| part.version.clone()).collect(),
            row_groups: parts
                .iter()
                .map(|part| part.row_groups.clone())
                .map(|RowGroups { ends, has_page_index }| RowGroupsMessage { ends, has_page_index })
                .collect(),
            may_be_copies: *may_be_copies,
            filter: filter.as_ref().map(|filter| serialize_physical_expr(filter, codec)).transpose()?,
            columns: columns
                .iter()
                .map(|column| serialize_physical_expr(column, codec))
                .collect::<Result<_>>()?,
            schema: Some(schema.as_ref().try_into()?),
            rows: *rows as u64,
            column_bytes: wire::numbers(column_bytes.iter().copied()),
            partitions: *partitions as u64,
        })
    }

    fn files(self, context: &TaskContext, codec: &dyn PhysicalExtensionCodec) -> Result<Arc<Files>> {
        let scan =
            self.table.ok_or_else(|| wire::damaged("no table"))?.try_into_physical_plan(context, codec)?;
        let table = scan
            .downcast_ref::<DataSourceExec>()
            .and_then(|scan| scan.data_source().downcast_ref::<FileScanConfig>());
        let mut table = table.ok_or_else(|| wire::damaged("no scan of files"))?.clone();
        let files = std::mem::take(&mut table.file_groups).into_iter().flat_map(FileGroup::into_inner);
        let parts = files.zip(self.versions).zip(self.row_groups).map(
            |((file, version), RowGroupsMessage { ends, has_page_index })| FilePart {
                file,
                version,
                row_groups: RowGroups { ends, has_page_index },
            },
        );
        let parse = |expr| parse_physical_expr(expr, context, &scan.schema(), codec);
        Ok(Arc::new(Files {
            label: self.label,
            parts: parts.collect(),
            table,
            may_be_copies: self.may_be_copies,
            filter: self.filter.as_ref().map(parse).transpose()?,
            columns: self.columns.iter().map(parse).collect::<Result<_>>()?,
            schema: wire::schema(self.schema.as_ref())?,
            rows: self.rows as usize,
            column_bytes: wire::sizes(&self.column_bytes),
            partitions: self.partitions as usize,
        }))
    }
}
