//! Keys and payloads at sizes and of types that small random tables do not reach.

use crate::support::{rows, session, sorted_rows};

#[tokio::test]
async fn every_encoding_of_a_large_key_agrees_with_the_plain_join() {
    let ctx = session(2, 1000);
    for (left, right) in [
        ("value", "value + 30000"),
        ("value + 1000000000", "value * 2 + 1000020000"),
        ("value", "value * 1000003"),
        ("value % 20000 * -1000003", "value * -1000003"),
        ("'key number ' || (value % 30000)", "arrow_cast('key number ' || (value * 2), 'Utf8View')"),
        (
            "'k' || (value % 30000)",
            "CASE WHEN value > 0 THEN 'k' || (value * 2) ELSE 'longer than twelve' END",
        ),
        ("value / 4.0::DOUBLE", "value::INT"),
    ] {
        for (table, key) in [("a", left), ("b", right)] {
            let select = format!("SELECT nullif({key}, {key}) AS k, -1 AS {table} FROM range(1)");
            let all = format!("SELECT {key} AS k, value AS {table} FROM range(40000) UNION ALL {select}");
            rows(&ctx, &format!("CREATE OR REPLACE TABLE {table} AS {all}")).await;
        }
        let wanted = sorted_rows(&ctx, "SELECT a.k, a, b FROM a JOIN b ON a.k = b.k").await;
        assert!(!wanted.is_empty());
        for shards in [1, 5] {
            let query = format!("SELECT * FROM random_join(a, b, shards => {shards})");
            assert!(sorted_rows(&ctx, &query).await == wanted, "{left}");
        }
    }
}

#[tokio::test]
async fn payloads_of_any_type_come_through_in_a_seeded_order() {
    for payload in [
        "[value, NULL]",
        "{a: value, b: [value::TEXT]}",
        "map(['k'], [value])",
        "arrow_cast(value::TEXT, 'Dictionary(Int32, Utf8)')",
        "arrow_cast(value::TEXT, 'RunEndEncoded(\"run_ends\": non-null Int32, \"values\": Utf8)')",
        "arrow_cast([value], 'FixedSizeList(1 x Int64)')",
        "arrow_cast([value], 'ListView(Int64)')",
        "CASE WHEN value % 2 = 0 THEN 0.0::DOUBLE ELSE -0.0::DOUBLE END",
        "NULL",
    ] {
        let mut orders = Vec::new();
        for range in ["0, 20", "19, -1, -1"] {
            let ctx = session(2, 3);
            let table = format!("SELECT value % 3 AS k, {payload} AS p FROM range({range})");
            rows(&ctx, &format!("CREATE TABLE t AS {table}")).await;
            for options in ["'SELECT value AS k FROM range(3)', seed => 1", "seed => 1, shards => 4"] {
                let query = format!("SELECT * FROM random_join('t', {options})");
                assert_eq!(sorted_rows(&ctx, &query).await, sorted_rows(&ctx, "SELECT * FROM t").await);
                orders.push(rows(&ctx, &query).await);
            }
        }
        assert_eq!(orders[..2], orders[2..], "{payload}");
    }
}
