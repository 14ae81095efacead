//! Tells what a file is, from its name or else from its bytes.

use std::path::Path;

use datafusion::datasource::file_format::file_compression_type::FileCompressionType;
use datafusion::error::Result;
use datafusion::object_store::{ObjectStore, ObjectStoreExt};

use super::location::Listed;
use crate::files::extension_of;

const PARQUET_MARK: &[u8] = b"PAR1";

/// Files that people take for tables: the place and the bytes of a mark, what they are, and how to get a table out of them.
const FOREIGN: [(usize, &[u8], &str); 4] = [
    (
        0,
        b"SQLite format 3\0",
        "a SQLite database. Export a table, as with sqlite3 -header -csv FILE 'SELECT * FROM t' > t.csv",
    ),
    (8, b"DUCK", "a DuckDB database. Export a table there, as with COPY t TO 't.parquet'"),
    (0, b"PK\x03\x04", "a ZIP archive or a spreadsheet. Unpack it, or save it as CSV"),
    (0, b"ORC\x0a", "in the ORC format. Convert it to Parquet"),
];

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Kind {
    Parquet,
    Arrow,
    Avro,
    Json,
    /// `.csv` or `.tsv`.
    Delimited,
    /// Any other extension, which is taken for text.
    Other(String),
    /// What the file is instead of a table.
    Foreign(&'static str),
}

impl Kind {
    /// A file in a folder is opened only if its name does not tell.
    pub(super) async fn of(file: &Listed, store: &dyn ObjectStore, is_local: bool) -> Result<Self> {
        let named = match extension_of(Path::new(file.name())).0.as_str() {
            "parquet" => return Ok(Self::Parquet),
            "arrow" => Self::Arrow,
            "avro" => Self::Avro,
            "json" | "jsonl" | "ndjson" => Self::Json,
            "csv" | "tsv" => Self::Delimited,
            other => Self::Other(other.to_owned()),
        };
        let (path, size) = (&file.meta.location, file.meta.size);
        // An upload that is under way may have the final name and a random end.
        let is_derived = file.folders.is_some()
            && file
                .name()
                .rsplit_once(".parquet.")
                .is_some_and(|(_, end)| !["snappy", "zstd", "lz4", "brotli"].contains(&end));
        if size < 12
            || is_derived
            || !(matches!(named, Self::Other(_)) || (file.folders.is_none() && is_local))
        {
            return Ok(named);
        }
        let head = store.get_range(path, 0..size.min(16)).await?;
        if head.starts_with(PARQUET_MARK) && store.get_range(path, size - 4..size).await? == PARQUET_MARK {
            return Ok(Self::Parquet);
        }
        // A line of text can start like some of these, but it has no control characters.
        let is_binary = head.iter().any(|byte| byte.is_ascii_control() && !byte.is_ascii_whitespace());
        let foreign = FOREIGN.iter().find(|(place, mark, _)| is_binary && head[*place..].starts_with(mark));
        Ok(foreign.map_or(named, |(.., what)| Self::Foreign(what)))
    }

    /// Of the kinds in one folder, the table has one with the lowest rank.
    pub(super) fn rank(&self) -> u8 {
        match self {
            Self::Parquet => 0,
            Self::Arrow | Self::Avro | Self::Json | Self::Delimited => 1,
            Self::Other(_) => 2,
            Self::Foreign(_) => 3,
        }
    }
}

pub(super) fn compression_of(file: &Listed) -> FileCompressionType {
    extension_of(Path::new(file.name())).1
}
