//! Each shape comes in uniform order, on each path that can give it.

use super::{SHAPES, as_input, with_graphs};
use crate::support::*;

fn is_uniform(sample: &[Row], population: &[Row]) -> bool {
    (0..2).all(|column| fits(sample, population, column))
}

#[tokio::test(flavor = "multi_thread")]
async fn the_first_rows_of_each_shape_are_uniform() {
    let ctx = with_graphs().await;
    for (shape, sign) in SHAPES {
        let query = format!("SELECT {shape}");
        let population = sorted_rows(&ctx, &query).await;
        let size = (population.len() / 4).min(3000);
        assert!(size > 200 && !is_uniform(&population[..size], &population), "{size}: {query}");

        seed(&ctx, None).await;
        let shuffle = format!("{query} ORDER BY random() LIMIT {size}");
        assert!(is_uniform(&rows(&ctx, &shuffle).await, &population), "{query}");
        seed(&ctx, Some(1)).await;
        let plan = explain(&ctx, &format!("EXPLAIN ANALYZE {shuffle}")).await;
        assert!(plan.contains(sign) && !plan.contains("fallbacks=1"), "{plan}");
        for options in ["", ", method => 'tree'", ", shards => 4"] {
            let sample =
                rows(&ctx, &format!("{} LIMIT {size}", as_input("random_join", &query, options))).await;
            assert!(sample.len() == size && is_uniform(&sample, &population), "{query} {options}");
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn every_order_of_a_small_union_is_as_likely() {
    let ctx = rewriting(session(1, 8192)).await;
    rows(&ctx, "CREATE TABLE t(k INT, v INT) AS VALUES (0, 0), (1, 0)").await;
    // The first rule gives two pairs, and the second gives one of those and one more.
    let pairs = "SELECT a.k + b.k FROM t a JOIN t b ON a.k = b.k OR a.v + 1 = b.k WHERE a.k <= b.k";
    let mut orders = Vec::new();
    for number in 0..150 {
        seed(&ctx, Some(number)).await;
        let order = numbers(&rows(&ctx, &format!("{pairs} ORDER BY random()")).await, 0);
        orders.push(2 * order[0] as usize + usize::from(order[1] < order[2]));
    }
    assert!(is_even(orders.iter().copied(), 6));
    assert!(!is_even(orders.iter().map(|order| order % 4), 6));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_selected_random_number_ascends_through_a_union_and_is_uniform() {
    let ctx = with_graphs().await;
    seed(&ctx, Some(1)).await;
    let query = "SELECT random() AS r FROM e a JOIN few b ON a.src = b.src OR a.dst = b.dst ORDER BY r";
    let drawn = numbers(&rows(&ctx, query).await, 0);
    assert!(drawn.is_sorted() && is_even(drawn.iter().map(|r| (r * 20.0) as usize), 20));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_count_is_exact_where_every_slot_is_a_row_and_close_elsewhere() {
    let ctx = session(2, 8192);
    rows(&ctx, "CREATE TABLE n AS SELECT value AS v FROM range(100000)").await;
    let count = async |from: &str, options: &str| {
        rows(&ctx, &as_input("random_join_count", &format!("SELECT 1 FROM {from}"), options)).await.remove(0)
    };
    assert_eq!(
        count("n a JOIN n b ON a.v < b.v", "").await,
        ["4999950000", "4999950000", "4999950000", "true"]
    );
    assert_eq!(count("n a FULL JOIN n b ON a.v < b.v", "").await[0], "4999950002");

    let (pairs, wanted) = ("n a JOIN n b ON a.v % 2 = b.v % 2 OR a.v % 5 = b.v % 5", 6e9);
    let mut misses = 0;
    for seed in 0..20 {
        let row = count(pairs, &format!(", error => 0.05, seed => {seed}")).await;
        let [estimate, low, high] = [0, 1, 2].map(|column| row[column].parse::<f64>().unwrap());
        assert!(
            row[3] == "false" && high - estimate <= 0.051 * estimate && (estimate / wanted - 1.0).abs() < 0.1
        );
        misses += usize::from(!(low..=high).contains(&wanted));
    }
    assert!(misses <= 3, "{misses}");
}

#[tokio::test]
async fn a_side_that_is_drawn_at_random_is_drawn_once_for_all_branches() {
    let ctx = rewriting(session(2, 8192)).await;
    rows(&ctx, "CREATE TABLE t AS SELECT value AS id FROM range(1000)").await;
    let (twice, one) =
        ("SELECT id FROM t, range(1)", "SELECT * FROM (SELECT id FROM t ORDER BY random() LIMIT 1)");
    let query = format!(
        "SELECT * FROM ({twice} UNION ALL {twice}) l WHERE id IN ({one} UNION ALL SELECT -1 - id FROM t, range(1))"
    );
    let found = rows(&ctx, &format!("{query} ORDER BY random()")).await;
    assert!(found.len() == 2 && found[0] == found[1], "{found:?}");
}
