//! Recognises the tables whose folders also hold deleted rows.
//!
//! A log says which of their files are live. Reading all files would give rows that were deleted, and each updated row
//! twice.

use std::collections::HashMap;

use datafusion::common::plan_datafusion_err;
use datafusion::error::DataFusionError;
use datafusion::object_store::path::Path;
use datafusion::object_store::{ObjectMeta, ObjectStore};
use futures::{StreamExt, future};

#[derive(Debug, Clone, Copy)]
pub(super) enum TableFormat {
    Delta,
    Iceberg,
    Hudi,
}

/// The folder in which each keeps its log, and a part of the name of some file there.
const LOGS: [(TableFormat, &str, &str); 3] = [
    (TableFormat::Delta, "_delta_log", ""),
    (TableFormat::Iceberg, "metadata", ".metadata.json"),
    (TableFormat::Hudi, ".hoodie", ""),
];

impl TableFormat {
    pub(super) fn refusal(self, folder: &str) -> DataFusionError {
        let (name, live_rows) = match self {
            Self::Delta => ("a Delta table", "deltalake.DeltaTable(path).to_pyarrow_dataset()"),
            Self::Iceberg => (
                "an Iceberg table",
                "pyiceberg.table.StaticTable.from_metadata(newest_metadata_json).scan().to_arrow()",
            ),
            Self::Hudi => ("a Hudi table", "a reader for that format"),
        };
        plan_datafusion_err!(
            "{folder} is {name}, whose files also hold deleted rows. Get its live rows with {live_rows}, and give them to \
             the Python package as a table, or write them to Parquet"
        )
    }
}

/// The folder and the format of the table whose log has this `file`.
fn table_of_log(file: &Path) -> Option<(Path, TableFormat)> {
    let name = file.filename()?;
    file.parts().enumerate().find_map(|(depth, folder)| {
        let (format, ..) =
            LOGS.iter().find(|(_, log, mark)| folder.as_ref() == *log && name.contains(mark))?;
        Some((file.parts().take(depth).collect(), *format))
    })
}

/// Such a table that one of the `read` files belongs to. They are among `all` that are below `prefix`.
pub(super) async fn table_around(
    read: &[&Path],
    all: &[ObjectMeta],
    prefix: &Path,
    store: &dyn ObjectStore,
) -> Option<(Path, TableFormat)> {
    let mut tables: HashMap<Path, TableFormat> =
        all.iter().filter_map(|file| table_of_log(&file.location)).collect();
    // Whoever names a folder within a log wants to read the log.
    tables.retain(|table, _| table.prefix_matches(prefix));
    // The prefix may be a partition of a table, or Iceberg's folder of data.
    let mut folders: Vec<_> = prefix.parts().collect();
    while folders.pop_if(|folder| folder.as_ref().contains('=')).is_some() {}
    let table: Path = folders.iter().cloned().collect();
    let mut logs: Vec<Path> = Vec::new();
    if table != *prefix {
        logs.extend(["_delta_log", ".hoodie"].map(|log| table.clone().join(log)));
    }
    if folders.pop().is_some_and(|folder| folder.as_ref() == "data") {
        logs.push(folders.into_iter().collect::<Path>().join("metadata"));
    }
    for log in logs {
        // The user need not be allowed to list what is above the prefix.
        let files = store.list(Some(&log)).take_while(|file| future::ready(file.is_ok()));
        tables.extend(
            files
                .filter_map(|file| future::ready(file.ok().and_then(|file| table_of_log(&file.location))))
                .next()
                .await,
        );
    }
    tables.into_iter().find(|(table, _)| read.iter().any(|file| file.prefix_matches(table)))
}
