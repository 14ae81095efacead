//! `DISTINCT` and set operations over joins that are too large to compute, and keys that need more than an equality.

use rand::prelude::*;

use super::generated::oracle;
use super::generator::{cases, inner_join, tables};
use super::with_graphs;
use crate::support::{explain, fits, rewriting, rows, seed, session, sorted_rows};

/// Makes a join large, and adds nothing to its distinct rows.
const FILLER: &str = " CROSS JOIN range(6000) x CROSS JOIN range(6000) y";

#[tokio::test(flavor = "multi_thread")]
async fn set_operations_on_generated_joins_have_the_rows_that_datafusion_gives() {
    let (plain, ours, mut looked_up) = (oracle(), rewriting(session(2, 7)).await, 0);
    for case in cases() {
        let rng = &mut StdRng::seed_from_u64(case);
        for statement in tables(rng) {
            rows(&plain, &statement).await;
            rows(&ours, &statement).await;
        }
        let (left, right) = (inner_join(rng), inner_join(rng));
        let query = |further| match ["UNION", "EXCEPT", "INTERSECT"].get(case as usize % 4) {
            Some(operation) => format!("{} {operation} {}", left(further), right(further)),
            None => left(further).replace("SELECT", "SELECT DISTINCT"),
        };
        let shuffle = format!("SELECT * FROM ({}) ORDER BY random()", query(FILLER));
        assert_eq!(
            sorted_rows(&ours, &shuffle).await,
            sorted_rows(&plain, &query("")).await,
            "case {case}: {shuffle}"
        );
        looked_up +=
            usize::from(explain(&ours, &format!("EXPLAIN {shuffle}")).await.contains("RandomJoinMatchExec"));
    }
    assert!(looked_up > cases().count() / 2);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_distinct_row_is_no_likelier_for_having_many_witnesses() {
    let ctx = with_graphs().await;
    seed(&ctx, Some(1)).await;
    let paths = |further| format!("SELECT a.src, b.dst FROM e a JOIN e b ON a.dst = b.src{further}");
    let all_paths = rows(&ctx, &format!("{} ORDER BY random() LIMIT 1500", paths(""))).await;
    for rest in ["UNION SELECT src, dst FROM few", "EXCEPT SELECT src, dst FROM few"] {
        let population = sorted_rows(&ctx, &format!("{} {rest}", paths(""))).await;
        let sample =
            rows(&ctx, &format!("SELECT * FROM ({} {rest}) ORDER BY random() LIMIT 1500", paths(FILLER)))
                .await;
        assert!(
            fits(&sample, &population, 0)
                && fits(&sample, &population, 1)
                && !fits(&all_paths, &population, 0),
            "{rest}"
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_table_that_is_not_selected_only_filters() {
    let ctx = with_graphs().await;
    let from = "FROM range(100000) a JOIN range(100000) b ON a.value % 10 = b.value % 5";
    for (column, count) in [("a.value", 50_000), ("b.value", 100_000)] {
        let sample =
            sorted_rows(&ctx, &format!("SELECT * FROM (SELECT DISTINCT {column} {from}) ORDER BY random()"))
                .await;
        assert!(sample.len() == count && sample.windows(2).all(|pair| pair[0] != pair[1]));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn nulls_match_where_the_key_says_so() {
    let ctx = with_graphs().await;
    rows(&ctx, "CREATE VIEW gaps AS SELECT nullif(src, 1) AS src, nullif(dst % 3, 1) AS dst FROM few").await;
    for kind in ["", "LEFT", "FULL"] {
        for further in ["", "AND a.dst = b.dst", "AND a.dst IS NOT DISTINCT FROM b.dst"] {
            let query = format!(
                "SELECT a.src, b.src, b.dst FROM gaps a {kind} JOIN gaps b ON (a.src IS NOT DISTINCT FROM b.src) {further}"
            );
            let shuffle = format!("{query} ORDER BY random()");
            assert!(sorted_rows(&ctx, &shuffle).await == sorted_rows(&ctx, &query).await, "{query}");
            assert!(!explain(&ctx, &format!("EXPLAIN {shuffle}")).await.contains("computed="), "{query}");
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_key_from_two_tables_is_looked_up_unless_it_repeats() {
    let ctx = with_graphs().await;
    seed(&ctx, Some(1)).await;
    rows(&ctx, "CREATE TABLE sums AS SELECT value AS sum, value % 10 AS digit FROM range(0, 200000, 3)")
        .await;
    let query = "SELECT digit, a.value + b.value - sum FROM range(100000) a, range(100000) b, sums WHERE sum = a.value + b.value";
    let sample = rows(&ctx, &format!("{query} ORDER BY random() LIMIT 2000")).await;
    let digits = |modulus| format!("SELECT value % {modulus} % 10 FROM range(130)");
    assert!(sample.iter().all(|row| row[1] == "0") && fits(&sample, &rows(&ctx, &digits(10)).await, 0));
    assert!(!fits(&sample, &rows(&ctx, &digits(13)).await, 0));
    let repeating =
        "SELECT a.value, e.dst FROM range(6000) a, range(6000) b, few e WHERE e.src = a.value + b.value";
    assert!(
        sorted_rows(&ctx, &format!("{repeating} ORDER BY random()")).await
            == sorted_rows(&ctx, repeating).await
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_table_is_made_distinct_once_for_a_self_join_and_its_witnesses() {
    let ctx = rewriting(session(2, 7)).await;
    rows(&ctx, "CREATE TABLE t AS SELECT value % 3000 AS v, value % 7 AS k FROM range(60000)").await;
    let pairs = "SELECT DISTINCT a.v, b.v AS w FROM t a JOIN t b ON a.k = b.k";
    let plan =
        explain(&ctx, &format!("EXPLAIN ANALYZE SELECT * FROM ({pairs}) ORDER BY random() LIMIT 5")).await;
    let has_run = |line: &&str| line.contains("mode=Final") && line.contains("output_rows=21.00 K");
    assert_eq!(plan.lines().filter(has_run).count(), 1, "{plan}");
}
