//! Answers that are exact, against those that DataFusion computes.

use rand::prelude::*;

use super::{agree, estimate, values};
use crate::shapes::generated::oracle;
use crate::shapes::generator::{any_query, cases, tables};
use crate::shapes::with_graphs;
use crate::support::*;

const KEYS: [&str; 6] = ["", "a", "s", "d, a", "coalesce(a, 7) + b % 2", "a < b, s"];

/// A join tree gives these, where there is one.
const OF_TREES: [&str; 14] = [
    "count(*)",
    "count(s)",
    "count(a + b)",
    "sum(a)",
    "sum(a * b - a + 2)",
    "sum(coalesce(a, 5) * coalesce(b, 3))",
    "avg((a + 1) * (b % 9))",
    "sum(CAST(a AS DECIMAL(6, 2)) * CAST(b % 9 AS DECIMAL(6, 1)))",
    "sum(b) FILTER (WHERE s > 'x' AND a IS NULL)",
    "sum(CASE WHEN s = 'x' THEN a WHEN d IS NULL THEN b END)",
    "sum(a / (b + 1.0)) + count(*) / 2",
    "min(s)",
    "max(d)",
    "count(DISTINCT b)",
];

/// These need the rows, which are so few that every group is drawn whole.
const OF_ROWS: [&str; 6] = [
    "sum(abs(a - b % 9))",
    "median(a + b % 9)",
    "percentile_cont(0.3) WITHIN GROUP (ORDER BY a DESC)",
    "var_pop(a - b % 9)",
    "count(*) FILTER (WHERE a <> b)",
    "max(a + b)",
];

#[tokio::test(flavor = "multi_thread")]
async fn generated_queries_have_the_aggregates_that_datafusion_gives() {
    let (plain, ours) = (oracle(), session(2, 7));
    let (mut failures, mut by_trees, mut by_rounds) = (Vec::new(), 0, 0);
    for case in cases() {
        let rng = &mut StdRng::seed_from_u64(case);
        let tables = tables(rng);
        for (ctx, statement) in
            [&plain, &ours].into_iter().flat_map(|ctx| tables.iter().map(move |table| (ctx, table)))
        {
            rows(ctx, statement).await;
        }
        let joins = ["JOIN", "JOIN", "LEFT JOIN", "RIGHT JOIN", "FULL JOIN"];
        let [first, second] = [(); 2].map(|()| joins.choose(rng).unwrap());
        let [x, y, z] = [(); 3].map(|()| ["x", "y", "z"].choose(rng).unwrap());
        let tree = format!(
            "SELECT {x}.a, {y}.b, {z}.s, y.d FROM t0 x {first} t1 y ON x.a = y.b {second} t2 z ON z.s = y.s"
        );
        let from = if case.is_multiple_of(2) { any_query(rng) } else { tree };
        let keys = *KEYS.choose(rng).unwrap();
        let mut selected: Vec<&str> = [keys].into_iter().filter(|keys| !keys.is_empty()).collect();
        selected.extend(OF_TREES.choose_multiple(rng, 3));
        let of_rows = rng.random_range(0..2);
        selected.extend(OF_ROWS.choose_multiple(rng, of_rows));
        let grouping =
            if keys.is_empty() { String::new() } else { format!("GROUP BY {keys} ORDER BY {keys}") };
        let query = format!("SELECT {} FROM ({from}) {grouping}", selected.join(", "));
        // DataFusion cannot plan a few of these.
        let Ok(wanted) = try_rows(&plain, &query).await else { continue };
        let call =
            estimate(&query, ["", "", ", seed => 1", ", shards => 3", ", error => 0"].choose(rng).unwrap());
        let width = wanted.first().map_or(0, |row| row.len() - 3 - of_rows);
        match try_rows(&ours, &call).await {
            Ok(found) if found.len() == wanted.len() && agree(&values(&found, width), &wanted) => {
                let rounds = metric(&ours, &call, "rounds").await;
                by_rounds += usize::from(rounds > 0);
                by_trees += usize::from(
                    rounds == 0 && explain(&ours, &format!("EXPLAIN {call}")).await.contains("#rows"),
                );
            }
            found => failures.push(format!(
                "case {case}: {found:?} in place of {wanted:?}\n{}; {call}",
                tables.join("; ")
            )),
        }
    }
    assert!(failures.is_empty(), "{}", failures.join("\n"));
    assert!(by_trees >= 15 && by_rounds >= 15, "{by_trees} by trees and {by_rounds} by rounds");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_join_that_is_too_large_to_compute_has_exact_whole_numbers() {
    let ctx = session(2, 8192);
    rows(&ctx, "CREATE TABLE n AS SELECT value AS v FROM range(10000)").await;
    let five = "FROM n a, n b, n c, n d, n e";
    let query = format!(
        "SELECT a.v % 2 AS odd, b.v < 1 AS zero, count(*), sum(c.v * d.v + 1), max(e.v) {five} GROUP BY 1, 2"
    );
    let (rows_of_group, sum) =
        (5000 * 10_u128.pow(12), 5000 * 10_000 * (49_995_000_u128.pow(2) + 100_000_000));
    let row = |odd: &str, zero: &str, times: u128| {
        [odd, zero, &(rows_of_group * times).to_string(), &(sum * times).to_string(), "9999"]
            .map(str::to_owned)
            .to_vec()
    };
    let found = rows(&ctx, &estimate(&query, "")).await;
    assert_eq!(
        values(&found, 2),
        [row("0", "false", 9999), row("0", "true", 1), row("1", "false", 9999), row("1", "true", 1)]
    );
    assert!(found.iter().all(|row| row[2] == row[3] && row[3] == row[4] && row[11] == "true"));

    let below = rows(&ctx, &estimate("SELECT count(*) FROM n a JOIN n b ON a.v < b.v, n c", "")).await;
    assert_eq!(below, [["499950000000", "499950000000", "499950000000", "true"]]);
    assert_eq!(
        rows(&ctx, "SELECT count(*) FROM random_join('n(a)', 'n(b)', 'n(c)', 'n(d)')").await,
        [["10000000000000000"]]
    );

    let nine = format!("{five}, n f, n g, n h, n i");
    let refusal =
        try_rows(&ctx, &estimate(&format!("SELECT count(*) {nine}"), "")).await.unwrap_err().to_string();
    assert!(refusal.contains("sum(1.0)"), "{refusal}");
    assert!(agree(
        &values(&rows(&ctx, &estimate(&format!("SELECT sum(1.0) {nine}"), "")).await, 0),
        &[vec!["1e36".to_owned()]]
    ));
}

#[tokio::test(flavor = "multi_thread")]
async fn what_follows_the_aggregates_means_what_it_does_in_sql() {
    let ctx = with_graphs().await;
    let from = "FROM e a JOIN few b ON a.dst = b.src";
    for (query, keys) in [
        (format!("SELECT a.src, sum(b.dst) / count(*) {from} GROUP BY 1 HAVING count(*) > 99 ORDER BY max(b.dst), 1 DESC LIMIT 5 OFFSET 1"), 1),
        (format!("SELECT src + 1, n * 2 FROM (SELECT a.src, count(*) AS n {from} GROUP BY 1) WHERE n < 200 ORDER BY 1"), 1),
        (format!("SELECT a.src, avg(abs(a.src - b.dst)) AS gap {from} GROUP BY 1 HAVING count(*) > 9 ORDER BY gap DESC LIMIT 3"), 1),
        (format!("SELECT count(*), sum(b.dst), min(b.dst), avg(abs(a.src - b.dst)) {from} WHERE a.src < 0"), 0),
        ("SELECT x, count(*), stddev(y) FROM random_join('e(x, y)', 'few(y, z)') WHERE x < 9 GROUP BY 1 ORDER BY 1".to_owned(), 1),
        ("SELECT src, median(dst), corr(src + dst, dst) FROM e GROUP BY 1 HAVING count(*) > 20 ORDER BY 1".to_owned(), 1),
        // The division fails only for rows that join nothing.
        (format!("SELECT sum(600 / (a.dst - 59) * b.dst) {from}"), 0),
    ] {
        let (found, wanted) = (rows(&ctx, &estimate(&query, "")).await, rows(&ctx, &query).await);
        assert!(!wanted.is_empty() && agree(&values(&found, keys), &wanted), "{query}: {found:?}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn large_values_that_cancel_leave_their_difference() {
    let ctx = session(2, 8192);
    rows(&ctx, "CREATE TABLE o AS SELECT value % 3 AS k, 1700000000 + value % 10 AS s FROM range(1500)")
        .await;
    let from = "FROM (SELECT *, s * 1.0 AS t FROM o) a JOIN (SELECT *, s * 1.0 AS t FROM o) b USING (k)";
    for (value, options, truth) in [
        ("avg((a.s - b.s) * (a.s - b.s))", "", "16.5"),
        ("avg(a.s * 1000000000 + 7 - b.s * 1000000000)", "", "7"),
        ("avg(CAST(a.s AS DECIMAL(12, 1)) * b.k - b.s * a.k + 2)", "", "2"),
        ("avg((a.t - b.t) * (a.t - b.t))", ", error => 0", "16.5"),
        ("sum((a.t - b.t) * 2 * (a.t - b.t))", ", error => 0", "24750000"),
    ] {
        let found = rows(&ctx, &estimate(&format!("SELECT {value} {from}"), options)).await;
        assert!(agree(&values(&found, 0), &[vec![truth.to_owned()]]), "{value}: {found:?}");
        assert_eq!(found[0][3], "true");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn any_function_may_read_the_aggregates() {
    let ctx = with_graphs().await;
    let from = "FROM e a JOIN few b ON a.dst = b.src";
    let query = format!(
        "SELECT coalesce(nullif(a.src, 3), -1) AS key, 'n=' || count(*) AS n, repeat('*', count(*) % 3) AS stars,
         CAST(sum(b.dst) / 2 AS VARCHAR) AS half, coalesce(sum(b.dst) FILTER (WHERE b.dst < 0), 7) AS none,
         now() > to_timestamp(max(b.dst)) AS past, arrow_cast(sum(b.dst), 'Int32') AS narrow
         {from} GROUP BY a.src HAVING nvl(min(b.dst), 0) >= 0 ORDER BY 1"
    );
    let (found, wanted) = (values(&rows(&ctx, &estimate(&query, "")).await, 1), rows(&ctx, &query).await);
    assert!(!wanted.is_empty() && agree(&found, &wanted), "{found:?}");
    assert!(found.iter().zip(&wanted).all(|(found, wanted)| found[3] == wanted[3]), "{found:?}");
}
