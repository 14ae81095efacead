//! Ranges that a join must find or choose.

use super::with_graphs;
use crate::support::{explain, fits, rows, seed, sorted_rows};

#[tokio::test(flavor = "multi_thread")]
async fn the_narrowest_range_is_followed_however_it_is_written() {
    let ctx = with_graphs().await;
    seed(&ctx, Some(1)).await;
    let table = "SELECT value AS id, value % 2 AS town, value * 31 % 97 AS price, value * value % 100003 AS phone, value % 1999 = 7 AS is_rare";
    rows(&ctx, &format!("CREATE TABLE large AS {table} FROM range(200000)")).await;
    rows(&ctx, &format!("CREATE TABLE small AS {table} FROM range(1500)")).await;
    let (narrow, wide) = ("b.phone BETWEEN a.phone - 60 AND a.phone + 60", "abs(a.price - b.price) <= 30");
    for condition in
        [format!("{narrow} AND {wide}"), format!("{wide} AND {narrow}"), "a.is_rare <> b.is_rare".to_owned()]
    {
        let pairs = |table| {
            format!(
                "SELECT a.price, b.is_rare FROM {table} a JOIN {table} b ON a.town = b.town AND {condition}"
            )
        };
        let population = sorted_rows(&ctx, &pairs("small")).await;
        let mut order = rows(&ctx, &format!("{} ORDER BY random()", pairs("small"))).await;
        assert!(
            fits(&order[..600], &population, 0) && !fits(&population[..600], &population, 0),
            "{condition}"
        );
        order.sort();
        assert!(order == population, "{condition}");
        assert_eq!(
            rows(&ctx, &format!("{} ORDER BY random() LIMIT 50000", pairs("large"))).await.len(),
            50_000
        );
    }
    let each = format!("FROM large a JOIN large b ON {wide} AND b.id BETWEEN a.id AND a.id + 1");
    let picked = rows(
        &ctx,
        &format!("SELECT a.id {each} QUALIFY row_number() OVER (PARTITION BY a.id ORDER BY random()) = 1"),
    )
    .await;
    assert_eq!(picked.len(), 200_000);
}

#[tokio::test(flavor = "multi_thread")]
async fn bounds_that_follow_from_others_make_a_band() {
    let ctx = with_graphs().await;
    for last in ["c.value < a.value + 9", "c.value - a.value < 9"] {
        let query = |rows| {
            format!(
                "SELECT * FROM range({rows}) a, range({rows}) b, range({rows}) c WHERE a.value < b.value AND b.value < c.value AND {last}"
            )
        };
        assert!(
            sorted_rows(&ctx, &format!("{} ORDER BY random()", query(90))).await
                == sorted_rows(&ctx, &query(90)).await
        );
        let large = format!("{} ORDER BY random() LIMIT 1000", query(100_000));
        assert_eq!(rows(&ctx, &large).await.len(), 1000);
        assert!(!explain(&ctx, &format!("EXPLAIN ANALYZE {large}")).await.contains("detours=1"));
    }
}
