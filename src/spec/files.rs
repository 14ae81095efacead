//! An input whose rows are in files, where they can be read again.
//!
//! A *file part* is a Parquet file, or a range of bytes in any other format. A row's *address* is a 64-bit number: that of
//! its file part, followed by the row's number there, counted before any filter. To a join, its shards and a cluster, an
//! address is a column like any other. The join's output has it in place of an input's late columns.

use std::sync::Arc;

use arrow::datatypes::{DataType, Field, FieldRef, Schema, SchemaRef};
use datafusion::datasource::listing::PartitionedFile;
use datafusion::datasource::physical_plan::{FileScanConfig, ParquetSource};
use datafusion::object_store::OBJECT_STORE_COALESCE_DEFAULT;
use datafusion::physical_plan::PhysicalExpr;

/// The bits of an address that number the rows of a file part.
pub(crate) const ROW_BITS: u32 = 40;

#[derive(Debug)]
pub(crate) struct Files {
    pub label: String,
    /// Reads all columns of the table. It has no files of its own.
    pub table: FileScanConfig,
    pub parts: Vec<FilePart>,
    /// Whether each machine of a cluster may have its own copy of the files.
    pub may_be_copies: bool,
    /// Which of the table's rows the input has.
    pub filter: Option<Arc<dyn PhysicalExpr>>,
    /// The input's columns, in terms of the table's.
    pub columns: Vec<Arc<dyn PhysicalExpr>>,
    pub schema: SchemaRef,
    /// The table's rows. For any format but Parquet, this is a guess.
    pub rows: usize,
    /// A guess at the memory that each of the input's columns would take.
    pub column_bytes: Vec<usize>,
    /// How many partitions read the files at once.
    pub partitions: usize,
}

/// A whole Parquet file, or a range of bytes in any other.
#[derive(Debug, Clone)]
pub(crate) struct FilePart {
    pub file: PartitionedFile,
    /// Changes when the file does.
    pub version: String,
    /// Empty for any format but Parquet.
    pub row_groups: RowGroups,
}

#[derive(Debug, Clone, Default)]
#[cfg_attr(feature = "cluster", derive(serde::Serialize, serde::Deserialize))]
pub(crate) struct RowGroups {
    /// For each row group, the rows of the file up to its end.
    pub ends: Vec<u64>,
    /// Whether a page can be read without the rest of its row group.
    pub has_page_index: bool,
}

impl RowGroups {
    pub(crate) fn rows(&self) -> u64 {
        self.ends.last().copied().unwrap_or(0)
    }
}

/// What can be read for each row of some [`Files`].
#[derive(Debug, Clone, PartialEq, Eq)]
#[cfg_attr(feature = "cluster", derive(serde::Serialize, serde::Deserialize))]
pub(crate) enum FileColumn {
    /// One of the input's columns.
    Input(usize),
    /// The fingerprint of some of the input's columns.
    Fingerprint(Vec<usize>),
    Address,
}

impl Files {
    /// Whether a row can be read without those before it.
    pub(crate) fn is_parquet(&self) -> bool {
        self.table.file_source.is::<ParquetSource>()
    }

    pub(crate) fn is_local(&self) -> bool {
        self.table.object_store_url.as_str().starts_with("file:")
    }

    /// Whether reading so many `rows` at random downloads most of what reading all would.
    pub(crate) fn downloads_most_for(&self, rows: usize) -> bool {
        // A store reads across a gap that is smaller than this.
        let stretches = |part: &FilePart| match &part.row_groups {
            RowGroups { ends, has_page_index: true } => {
                ends.len().max((part.file.object_meta.size / OBJECT_STORE_COALESCE_DEFAULT) as usize)
            }
            RowGroups { ends, .. } => ends.len(),
        };
        !self.is_local() && rows >= self.parts.iter().map(stretches).sum()
    }

    pub(crate) fn bytes_of(&self, columns: impl IntoIterator<Item = usize>) -> usize {
        columns.into_iter().map(|column| self.column_bytes[column]).sum()
    }

    pub(crate) fn schema_of(&self, columns: &[FileColumn]) -> SchemaRef {
        let field = |column: &FileColumn| match column {
            FileColumn::Input(column) => Arc::clone(&self.schema.fields()[*column]),
            FileColumn::Fingerprint(_) => internal_field("fingerprint"),
            FileColumn::Address => internal_field("address"),
        };
        Arc::new(Schema::new(columns.iter().map(field).collect::<Vec<_>>()))
    }
}

fn internal_field(name: &str) -> FieldRef {
    Arc::new(Field::new(format!("#{name}"), DataType::UInt64, false))
}

/// How drawn rows get the columns that were left in their files.
#[derive(Debug)]
pub(crate) struct Fetch {
    pub sources: Vec<Arc<Files>>,
    pub schema: SchemaRef,
    /// Where each field of `schema` comes from.
    pub columns: Vec<Fetched>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[cfg_attr(feature = "cluster", derive(serde::Serialize, serde::Deserialize))]
pub(crate) enum Fetched {
    /// A column of the drawn rows.
    Drawn(usize),
    /// A `column` of one of the sources, at the addresses in a column of the drawn rows.
    Late { source: usize, column: usize, addresses: usize },
}

impl Fetch {
    /// For each column that is found at the `addresses` in a column of the drawn rows: its place here, and in its source.
    pub(crate) fn found_at(&self, addresses: usize) -> impl Iterator<Item = (usize, usize)> {
        self.columns.iter().enumerate().filter_map(move |(place, fetched_column)| match *fetched_column {
            Fetched::Late { column, addresses: at, .. } if at == addresses => Some((place, column)),
            _ => None,
        })
    }
}
