//! Every spelling of a random order is uniform and follows the seed, on every path.
//!
//! The paths without a seed draw from DataFusion's `random()`, which cannot be seeded. Each such check
//! fails a correct build once in a million runs.

use std::collections::BTreeSet;

use datafusion::prelude::SessionContext;

use crate::support::{
    Row, explain, is_even, is_spread, limited_session, metric, numbers, rewriting, rows, seed, session,
    try_rows,
};

const N: u64 = 20_000;

/// `t` has the ids below `N`, in four groups `k`.
async fn with_ids(ctx: SessionContext) -> SessionContext {
    let ctx = rewriting(ctx).await;
    rows(&ctx, &format!("CREATE TABLE t AS SELECT value AS id, value % 4 AS k, -value AS x FROM range({N})"))
        .await;
    rows(&ctx, "CREATE TABLE four AS SELECT value AS k FROM range(4)").await;
    ctx
}

/// The first column is spread over the ids with and without a seed, and the seed fixes the rows.
async fn assert_fair(ctx: &SessionContext, query: &str) -> Vec<Row> {
    seed(ctx, None).await;
    assert!(is_spread(&rows(ctx, query).await, N), "without a seed: {query}");
    seed(ctx, Some(2)).await;
    let other = rows(ctx, query).await;
    seed(ctx, Some(1)).await;
    let sample = rows(ctx, query).await;
    assert!(is_spread(&sample, N), "with a seed: {query}");
    assert!(sample == rows(ctx, query).await && sample != other, "the seed does not fix {query}");
    sample
}

const SOURCES: [&str; 6] = [
    "t",
    "t LEFT JOIN (SELECT value AS id FROM range(10)) AS u USING (id)",
    "(SELECT id, max(x) AS x FROM t GROUP BY id)",
    "(SELECT DISTINCT id, x FROM t)",
    "(SELECT * FROM t WHERE k < 2 UNION ALL SELECT * FROM t WHERE k >= 2)",
    "t WHERE k IN (SELECT k FROM four)",
];

#[tokio::test(flavor = "multi_thread")]
async fn any_query_is_shuffled_and_its_pages_never_overlap() {
    let ctx = with_ids(session(4, 500)).await;
    assert!(!is_spread(&rows(&ctx, "SELECT id FROM t LIMIT 2000").await, N), "a table's first rows passed");
    for source in SOURCES {
        let train = assert_fair(&ctx, &format!("SELECT id FROM {source} ORDER BY random() LIMIT 2000")).await;
        let test = rows(&ctx, &format!("SELECT id, x FROM {source} ORDER BY random() OFFSET 2000")).await;
        let ids: BTreeSet<&String> = train.iter().chain(&test).map(|row| &row[0]).collect();
        assert_eq!((ids.len() as u64, test.len() as u64), (N, N - 2000), "{source}");
    }
}

#[tokio::test]
async fn a_seed_ignores_partitions_the_selected_columns_and_preparing() {
    let (wide, narrow) = (with_ids(session(1, 8192)).await, with_ids(session(3, 700)).await);
    seed(&wide, Some(5)).await;
    seed(&narrow, Some(5)).await;
    for source in SOURCES {
        let both = rows(&wide, &format!("SELECT x, id FROM {source} ORDER BY random() LIMIT 50")).await;
        let query = format!("SELECT x FROM {source} ORDER BY random() LIMIT");
        let one = rows(&narrow, &format!("{query} 50")).await;
        assert!(both.iter().map(|row| &row[..1]).eq(&one), "{source}");
        rows(&narrow, &format!("PREPARE page(BIGINT) AS {query} $1")).await;
        assert_eq!(rows(&narrow, "EXECUTE page(50)").await, one, "{source}");
        rows(&narrow, "DEALLOCATE page").await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_whole_shuffle_leaves_no_neighbours_even_under_copy() {
    let (ctx, folder) = (with_ids(session(2, 1000)).await, tempfile::tempdir().unwrap());
    let mean_step =
        |ids: &[f64]| ids.windows(2).map(|pair| (pair[0] - pair[1]).abs()).sum::<f64>() / N as f64;
    let shuffle = "SELECT id FROM t ORDER BY random()";
    for session_seed in [None, Some(1)] {
        seed(&ctx, session_seed).await;
        let path = folder.path().join("ids.csv");
        rows(&ctx, &format!("COPY ({shuffle}) TO '{}'", path.display())).await;
        let text = std::fs::read_to_string(path).unwrap();
        let copied: Vec<f64> = text.lines().skip(1).map(|line| line.parse().unwrap()).collect();
        let selected = numbers(&rows(&ctx, shuffle).await, 0);
        for ids in [&copied, &selected] {
            assert!((mean_step(ids) / N as f64 - 1.0 / 3.0).abs() < 0.01, "{}", mean_step(ids));
        }
        assert_eq!(copied == selected, session_seed.is_some());
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_shuffle_in_a_cte_subquery_or_view_reaches_the_limit() {
    let ctx = with_ids(session(4, 500)).await;
    rows(&ctx, "CREATE VIEW v AS SELECT * FROM t ORDER BY random()").await;
    for query in [
        "WITH s AS (SELECT id FROM t JOIN four USING (k) ORDER BY random()) SELECT * FROM s",
        "SELECT id + 0 FROM (SELECT * FROM (SELECT id, random() AS r FROM t ORDER BY r)) WHERE id % 3 = 0",
        "SELECT id FROM v WHERE k = 1",
        "SELECT id FROM v WHERE id IN (SELECT -x FROM t)",
        "SELECT id FROM (SELECT id FROM v LIMIT 9000) WHERE id IN (SELECT -x FROM t)",
        "SELECT id FROM v JOIN four USING (k)",
        "SELECT id FROM four LEFT JOIN v USING (k)",
        "SELECT id FROM v JOIN four USING (k) QUALIFY row_number() OVER (PARTITION BY k) <= 250",
        "SELECT DISTINCT id FROM v",
        "SELECT id FROM v WHERE id < 5000 UNION ALL SELECT id FROM v WHERE id >= 5000",
        "SELECT id, count(*) OVER (PARTITION BY id / 1000) FROM v",
    ] {
        assert_fair(&ctx, &format!("{query} LIMIT 1000")).await;
    }
    assert!(
        !explain(&ctx, "EXPLAIN SELECT count(*) FROM v JOIN v AS w USING (id)").await.contains("RandomJoin")
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn other_spellings_stop_early_on_a_join_of_trillions() {
    let ctx = with_ids(session(2, 8192)).await;
    let join = "FROM t a JOIN t b ON a.k = b.k JOIN t c ON b.k = c.k";
    let numbered = format!("SELECT a.id, row_number() OVER (ORDER BY random()) AS n {join}");
    let call = "random_join('t(a, k, _)', 't(b, k, _)', 't(c, k, _)')";
    for query in [
        format!("SELECT a.id {join} ORDER BY rand() LIMIT 1000"),
        format!("SELECT a.id {join} ORDER BY random() DESC, a.id LIMIT 1000"),
        format!("SELECT a.id, random() {join} ORDER BY 2 LIMIT 1000"),
        format!(
            "SELECT a.id {join} WHERE a.k + c.x < (SELECT max(k) FROM four) ORDER BY random() LIMIT 1000"
        ),
        format!("SELECT * FROM ({numbered}) q WHERE (n <= 1000.0)"),
        format!("SELECT * FROM ({numbered}) WHERE 10 * 100 > n AND id >= 0"),
        format!("{numbered} QUALIFY n BETWEEN 1 AND 1000"),
        format!("SELECT a FROM {call} ORDER BY random() LIMIT 1000"),
        format!("SELECT a, random() AS r FROM {call} WHERE b IN (SELECT id FROM t) ORDER BY r LIMIT 1000"),
    ] {
        assert_fair(&ctx, &query).await;
    }
    let numbers = numbers(&rows(&ctx, &format!("{numbered} QUALIFY n < 4.5")).await, 1);
    assert_eq!(numbers, [1.0, 2.0, 3.0, 4.0]);
}

#[tokio::test]
async fn a_selected_random_has_the_values_that_the_plain_query_could_give() {
    let ctx = with_ids(session(2, 8192)).await;
    let pairs = (N * N / 4) as f64;
    for (settings, from, all) in [
        ("seed = ''", "t a", N as f64),
        ("seed = 1", "t a", N as f64),
        ("seed = 1", "t a JOIN t b ON a.k = b.k", pairs),
        ("seed = 1", "t a JOIN t b ON a.k = b.k AND a.id < b.id", pairs / 2.0),
        ("method = 'tree'", "t a JOIN t b ON a.k = b.k", pairs),
        ("shards = 3", "t a JOIN t b ON a.k = b.k", pairs),
    ] {
        rows(&ctx, &format!("SET random_join.{settings}")).await;
        for direction in ["ASC", "DESC"] {
            let query = format!("SELECT a.id, random() AS r FROM {from} ORDER BY r {direction} LIMIT 2000");
            let mut keys = numbers(&rows(&ctx, &query).await, 1);
            if direction == "DESC" {
                keys = keys.iter().map(|key| 1.0 - key).collect();
            }
            // They are the 2,000 smallest of so many uniform numbers, and so are uniform below the last.
            assert!(
                keys.is_sorted() && keys[0] > 0.0 && (keys[1999] * all - 2000.0).abs() < 250.0,
                "{query}"
            );
            assert!(
                is_even(keys[..1999].iter().map(|key| (key / keys[1999] * 10.0) as usize), 10),
                "{query}"
            );
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn random_is_fair_anywhere_in_an_order() {
    let ctx = with_ids(session(4, 500)).await;
    for query in [
        "SELECT id FROM t ORDER BY k DESC, random() LIMIT 1000",
        "SELECT id, random() AS r FROM t ORDER BY k, r LIMIT 1000",
        "SELECT id FROM t ORDER BY -ln(random()) / (k + 1) LIMIT 1000",
        "SELECT id, random() + random() AS r FROM t ORDER BY r LIMIT 1000",
        "SELECT id FROM t QUALIFY row_number() OVER (PARTITION BY k ORDER BY random()) <= 250 ORDER BY id",
        "SELECT id FROM t QUALIFY row_number() OVER (PARTITION BY id / 500 ORDER BY random()) <= 99 LIMIT 1000",
        "SELECT id FROM (SELECT *, random() AS r FROM t) AS s JOIN four USING (k) ORDER BY r LIMIT 1000",
        "SELECT DISTINCT id, random() AS r FROM t ORDER BY r LIMIT 1000",
        "SELECT id FROM t QUALIFY ntile(20) OVER (ORDER BY random()) = 1 ORDER BY id",
        "SELECT first_value(id ORDER BY random()) AS one FROM t GROUP BY id % 500 ORDER BY one",
        "SELECT DISTINCT ON (id % 500) id FROM t ORDER BY id % 500, random()",
    ] {
        assert_fair(&ctx, query).await;
        let plan = explain(&ctx, &format!("EXPLAIN {query}")).await;
        assert!(!plan.contains("expr=[random()"), "{plan}");
    }
    let groups = rows(&ctx, "SELECT k FROM t ORDER BY k DESC, random() LIMIT 9").await;
    assert!(groups.iter().all(|row| row[0] == "3"));
    assert!(is_spread(&rows(&ctx, "SELECT id FROM t ORDER BY uuid() LIMIT 1000").await, N));
    // Two random numbers of one row are independent, so their sum is seldom near 2.
    let sums = rows(&ctx, "SELECT random() + random() AS r FROM t ORDER BY r DESC LIMIT 1 OFFSET 2500").await;
    assert!((numbers(&sums, 0)[0] - 1.5).abs() < 0.03, "{sums:?}");
}

#[tokio::test]
async fn a_scan_does_not_filter_by_a_random_key_of_its_own() {
    let (ctx, folder) = (with_ids(session(1, 200)).await, tempfile::tempdir().unwrap());
    let path = folder.path().join("t.parquet").display().to_string();
    rows(&ctx, &format!("COPY t TO '{path}' OPTIONS ('format.max_row_group_size' 200)")).await;
    rows(&ctx, "SET datafusion.execution.parquet.pushdown_filters = true").await;
    rows(&ctx, &format!("CREATE EXTERNAL TABLE p STORED AS PARQUET LOCATION '{path}'")).await;
    for order in ["random()", "k, random()"] {
        assert_fair(&ctx, &format!("SELECT id FROM p ORDER BY {order} LIMIT 1000")).await;
    }
}

#[tokio::test]
async fn a_sample_of_a_sample_is_uniform_under_one_seed() {
    let ctx = rewriting(session(1, 8192)).await;
    rows(&ctx, "CREATE TABLE n AS SELECT * FROM range(3)").await;
    let mut orders = Vec::new();
    for session_seed in 0..180 {
        seed(&ctx, Some(session_seed)).await;
        let twice = "SELECT * FROM (SELECT value, row_number() OVER () AS place FROM random_join(n)) ORDER BY random()";
        let first = &rows(&ctx, twice).await[..1];
        orders.push((numbers(first, 0)[0] * 3.0 + numbers(first, 1)[0] - 1.0) as usize);
    }
    assert!(is_even(orders.into_iter(), 9));
}

#[tokio::test]
async fn shuffles_of_different_rows_are_independent_under_one_seed() {
    let ctx = with_ids(session(2, 8192)).await;
    seed(&ctx, Some(1)).await;
    rows(&ctx, "CREATE TABLE u AS SELECT id + 1 AS id FROM t").await;
    let numbered = |table| format!("SELECT id, row_number() OVER (ORDER BY random()) AS n FROM {table}");
    let paired =
        |a, b| format!("SELECT corr(a.id, b.id) FROM ({}) a JOIN ({}) b USING (n)", numbered(a), numbered(b));
    assert!(numbers(&rows(&ctx, &paired("t", "u")).await, 0)[0].abs() < 0.04);
    assert!(numbers(&rows(&ctx, &paired("t", "t")).await, 0)[0] > 0.999, "the same rows get the same order");
    let twice = "SELECT id, random() AS r FROM t UNION ALL SELECT id, random() FROM t ORDER BY r LIMIT 200";
    let sample = assert_fair(&ctx, twice).await;
    assert!(sample.iter().map(|row| &row[0]).collect::<BTreeSet<_>>().len() > 190);
}

#[tokio::test]
async fn a_filter_above_a_seeded_view_changes_none_of_its_numbers() {
    let ctx = with_ids(session(2, 8192)).await;
    seed(&ctx, Some(1)).await;
    rows(
        &ctx,
        "CREATE VIEW v AS SELECT id, k, row_number() OVER (PARTITION BY k ORDER BY random()) AS n FROM t",
    )
    .await;
    let all = rows(&ctx, "SELECT k, id FROM v WHERE n <= 40 ORDER BY k, n").await;
    assert_eq!(rows(&ctx, "SELECT k, id FROM v WHERE n <= 40 AND k = 1 ORDER BY n").await, all[40..80]);
}

#[tokio::test]
async fn the_largest_limit_may_have_an_offset() {
    let ctx = with_ids(session(2, 8192)).await;
    let query = format!("SELECT id FROM t ORDER BY random() LIMIT {} OFFSET {}", i64::MAX, N - 1);
    assert_eq!(rows(&ctx, &query).await.len(), 1);
}

#[tokio::test]
async fn a_call_and_its_inputs_are_fair_with_the_rewrite_off() {
    let ctx = with_ids(session(2, 500)).await;
    rows(&ctx, "SET random_join.rewrite = false").await;
    for query in [
        "SELECT id FROM random_join('SELECT id FROM t ORDER BY random() LIMIT 1000')",
        "SELECT id FROM random_join('SELECT * FROM (SELECT id FROM t ORDER BY random()) LIMIT 1000')",
        "WITH s AS (SELECT id FROM t ORDER BY random()) SELECT id FROM random_join('SELECT * FROM s LIMIT 1000')",
        "SELECT id FROM random_join(t) GROUP BY id ORDER BY random() LIMIT 1000",
    ] {
        assert_fair(&ctx, query).await;
    }
    seed(&ctx, None).await;
    let own_seed = "SELECT * FROM random_join('SELECT id FROM t ORDER BY random() LIMIT 9', seed => 1)";
    assert_eq!(rows(&ctx, own_seed).await, rows(&ctx, own_seed).await);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_window_keeps_the_order_of_a_call() {
    let ctx = with_ids(session(8, 100)).await;
    let call = "random_join('t(id, k, _)', 'four', seed => 1)";
    let wanted = rows(&ctx, &format!("SELECT id FROM {call} LIMIT 3000")).await;
    for window in [
        "row_number() OVER ()",
        "count(*) OVER ()",
        "row_number() OVER (PARTITION BY k)",
        "rank() OVER (ORDER BY k) + lag(id, 1, 0) OVER (ORDER BY k)",
    ] {
        let query =
            format!("SELECT * FROM (SELECT id, {window} AS w FROM {call}) WHERE w + id > 0 LIMIT 3000");
        let sample = rows(&ctx, &query).await;
        assert!(sample.iter().map(|row| &row[..1]).eq(&wanted), "{window}");
        rows(&ctx, "SET datafusion.execution.batch_size = 77").await;
        assert!(sample == rows(&ctx, &query).await, "{window}");
        rows(&ctx, "SET datafusion.execution.batch_size = 100").await;
    }
}

/// `big` has `15 * N` rows, each id several times, and is too large for the pool of the tests below.
async fn with_big(ctx: SessionContext) -> SessionContext {
    let ctx = with_ids(ctx).await;
    let big = format!("SELECT value % {N} AS id, value % 7 AS j FROM range({})", 15 * N);
    let big = format!("{big} UNION ALL SELECT id, k FROM t WHERE x > 0");
    rows(&ctx, &format!("CREATE VIEW big AS {big}")).await;
    ctx
}

#[tokio::test]
async fn a_sample_is_uniform_when_memory_is_short() {
    let ctx = with_big(limited_session(3 << 20)).await;
    // Order version 1 chooses no shards, and so computes the join.
    for (version, fallbacks_of_joins) in [(1, 1), (2, 0)] {
        rows(&ctx, &format!("SET random_join.order_version = {version}")).await;
        for (query, fallbacks) in [
            ("SELECT id FROM four JOIN big ON k = j ORDER BY random() LIMIT 2000", fallbacks_of_joins),
            (
                "SELECT id, j, random() AS r FROM four CROSS JOIN big ORDER BY r LIMIT 2000",
                fallbacks_of_joins,
            ),
            ("SELECT * FROM big ORDER BY random()", 1),
        ] {
            assert!(is_spread(&rows(&ctx, query).await[..2000], N), "{query}");
            assert_eq!(metric(&ctx, query, "fallbacks").await, fallbacks, "{query}");
        }
    }
}

#[tokio::test]
async fn a_seed_keeps_its_order_when_memory_is_short_or_fails() {
    let (short, ample) = (with_big(limited_session(4 << 20)).await, with_big(session(2, 8192)).await);
    seed(&short, Some(1)).await;
    seed(&ample, Some(1)).await;
    let joined = "SELECT id FROM four JOIN big ON k = j ORDER BY random() LIMIT 9";
    let error = try_rows(&short, joined).await.unwrap_err().to_string();
    assert!(error.contains("another order for this seed") && error.contains("shards =>"), "{error}");
    let outer = "SELECT id, k FROM four RIGHT JOIN big ON j = k ORDER BY random() OFFSET 298000";
    let error = try_rows(&short, outer).await.unwrap_err().to_string();
    assert!(error.contains("another order for this seed") && error.contains("shards =>"), "{error}");

    let whole = "SELECT id, random() AS r FROM big WHERE j > 0 ORDER BY r LIMIT 2000 OFFSET 9";
    for (method, query) in [("auto", whole), ("tree", outer)] {
        for ctx in [&short, &ample] {
            rows(ctx, &format!("SET random_join.method = '{method}'")).await;
        }
        let sample = rows(&short, query).await;
        assert!(is_spread(&sample, N) && sample == rows(&ample, query).await, "{query}");
        assert!(
            explain(&short, &format!("EXPLAIN ANALYZE {query}")).await.contains("fallbacks=1"),
            "{query}"
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_key_that_fails_falls_back_fairly_even_above_another_sample() {
    for ctx in [session(2, 8192), limited_session(1 << 30)] {
        let ctx = with_ids(ctx).await;
        rows(&ctx, "CREATE TABLE c(k BIGINT, v VARCHAR) AS VALUES (1, '1'), (2, '2'), (-1, 'oops')").await;
        let failing =
            "JOIN c ON a.k = c.k JOIN four ON CAST(c.v AS BIGINT) = four.k ORDER BY random() LIMIT 1000";
        let query = format!("SELECT id FROM t a {failing}");
        assert_fair(&ctx, &query).await;
        assert!(explain(&ctx, &format!("EXPLAIN ANALYZE {query}")).await.contains("fallbacks=1"));

        let sample = "SELECT * FROM random_join('four', 't(y, _, _)') LIMIT 70000";
        let query = format!("SELECT y FROM (SELECT s.* FROM ({sample}) s LEFT JOIN t ON y = id) a {failing}");
        assert!(is_spread(&rows(&ctx, &query).await, N));
    }
}

#[tokio::test]
async fn a_shuffle_in_a_recursive_step_is_drawn_anew_and_takes_no_seed() {
    let ctx = with_ids(session(2, 8192)).await;
    let walk = "WITH RECURSIVE w AS (SELECT 0 AS step, 0 AS k UNION ALL
        (SELECT step + 1, four.k FROM w CROSS JOIN four WHERE step < 200 ORDER BY random() LIMIT 1))
        SELECT k FROM w WHERE step > 0";
    let steps = numbers(&rows(&ctx, walk).await, 0);
    assert!(steps.len() == 200 && is_even(steps.into_iter().map(|k| k as usize), 4));
    seed(&ctx, Some(1)).await;
    assert!(try_rows(&ctx, walk).await.unwrap_err().to_string().contains("a seed cannot fix"));
}
