//! Random sequences of changes and samples, beside DataFusion's own join and a session that has seen none of them.

use rand::prelude::*;

use super::{edges, fresh_session};
use crate::support::*;

const KEYS: [&str; 7] = [
    "#",
    "# - 40",
    "nullif(#, 3) * 1000000007",
    "CAST(# AS INT)",
    "'a rather long name, number ' || nullif(#, 5)",
    "CAST(# AS DOUBLE) / 4",
    "make_array(#)",
];

const JOINS: [&str; 9] = [
    "SELECT a.src, b.src AS y, c.src AS z FROM e a JOIN e b ON a.dst = b.src JOIN e c ON b.dst = c.src AND c.dst = a.src",
    "SELECT a.*, c.id AS last FROM e a JOIN e b ON a.dst = b.src JOIN e c ON b.dst = c.src AND c.dst = a.src",
    "SELECT a.id, b.src, f.id AS other FROM e a JOIN e b ON a.dst = b.src JOIN f ON b.dst = f.src WHERE a.id < f.id",
    "SELECT e.*, f.id AS other FROM e JOIN f ON e.dst = f.src",
    "SELECT e.dst FROM e JOIN f ON e.dst = f.src WHERE e.id % 3 > 0",
    "SELECT e.*, f.id AS other FROM e LEFT JOIN f ON e.dst = f.src",
    "SELECT * FROM e WHERE NOT EXISTS (SELECT 1 FROM f WHERE f.dst = e.src)",
    "SELECT e.id, f.dst FROM e JOIN f ON e.src = f.src UNION ALL SELECT f.id, e.src FROM e JOIN f ON e.dst = f.dst",
    "SELECT f.id, a.id AS edge FROM e a JOIN e b ON a.dst = b.src AND a.src = b.dst JOIN f ON f.src = a.src",
];

/// Most are small inserts, so that a table grows for a while between merges.
fn change(step: u64, key: &str, rng: &mut StdRng) -> String {
    let (table, first) = (["e", "e", "f"].choose(rng).unwrap(), 1000 * (step + 1));
    let vertices = *[60, 70, 1 << 14].choose(rng).unwrap();
    let some = format!("id % 37 = {}", rng.random_range(0..37));
    match rng.random_range(0..14) {
        0 => format!("DELETE FROM {table} WHERE {some}"),
        1 => format!("DELETE FROM {table} WHERE id >= {}", first - 1000),
        2 => format!("UPDATE {table} SET src = dst WHERE {some}"),
        3 => format!("UPDATE {table} SET id = id + 500 WHERE {some}"),
        4 => format!("INSERT INTO {table} {}", edges(first..first + 60, vertices, key)),
        5 => format!("INSERT INTO {table} SELECT * FROM {table} WHERE id < 3"),
        _ => format!("INSERT INTO {table} {}", edges(first..first + rng.random_range(1..6), vertices, key)),
    }
}

#[tokio::test]
async fn samples_have_the_present_rows_and_a_seed_ignores_the_past() {
    for run in 0..JOINS.len() + 5 {
        let (rng, key) = (&mut StdRng::seed_from_u64(run as u64), KEYS[run % KEYS.len()]);
        let (ctx, join) = (rewriting(session(2, 100)).await, JOINS[run % JOINS.len()]);
        rows(&ctx, &format!("CREATE TABLE e AS {}", edges(0..500, 60, key))).await;
        rows(&ctx, &format!("CREATE TABLE f AS {}", edges(500..620, 50, key))).await;
        let sample = format!("SELECT * FROM ({join}) ORDER BY random()");
        for step in 0..16 {
            let change = change(step, key, rng);
            rows(&ctx, &change).await;
            let context = format!("{join}, with {key}, after step {step}: {change}");
            assert!(sorted_rows(&ctx, &sample).await == sorted_rows(&ctx, join).await, "{context}");
            if rng.random_bool(0.4) {
                let fresh = fresh_session(&ctx, &["e", "f"]).await;
                seed(&fresh, Some(7)).await;
                seed(&ctx, Some(7)).await;
                assert!(rows(&ctx, &sample).await == rows(&fresh, &sample).await, "{context}");
                seed(&ctx, None).await;
            }
        }
    }
}

#[tokio::test]
async fn groups_weights_counts_and_the_tree_follow_changes_too() {
    let ctx = session(2, 100);
    rows(&ctx, &format!("CREATE TABLE e AS {}", edges(0..400, 40, KEYS[2]))).await;
    rows(&ctx, &format!("CREATE TABLE f AS {}", edges(500..620, 50, KEYS[2]))).await;
    let inputs = "'e(x, y, i)', 'e(y, z, j)', 'e(z, x, k)', seed => 3";
    let options =
        ["group_by => 'x', per_group => 2", "weight => 'i + 1'", "method => 'tree'", "fraction => 0.3"];
    let mut queries = options.map(|option| format!("SELECT * FROM random_join({inputs}, {option})")).to_vec();
    queries.push(format!("SELECT * FROM random_join_count({inputs})"));
    let rng = &mut StdRng::seed_from_u64(1);
    for step in 0..12 {
        rows(&ctx, &change(step, KEYS[2], rng)).await;
        let fresh = fresh_session(&ctx, &["e"]).await;
        for query in &queries {
            assert!(rows(&ctx, query).await == rows(&fresh, query).await, "{query} after step {step}");
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_running_stream_keeps_the_rows_that_it_started_with() {
    let ctx = session(2, 10);
    rows(&ctx, &format!("CREATE TABLE e AS {}", edges(0..500, 60, "#"))).await;
    let sample = "SELECT * FROM random_join('e(x, y, i)', 'e(y, z, j)')";
    let plain = "SELECT a.*, b.dst AS z, b.id AS j FROM e a JOIN e b ON a.dst = b.src";
    let mut running = Vec::new();
    for change in [
        format!("INSERT INTO e {}", edges(500..510, 70, "#")),
        format!("INSERT INTO e {}", edges(510..520, 80, "#")),
        "UPDATE e SET dst = 1, id = 0 WHERE id % 9 = 0".to_owned(),
        "DELETE FROM e".to_owned(),
    ] {
        let mut stream = ctx.sql(sample).await.unwrap().execute_stream().await.unwrap();
        let first = futures::TryStreamExt::try_next(&mut stream).await.unwrap().unwrap();
        running.push((first, stream, sorted_rows(&ctx, plain).await));
        rows(&ctx, &change).await;
    }
    assert_eq!(rows(&ctx, sample).await.len(), 0);
    for (first, stream, wanted) in running {
        let rest = datafusion::physical_plan::common::collect(stream).await.unwrap();
        let mut found = [text(&[first]), text(&rest)].concat();
        found.sort();
        assert!(found == wanted);
    }
}
