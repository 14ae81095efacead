//! Random hypergraphs over every kind of key, against DataFusion's own join.

use std::fmt::Write;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, Int32Array, RecordBatch, UInt32Array};
use arrow::compute::take;
use datafusion::prelude::SessionContext;
use rand::prelude::*;

use crate::support::{register, session, sorted_rows};

/// Types that may meet in one key, and three values that each of them can hold.
const FAMILIES: [(&[&str], [&str; 3]); 17] = [
    (&["Int8", "Int16", "Int32", "Int64"], ["-1", "0", "7"]),
    (&["UInt8", "UInt16", "UInt32", "UInt64"], ["0", "1", "200"]),
    (&["Int64", "UInt64", "Dictionary(Int8, Int64)"], ["0", "5", "9223372036854775807"]),
    (&["Int64"], ["-9223372036854775807", "5000", "9223372036854775807"]),
    (&["Int32", "Int64"], ["1000000", "1000001", "1000900"]),
    (&["Float16", "Float32", "Float64"], ["'NaN'", "0.0", "-1.5"]),
    (&["Decimal128(9, 2)", "Decimal128(30, 5)", "Int32"], ["-3", "0", "99999"]),
    (&["Decimal256(50, 3)"], ["-3.5", "0", "9.125"]),
    (
        &["Utf8", "LargeUtf8", "Utf8View", "Dictionary(Int16, Utf8)"],
        ["''", "'é'", "'longer than twelve bytes'"],
    ),
    (&["Binary", "LargeBinary", "BinaryView"], ["''", "'a'", "'longer than twelve bytes'"]),
    (&["FixedSizeBinary(1)"], ["X'00'", "X'01'", "X'ff'"]),
    (&["Boolean"], ["true", "false", "true"]),
    (&["Date32", "Date64", "Timestamp(ms)"], ["'1969-12-31'", "'2024-02-29'", "'2024-03-01'"]),
    (&["Time64(ns)"], ["'00:00:00'", "'00:00:01'", "'23:59:59'"]),
    (&["Interval(MonthDayNano)"], ["'1 month'", "'30 days'", "'1 second'"]),
    (&["List(Int32)", "List(Int64)"], ["[1]", "[1, 2]", "[1, NULL]"]),
    (&["Struct(\"a\": Int64, \"b\": Utf8)"], ["{a: 1, b: 'x'}", "{a: 1, b: 'y'}", "{a: 2, b: 'x'}"]),
];

/// For each family and each of its types, an array of its three values.
async fn pools(ctx: &SessionContext) -> Vec<Vec<ArrayRef>> {
    let mut pools = Vec::new();
    for (types, values) in FAMILIES {
        let mut pool = Vec::new();
        for name in types {
            let casts = [0, 1, 2].map(|n| format!("arrow_cast({}, '{name}') AS c{n}", values[n]));
            let batches =
                ctx.sql(&format!("SELECT {}", casts.join(", "))).await.unwrap().collect().await.unwrap();
            let columns: Vec<&dyn Array> = batches[0].columns().iter().map(AsRef::as_ref).collect();
            pool.push(arrow::compute::concat(&columns).unwrap());
        }
        pools.push(pool);
    }
    pools
}

/// A random join over fresh tables, as arguments of `random_join` and as plain SQL.
struct Case {
    arguments: Vec<String>,
    plain: String,
}

fn case(ctx: &SessionContext, pools: &[Vec<ArrayRef>], number: usize, rng: &mut StdRng) -> Case {
    let (mut arguments, mut from, mut equalities) = (Vec::new(), Vec::new(), String::from("true"));
    let mut firsts: Vec<(String, String)> = Vec::new();
    let batch_size = *[8192, 10, 5, 2, 1].choose(rng).unwrap();
    for input in 0..rng.random_range(1..=4) {
        let len = if rng.random_bool(0.03) { 0 } else { rng.random_range(1..=10) };
        let (mut columns, mut names) = (Vec::new(), Vec::new());
        for _ in 0..*[1, 2, 2, 2, 3].choose(rng).unwrap() {
            let variable = rng.random_range(0..4);
            let pool = pools[(number + variable) % pools.len()].choose(rng).unwrap();
            let picks: UInt32Array =
                (0..len).map(|_| rng.random_bool(0.9).then(|| rng.random_range(0..3))).collect();
            columns.push(take(pool, &picks, None).unwrap());
            names.push(format!("v{variable}"));
        }
        columns.push(Arc::new(Int32Array::from_iter_values((0..len).map(|_| rng.random_range(0..3)))));
        names.push(if input == 0 || rng.random() { format!("p{input}") } else { "_".into() });
        let named = columns.into_iter().enumerate().map(|(c, array)| (format!("c{c}"), array, true));
        register(
            ctx,
            &format!("t{input}"),
            &RecordBatch::try_from_iter_with_nullable(named).unwrap(),
            batch_size,
        );
        arguments.push(format!("'t{input}({})'", names.join(", ")));
        from.push(format!("t{input}"));
        for (column, name) in names.into_iter().enumerate().filter(|(_, name)| name != "_") {
            let column = format!("t{input}.c{column}");
            match firsts.iter().find(|(known, _)| *known == name) {
                Some((_, first)) => write!(equalities, " AND {first} = {column}").unwrap(),
                None => firsts.push((name, column)),
            }
        }
    }
    let selected: Vec<String> = firsts.iter().map(|(name, column)| format!("{column} AS {name}")).collect();
    let plain = format!("SELECT {} FROM {} WHERE {equalities}", selected.join(", "), from.join(", "));
    Case { arguments, plain }
}

#[tokio::test]
async fn rows_and_types_are_those_of_the_plain_join() {
    let (ctx, mut rng) = (session(2, 8192), StdRng::seed_from_u64(1));
    let (pools, mut with_rows) = (pools(&ctx).await, 0);
    for number in 0..510 {
        let Case { mut arguments, plain } = case(&ctx, &pools, number, &mut rng);
        if rng.random() {
            arguments.push(format!("seed => {number}"));
        }
        if number % 3 == 0 {
            arguments.push("method => 'tree'".into());
        }
        if number % 5 < 2 {
            arguments.push(format!("shards => {}", [2, 7, 8, 30][number % 4]));
        }
        let ours = format!("SELECT * FROM random_join({})", arguments.join(", "));
        let wanted = sorted_rows(&ctx, &plain).await;
        assert_eq!(sorted_rows(&ctx, &ours).await, wanted, "{ours}");
        let fields = async |sql| ctx.sql(sql).await.unwrap().schema().fields().clone();
        assert_eq!(fields(&ours).await, fields(&plain).await, "{ours}");
        with_rows += usize::from(!wanted.is_empty());
    }
    assert!(with_rows > 255, "only {with_rows} joins had rows");
}
