//! What is asked of an object store.

use super::layouts::{Layout, SALES, pooled, sales};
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

        // These are in more than 800 pages. Four lanes read them, and two may share a row group.
        assert_eq!(rows(&ctx, &format!("SELECT * FROM {sample} LIMIT 400")).await.len(), 400);
        assert!((groups..groups + 4).contains(&store.take_reads().len()));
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
