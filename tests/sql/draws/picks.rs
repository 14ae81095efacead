//! Picks for each row.

use super::{follows, law_of, seeded};
use crate::support::{Row, explain, rewriting, rows, seed, session, sorted_rows, try_rows};

const EDGES: &str =
    "CREATE TABLE e(src INT, dst INT) AS VALUES (0, 1), (0, 2), (1, 0), (2, 0), (2, 1), (2, 3), (3, 3)";
/// Its rows are equal, and each draws by itself.
const STARTS: &str = "CREATE TABLE start AS SELECT 0 AS v FROM range(4000)";

fn step(from: &str, to: &str) -> String {
    format!("CROSS JOIN LATERAL (SELECT dst AS v FROM e WHERE src = {from}.v ORDER BY random() LIMIT 1) {to}")
}

#[tokio::test(flavor = "multi_thread")]
async fn a_chain_of_picks_is_a_walk_and_no_sample_of_paths() {
    let (ctx, other) = (seeded().await, rewriting(session(1, 100)).await);
    seed(&other, Some(1)).await;
    for (ctx, table) in [&ctx, &other].into_iter().flat_map(|ctx| [(ctx, EDGES), (ctx, STARTS)]) {
        rows(ctx, table).await;
    }
    let paths = "FROM e a JOIN e b ON a.dst = b.src WHERE a.src = 0";
    let by_steps =
        law_of(&ctx, &format!("SELECT a.dst, b.dst, 1.0 / count(*) OVER (PARTITION BY a.dst) {paths}")).await;
    let by_paths = law_of(&ctx, &format!("SELECT a.dst, b.dst, 1 {paths}")).await;
    let scalar = |from: &str| format!("(SELECT dst FROM e WHERE src = {from} ORDER BY random() LIMIT 1)");
    for query in [
        format!("SELECT a.v, b.v FROM start {} {}", step("start", "a"), step("a", "b")),
        format!("SELECT x, {} FROM (SELECT {} AS x FROM start) s", scalar("s.x"), scalar("start.v")),
    ] {
        let walks = sorted_rows(&ctx, &query).await;
        assert!(
            walks.len() == 4000 && follows(&walks, by_steps.clone()) && !follows(&walks, by_paths.clone()),
            "{query}"
        );
        assert!(walks == sorted_rows(&other, &query).await, "{query}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_pick_has_the_rows_that_sql_defines() {
    let ctx = seeded().await;
    rows(&ctx, EDGES).await;
    let of = |text: &str| -> Vec<Row> {
        text.split(", ").map(|row| row.split(' ').map(str::to_owned).collect()).collect()
    };
    let pick =
        "(SELECT 7 AS seven, dst + o.value AS sum FROM e WHERE src = o.value ORDER BY random() LIMIT 2) p";
    for (query, wanted) in [
        (format!("SELECT value, count(*), count(seven) FROM range(1, 5) o LEFT JOIN LATERAL {pick} ON true GROUP BY 1"), "1 1 1, 2 2 2, 3 1 1, 4 1 0"),
        ("SELECT (SELECT dst FROM e WHERE src = o.value AND EXISTS (SELECT 1 FROM e f WHERE f.src = e.dst + 2) ORDER BY random() LIMIT 1) FROM (VALUES (0), (3)) o(value)".into(), "1, NULL"),
        (format!("SELECT value, sum FROM range(2) o JOIN LATERAL {pick} ON sum < 2"), "0 1, 1 1"),
        ("SELECT src, (SELECT e.dst FROM e WHERE e.src = o.dst + 2 ORDER BY random() LIMIT 1) FROM e o WHERE dst IN (1, 3)".into(), "0 3, 2 3, 2 NULL, 3 NULL"),
        (
            "SELECT value, p.v FROM range(2, 3) o, LATERAL (SELECT v FROM n WHERE v < 4 AND NOT EXISTS
             (SELECT 1 FROM e WHERE src = o.value AND dst = v) ORDER BY -ln(random()) / (v + 1) LIMIT 3) p".into(),
            "2 2",
        ),
    ] {
        assert_eq!(sorted_rows(&ctx, &query).await, of(wanted), "{query}");
    }
    rows(&ctx, "PREPARE pick AS SELECT dst FROM range(3) o, LATERAL (SELECT dst FROM e WHERE src = o.value ORDER BY random() LIMIT $1) p").await;
    assert_eq!(rows(&ctx, "EXECUTE pick(2)").await.len(), 5);
    let unseen = "SELECT (SELECT v FROM n WHERE NOT EXISTS (SELECT 1 FROM e WHERE src = o.value AND dst = v) ORDER BY random() LIMIT 1) FROM range(3) o";
    assert!(try_rows(&ctx, unseen).await.unwrap_err().to_string().contains("CROSS JOIN LATERAL"));
    let grouped = "SELECT * FROM n, LATERAL (SELECT count(*) FROM e WHERE src = v GROUP BY dst ORDER BY random() LIMIT 1) p";
    assert!(try_rows(&ctx, grouped).await.unwrap_err().to_string().contains("QUALIFY row_number()"));
}

#[tokio::test(flavor = "multi_thread")]
async fn several_picks_are_a_uniform_subset_and_each_walks_on_by_itself() {
    let ctx = seeded().await;
    for table in [EDGES, STARTS, "CREATE TABLE five AS SELECT 0 AS k, value AS x FROM range(5)"] {
        rows(&ctx, table).await;
    }
    let numbered = "(SELECT value AS id, 0 AS k FROM range(4000)) o";
    let pairs = "FROM five a JOIN five b ON a.x < b.x";
    let uniform = law_of(&ctx, &format!("SELECT a.x, b.x, 1 {pairs}")).await;
    let neighbours = law_of(&ctx, &format!("SELECT a.x, b.x, 1 + CAST(b.x = a.x + 1 AS INT) {pairs}")).await;
    let any_two = law_of(&ctx, "SELECT a.x, b.x, 1 FROM five a, five b").await;
    // The second way is a join with strata.
    for (key, is_chain) in [("k = o.k", true), ("k <= o.k", false)] {
        let pick = |rows, name| {
            format!("LATERAL (SELECT x FROM five WHERE {key} ORDER BY random() LIMIT {rows}) {name}")
        };
        let query = format!("SELECT min(x), max(x) FROM {numbered}, {} GROUP BY id", pick(2, "p"));
        assert_eq!(explain(&ctx, &format!("EXPLAIN {query}")).await.contains("RandomJoinPickExec"), is_chain);
        let subsets = rows(&ctx, &query).await;
        assert!(follows(&subsets, uniform.clone()) && !follows(&subsets, neighbours.clone()), "{query}");

        let (first, second) = (pick(2, "p"), pick(1, "q"));
        let query = format!(
            "SELECT first_value(q.x ORDER BY p.x), last_value(q.x ORDER BY p.x) FROM {numbered} CROSS JOIN {first} CROSS JOIN {second} GROUP BY id"
        );
        assert!(follows(&rows(&ctx, &query).await, any_two.clone()), "{query}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn the_first_rows_of_picks_are_a_uniform_sample_of_them() {
    let ctx = seeded().await;
    rows(&ctx, "CREATE TABLE t AS SELECT v % 10 AS k, v FROM n WHERE v < 1000").await;
    for picks in [1, 50] {
        let query = format!(
            "SELECT o.v / 1000 FROM (SELECT v FROM n WHERE v < 5000) o,
             LATERAL (SELECT v FROM t WHERE k = o.v % 10 ORDER BY random() LIMIT {picks}) p LIMIT 500"
        );
        assert!(follows(&rows(&ctx, &query).await, (0..5).map(|fifth| (vec![fifth.to_string()], 1.0))));
    }
    let pick = "(SELECT v FROM t WHERE k = a % 10 ORDER BY random() LIMIT 1)";
    assert_eq!(
        rows(&ctx, &format!("SELECT a, b, {pick} FROM random_join('n(a)', 'n(b)') LIMIT 3")).await.len(),
        3
    );
    let weighted = format!("SELECT {pick} FROM random_join('n(a)', weight => 'a') LIMIT 3");
    assert!(try_rows(&ctx, &weighted).await.unwrap_err().to_string().contains("LIMIT in a subquery"));
    let limited = format!("SELECT {pick} FROM (SELECT a FROM random_join('n(a)', weight => 'a') LIMIT 3)");
    assert_eq!(rows(&ctx, &limited).await.len(), 3);
}

#[tokio::test(flavor = "multi_thread")]
async fn later_steps_and_the_order_of_a_table_leave_a_seeded_walk_as_it_is() {
    let ctx = seeded().await;
    let edges = "SELECT v % 50 AS src, v * v % 47 AS dst FROM n WHERE v < 900";
    rows(&ctx, &format!("CREATE TABLE e AS {edges}")).await;
    let short = format!("FROM (SELECT v FROM n WHERE v < 50) o {}", step("o", "a"));
    let first = sorted_rows(&ctx, &format!("SELECT o.v, a.v {short}")).await;
    rows(&ctx, &format!("CREATE OR REPLACE TABLE e AS {edges} ORDER BY v DESC")).await;
    assert_eq!(sorted_rows(&ctx, &format!("SELECT o.v, a.v {short} {}", step("a", "b"))).await, first);
    seed(&ctx, Some(2)).await;
    assert_ne!(sorted_rows(&ctx, &format!("SELECT o.v, a.v {short}")).await, first);
}

/// With a limit that no run reaches, a pick is a join.
#[tokio::test(flavor = "multi_thread")]
async fn a_pick_of_all_matches_is_the_join() {
    let ctx = seeded().await;
    let keys = "nullif(v % 7, 0) AS a, CAST(v % 3 AS VARCHAR) AS b, (v % 5 - 2) * 0.5 * (1 - v % 2 * 2) AS f, CAST(v % 9 AS TINYINT) AS s";
    rows(&ctx, &format!("CREATE TABLE t AS SELECT v, {keys} FROM n WHERE v < 130")).await;
    for on in [
        "x.a = o.a",
        "o.b = x.b AND x.a = o.s",
        "x.s = o.v + 1 AND x.v > 20",
        "x.f = o.f",
        "x.s = o.a",
        "x.a = o.a AND x.v < 0",
    ] {
        for join in ["JOIN", "LEFT JOIN"] {
            let further = "y.v = x.v * 9";
            let plain = format!(
                "SELECT o.v, x.v, x.v + o.v, y.b FROM t o {join} t x ON {on} {join} t y ON {further}"
            );
            let picked = format!(
                "SELECT o.v, x.v, total, y.b FROM t o
                 {join} LATERAL (SELECT x.v, x.v + o.v AS total FROM t x WHERE {on} ORDER BY random() LIMIT 999) x ON true
                 {join} LATERAL (SELECT y.b FROM t y WHERE {further} ORDER BY random() LIMIT 1) y ON true"
            );
            assert_eq!(sorted_rows(&ctx, &picked).await, sorted_rows(&ctx, &plain).await, "{picked}");
        }
    }
    let all = "LATERAL (SELECT x.v FROM t x WHERE x.b = o.b ORDER BY random() LIMIT 999)";
    let picked = rows(&ctx, &format!("SELECT count(*), sum(p.v * q.v) FROM t o, {all} p, {all} q")).await;
    assert_eq!(
        picked,
        rows(&ctx, "SELECT count(*), sum(p.v * q.v) FROM t o JOIN t p ON p.b = o.b JOIN t q ON q.b = o.b")
            .await
    );
}
