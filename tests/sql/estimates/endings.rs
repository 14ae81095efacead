//! How an estimate ends: by its seed, by its time, by a full pass, or with a message.

use std::time::Duration;

use datafusion::prelude::SessionContext;
use futures::StreamExt;

use super::{estimate, values};
use crate::support::*;

const PAIRS: &str = "FROM n a, n b";

async fn with_numbers(ctx: SessionContext) -> SessionContext {
    rows(&ctx, "CREATE TABLE n AS SELECT value AS v FROM range(30000)").await;
    ctx
}

#[tokio::test(flavor = "multi_thread")]
async fn a_seed_fixes_the_answer() {
    let (ctx, other) = (with_numbers(session(2, 8192)).await, session(1, 100));
    rows(&other, "CREATE TABLE n AS SELECT 29999 - value AS v FROM range(30000)").await;
    for grouping in ["", "GROUP BY a.v % 3", "GROUP BY a.v < 9, b.v % 2"] {
        let query =
            format!("SELECT count(*), avg(abs(a.v - b.v)) AS gap, median(a.v + b.v) {PAIRS} {grouping}");
        let seeded = |seed| estimate(&query, &format!(", error => 0.03, seed => {seed}"));
        let first = rows(&ctx, &seeded(1)).await;
        assert_eq!(first, rows(&other, &seeded(1)).await);
        assert_ne!(first, rows(&ctx, &seeded(2)).await);
        let gaps = rows(&ctx, &format!("SELECT gap FROM ({}) WHERE gap_low > 0", seeded(1))).await;
        assert!(gaps.concat().iter().eq(first.iter().map(|row| &row[3])));

        let unseeded = estimate(&query, ", error => 0.03");
        assert_ne!(rows(&ctx, &unseeded).await, rows(&ctx, &unseeded).await);
        seed(&ctx, Some(1)).await;
        assert_eq!(rows(&ctx, &unseeded).await, first);
        seed(&ctx, None).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_mean_near_zero_ends_with_a_full_pass_a_message_or_its_time() {
    let ctx = with_numbers(session(2, 8192)).await;
    let mean = "SELECT a.v % 2, avg(signum(a.v / 2 - b.v / 2)) AS lead";
    let small =
        rows(&ctx, &estimate(&format!("{mean} {PAIRS} WHERE a.v < 200 AND b.v < 200 GROUP BY 1"), "")).await;
    assert_eq!(small, [["0", "0.0", "0.0", "0.0", "true"], ["1", "0.0", "0.0", "0.0", "true"]]);

    let large = format!("{mean} {PAIRS} GROUP BY 1");
    let refusal =
        try_rows(&ctx, &estimate(&large, ", seed => 1, error => 0.001")).await.unwrap_err().to_string();
    assert!(refusal.contains("lead in the group (") && refusal.contains("seconds =>"), "{refusal}");
    for row in rows(&ctx, &estimate(&large, ", seconds => 0.2, confidence => 0.999999")).await {
        assert!(row[2].starts_with('-') && !row[3].starts_with('-') && row[4] == "false", "{row:?}");
    }
    let never = format!("SELECT count(*) FILTER (WHERE a.v + b.v < 0) {PAIRS}");
    assert_eq!(rows(&ctx, &estimate(&never, ", seconds => 0.1")).await, [["0", "NULL", "NULL", "false"]]);
    let infinite = format!("SELECT sum(1.0 / abs(a.v % 2 - b.v % 2)) {PAIRS}");
    assert_eq!(values(&rows(&ctx, &estimate(&infinite, "")).await, 0), [["inf"]]);
}

#[tokio::test(flavor = "multi_thread")]
async fn dropping_the_stream_stops_the_rounds_and_frees_their_memory() {
    let ctx = with_numbers(limited_session(1 << 30)).await;
    rows(&ctx, "SET random_join.cache_size = 0").await;
    let endless =
        estimate(&format!("SELECT avg(abs(a.v - b.v)) {PAIRS}"), ", error => 1e-9, seconds => 1000");
    let mut stream = ctx.sql(&endless).await.unwrap().execute_stream().await.unwrap();
    assert!(tokio::time::timeout(Duration::from_millis(300), stream.next()).await.is_err());
    drop(stream);
    pool_drains(&ctx).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn what_cannot_be_honoured_is_refused_by_name() {
    let ctx = with_numbers(session(2, 8192)).await;
    let gap = "avg(abs(a.v - b.v))";
    for (query, options, refusal) in [
        (format!("SELECT max(a.v % (b.v + 1)) {PAIRS}"), "", "no sample can tell max("),
        (format!("SELECT array_agg(a.v) {PAIRS}"), "", "no sample can tell array_agg("),
        (format!("SELECT a.v % 2 {PAIRS} GROUP BY 1 HAVING {gap} > 5"), "", "HAVING or a LIMIT"),
        (format!("SELECT {gap} {PAIRS} GROUP BY a.v % 2 ORDER BY 1 LIMIT 1"), "", "HAVING or a LIMIT"),
        (format!("SELECT {gap} > 5 {PAIRS}"), "", "only a number"),
        (format!("SELECT a.v {PAIRS}"), "", "must end in aggregates"),
        (format!("SELECT count(*) {PAIRS} GROUP BY ROLLUP (a.v)"), "", "ROLLUP"),
        (format!("SELECT sum(count(*)) OVER () {PAIRS} GROUP BY a.v"), "", "around the call"),
        (format!("SELECT count(*) AS n, sum(a.v) AS n_low {PAIRS}"), "", "two columns named n_low"),
        ("SELECT count(*) FROM n".to_owned(), ", 'n'", "write one query"),
        ("SELECT count(*) FROM n".to_owned(), ", confidence => 95", "such as 0.95"),
        ("SELECT count(*) FROM n".to_owned(), ", seconds => 0", "above 0"),
        ("SELECT count(*) FROM n".to_owned(), ", weight => 'v'", "an option of random_join;"),
        ("SELECT count(*) FROM n".to_owned(), ", errors => 1", "error, order_version, confidence, seconds"),
    ] {
        let error = try_rows(&ctx, &estimate(&query, options)).await.unwrap_err().to_string();
        assert!(error.contains(refusal), "{query}{options}: {error}");
    }
    rows(&ctx, "SET random_join.max_computed_rows = 1000").await;
    let computed =
        try_rows(&ctx, &estimate(&format!("SELECT {gap} {PAIRS}"), ", error => 0")).await.unwrap_err();
    assert!(computed.to_string().contains("ask for an error above 0"), "{computed}");
    assert_eq!(
        rows(&ctx, &estimate(&format!("SELECT count(*), {gap} {PAIRS}"), ", error => 0.1")).await[0][0],
        "900000000"
    );
}
