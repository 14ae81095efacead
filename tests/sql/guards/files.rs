//! Faults in how files are listed and read.

use std::fs::File;
use std::path::Path;
use std::sync::Arc;
use std::time::SystemTime;

use datafusion::parquet::data_type::{Int96, Int96Type};
use datafusion::parquet::file::writer::SerializedFileWriter;
use datafusion::parquet::schema::parser::parse_message_type;

use super::{Sessions, answer};
use crate::support::*;

/// Writes the rows of `query` to a file.
async fn write(path: &Path, query: &str) {
    let options = "STORED AS PARQUET OPTIONS ('format.max_row_group_size' 1000)";
    rows(&session(1, 8192), &format!("COPY ({query}) TO '{}' {options}", path.display())).await;
}

async fn declare(sessions: &Sessions, name: &str, path: &Path) {
    sessions
        .run(&[&format!("CREATE EXTERNAL TABLE {name} STORED AS PARQUET LOCATION '{}'", path.display())])
        .await;
}

#[tokio::test]
async fn namesakes_under_a_dynamic_filter() {
    let (sessions, folder) = (Sessions::with(&[]).await, tempfile::tempdir().unwrap());
    for (name, query) in [
        ("x", "SELECT * FROM (VALUES (1, 100), (2, 101), (3, 100), (4, 100)) AS x(a, b)"),
        ("y", "SELECT * FROM (VALUES (2, 7), (3, 8), (4, 8)) AS y(a, b)"),
        ("z", "SELECT 7 AS b"),
    ] {
        let path = folder.path().join(format!("{name}.parquet"));
        write(&path, query).await;
        declare(&sessions, name, &path).await;
    }
    let joined = "SELECT x.a, x.b, z.b AS zb FROM x JOIN y ON x.a = y.a JOIN z ON y.b = z.b LIMIT 9";
    sessions.corrects(joined, "2 101 7").await;
    // Filters on other columns still reach the files.
    let plan = sessions.guarded(&format!("EXPLAIN ANALYZE {joined}")).await.unwrap();
    assert!(plan.contains("DynamicFilter [ a@0 >= 2") && !plan.contains("BarrierExec"), "{plan}");
}

#[tokio::test]
async fn nans() {
    let (sessions, folder) = (Sessions::with(&[]).await, tempfile::tempdir().unwrap());
    let path = folder.path().join("t.parquet");
    let values = "SELECT value AS id, CASE WHEN value = 7 THEN 'NaN'::DOUBLE ELSE 1.0 END AS x, repeat('.', 200) || value AS pad FROM range(30000)";
    write(&path, values).await;
    declare(&sessions, "t", &path).await;
    sessions.corrects("SELECT DISTINCT x FROM t", "1.0, NaN").await;
    sessions.corrects("SELECT max(x) AS most FROM t", "NaN").await;
    sessions.corrects("SELECT id FROM t WHERE x > 5", "7").await;
    sessions.corrects("SELECT id FROM t WHERE x <> 1", "7").await;

    // This table is large enough for the passes that this crate makes itself.
    let sample = "SELECT id, x, length(pad) FROM random_join(t, seed => 1) WHERE x > 5 LIMIT 5";
    assert!(explain(&sessions.registered, &format!("EXPLAIN {sample}")).await.contains("RandomJoinScanExec"));
    assert_eq!(answer(&sessions.registered, sample).await.unwrap(), "7 NaN 201");
    let range = sessions.guarded("EXPLAIN SELECT id FROM t WHERE x BETWEEN 2 AND 3").await.unwrap();
    assert!(range.contains("pruning_predicate"), "{range}");
}

#[tokio::test]
async fn thresholds() {
    let (sessions, folder) = (Sessions::with(&[]).await, tempfile::tempdir().unwrap());
    let path = folder.path().join("t.parquet");
    write(&path, "SELECT * FROM range(3000)").await;
    declare(&sessions, "t", &path).await;
    let query = "EXPLAIN SELECT * FROM (SELECT value, random() AS r FROM t) ORDER BY r LIMIT 5";
    assert!(
        explain(&sessions.stock, query).await.contains("DynamicFilter"),
        "the scan no longer draws the key again"
    );
    assert!(!explain(&sessions.registered, query).await.contains("DynamicFilter"));
}

#[tokio::test]
async fn int96() {
    let (sessions, folder) = (Sessions::with(&[]).await, tempfile::tempdir().unwrap());
    let path = folder.path().join("t.parquet");
    let schema = Arc::new(parse_message_type("message spark { required int96 until; }").unwrap());
    let mut file = SerializedFileWriter::new(File::create(&path).unwrap(), schema, Arc::default()).unwrap();
    let mut group = file.next_row_group().unwrap();
    let mut column = group.next_column().unwrap().unwrap();
    // The nanoseconds of the day, and its Julian number.
    column.typed::<Int96Type>().write_batch(&[Int96::from(vec![0, 0, 5_373_484])], None, None).unwrap();
    column.close().unwrap();
    group.close().unwrap();
    file.close().unwrap();
    declare(&sessions, "t", &path).await;
    assert!(answer(&sessions.stock, "SELECT * FROM t").await.unwrap().starts_with("1816"));
    assert_eq!(sessions.guarded("SELECT * FROM random_join(t)").await.unwrap(), "9999-12-31T00:00:00");
}

#[tokio::test]
async fn stale_listings() {
    let (sessions, folder) = (Sessions::with(&[]).await, tempfile::tempdir().unwrap());
    write(&folder.path().join("1.parquet"), "SELECT 1 AS x").await;
    declare(&sessions, "t", folder.path()).await;
    write(&folder.path().join("2.parquet"), "SELECT 2 AS x").await;
    assert_eq!(answer(&sessions.stock, "SELECT * FROM t").await.unwrap(), "1");
    assert_eq!(answer(&sessions.registered, "SELECT * FROM random_join(t)").await.unwrap(), "1, 2");
    // This one is drawn by a sort.
    write(&folder.path().join("3.parquet"), "SELECT 3 AS x").await;
    let sample = "SELECT * FROM (SELECT DISTINCT x FROM t) ORDER BY random() LIMIT 5";
    assert_eq!(answer(&rewriting(sessions.registered).await, sample).await.unwrap(), "1, 2, 3");
}

#[tokio::test]
async fn stale_footers() {
    let (sessions, folder) = (Sessions::with(&[]).await, tempfile::tempdir().unwrap());
    let (path, draft) = (folder.path().join("t.parquet"), folder.path().join("draft.parquet"));
    let replace = async |value: i64| {
        write(&draft, &format!("SELECT {value} AS x")).await;
        File::options().write(true).open(&draft).unwrap().set_modified(SystemTime::UNIX_EPOCH).unwrap();
        std::fs::rename(&draft, &path).unwrap();
    };
    replace(1).await;
    declare(&sessions, "t", &path).await;
    replace(2).await;
    assert_eq!(answer(&sessions.stock, "SELECT * FROM t").await.unwrap(), "1");
    assert_eq!(answer(&sessions.registered, "SELECT * FROM random_join(t)").await.unwrap(), "2");
}
