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
        (
            "value * 7919 % 30011 * 1000003 - 9000000000",
            "nullif(value * 104729 % 40009, 5) * 1000003 - 9000000000",
        ),
        ("md5((value % 30000)::TEXT)", "CASE WHEN value % 7 > 0 THEN md5((value * 2)::TEXT) END"),
        ("left(md5((value % 30000)::TEXT), 11)", "left(md5(value::TEXT), 11)"),
        (
            "(value * 7919 % 30011 - 999)::DECIMAL(10) * 10e20::DECIMAL(25)",
            "(value - 20000)::DECIMAL(10) * 10e20::DECIMAL(25)",
        ),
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

#[tokio::test]
async fn numbers_of_any_spread_come_through_when_most_of_a_large_input_is_drawn() {
    let ctx = session(2, 1000);
    let columns = [
        "value % 3 AS k",
        "value AS id",
        "nullif(value % 7, 3)::TINYINT AS small",
        "value * -131000000000000 AS long",
        "CASE value % 3 WHEN 0 THEN 9223372036854775807 WHEN 1 THEN -9223372036854775808 END AS widest",
        "(value - 9) / 7.0::DOUBLE AS double",
        "nullif(value, 8)::FLOAT AS float",
        "value::DECIMAL(10) * 10e20::DECIMAL(25) AS huge",
        "(value::DECIMAL(20, 2) - 5) AS price",
        "value::INT::DATE AS day",
        "7 AS same",
        "NULL::INT AS missing",
        "value::TEXT AS text",
    ];
    rows(&ctx, &format!("CREATE TABLE t AS SELECT {} FROM range(70000)", columns.join(", "))).await;
    rows(&ctx, "CREATE TABLE u AS SELECT value AS k, value + 1 AS more FROM range(3)").await;
    for rest in ["", "WHERE (id + more) % 9 > 0 LIMIT 70000"] {
        let wanted = sorted_rows(&ctx, &format!("SELECT t.*, more FROM t JOIN u ON t.k = u.k {rest}")).await;
        assert!(sorted_rows(&ctx, &format!("SELECT * FROM random_join(t, u) {rest}")).await == wanted);
    }
}
