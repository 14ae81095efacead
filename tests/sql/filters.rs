//! Predicates reach the inputs, and subqueries keep the sample uniform.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use arrow::datatypes::DataType;
use datafusion::logical_expr::{ColumnarValue, Volatility, create_udf};
use datafusion::prelude::ParquetReadOptions;

use crate::support::{PLAIN_TRIANGLE, TRIANGLE, explain, fits, graph, register, rows, session, sorted_rows};

#[tokio::test]
async fn predicates_select_the_rows_that_they_do_in_a_plain_join() {
    let ctx = session(2, 10);
    register(&ctx, "e", &graph(12, 60), 10);
    for predicate in [
        "x = 1",
        "x < y AND y < z",
        "x + y + z > 4 AND (x = 0 OR z <> 2)",
        "x IN (SELECT dst FROM e WHERE src = 1)",
        "x NOT IN (SELECT nullif(dst, 99) FROM e WHERE src = 1) AND y > 0",
        "x + y IN (SELECT dst FROM e WHERE src = 2) OR y = 1",
        "EXISTS (SELECT 1 FROM e WHERE e.src = j.z AND e.dst = j.y)",
        "NOT EXISTS (SELECT 1 FROM e WHERE e.src = y AND e.dst > 8) AND z IN (SELECT src FROM e)",
        "y > ANY (SELECT dst FROM e WHERE src = 3)",
        "z < (SELECT max(dst) FROM e WHERE e.src = j.x)",
        "x + y + z < (SELECT max(dst) FROM e)",
    ] {
        let wanted =
            sorted_rows(&ctx, &format!("SELECT * FROM ({PLAIN_TRIANGLE}) AS j WHERE {predicate}")).await;
        assert!(!wanted.is_empty(), "{predicate}");
        for from in [
            format!("random_join({TRIANGLE})"),
            format!("(SELECT x, y + 0 AS y, z FROM random_join({TRIANGLE}))"),
        ] {
            assert_eq!(
                sorted_rows(&ctx, &format!("SELECT * FROM {from} AS j WHERE {predicate}")).await,
                wanted,
                "{predicate}"
            );
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_subquery_keeps_the_sample_uniform() {
    let ctx = session(8, 8192);
    rows(&ctx, "CREATE TABLE keep AS SELECT * FROM range(200000)").await;
    rows(&ctx, "CREATE TABLE n AS SELECT * FROM range(20)").await;
    let (from, all) =
        ("SELECT * FROM random_join('n(a)', 'keep(b)', seed => 1)", rows(&ctx, "SELECT * FROM n").await);
    for predicate in ["a IN (SELECT value FROM keep)", "EXISTS (SELECT 1 FROM keep WHERE value = a)"] {
        assert!(fits(&rows(&ctx, &format!("{from} WHERE {predicate} LIMIT 2000")).await, &all, 0));
    }
    for query in [
        format!("{from} WHERE a + b - b IN (SELECT value FROM keep) LIMIT 2000"),
        format!("SELECT * FROM ({from} OFFSET 1) WHERE a IN (SELECT value FROM keep) LIMIT 2000"),
        format!("SELECT * FROM ({from} LIMIT 50000) WHERE a IN (SELECT value FROM keep) LIMIT 2000"),
    ] {
        assert!(fits(&rows(&ctx, &query).await, &all, 0), "{query}");
    }
    let of_a_sample =
        format!("SELECT * FROM ({from} LIMIT 50) WHERE a + b + 1 NOT IN (SELECT -value FROM n)");
    assert_eq!(rows(&ctx, &of_a_sample).await.len(), 50);
    assert_eq!(rows(&ctx, &format!("{of_a_sample} ORDER BY random() LIMIT 5")).await.len(), 5);
}

#[tokio::test]
async fn a_key_filter_reaches_every_parquet_scan_and_unselected_columns_stay_unread() {
    let (ctx, folder) = (session(2, 8192), tempfile::tempdir().unwrap());
    for (name, key) in [("a", "value::INT"), ("b", "value")] {
        let path = folder.path().join(format!("{name}.parquet")).display().to_string();
        rows(
            &ctx,
            &format!(
                "COPY (SELECT {key} AS k, value AS {name}1, value AS {name}2 FROM range(99)) TO '{path}'"
            ),
        )
        .await;
        ctx.register_parquet(name, &path, ParquetReadOptions::default()).await.unwrap();
    }
    rows(&ctx, "SET datafusion.explain.physical_plan_only = true").await;
    let plan = explain(&ctx, "EXPLAIN SELECT a1 FROM random_join(a, b) WHERE k = 7").await;
    assert_eq!(plan.matches("pruning_predicate=").count(), 2, "{plan}");
    assert!(plan.contains("projection=[k, a1]") && plan.contains("projection=[k]"), "{plan}");
}

#[tokio::test]
async fn a_filter_on_a_float_key_sees_the_value_of_the_first_input() {
    let zero = |sign| format!("'SELECT {sign}0.0::DOUBLE AS k'");
    let query =
        format!("SELECT count(*) FROM random_join({}, {}) WHERE k::TEXT = '-0.0'", zero("-"), zero(""));
    assert_eq!(rows(&session(2, 8192), &query).await, [["1"]]);
}

#[tokio::test]
async fn a_volatile_predicate_runs_once_for_each_joined_row() {
    let (ctx, seen) = (session(2, 8192), Arc::new(AtomicUsize::new(0)));
    let counter = Arc::clone(&seen);
    let count = Arc::new(move |arguments: &[ColumnarValue]| {
        counter.fetch_add(arguments[0].to_array(1)?.len(), Ordering::Relaxed);
        Ok(arguments[0].clone())
    });
    ctx.register_udf(create_udf(
        "counted",
        vec![DataType::Int64],
        DataType::Int64,
        Volatility::Volatile,
        count,
    ));
    register(&ctx, "e", &graph(12, 60), 10);
    let all = rows(&ctx, &format!("SELECT * FROM random_join({TRIANGLE}) WHERE counted(x) >= 0")).await;
    assert_eq!(seen.load(Ordering::Relaxed), all.len());
}
