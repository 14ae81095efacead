//! Runs the sqllogictest files in `sql/`.

use async_trait::async_trait;
use datafusion::error::DataFusionError;
use datafusion::prelude::SessionContext;
use sqllogictest::{AsyncDB, DBOutput, DefaultColumnType, Runner};

use crate::support::{session, try_rows};

struct Database(SessionContext);

#[async_trait]
impl AsyncDB for Database {
    type Error = DataFusionError;
    type ColumnType = DefaultColumnType;

    /// A plan comes as one cell of many lines, which become rows.
    async fn run(&mut self, sql: &str) -> Result<DBOutput<DefaultColumnType>, DataFusionError> {
        let rows = try_rows(&self.0, sql).await?;
        let lines = rows
            .iter()
            .flat_map(|row| row.join(" ").lines().map(|line| vec![line.into()]).collect::<Vec<_>>());
        Ok(DBOutput::Rows { types: Vec::new(), rows: lines.collect() })
    }

    async fn shutdown(&mut self) {}
}

#[tokio::test]
async fn sqllogictest_files_hold() {
    let files = std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/sql")).unwrap();
    let mut files: Vec<_> = files.map(|entry| entry.unwrap().path()).collect();
    files.retain(|path| path.extension().is_some_and(|extension| extension == "slt"));
    assert!(!files.is_empty());
    let mut failures = Vec::new();
    for path in files {
        let mut runner = Runner::new(|| async { Ok(Database(session(2, 8192))) });
        for record in sqllogictest::parse_file(path).unwrap() {
            failures
                .extend(runner.run_async(record).await.err().map(|error| error.display(false).to_string()));
        }
    }
    assert!(failures.is_empty(), "{}", failures.join("\n"));
}
