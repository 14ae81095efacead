//! `ORDER BY random()` with the rule on, against the same query with it off.

use std::sync::Arc;

use arrow::array::{ArrayRef, Float64Array, Int32Array, Int64Array, RecordBatch, StringArray};
use arrow::datatypes::DataType;
use datafusion::logical_expr::{ColumnarValue, Volatility, create_udf};
use datafusion::prelude::SessionContext;
use rand::prelude::*;

use crate::support::{
    PLAIN_TRIANGLE, endless_table, explain, fits, graph, register, rewriting, rows, session, sorted_rows,
};

async fn is_rewritten(ctx: &SessionContext, query: &str) -> bool {
    explain(ctx, &format!("EXPLAIN {query}")).await.contains("RandomJoinExec")
}

fn table(rng: &mut StdRng) -> RecordBatch {
    let mut numbers = || -> Vec<Option<i32>> {
        (0..9).map(|_| rng.random_bool(0.9).then(|| rng.random_range(0..3))).collect()
    };
    let columns: [(_, ArrayRef); 3] = [
        ("a", Arc::new(Int32Array::from(numbers()))),
        ("b", Arc::new(numbers().into_iter().map(|n| n.map(i64::from)).collect::<Int64Array>())),
        ("s", Arc::new(numbers().into_iter().map(|n| n.map(|n| n.to_string())).collect::<StringArray>())),
    ];
    RecordBatch::try_from_iter_with_nullable(columns.map(|(name, values)| (name, values, true))).unwrap()
}

fn random_query(rng: &mut StdRng) -> String {
    let sources = [
        "p",
        "q",
        "p",
        "q",
        "(SELECT b AS a, a + 1 AS b, s FROM p WHERE a <> b)",
        "(SELECT a, count(*) AS b, max(s) AS s FROM q GROUP BY a)",
        "(SELECT p.a, q.b, q.s FROM p LEFT JOIN q ON p.s = q.s AND q.a = 1)",
        "(SELECT p.a, q.b, q.s FROM p JOIN q ON p.b = q.a)",
        "(SELECT * FROM p UNION ALL SELECT * FROM q WHERE a IN (SELECT b FROM p))",
    ];
    let equalities =
        ["L.a = R.a", "L.a = R.b", "L.s = R.s", "L.b + 1 = R.a * 2", "L.s = R.b", "L.a = R.a AND L.b = R.b"];
    let predicates = [
        "L.a <= R.b",
        "L.s <> '1'",
        "L.a = 0 OR R.b > 0",
        "R.a IS NOT NULL",
        "L.b = R.b",
        "R.b < (SELECT max(a) FROM q)",
    ];
    let pair = |forms: &[&str], right: usize, rng: &mut StdRng| {
        let left = format!("t{}.", rng.random_range(0..right));
        format!("({})", forms.choose(rng).unwrap().replace("L.", &left).replace("R.", &format!("t{right}.")))
    };
    let (mut from, mut filters) =
        (format!("{} AS t0", sources.choose(rng).unwrap()), vec!["true".to_owned()]);
    let count = rng.random_range(2..=4);
    for right in 1..count {
        let source = format!("{} AS t{right}", sources.choose(rng).unwrap());
        from = match rng.random_range(0..4) {
            0 => {
                filters.push(pair(&equalities, right, rng));
                format!("{from} CROSS JOIN {source}")
            }
            1 if right == 1 => format!("{from} JOIN {source} USING (a)"),
            _ => format!("{from} JOIN {source} ON {}", pair(&equalities, right, rng)),
        };
        filters.extend(rng.random_bool(0.4).then(|| pair(&predicates, right, rng)));
    }
    let select = ["*", "t1.s", "t0.a + t1.b AS total, t0.s, t1.s AS other", "1", "t1.*, upper(t0.s)"]
        .choose(rng)
        .unwrap();
    let limit = ["", "LIMIT 100000"].choose(rng).unwrap();
    format!("SELECT {select} FROM {from} WHERE {} ORDER BY random() {limit}", filters.join(" AND "))
}

#[tokio::test]
async fn generated_queries_keep_their_rows_and_schema() {
    let (off, on, mut rng) = (session(2, 8192), rewriting(session(2, 5)).await, StdRng::seed_from_u64(1));
    let mut rewritten = 0;
    for _ in 0..120 {
        for name in ["p", "q"] {
            let batch = table(&mut rng);
            register(&off, name, &batch, 4);
            register(&on, name, &batch, 4);
        }
        let query = random_query(&mut rng);
        let wanted = sorted_rows(&off, &query).await;
        assert_eq!(sorted_rows(&on, &query).await, wanted, "{query}");
        let fields = async |ctx: &SessionContext| {
            ctx.sql(&query).await.unwrap().create_physical_plan().await.unwrap().schema().fields().clone()
        };
        assert_eq!(fields(&on).await, fields(&off).await, "{query}");
        let analysis = explain(&on, &format!("EXPLAIN ANALYZE {query}")).await;
        rewritten += usize::from(analysis.contains("fallbacks=0") && !wanted.is_empty());
    }
    assert!(rewritten > 70, "only {rewritten} queries with rows ran as a random join");
}

#[tokio::test(flavor = "multi_thread")]
async fn the_sample_is_uniform_and_a_seed_repeats_it() {
    let ctx = rewriting(session(8, 100)).await;
    register(&ctx, "e", &graph(100, 4000), 100);
    let query = |tail: &str| format!("{PLAIN_TRIANGLE} WHERE a.src <> c.src ORDER BY random() {tail}");
    rows(&ctx, "SET random_join.seed = 3").await;
    let (sample, all) = (rows(&ctx, &query("LIMIT 3000")).await, rows(&ctx, &query("")).await);
    assert!(sample == all[..3000] && (0..3).all(|column| fits(&sample, &all, column)));
    assert!(rows(&ctx, &query("LIMIT 10 OFFSET 500")).await == sample[500..510]);
    rows(&ctx, &format!("PREPARE page(BIGINT) AS {}", query("LIMIT $1"))).await;
    assert!(rows(&ctx, "EXECUTE page(20)").await == sample[..20]);
    rows(
        &ctx,
        &format!("PREPARE some(BIGINT) AS {PLAIN_TRIANGLE} WHERE a.src = $1 ORDER BY random() LIMIT 9"),
    )
    .await;
    assert_eq!(rows(&ctx, "EXECUTE some(1)").await, rows(&ctx, "EXECUTE some(1)").await);
}

#[tokio::test]
async fn the_seeded_order_ignores_the_selected_columns() {
    let ctx = rewriting(session(2, 8192)).await;
    rows(&ctx, "CREATE TABLE w AS SELECT 1 AS k, value AS a, -value AS b FROM range(9)").await;
    rows(&ctx, "SET random_join.seed = 1").await;
    let query = |select| format!("SELECT {select} FROM w JOIN w AS v USING (k) ORDER BY random()");
    let (wide, narrow) = (rows(&ctx, &query("w.b, w.a")).await, rows(&ctx, &query("w.b")).await);
    assert!(wide.iter().map(|row| &row[0]).eq(narrow.iter().map(|row| &row[0])));
}

#[tokio::test]
async fn a_volatile_comparison_is_no_key() {
    let ctx = session(2, 8192);
    let join = "SELECT * FROM e a JOIN e b ON a.dst = b.src ORDER BY random() LIMIT 5";
    register(&ctx, "e", &graph(10, 30), 8192);
    assert!(!is_rewritten(&ctx, join).await, "the rule is off after a plain register");
    let ctx = rewriting(ctx).await;
    assert!(is_rewritten(&ctx, join).await);
    ctx.register_table("endless", endless_table()).unwrap();

    let volatile = join.replace("a.dst", "a.dst + (random() * 2)::BIGINT");
    let volatile = explain(&ctx, &format!("EXPLAIN {volatile}")).await;
    assert!(volatile.contains("keys=[]"), "it is checked once for each pair: {volatile}");
    let unbounded = ctx.sql(&join.replace("e b", "endless b")).await.unwrap().create_physical_plan().await;
    assert!(unbounded.unwrap_err().to_string().contains("unbounded"));

    let constant =
        Arc::new(|_: &[ColumnarValue]| Ok(ColumnarValue::Array(Arc::new(Float64Array::from(vec![0.5])))));
    ctx.register_udf(create_udf("random", Vec::new(), DataType::Float64, Volatility::Volatile, constant));
    assert!(!is_rewritten(&ctx, join).await);
}

#[tokio::test]
async fn a_sample_of_a_sample_can_be_counted() {
    let ctx = rewriting(session(2, 8192)).await;
    rows(&ctx, "CREATE TABLE t AS SELECT value AS id FROM range(100)").await;
    let query = "SELECT count(*) FROM (SELECT * FROM (SELECT * FROM random_join('t(x)', 't(y)') LIMIT 1000)
        WHERE NOT EXISTS (SELECT 1 FROM t WHERE id = x AND id = y) ORDER BY random() LIMIT 50)";
    assert_eq!(rows(&ctx, query).await, [["50"]]);
}

#[tokio::test]
async fn a_key_that_fails_only_on_rows_that_join_nothing_still_works() {
    let ctx = rewriting(session(1, 8192)).await;
    rows(&ctx, "CREATE TABLE a(x INT) AS VALUES (0), (1)").await;
    rows(&ctx, "CREATE TABLE b(x INT) AS VALUES (1)").await;
    let query = "SELECT c.x FROM a JOIN b ON a.x = b.x JOIN a c ON 1 / a.x = c.x ORDER BY random()";
    assert_eq!(rows(&ctx, query).await, [["1"]]);
}
