//! The cache, the memory pool, cancellation and wasted draws, for shapes other than the inner equi-join.

use std::time::Duration;

use futures::StreamExt;

use crate::support::*;

const NUMBERS: &str = "CREATE TABLE n AS SELECT value AS v, nullif(value % 100, 7) AS k FROM range(100000)";

#[tokio::test(flavor = "multi_thread")]
async fn indexes_are_reused_but_never_for_another_shape() {
    let (ctx, plain) = (rewriting(session(2, 8192)).await, session(2, 8192));
    for ctx in [&ctx, &plain] {
        rows(ctx, "CREATE TABLE t AS SELECT value AS v, nullif(value % 20, 7) AS k FROM range(60)").await;
    }
    for kind in ["JOIN", "LEFT JOIN", "LEFT SEMI JOIN", "LEFT ANTI JOIN", "JOIN"] {
        for relation in ["=", "<", "<=", ">"] {
            let query =
                format!("SELECT a.v FROM t a {kind} t b ON a.v % 2 = b.k AND a.k {relation} b.v + 10");
            let shuffle = format!("{query} ORDER BY random()");
            assert_eq!(sorted_rows(&ctx, &shuffle).await, sorted_rows(&plain, &query).await, "{query}");
            assert_eq!(metric(&ctx, &shuffle, "indexes_sorted").await, 0, "{query}");
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_small_pool_leads_to_a_fair_fallback_and_gets_its_memory_back() {
    let ctx = rewriting(limited_session(1 << 20)).await;
    rows(&ctx, "SET random_join.cache_size = 0").await;
    rows(&ctx, "CREATE VIEW big AS SELECT value AS v, value % 7 AS k FROM range(200000)").await;
    rows(&ctx, "CREATE TABLE five AS SELECT value AS k FROM range(5)").await;
    // The second version tries shards first, for which this pool is too small if two branches share it.
    for (from, version) in [("five RIGHT JOIN big USING (k)", 1), ("five FULL JOIN big ON five.k = big.k", 2)]
    {
        rows(&ctx, &format!("SET random_join.order_version = {version}")).await;
        let query = format!("SELECT v FROM {from} ORDER BY random() LIMIT 1000");
        assert!(is_spread(&rows(&ctx, &query).await, 200_000), "{query}");
        assert_eq!(metric(&ctx, &query, "fallbacks").await, 1);
        pool_drains(&ctx).await;
    }
    for call in ["random_join(five)", "(SELECT * FROM random_join(five) OFFSET 1)"] {
        assert_eq!(rows(&ctx, &format!("SELECT v FROM {call} r JOIN big ON v = r.k LIMIT 3")).await.len(), 3);
    }
    let above = "SELECT * FROM random_join('five(a)', 'five(b)', seed => 1) WHERE a + b NOT IN (SELECT v FROM big) LIMIT 1";
    assert!(rows(&ctx, above).await.is_empty());
    pool_drains(&ctx).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn dropping_the_stream_stops_matches_and_unions_that_find_nothing() {
    let ctx = rewriting(session(2, 8192)).await;
    rows(&ctx, "SET random_join.cache_size = 0").await;
    rows(&ctx, NUMBERS).await;
    let none = "SELECT a.v FROM n a, n b WHERE NOT EXISTS (SELECT 1 FROM n WHERE v = (a.v + b.v) % 1000)";
    for query in [none.to_owned(), format!("{none} UNION ALL {none}")] {
        let frame = ctx.sql(&format!("{query} ORDER BY random()")).await.unwrap();
        let mut stream = frame.execute_stream().await.unwrap();
        while ctx.runtime_env().memory_pool.reserved() == 0 {
            assert!(tokio::time::timeout(Duration::from_millis(300), stream.next()).await.is_err());
        }
        drop(stream);
        pool_drains(&ctx).await;
    }
}

/// Each of these has 10^10 slots or more that hold no row, and would not end if they were all drawn.
#[tokio::test(flavor = "multi_thread")]
async fn rows_that_are_dropped_do_not_hold_up_the_others() {
    let ctx = rewriting(session(2, 8192)).await;
    rows(&ctx, NUMBERS).await;
    let (call, chain) =
        ("random_join('n(a, _)', 'n(b, _)')", "random_join('n(a, k)', 'n(a, j)', 'n(_, k)', 'n(_, j)')");
    for (query, count) in [
        (format!("SELECT * FROM {call} WHERE a = b + 1"), 100),
        (format!("SELECT * FROM {call} WHERE b - a BETWEEN 1 AND 2"), 100),
        (format!("SELECT * FROM {call} JOIN n ON v = a AND k = b AND v < 50"), 49),
        (format!("SELECT * FROM {call} WHERE a + b NOT IN (SELECT k FROM n)"), 0),
        (format!("SELECT * FROM {chain} WHERE a * k * j % 7 = 9"), 0),
        ("SELECT * FROM random_join('n(a, k)', 'n(a, j)', 'n(b, _)') WHERE k + j = 1".to_owned(), 0),
        (
            "SELECT 1 FROM n a JOIN n b ON a.v % 2 = b.v % 2 OR a.v % 4 = b.v % 4 ORDER BY random()"
                .to_owned(),
            100,
        ),
        (
            "SELECT 1 FROM n a, n b LEFT JOIN n c ON c.v = b.v AND c.v + b.v >= 0 ORDER BY random()"
                .to_owned(),
            100,
        ),
    ] {
        for with_seed in [None, Some(1)] {
            seed(&ctx, with_seed).await;
            assert_eq!(rows(&ctx, &format!("{query} LIMIT 100")).await.len(), count, "{query}");
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn an_outer_join_on_an_optional_column_is_no_cross_product() {
    let ctx = rewriting(session(2, 8192)).await;
    rows(&ctx, NUMBERS).await;
    for rest in [
        "LEFT JOIN n b ON a.v = b.v * 2 LEFT JOIN n c ON c.v = coalesce(b.v, a.v)",
        "FULL JOIN n b ON a.v = b.v * 2 FULL JOIN n c ON c.v = coalesce(a.v, b.v)",
        "LEFT JOIN n b ON a.v = b.v * 2 LEFT JOIN n c ON c.v = b.v + 1 AND c.k <> b.k",
        "LEFT JOIN n b ON a.v = b.v * 2 LEFT JOIN n c ON c.v = b.v OR c.v = a.v",
    ] {
        let plan =
            explain(&ctx, &format!("EXPLAIN SELECT a.v FROM n a {rest} ORDER BY random() LIMIT 9")).await;
        assert!(plan.contains("RandomJoinExec") && !plan.contains("cross_product"), "{plan}");
    }
}

/// Taken apart to the end, each of these would grow threefold with each layer.
#[tokio::test(flavor = "multi_thread")]
async fn deep_queries_are_planned() {
    let ctx = rewriting(session(2, 8192)).await;
    rows(&ctx, "CREATE TABLE t AS SELECT value AS v, nullif(value, 99) AS k FROM range(5)").await;
    for layer in [
        "SELECT v, k FROM t WHERE k NOT IN (SELECT k + 2 FROM layers)",
        "SELECT s.v, CASE WHEN s.k > t.k THEN s.k + 1 ELSE s.k - t.k END AS k FROM layers s LEFT JOIN t USING (v)",
    ] {
        rows(&ctx, "CREATE OR REPLACE VIEW layers AS SELECT * FROM t").await;
        for _ in 0..13 {
            rows(&ctx, &format!("CREATE OR REPLACE VIEW layers AS {layer}")).await;
        }
        let query = "SELECT * FROM layers";
        let shuffled = sorted_rows(&ctx, &format!("{query} ORDER BY random()")).await;
        assert_eq!(shuffled, sorted_rows(&ctx, query).await);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_computed_join_filters_its_scan_also_in_a_pool_with_a_limit() {
    let (ctx, folder) = (rewriting(limited_session(1 << 30)).await, tempfile::tempdir().unwrap());
    let path = folder.path().join("t.parquet").display().to_string();
    let small_groups = "OPTIONS ('format.max_row_group_size' 1000)";
    rows(&ctx, &format!("COPY (SELECT * FROM range(50000) ORDER BY value) TO '{path}' {small_groups}")).await;
    rows(&ctx, &format!("CREATE EXTERNAL TABLE t STORED AS PARQUET LOCATION '{path}'")).await;
    rows(&ctx, "CREATE TABLE few AS SELECT value AS k FROM range(9)").await;
    let query = "SELECT k, count(*) FROM few JOIN t ON k = value GROUP BY k ORDER BY random() LIMIT 3";
    let plan = explain(&ctx, &format!("EXPLAIN ANALYZE {query}")).await;
    let scan = plan.lines().find(|line| line.contains("t.parquet")).unwrap();
    assert!(scan.contains("output_rows=1.00 K"), "{plan}");
}
