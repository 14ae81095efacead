//! A file that changes during a query fails it.

use arrow::array::RecordBatch;
use arrow::compute::concat_batches;
use futures::TryStreamExt;

use super::layouts::{Layout, pooled, sales, shops};
use super::store::WatchedStore;
use crate::support::*;

/// The same rows and almost the same bytes, at other addresses.
fn rotated() -> RecordBatch {
    let sales = sales();
    concat_batches(&sales.schema(), &[sales.slice(1000, sales.num_rows() - 1000), sales.slice(0, 1000)])
        .unwrap()
}

#[tokio::test(flavor = "multi_thread")]
async fn a_change_is_noticed_between_any_two_reads() {
    let join = "SELECT * FROM sales JOIN shops USING (shop) ORDER BY random() LIMIT 50";
    for (format, query) in [
        ("parquet", join),
        ("parquet", "SELECT * FROM random_join(sales, shops, seed => 1) LIMIT 50"),
        ("parquet", "SELECT * FROM random_join(sales, shops, shards => 2) LIMIT 50"),
        ("csv", join),
    ] {
        let layout = Layout { format, group_rows: 4000, ..Layout::PLAIN };
        let [mut old, mut new] = [Vec::new(), Vec::new()];
        layout.encode(&sales(), &mut old);
        layout.encode(&rotated(), &mut new);
        for after in 0.. {
            let ctx = pooled(1, 8192).await;
            register(&ctx, "shops", &shops(), 500);
            let store = WatchedStore::with_sales(&ctx, format, old.clone()).await;
            let plan = ctx.sql(query).await.unwrap().create_physical_plan().await.unwrap();
            store.take_reads();
            *store.replacement.lock().unwrap() = Some((after, new.clone()));
            let outcome = datafusion::physical_plan::collect(plan, ctx.task_ctx()).await;
            if store.replacement.lock().unwrap().is_some() {
                assert!(outcome.is_ok() && after >= 2, "{query} made {after} reads");
                break;
            }
            let error = outcome.unwrap_err().to_string();
            assert!(error.contains(&format!("watched://bucket/sales.{format} changed")), "{after}: {error}");
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_local_file_that_is_rewritten_or_removed_between_rounds_is_named() {
    for fate in ["changed", "was removed"] {
        let (ctx, folder) = (pooled(2, 100).await, tempfile::tempdir().unwrap());
        Layout { files: 2, ..Layout::PLAIN }.declare(&ctx, "sales", &sales(), folder.path()).await;
        // These are too wide to be loaded whole.
        let query = "SELECT * FROM random_join('SELECT repeat(note, 8) FROM sales')";
        let mut stream = ctx.sql(query).await.unwrap().execute_stream().await.unwrap();
        assert!(stream.try_next().await.unwrap().is_some());

        let path = folder.path().join("sales/1.parquet");
        let replacement = folder.path().join("new");
        Layout::PLAIN.encode(&rotated(), std::fs::File::create(&replacement).unwrap());
        if fate == "changed" { std::fs::rename(replacement, &path) } else { std::fs::remove_file(&path) }
            .unwrap();
        let error = stream.try_collect::<Vec<_>>().await.unwrap_err().to_string();
        assert!(error.contains(&format!("sales/1.parquet {fate} while")), "{error}");

        let count = rows(&ctx, "SELECT estimate FROM random_join_count(sales)").await;
        assert_eq!(count[0][0], if fate == "changed" { "12000" } else { "4000" }, "the next query");
    }
}
