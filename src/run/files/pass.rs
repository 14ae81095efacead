//! One pass over an input's files, for some of its columns.

use std::sync::Arc;

use arrow::array::{RecordBatch, UInt64Array};
use datafusion::common::cast::as_int64_array;
use datafusion::common::internal_datafusion_err;
use datafusion::datasource::listing::PartitionedFile;
use datafusion::datasource::physical_plan::{FileGroup, FileScanConfig, FileSource, ParquetSource};
use datafusion::datasource::source::DataSource;
use datafusion::error::Result;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::object_store::ObjectStore;
use datafusion::physical_expr::projection::ProjectionExprs;
use datafusion::physical_plan::metrics::Count;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use futures::{Stream, StreamExt, TryStreamExt, future, stream};

use super::parquet;
use super::project::Projector;
use super::version::verify;
use crate::guards::prunable;
use crate::spec::{FileColumn, Files, ROW_BITS};
use crate::support::batch::copy_rows;

/// A store that is not a local disk is asked this many times as much at once, since most of the time is waiting.
const REMOTE_LANES: usize = 4;

/// Why the files are read.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Purpose {
    /// For all of the input's rows, as any scan would. A later pass notices if a file changed meanwhile.
    Scan,
    /// For all of the input's rows again.
    Reload,
    /// For the rows at addresses that an earlier pass gave.
    Fetch,
    /// For the rows that the input has at addresses of the table.
    Probe,
}

impl Purpose {
    fn skips_rows(self) -> bool {
        matches!(self, Self::Fetch | Self::Probe)
    }
}

pub(crate) struct Pass {
    files: Arc<Files>,
    purpose: Purpose,
    /// Reads the columns of the table that `projector` needs, and for Parquet the number of each row.
    table: FileScanConfig,
    projector: Projector,
    store: Arc<dyn ObjectStore>,
    context: Arc<TaskContext>,
    bytes_read: Count,
}

/// What is read of one file part.
struct PartRead {
    part: usize,
    file: PartitionedFile,
    /// The numbers of the rows to keep, ascending, where the reader cannot skip the others.
    kept: Option<Vec<u64>>,
}

impl Pass {
    /// The first pass, which reads the `columns` of all rows.
    pub(crate) fn scan(
        files: &Arc<Files>,
        columns: &[FileColumn],
        context: &Arc<TaskContext>,
        bytes_read: Count,
    ) -> Result<Arc<Self>> {
        Self::new(files, Purpose::Scan, columns, context, bytes_read)
    }

    pub(super) fn new(
        files: &Arc<Files>,
        purpose: Purpose,
        columns: &[FileColumn],
        context: &Arc<TaskContext>,
        bytes_read: Count,
    ) -> Result<Arc<Self>> {
        let filter = files.filter.as_ref().filter(|_| purpose != Purpose::Fetch);
        let projector = Projector::new(files, columns, filter);
        let store = context.runtime_env().object_store(&files.table.object_store_url)?;
        let options = context.session_config().options();

        let mut table = files.table.clone();
        let mut read = ProjectionExprs::from_indices(&projector.read, &*table.projected_schema()?);
        if let Some(source) = files.table.file_source.downcast_ref::<ParquetSource>() {
            // Statistics then rule out row groups and pages. The filter still sees the rest.
            if let Some(filter) = filter
                && let conditions = prunable(filter, source.table_schema().table_schema(), options)
                && !conditions.is_empty()
                && let Some(pruned) = table.try_pushdown_filters(conditions, options)?.updated_node
                && let Some(pruned) = pruned.downcast_ref::<FileScanConfig>()
            {
                table = pruned.clone();
            }
            read = ProjectionExprs::new(read.iter().cloned().chain([parquet::row_number(options)?]));
        }
        let projected = table.file_source.try_pushdown_projection(&read)?;
        table.file_source = projected.ok_or_else(|| internal_datafusion_err!("files cannot be projected"))?;
        let (files, context) = (Arc::clone(files), Arc::clone(context));
        Ok(Arc::new(Self { files, purpose, table, projector, store, context, bytes_read }))
    }

    /// The rows of one file partition. Partitions follow each other in the files, and have about as many bytes each.
    pub(crate) fn partition(self: &Arc<Self>, partition: usize) -> SendableRecordBatchStream {
        let total: u64 = self.files.parts.iter().map(|part| part.file.effective_size()).sum();
        let share = (total + 1).div_ceil(self.files.partitions as u64);
        let bytes = partition as u64 * share..(partition as u64 + 1) * share;
        let (mut pieces, mut end) = (Vec::new(), 0);
        for (number, part) in self.files.parts.iter().enumerate() {
            let start = end;
            end += part.file.effective_size();
            let (from, to) = (bytes.start.max(start), bytes.end.min(end));
            let file = match self.files.is_parquet() {
                true if from < to => part.file.clone().with_range((from - start) as i64, (to - start) as i64),
                false if bytes.contains(&start.midpoint(end)) => part.file.clone(),
                _ => continue,
            };
            pieces.push(PartRead { part: number, file, kept: None });
        }
        self.lane(pieces)
    }

    /// The rows at `addresses`, which ascend, in streams that can be read at once.
    pub(super) fn lanes(self: &Arc<Self>, addresses: &[u64]) -> Vec<SendableRecordBatchStream> {
        let lanes = self.files.partitions * if self.files.is_local() { 1 } else { REMOTE_LANES };
        let share = addresses.len().div_ceil(lanes).max(1);

        let mut pieces: Vec<Vec<PartRead>> = (0..lanes).map(|_| Vec::new()).collect();
        let mut first = 0;
        for of_part in addresses.chunk_by(|a, b| a >> ROW_BITS == b >> ROW_BITS) {
            let mut rest = of_part;
            while !rest.is_empty() {
                let piece;
                (piece, rest) = rest.split_at(self.piece_length(rest, share));
                pieces[(first + piece.len() / 2) / share].push(self.piece_at(piece));
                first += piece.len();
            }
        }
        pieces.into_iter().map(|pieces| self.lane(pieces)).collect()
    }

    /// How many of these `addresses` of one file part to read together, if a lane's `share` is so many. No bytes are
    /// read for two pieces.
    fn piece_length(&self, addresses: &[u64], share: usize) -> usize {
        let row_groups = &self.files.parts[(addresses[0] >> ROW_BITS) as usize].row_groups;
        // Any other format would be read from the start of the part for each of its pieces.
        if !self.files.is_parquet() || addresses.len() <= share {
            return addresses.len();
        }
        // Two pieces of one row group share only its dictionaries, which cost little unless they are downloaded.
        if row_groups.has_page_index && self.files.is_local() {
            return share;
        }
        let row_of = |address: &u64| address % (1 << ROW_BITS);
        let group = row_groups.ends.partition_point(|&end| end <= row_of(&addresses[share - 1]));
        let end = row_groups.ends.get(group).copied().unwrap_or(u64::MAX);
        addresses.partition_point(|address| row_of(address) < end)
    }

    /// What to read for `addresses`, which are all of one file part.
    fn piece_at(&self, addresses: &[u64]) -> PartRead {
        let number = (addresses[0] >> ROW_BITS) as usize;
        let part = &self.files.parts[number];
        let rows: Vec<u64> = addresses.iter().map(|address| address % (1 << ROW_BITS)).collect();
        if self.files.is_parquet() {
            PartRead { part: number, file: parquet::only_rows(part, &rows), kept: None }
        } else {
            PartRead { part: number, file: part.file.clone(), kept: Some(rows) }
        }
    }

    fn lane(self: &Arc<Self>, pieces: Vec<PartRead>) -> SendableRecordBatchStream {
        let pass = Arc::clone(self);
        let rows = stream::iter(pieces).flat_map(move |piece| Arc::clone(&pass).checked(piece));
        let rows = rows.try_filter(|batch| future::ready(batch.num_rows() > 0));
        Box::pin(RecordBatchStreamAdapter::new(Arc::clone(&self.projector.schema), rows))
    }

    /// The rows of `piece`, which end in an error unless all came from the version that was planned with.
    fn checked(self: Arc<Self>, piece: PartRead) -> impl Stream<Item = Result<RecordBatch>> {
        let (number, is_first_pass) = (piece.part, self.purpose == Purpose::Scan);
        let pass = Arc::clone(&self);
        let check = move || {
            let pass = Arc::clone(&pass);
            async move { verify(&pass.files, &pass.files.parts[number], &*pass.store).await }
        };
        let is_checked_by_reads = self.files.is_parquet() && !self.files.is_local();
        // No later pass may read the same copy.
        let checks = usize::from(self.files.may_be_copies || (!is_first_pass && !is_checked_by_reads));
        let failure = |checked: Result<()>| future::ready(checked.err().map(Err));
        let [before, after] =
            [check(), check()].map(|check| stream::once(check).take(checks).filter_map(failure));
        // A changed file mostly shows as bytes that make no sense.
        let rows = stream::iter([self.read(piece)]).try_flatten().or_else(move |error| {
            let checked = check();
            async move { Err(checked.await.err().unwrap_or(error)) }
        });
        before.chain(rows).chain(after)
    }

    fn read(self: Arc<Self>, piece: PartRead) -> Result<impl Stream<Item = Result<RecordBatch>>> {
        let is_parquet = self.files.is_parquet();
        self.bytes_read.add(if is_parquet { 0 } else { piece.file.effective_size() as usize });
        let mut table = self.table.clone();
        if let Some(source) = self.table.file_source.downcast_ref::<ParquetSource>() {
            let (skips_rows, bytes_read) = (self.purpose.skips_rows(), self.bytes_read.clone());
            table.file_source =
                parquet::counting(source, &self.files, piece.part, &self.store, skips_rows, bytes_read);
        }
        table.file_groups = vec![FileGroup::new(vec![piece.file])];
        let batches = table.open(0, Arc::clone(&self.context))?;

        let base = (piece.part as u64) << ROW_BITS;
        let skips_rows = self.purpose.skips_rows();
        let mut next_row = 0;
        Ok(batches.map(move |batch| {
            let mut batch = batch?;
            let rows = next_row..next_row + batch.num_rows() as u64;
            next_row = rows.end;
            let addresses: Vec<u64> = if is_parquet {
                if skips_rows {
                    // The reader's arrays have room for a full batch, and keep whole pages alive.
                    batch = copy_rows(&batch, (0..batch.num_rows() as u32).collect())?;
                }
                let numbers = as_int64_array(batch.column(batch.num_columns() - 1))?;
                numbers.values().iter().map(|&row| base + row as u64).collect()
            } else if let Some(kept) = &piece.kept {
                let [from, to] = [rows.start, rows.end].map(|bound| kept.partition_point(|&row| row < bound));
                batch =
                    copy_rows(&batch, kept[from..to].iter().map(|row| (row - rows.start) as u32).collect())?;
                kept[from..to].iter().map(|row| base + row).collect()
            } else {
                (base + rows.start..base + rows.end).collect()
            };
            self.projector.apply(&batch, Arc::new(UInt64Array::from(addresses)))
        }))
    }
}
