//! The share of intervals that hold the truth.

use datafusion::prelude::SessionContext;

use super::estimate;
use crate::shapes::{SHAPES, with_graphs};
use crate::support::*;

/// For each interval of `query` under each of some `seeds`, the distance of the truth from the estimate, over the distance
/// to the end of the interval on that side. Every interval must be within `error`.
async fn misses(
    ctx: &SessionContext,
    query: &str,
    truth: &[Row],
    error: f64,
    options: &str,
    seeds: u32,
) -> Vec<Vec<f64>> {
    let mut misses = vec![Vec::new(); truth[0].len() - 1];
    for seed in 0..seeds {
        let found =
            rows(ctx, &estimate(query, &format!(", error => {error}, seed => {seed}{options}"))).await;
        assert!(found.iter().map(|row| &row[0]).eq(truth.iter().map(|row| &row[0])), "{query}: {found:?}");
        for (row, truth) in found.iter().zip(truth) {
            for ((cells, truth), misses) in row[1..].chunks(3).zip(&truth[1..]).zip(&mut misses) {
                let [value, low, high, truth] = [&cells[0], &cells[1], &cells[2], truth]
                    .map(|cell| cell.parse::<f64>().unwrap_or_else(|_| panic!("{query}: {row:?}")));
                assert!((value - low).max(high - value) <= error * value.abs() + 1.0, "{query}: {row:?}");
                let distance = (truth - value).abs() - 1e-9 * truth.abs();
                assert!(distance <= 0.0 || row.last().unwrap() == "false", "{query}: {row:?} is not {truth}");
                misses.push(if distance <= 0.0 {
                    0.0
                } else {
                    distance / if truth < value { value - low } else { high - value }
                });
            }
        }
    }
    misses
}

/// Whether so many of the intervals could hold the truth, if each did with a chance of `confidence`, and they were `times` as wide.
fn cover(misses: &[f64], confidence: f64, times: f64) -> bool {
    let (count, held) = (misses.len() as f64, misses.iter().filter(|&&miss| miss <= times).count() as f64);
    held >= count * confidence - 3.0 * (count * confidence * (1.0 - confidence)).sqrt()
}

#[tokio::test(flavor = "multi_thread")]
async fn each_kind_of_aggregate_is_covered_on_a_cycle_with_hubs() {
    let ctx = session(2, 8192);
    register(&ctx, "e", &graph(100, 7000), 1000);
    let query =
        "SELECT a.src % 8, count(*), sum(a.dst - b.dst + 20), avg(abs(a.src - b.dst)), stddev(a.dst + b.dst),
        var_pop(a.src * 1e-3 + b.dst + 1e9), median(sqrt(a.dst * 1.1 + b.dst) + a.src * 0.01),
        count(*) FILTER (WHERE a.dst < b.dst) * 1.0 / count(*), sum(a.dst) * 1.0 / sum(b.dst + 1)
        FROM e a JOIN e b ON a.dst = b.src JOIN e c ON b.dst = c.src AND c.dst = a.src GROUP BY 1 ORDER BY 1";
    let truth = rows(&ctx, query).await;
    for (options, confidence, seeds) in [("", 0.95, 25), (", confidence => 0.7", 0.7, 12)] {
        for (column, misses) in misses(&ctx, query, &truth, 0.1, options, seeds).await.iter().enumerate() {
            assert!(
                cover(misses, confidence, 1.0) && !cover(misses, confidence, 0.3),
                "{column}{options}: {misses:.1?}"
            );
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn every_shape_is_covered_in_memory_and_in_shards() {
    let (ctx, mut all) = (with_graphs().await, Vec::new());
    for (number, (shape, _)) in SHAPES.iter().enumerate() {
        let key = ["coalesce(src, 0) % 2", "true"][number % 2];
        let query = format!(
            "SELECT {key} AS g, sum(abs(coalesce(src, 3) - coalesce(dst, 0) + value)), avg(sqrt(coalesce(src, 3) + value)) FROM (SELECT {shape}), range(12)
             {}", ["GROUP BY 1 ORDER BY 1", ""][number % 2]
        );
        let truth = rows(&ctx, &query).await;
        for (options, seeds) in [("", 3), (", shards => 3", 1)] {
            all.extend(misses(&ctx, &query, &truth, 0.1, options, seeds).await.concat());
        }
    }
    assert!(all.iter().filter(|&&miss| miss > 0.0).count() > all.len() / 2);
    assert!(
        cover(&all, 0.95, 1.0) && !cover(&all, 0.95, 0.3) && all.iter().all(|&miss| miss < 2.5),
        "{all:.1?}"
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_rare_group_and_a_few_rows_that_hold_most_of_a_sum_are_not_missed() {
    let ctx = session(2, 8192);
    let columns = "value % 20 AS k, value % 7 AS d, value = 9 AS rare, CASE WHEN value % 5003 = 5 THEN 100000 ELSE 1 + value % 9 END AS price";
    rows(&ctx, &format!("CREATE TABLE o AS SELECT {columns} FROM range(20000)")).await;
    rows(&ctx, "CREATE TABLE sizes AS SELECT k, d, count(*) AS n FROM o GROUP BY k, d").await;
    let on = "ON a.k = b.k AND (a.d + b.d) % 3 = 0 GROUP BY 1 ORDER BY 1";
    for (aggregate, by_hand) in [
        ("sum(a.price)", "sum(a.price * n)"),
        ("sum(b.d / (1.0 / a.price))", "sum(b.d * a.price * n)"),
        ("count(*) FILTER (WHERE a.price > 10 OR a.rare)", "sum(n) FILTER (WHERE a.price > 10 OR a.rare)"),
    ] {
        let truth = rows(&ctx, &format!("SELECT a.rare, {by_hand} FROM o a JOIN sizes b {on}")).await;
        let query = format!("SELECT a.rare, {aggregate} FROM o a JOIN o b {on}");
        let misses = misses(&ctx, &query, &truth, 0.1, "", 20).await.concat();
        assert!(cover(&misses, 0.95, 1.0), "{query}: {misses:.1?}");
    }
    // A uniform sample of as many rows has none of them more often than not.
    let mut are_missed = 0;
    for seed in 0..10 {
        let sample = format!(
            "SELECT * FROM random_join('SELECT a.price FROM o a JOIN o b ON a.k = b.k', seed => {seed}) LIMIT 1000"
        );
        are_missed += usize::from(numbers(&rows(&ctx, &sample).await, 0).iter().all(|&price| price < 100.0));
    }
    assert!(are_missed > 5);
}

#[tokio::test(flavor = "multi_thread")]
async fn sums_that_are_known_save_rows_and_keep_the_coverage() {
    let ctx = session(2, 8192);
    let delay =
        "round(-ln(1 - stable_random(1, value)) * CASE WHEN value % 17 = 0 THEN 90 ELSE 5 END) - 3 AS delay";
    rows(&ctx, &format!("CREATE TABLE f AS SELECT value % 3 AS k, value % 8 AS g, {delay} FROM range(1500)"))
        .await;
    let query = |on: &str| {
        format!(
            "SELECT a.g, avg(abs(a.delay - b.delay)), sum(greatest(a.delay, b.delay)), stddev(a.delay + b.delay)
             FROM f a JOIN f b ON a.k = b.k{on} GROUP BY 1 ORDER BY 1"
        )
    };
    let truth = rows(&ctx, &query("")).await;
    for misses in misses(&ctx, &query(""), &truth, 0.04, "", 20).await {
        assert!(cover(&misses, 0.95, 1.0) && !cover(&misses, 0.95, 0.05), "{misses:.1?}");
    }
    // No join tree gives sums under a condition across tables, even if all rows pass it.
    let drawn = async |on| {
        let plan =
            explain(&ctx, &format!("EXPLAIN ANALYZE {}", estimate(&query(on), ", error => 0.04, seed => 1")))
                .await;
        plan.split_once("rows_drawn=").unwrap().1.split_once(" K").unwrap().0.parse::<f64>().unwrap()
    };
    assert!(2.0 * drawn("").await < drawn(" AND (a.g + b.g) % 99 < 98").await);
}

#[tokio::test(flavor = "multi_thread")]
async fn an_interval_near_a_step_takes_in_both_sides() {
    let ctx = session(2, 8192);
    rows(&ctx, "CREATE TABLE o AS SELECT value % 3 AS k, value % 97 AS p FROM range(1500)").await;
    let query =
        "SELECT a.k, floor(avg(abs(a.p - b.p)) / 8 - 0.01) FROM o a JOIN o b USING (k) GROUP BY 1 ORDER BY 1";
    let truth = rows(&ctx, query).await;
    let misses = &misses(&ctx, query, &truth, 0.5, "", 30).await[0];
    assert!(misses.iter().any(|&miss| miss > 0.0) && cover(misses, 0.95, 1.0), "{misses:.1?}");
}
