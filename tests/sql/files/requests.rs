//! What is asked of an object store.

use std::sync::atomic::Ordering;

use super::layouts::{Layout, SALES, pooled, sales, shops};
use super::store::WatchedStore;
use crate::support::*;

#[tokio::test(flavor = "multi_thread")]
async fn one_table_costs_its_footer_and_a_request_for_each_row_group_that_is_hit() {
    let (ctx, mut content) = (pooled(1, 8192).await, Vec::new());
    Layout::PLAIN.encode(&sales(), &mut content);
    let (size, groups) = (content.len() as u64, SALES as usize / Layout::PLAIN.group_rows);
    let store = WatchedStore::with_sales(&ctx, "parquet", content).await;
    // The first query leaves the footer in DataFusion's cache.
    rows(&ctx, "SELECT * FROM random_join(sales) LIMIT 1").await;

    for sample in ["random_join(sales)", "sales ORDER BY random()"] {
        store.take_reads();
        assert_eq!(rows(&ctx, &format!("SELECT note FROM {sample} LIMIT 1")).await.len(), 1);
        let reads = store.take_reads();
        assert!(reads.len() == 1 && reads[0] < size / 100, "one page is {reads:?} of {size} bytes");

        // These are in more than 800 pages. Four lanes read them, and none shares a row group.
        assert_eq!(rows(&ctx, &format!("SELECT * FROM {sample} LIMIT 400")).await.len(), 400);
        assert_eq!(store.take_reads().len(), groups);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_filter_skips_row_groups_in_the_first_pass() {
    let (ctx, mut content) = (pooled(1, 8192).await, Vec::new());
    Layout::PLAIN.encode(&sales(), &mut content);
    let size = content.len() as u64;
    let store = WatchedStore::with_sales(&ctx, "parquet", content).await;
    let query = "SELECT id, note FROM random_join(sales, seed => 1) WHERE id BETWEEN 2100 AND 2200 LIMIT 30";
    rows(&ctx, query).await;
    store.take_reads();
    assert!(numbers(&rows(&ctx, query).await, 0).iter().all(|id| (2100.0..=2200.0).contains(id)));
    // Of the eight row groups, one has these rows, and statistics do not rule out the last.
    let reads = store.take_reads();
    assert!(reads.iter().sum::<u64>() < size / 3, "{reads:?} of {size} bytes");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_sample_downloads_no_more_than_a_scan() {
    for (group_rows, has_page_index) in [(10_000, false), (10_000, true), (1000, false)] {
        let (ctx, mut content) = (rewriting(session(16, 8192)).await, Vec::new());
        let wide = arrow::compute::concat_batches(&sales().schema(), &[sales(), sales(), sales()]).unwrap();
        Layout { group_rows: 3 * group_rows, has_page_index, ..Layout::PLAIN }.encode(&wide, &mut content);
        let size = content.len() as u64;
        let store = WatchedStore::with_sales(&ctx, "parquet", content).await;
        register(&ctx, "shops", &shops(), 500);
        // The first query leaves the footer and the page index in DataFusion's cache.
        rows(&ctx, "SELECT * FROM random_join(sales) LIMIT 1").await;
        for sample in [
            "sales ORDER BY random()",
            "sales WHERE price < 4 ORDER BY random()",
            "random_join(sales, seed => 1)",
            "random_join(sales, shops)",
            "random_join(sales, shops, seed => 1)",
        ] {
            store.take_reads();
            let query = format!("SELECT * FROM {sample} LIMIT 200");
            assert!(
                explain(&ctx, &format!("EXPLAIN {query}")).await.contains("RandomJoinScanExec"),
                "{query}"
            );
            assert_eq!(rows(&ctx, &query).await.len(), 200);
            let reads = store.take_reads();
            assert!(reads.iter().sum::<u64>() < size + size / 8, "{query}: {reads:?} of {size} bytes");
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_version_costs_one_request_however_its_tag_is_quoted() {
    let (ctx, mut content) = (pooled(4, 8192).await, Vec::new());
    Layout::PLAIN.encode(&sales(), &mut content);
    let store = WatchedStore::with_sales(&ctx, "parquet", content).await;
    rows(&ctx, "CREATE EXTERNAL TABLE listed STORED AS PARQUET LOCATION 'watched://bucket/'").await;
    store.heads.store(0, Ordering::Relaxed);
    let plan = explain(&ctx, "EXPLAIN ANALYZE SELECT * FROM random_join(listed) LIMIT 400").await;
    assert!(plan.contains("RandomJoinFetchExec"), "{plan}");
    assert_eq!(store.heads.load(Ordering::Relaxed), 1);
}
