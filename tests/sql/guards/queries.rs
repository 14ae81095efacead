//! Faults that a query shows on any table. The right rows follow from the definitions of SQL.

use std::sync::atomic::{AtomicUsize, Ordering};

use datafusion::arrow::datatypes::DataType;
use datafusion::error::Result;
use datafusion::logical_expr::{ColumnarValue, ScalarFunctionArgs, ScalarUDFImpl, Signature, Volatility};
use datafusion::prelude::SessionContext;

use super::{Sessions, answer};
use crate::shapes::as_input;
use crate::support::*;

async fn with_nulls() -> Sessions {
    Sessions::with(&[
        "CREATE TABLE a(k INT, g INT) AS VALUES (1, 1), (1, 1), (1, 1), (2, 1), (3, 2), (NULL, 2), (5, 3)",
        "CREATE TABLE b(k INT, g INT) AS VALUES (1, 1), (4, 2), (NULL, 2)",
    ])
    .await
}

async fn with_users() -> Sessions {
    Sessions::with(&[
        "CREATE TABLE users(id INT, name VARCHAR) AS VALUES (1, 'Ana'), (2, 'Bo')",
        "CREATE TABLE orders(id BIGINT, item VARCHAR) AS VALUES (1, 'cat'), (3, 'owl')",
        "CREATE TABLE cards(id INT, level INT) AS VALUES (2, 20), (3, 30)",
    ])
    .await
}

#[tokio::test]
async fn namesakes() {
    let sessions = Sessions::with(&[
        "CREATE TABLE x(k INT, a INT) AS VALUES (1, 10), (2, 5), (3, 7)",
        "CREATE TABLE y(k INT, a INT, v INT) AS VALUES (1, 5, 1), (2, 10, 1)",
    ])
    .await;
    let query = "SELECT DISTINCT x.a AS xa, y.a AS ya FROM x RIGHT JOIN y ON x.k = y.k WHERE y.v > 0 AND (x.a = 10 OR x.a IS NULL)";
    sessions.corrects(query, "10 5").await;
    let sample = format!("SELECT * FROM ({query}) ORDER BY random() LIMIT 5");
    assert_eq!(answer(&rewriting(sessions.registered).await, &sample).await.unwrap(), "10 5");
}

#[tokio::test]
async fn using_names() {
    let sessions = with_users().await;
    for (query, wanted) in [
        ("SELECT * FROM users u LEFT JOIN orders o USING (id)", "Ana 1 cat, Bo 2 NULL"),
        ("SELECT id, name FROM orders RIGHT JOIN users USING (id)", "1 Ana, 2 Bo"),
        (
            "SELECT * EXCEPT (item) REPLACE (upper(name) AS name) FROM users NATURAL FULL JOIN orders",
            "ANA 1, BO 2, NULL 3",
        ),
        (
            "SELECT count(id) AS n, count(users.id) AS u, count(orders.id) AS o FROM users FULL JOIN orders USING (id)",
            "3 2 2",
        ),
        (
            "SELECT id, count(*) AS n FROM users FULL JOIN orders USING (id) WHERE id > 1 GROUP BY id",
            "2 1, 3 1",
        ),
        ("SELECT item FROM orders FULL JOIN users USING (id) ORDER BY id LIMIT 1 OFFSET 1", "NULL"),
        (
            "SELECT * FROM users LEFT JOIN orders USING (id) LEFT JOIN cards USING (id)",
            "Ana 1 cat NULL, Bo 2 NULL 20",
        ),
        ("WITH users AS (SELECT * FROM users FULL JOIN orders USING (id)) SELECT id FROM users", "1, 2, 3"),
    ] {
        sessions.corrects(query, wanted).await;
    }
    sessions
        .gives("SELECT o.*, name FROM users u LEFT JOIN orders o USING (id)", "1 cat Ana, NULL NULL Bo")
        .await;
    let beside_a_namesake = "SELECT name, c FROM (SELECT * FROM users u LEFT JOIN orders o USING (id) JOIN cards ON cards.id = u.id) AS t(name, c, item, d, level)";
    sessions.corrects(beside_a_namesake, "Bo 2").await;
    sessions.corrects("SELECT j.id FROM (users FULL JOIN orders USING (id)) j", "1, 2, 3").await;
    let correlated = "SELECT level FROM cards c WHERE EXISTS (SELECT 1 FROM (SELECT * FROM users WHERE id = c.id) u LEFT JOIN orders USING (id))";
    sessions.gives(correlated, "20").await;
}

#[tokio::test]
async fn using_chains() {
    let sessions = with_users().await;
    let query = "SELECT name, item, level FROM users FULL JOIN orders USING (id) JOIN cards USING (id)";
    sessions.corrects(query, "Bo NULL 20, NULL owl 30").await;
    sessions
        .corrects("SELECT name, level FROM orders RIGHT JOIN users USING (id) JOIN cards USING (id)", "Bo 20")
        .await;
}

#[tokio::test]
async fn set_operations() {
    let sessions = with_nulls().await;
    sessions.corrects("SELECT * FROM a INTERSECT ALL SELECT * FROM b", "1 1, NULL 2").await;
    sessions.corrects("SELECT * FROM a EXCEPT ALL SELECT * FROM b", "1 1, 1 1, 2 1, 3 2, 5 3").await;
    sessions.corrects("SELECT g FROM a EXCEPT ALL SELECT g FROM b EXCEPT ALL SELECT 1", "1, 1, 3").await;
    // The optimizer makes the same join of this, and `CREATE TABLE AS` shows it to the guards again.
    let semi = "SELECT k FROM a WHERE EXISTS (SELECT 1 FROM b WHERE b.k IS NOT DISTINCT FROM a.k)";
    sessions.gives(semi, "1, 1, 1, NULL").await;
    sessions.gives("SELECT v FROM (VALUES (1), (1)) x(v) LEFT SEMI JOIN (VALUES (1)) y(w) ON v IS NOT DISTINCT FROM w", "1, 1").await;
    sessions.gives("SELECT k FROM a INTERSECT SELECT k FROM b", "1, NULL").await;
}

#[tokio::test]
async fn set_comparisons() {
    with_nulls().await.corrects("SELECT k FROM a WHERE k <> ALL (SELECT k FROM a WHERE g = 1)", "3, 5").await;
}

#[tokio::test]
async fn not_in() {
    let sessions = with_nulls().await;
    for (condition, wanted) in [
        ("g = 3 OR k NOT IN (SELECT k FROM b)", "5"),
        ("7 NOT IN (SELECT k FROM b)", ""),
        ("k NOT IN (SELECT k FROM b WHERE b.g < a.g)", "1, 1, 1, 2, 3"),
        ("k NOT IN (SELECT k FROM b WHERE b.g = a.g)", "2, 5"),
        ("(k IN (SELECT k FROM b)) IS NULL", "2, 3, 5, NULL"),
        ("NOT (g < 3 AND k IN (SELECT k FROM b WHERE g = 1))", "2, 3, 5"),
    ] {
        sessions.corrects(&format!("SELECT k FROM a WHERE {condition}"), wanted).await;
    }
    sessions.corrects("SELECT * FROM range(3) WHERE nullif(value, 1) NOT IN (SELECT 0)", "2").await;
    sessions
        .gives(
            "SELECT k FROM a WHERE g = 3 OR k NOT IN (SELECT k FROM b WHERE g = 9)",
            "1, 1, 1, 2, 3, 5, NULL",
        )
        .await;
}

#[tokio::test]
async fn correlated_names() {
    let sessions =
        Sessions::with(&["CREATE TABLE r(u INT, item INT) AS VALUES (1, 10), (2, 10), (3, 20)"]).await;
    let (pairs, shared) =
        ("SELECT p.u AS x, q.u AS y FROM r p, r q WHERE p.u < q.u", "FROM r a JOIN r b ON a.item = b.item");
    let both = format!("{shared} WHERE a.u = p.u AND b.u = q.u");
    sessions.corrects(&format!("{pairs} AND EXISTS (SELECT 1 {both})"), "1 2").await;
    sessions.corrects(&format!("{pairs} AND NOT EXISTS (SELECT * {both})"), "1 3, 2 3").await;
    sessions.corrects(&format!("{pairs} AND q.u IN (SELECT b.u {shared} WHERE a.u = p.u)"), "1 2").await;
    sessions.corrects(&format!("{pairs} AND (SELECT count(*) {both}) = 1"), "1 2").await;
    sessions
        .corrects(&format!("{pairs} AND EXISTS (SELECT 1 {shared} AND a.u = p.u AND b.u = q.u)"), "1 2")
        .await;
    let lateral = format!(
        "SELECT p.u AS x, l.u FROM r p, LATERAL (SELECT b.u {shared} WHERE a.u = p.u AND a.u < b.u) l"
    );
    sessions.corrects(&lateral, "1 2").await;
}

#[tokio::test]
async fn correlated_shapes() {
    let sessions = with_nulls().await;
    for (condition, right, reason) in [
        ("EXISTS (SELECT 1 FROM b WHERE b.g = a.g OFFSET 1)", "3, NULL", "an OFFSET"),
        (
            "1 IN (SELECT row_number() OVER (ORDER BY g) FROM b WHERE b.g = a.g)",
            "1, 1, 1, 2, 3, NULL",
            "a window function",
        ),
        (
            "EXISTS (SELECT 1 FROM range(1, 2) LEFT JOIN b ON b.k = value AND b.g = a.g)",
            "1, 1, 1, 2, 3, 5, NULL",
            "the optional side",
        ),
        ("EXISTS (SELECT 1 FROM b WHERE b.g = a.g HAVING count(*) = 0)", "5", "an aggregate"),
        (
            "EXISTS (SELECT 1 FROM range(1, 2) LEFT JOIN (SELECT * FROM b WHERE b.k = a.k) x ON x.g = value WHERE x.g IS NULL)",
            "2, 3, 5, NULL",
            "the optional side",
        ),
    ] {
        sessions.refuses(&format!("SELECT k FROM a WHERE {condition}"), right, reason).await;
    }
    sessions
        .gives(
            "SELECT k FROM a WHERE EXISTS (SELECT 1 FROM b WHERE b.g = a.g HAVING count(*) > 1)",
            "3, NULL",
        )
        .await;
    sessions.gives("SELECT k FROM a WHERE k IN (SELECT max(k) FROM b WHERE b.g = a.g)", "1, 1, 1").await;
}

#[tokio::test]
async fn table_functions() {
    let query = "SELECT (SELECT count(*) FROM range(10)) AS a, (SELECT count(*) FROM range(20)) AS b";
    Sessions::with(&[]).await.corrects(query, "10 20").await;
}

#[tokio::test]
async fn intervals() {
    let sessions = Sessions::with(&[
        "CREATE TABLE e(id INT, t TIMESTAMP, w INTERVAL) AS VALUES (1, '2024-01-01 00:00:00', '1 day'),
        (2, '2024-01-01 09:00:00', '30 hours'), (3, '2024-01-31 06:00:00', '1 month')",
    ])
    .await;
    let pairs = |bound: &str| {
        format!("SELECT a.id AS x, b.id AS y FROM e a JOIN e b ON a.t < b.t AND b.t - a.t {bound}")
    };
    for (bound, wanted) in [
        ("<= INTERVAL '1 day'", "1 2"),
        ("> INTERVAL '1 month'", "1 3"),
        ("BETWEEN INTERVAL '1 day' AND INTERVAL '30 days'", "2 3"),
        ("IN (INTERVAL '9 hours', INTERVAL '30 days 6 hours')", "1 2, 1 3"),
        ("<= a.w", "1 2"),
        ("- INTERVAL '1 day' > INTERVAL '0 hours'", "1 3, 2 3"),
    ] {
        sessions.corrects(&pairs(bound), wanted).await;
    }
    sessions
        .gives(
            "SELECT DATE '2024-01-01' + least(w, INTERVAL '2 months') AS day FROM e WHERE id = 3",
            "2024-02-01",
        )
        .await;
    sessions.corrects("SELECT id FROM e WHERE w > INTERVAL '25 hours'", "2, 3").await;

    let plan_of = async |bound| {
        explain(&sessions.registered, &format!("EXPLAIN {}", as_input("random_join", &pairs(bound), "")))
            .await
    };
    let line_of =
        |plan: String| plan.split("RandomJoinExec").nth(1).unwrap().lines().next().unwrap().to_owned();
    let by_days = line_of(plan_of("<= INTERVAL '1 day'").await);
    assert!(
        by_days.contains("inner b ON b.t <= a.t + 86400000000000"),
        "the join does not follow the range: {by_days}"
    );
}

#[tokio::test]
async fn far_timestamps() {
    let sessions = Sessions::with(&[
        "CREATE TABLE sales(id INT, sold TIMESTAMP) AS VALUES (1, '2021-01-01'), (2, '2024-01-01'), (3, NULL)",
        "CREATE TABLE spans(n INT, since DATE, until TIMESTAMP(6))",
        "INSERT INTO spans VALUES (1, '0001-01-01', DATE '2023-01-01'), (2, '2023-01-01', DATE '9999-12-31'), (3, NULL, NULL)",
    ])
    .await;
    sessions
        .corrects("SELECT id, n FROM sales JOIN spans ON sold >= since AND sold < until", "1 1, 2 2")
        .await;
    sessions.corrects("SELECT id FROM sales WHERE sold < DATE '9999-12-31'", "1, 2").await;
}

#[tokio::test]
async fn lossy_casts() {
    let sessions =
        Sessions::with(&["CREATE TABLE t(n INT, price DECIMAL(5, 2)) AS VALUES (100, 1.25), (300, 2.00)"])
            .await;
    sessions.corrects("SELECT n FROM t WHERE TRY_CAST(n AS TINYINT) > 0", "100").await;
    sessions
        .corrects("SELECT n FROM (SELECT n, CAST(price AS INT) AS whole FROM t) WHERE whole = 1", "100")
        .await;
    sessions
        .gives(
            "SELECT price::INT AS whole, count(*) AS n FROM t GROUP BY ROLLUP (price::INT)",
            "1 1, 2 1, NULL 2",
        )
        .await;
}

#[tokio::test]
async fn dropped_conditions() {
    for (change, is_refused) in [
        ("DELETE FROM a WHERE k IN (SELECT k FROM b)", true),
        ("UPDATE a SET k = NULL WHERE EXISTS (SELECT 1 FROM b WHERE b.k = a.k)", true),
        ("DELETE FROM a LIMIT 1", true),
        ("DELETE FROM a WHERE k = NULL", false),
    ] {
        let (sessions, count) = (with_nulls().await, "SELECT count(k) FROM a");
        assert_eq!(
            answer(&sessions.stock, change).await.unwrap(),
            "7",
            "DataFusion is now right about {change}"
        );
        assert_eq!(sessions.guarded(change).await.ok().as_deref(), (!is_refused).then_some("0"), "{change}");
        assert_eq!(sessions.guarded(count).await.unwrap(), "6");
    }
}

#[tokio::test]
async fn subqueries_in_on() {
    let sessions = Sessions::with(&[
        "CREATE TABLE o(id INT) AS VALUES (1), (2)",
        "CREATE TABLE t(v INT) AS VALUES (1), (2)",
    ])
    .await;
    let on = "ON t.v = o.id AND EXISTS (SELECT 1 FROM t t2 WHERE t2.v > t.v)";
    sessions.corrects(&format!("SELECT id, v FROM o LEFT JOIN t {on}"), "1 1, 2 NULL").await;
    sessions.corrects(&format!("SELECT id, v FROM t RIGHT JOIN o {on}"), "1 1, 2 NULL").await;
    sessions.corrects(&format!("SELECT id, v FROM o JOIN t {on}"), "1 1").await;
    let reads_kept_side = format!("SELECT id, v FROM t LEFT JOIN o {on}");
    sessions.refuses(&reads_kept_side, "1 1, NULL 2", "the side whose rows are kept").await;
}

/// Counts how often its type is asked for.
#[derive(Debug, PartialEq, Eq, Hash)]
struct Checked(Signature);

static CHECKS: AtomicUsize = AtomicUsize::new(0);

impl ScalarUDFImpl for Checked {
    fn name(&self) -> &'static str {
        "checked"
    }

    fn signature(&self) -> &Signature {
        &self.0
    }

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        CHECKS.fetch_add(1, Ordering::Relaxed);
        Ok(DataType::Int64)
    }

    fn invoke_with_args(&self, mut call: ScalarFunctionArgs) -> Result<ColumnarValue> {
        Ok(call.args.remove(0))
    }
}

#[tokio::test]
async fn long_unions() {
    let sessions = Sessions::with(&["CREATE TABLE t(n BIGINT) AS VALUES (0)"]).await;
    let growth = async |ctx: &SessionContext| {
        ctx.register_udf(Checked(Signature::any(1, Volatility::Immutable)).into());
        let mut checks = Vec::new();
        for len in [20, 80] {
            let queries: Vec<_> =
                (0..len).map(|step| format!("SELECT checked(n + {step}) AS n FROM t")).collect();
            let sum = answer(ctx, &format!("SELECT sum(n) FROM ({})", queries.join(" UNION ALL "))).await;
            assert_eq!(sum.unwrap(), (len * (len - 1) / 2).to_string());
            checks.push(CHECKS.swap(0, Ordering::Relaxed) as f64);
        }
        checks[1] / checks[0]
    };
    assert!(growth(&sessions.stock).await > 6.0, "DataFusion now merges unions in one go");
    assert!(growth(&sessions.guarded).await < 4.5);
    let mixed =
        "SELECT 1 AS v UNION ALL SELECT 2 UNION ALL SELECT 2.5 UNION ALL SELECT 'x' UNION ALL SELECT NULL";
    sessions.gives(mixed, &answer(&sessions.stock, mixed).await.unwrap()).await;
}
