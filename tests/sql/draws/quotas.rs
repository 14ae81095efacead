//! Quotas, shares and sizes of groups, and groups over several tables.

use super::{follows, law_of, seeded};
use crate::support::{is_spread, rows, seed, sorted_rows};

/// Groups 1 to 4, with 10^10 rows for each unit of their number.
const HUGE: &str = "FROM range(1, 5) g(g) JOIN range(4) u(u) ON u < g, n a, n b";

#[tokio::test(flavor = "multi_thread")]
async fn each_group_gives_its_quota_or_its_share() {
    let ctx = seeded().await;
    rows(&ctx, "CREATE TABLE quota AS VALUES (1, 100), (2, 200), (3, 300), (4, 400), (9, 5)").await;
    let (rank, size) =
        ("row_number() OVER (PARTITION BY g ORDER BY random())", "count(*) OVER (PARTITION BY g)");
    let call =
        |options| format!("SELECT v, g FROM random_join('SELECT b.v, g {HUGE}', group_by => 'g', {options})");
    let wanted = sorted_rows(&ctx, "SELECT * FROM quota WHERE column1 < 9").await;
    for query in [
        format!("SELECT b.v, g {HUGE} QUALIFY {rank} <= 100 * g"),
        format!("SELECT b.v, g {HUGE}, quota q WHERE q.column1 = g QUALIFY {rank} - 1 < q.column2"),
        format!("SELECT b.v, g {HUGE} QUALIFY {rank} <= {size} / 100000000"),
        format!(
            "SELECT v, g FROM (SELECT b.v, g, {rank} AS r, {size} AS s {HUGE}) WHERE ceil(s * 1e-8 - 0.5) >= r"
        ),
        call("per_group => 'g * 100'"),
        call("fraction => 0.00000001"),
        call("fraction => 0.00000001, shards => 3").replace(
            "JOIN range(4) u(u) ON u < g",
            "JOIN (VALUES (1), (2), (2), (3), (3), (3), (4), (4), (4), (4)) u(g) USING (g)",
        ),
    ] {
        let sample = rows(&ctx, &query).await;
        assert_eq!(
            sorted_rows(&ctx, &format!("SELECT g, count(*) FROM ({query}) GROUP BY g")).await,
            wanted,
            "{query}"
        );
        assert!(is_spread(&sample, 100_000) && !is_spread(&sample, 150_000), "{query}");
    }
    let sizes = sorted_rows(&ctx, &format!("SELECT g, {size} {HUGE} QUALIFY {rank} = 1")).await;
    assert_eq!(sizes, sorted_rows(&ctx, "SELECT g, g * 10000000000 FROM range(1, 5) g(g)").await);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_row_has_one_rank_under_every_quota() {
    let ctx = seeded().await;
    let ranked = |size| {
        format!(
            "SELECT a.value AS x, b.value AS y, row_number() OVER (PARTITION BY a.value % 5 ORDER BY random()) AS r, {size} AS s
             FROM range(40) a JOIN range(60) b ON a.value % 7 = b.value % 7"
        )
    };
    let (plain, sized) = (ranked("1"), ranked("count(*) OVER (PARTITION BY a.value % 5)"));
    rows(
        &ctx,
        &format!(
            "CREATE TABLE stored AS SELECT x, y, r, count(*) OVER (PARTITION BY x % 5) AS s FROM ({plain})"
        ),
    )
    .await;
    // These quotas are not constant in a group.
    for (source, bound) in [
        (&plain, "x"),
        (&plain, "y / 2"),
        (&plain, "(x + y) / 3"),
        (&sized, "s / 4"),
        (&sized, "s / (y + 1)"),
    ] {
        let wanted = sorted_rows(&ctx, &format!("SELECT x, y, r FROM stored WHERE r <= {bound}")).await;
        let found = sorted_rows(&ctx, &format!("SELECT x, y, r FROM ({source}) WHERE r <= {bound}")).await;
        assert!(found == wanted && wanted.len() > 10, "{bound}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn groups_over_two_tables_are_drawn_evenly() {
    let ctx = seeded().await;
    rows(&ctx, "CREATE TABLE t AS SELECT v, v % 10 AS site, nullif(v % 3, 0) AS kind, v % 7 AS w FROM n")
        .await;
    let even = law_of(&ctx, "SELECT value, 1 FROM range(7)").await;
    let skewed = law_of(&ctx, "SELECT value, 5 + value FROM range(7)").await;
    for (keys, groups) in [("a.kind, b.kind", 9), ("a.kind = b.kind", 3), ("a.kind, b.v % 2 + a.site", 18)] {
        for with_seed in [Some(1), None] {
            seed(&ctx, with_seed).await;
            let query = format!(
                "SELECT b.w FROM t a JOIN t b USING (site) QUALIFY row_number() OVER (PARTITION BY {keys} ORDER BY random()) <= 900"
            );
            let sample = rows(&ctx, &query).await;
            assert_eq!(sample.len(), 900 * groups, "{keys}");
            assert!(
                with_seed.is_none() || (follows(&sample, even.clone()) && !follows(&sample, skewed.clone())),
                "{keys}"
            );
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn the_first_value_in_random_order_is_one_row_of_each_group() {
    let ctx = seeded().await;
    let query = "SELECT first_value(b.v ORDER BY random()), first_value(b.v + 1 ORDER BY random()) - 1 FROM n a, n b GROUP BY a.v % 900";
    let sample = rows(&ctx, query).await;
    assert!(sample.len() == 900 && sample.iter().all(|row| row[0] == row[1]));
    assert!(is_spread(&sample, 100_000) && !is_spread(&sample, 150_000));
}

#[tokio::test(flavor = "multi_thread")]
async fn floats_make_the_groups_that_sql_defines() {
    let ctx = seeded().await;
    rows(&ctx, "CREATE TABLE l(k INT, x DOUBLE) AS VALUES (1, 0.0), (2, -0.0)").await;
    rows(&ctx, "CREATE TABLE r(k INT, y DOUBLE) AS VALUES (1, 3.5), (1, 4.5)").await;
    let first = |keys| format!("QUALIFY row_number() OVER (PARTITION BY {keys} ORDER BY random()) <= 1");
    assert_eq!(
        sorted_rows(&ctx, &format!("SELECT y / x FROM l, r {}", first("y / x"))).await,
        [["-inf"], ["inf"]]
    );
    let sized =
        format!("SELECT count(*) OVER (PARTITION BY x, y) FROM l LEFT JOIN r USING (k) {}", first("x, y"));
    assert_eq!(rows(&ctx, &sized).await, [["1"]; 3]);
}
