//! Parts whose values differ from run to run move no order, and are computed once.

use std::collections::BTreeMap;

use datafusion::prelude::SessionContext;

use super::ids;
use crate::support::*;

/// The same rows in an order that depends on `arrangement`, so that sums are rounded and lists are built in another way.
async fn arranged(arrangement: usize) -> SessionContext {
    let ctx = rewriting(session(1 + arrangement % 3, 300)).await;
    let values = "value % 200 AS id, sqrt(value * 7919 % 1009) AS x, value % 13 AS tag";
    let order = format!("value * {} % 4001", 1 + 1000 * arrangement);
    rows(&ctx, &format!("CREATE TABLE t AS SELECT {values} FROM range(4000) ORDER BY {order}")).await;
    seed(&ctx, Some(1)).await;
    ctx
}

#[tokio::test(flavor = "multi_thread")]
async fn a_split_does_not_move_with_them() {
    let (one, other) = (arranged(0).await, arranged(1).await);
    for part in [
        "SELECT id, avg(x) AS y FROM t GROUP BY id",
        "SELECT id, stddev(x) + 1 AS y FROM t GROUP BY id",
        "SELECT id, array_agg(tag) AS y FROM t GROUP BY id",
        "SELECT id, first_value(x ORDER BY tag / 7) AS y FROM t GROUP BY id",
        "SELECT min(x * 1000 + id) AS id, any_value(tag) AS y FROM t GROUP BY id",
        "SELECT id, sum(x) OVER (PARTITION BY id) AS y FROM t",
        "SELECT x AS id, row_number() OVER () AS y FROM t",
        "SELECT id, (SELECT array_agg(tag) FROM t WHERE id < 3) AS y FROM t",
        "SELECT round(y, 6) AS id, y FROM (SELECT avg(x) AS y FROM t GROUP BY id)",
    ] {
        assert!(
            sorted_rows(&one, part).await != sorted_rows(&other, part).await,
            "these do not differ: {part}"
        );
        for ctx in [&one, &other] {
            rows(ctx, &format!("CREATE OR REPLACE VIEW part AS {part}")).await;
        }
        for sample in [
            "SELECT * FROM part WHERE random() < 0.5",
            "SELECT * FROM part, range(3) ORDER BY random() LIMIT 90",
            "SELECT * FROM random_join(part) LIMIT 90",
            "SELECT * FROM random_join(part, shards => 3) LIMIT 90",
            "SELECT * FROM random_join('SELECT * FROM part WHERE random() < 0.8', seed => 7) LIMIT 90",
            "SELECT * FROM part QUALIFY row_number() OVER (PARTITION BY id > 20 ORDER BY random()) <= 9",
        ] {
            let drawn = async |ctx| {
                sorted_rows(ctx, sample).await.into_iter().map(|mut row| row.remove(0)).collect::<Vec<_>>()
            };
            assert!(drawn(&one).await == drawn(&other).await, "{sample}: {part}");
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn nor_does_it_with_the_time_or_a_volatile_function() {
    let ctx = arranged(0).await;
    for value in ["now()", "uuid()"] {
        let sample = format!("SELECT * FROM random_join('SELECT id, x, {value} AS y FROM t') LIMIT 90");
        assert!(ids(&ctx, &sample).await == ids(&ctx, &sample).await, "{value}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn the_joins_of_one_sample_read_the_same_values() {
    let ctx = arranged(2).await;
    rows(&ctx, "CREATE VIEW part AS SELECT id, any_value(tag) AS tag, avg(x) AS mean FROM t GROUP BY id")
        .await;
    for query in [
        "SELECT id, tag, mean FROM part FULL JOIN range(20) ON tag = value ORDER BY random()",
        "SELECT id, tag, mean FROM part JOIN range(20) ON tag = value OR id = value ORDER BY random()",
        "SELECT id, tag, mean FROM part, range(2) ORDER BY -ln(random()) / tag",
    ] {
        let plan = explain(&ctx, &format!("EXPLAIN ANALYZE {query}")).await;
        let computed =
            plan.lines().filter(|line| line.contains("mode=Final") && line.contains("output_rows=")).count();
        assert!(plan.contains("RandomJoinOnceExec") && computed == 1, "{plan}");
        let mut seen = BTreeMap::new();
        for row in rows(&ctx, query).await.into_iter().filter(|row| row[0] != "NULL") {
            assert_eq!(*seen.entry(row[0].clone()).or_insert_with(|| row.clone()), row, "{query}");
        }
        assert_eq!(seen.len(), 200, "{query}");
    }
}
