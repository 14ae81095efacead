//! Picks for each row.

use super::{follows, law_of, seeded};
use crate::support::{Row, rewriting, rows, seed, session, sorted_rows, try_rows};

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
