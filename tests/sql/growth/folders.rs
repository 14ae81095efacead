//! Folders whose files are added, replaced and removed.

use std::path::Path;

use datafusion::prelude::SessionContext;

use super::{edges, fresh_session, rows_indexed};
use crate::support::*;

const JOIN: &str = "SELECT a.id, b.id AS next, b.note FROM e a JOIN e b ON a.dst = b.src AND a.src = b.dst";

/// Another program does it, so the session that samples is not told.
async fn write(path: &Path, format: &str, ids: std::ops::Range<u64>, key: &str) {
    let rows_with_notes = format!("SELECT *, repeat('x', 60) || id AS note FROM ({})", edges(ids, 300, key));
    let copy = format!("COPY ({rows_with_notes}) TO '{}' STORED AS {format}", path.display());
    rows(&SessionContext::new(), &copy).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn only_new_files_are_indexed() {
    // Under a memory limit these files count as large, and their keys are packed.
    for (format, key, is_large) in [
        ("parquet", "#", true),
        ("parquet", "'v' || #", true),
        ("parquet", "#", false),
        ("csv", "'v' || #", false),
    ] {
        let folder = tempfile::tempdir().unwrap();
        let path = |name: &str| folder.path().join(format!("{name}.{format}"));
        write(&path("b"), format, 0..10_000, key).await;
        write(&path("d"), format, 10_000..14_000, key).await;
        let ctx = rewriting(if is_large { limited_session(12 << 20) } else { session(2, 1000) }).await;
        let location = folder.path().display();
        rows(&ctx, &format!("CREATE EXTERNAL TABLE e STORED AS {format} LOCATION '{location}/'")).await;
        let sample = format!("{JOIN} ORDER BY random()");
        assert_eq!(
            explain(&ctx, &format!("EXPLAIN {sample} LIMIT 5")).await.contains("RandomJoinScanExec"),
            is_large
        );
        assert_eq!(rows_indexed(&ctx, &sample).await, 14_000);

        for (name, ids, new) in [
            ("a", 20_000..20_300, 300),
            ("c", 21_000..21_200, 200),
            ("d", 30_000..33_000, 3500),
            ("a", 0..0, 0),
        ] {
            if ids.is_empty() {
                std::fs::remove_file(path(name)).unwrap();
            } else {
                write(&path(name), format, ids, key).await;
            }
            let context = format!("{format} with {key}, after {name}");
            // A new row may have the keys of one that has gone.
            let indexed = rows_indexed(&ctx, &sample).await;
            assert!(indexed <= new && 10 * indexed >= 8 * new, "{context}: {indexed}");
            let fresh = fresh_session(&ctx, &["e"]).await;
            assert!(sorted_rows(&ctx, &sample).await == sorted_rows(&fresh, JOIN).await, "{context}");
        }
    }
}

#[tokio::test]
async fn a_folder_that_is_named_by_its_path_keeps_its_indexes_too() {
    let folder = tempfile::tempdir().unwrap();
    write(&folder.path().join("a.parquet"), "parquet", 0..5000, "#").await;
    let (ctx, path) = (rewriting(session(2, 1000).enable_url_table()).await, folder.path().display());
    let sample = format!("{JOIN} ORDER BY random()").replace(" e ", &format!(" '{path}/*.parquet' "));
    assert_eq!(rows_indexed(&ctx, &sample).await, 5000);
    write(&folder.path().join("b.parquet"), "parquet", 5000..5100, "#").await;
    assert_eq!(rows_indexed(&ctx, &sample).await, 100);
}
