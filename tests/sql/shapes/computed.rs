//! What is said and done about a join that must be computed in full.

use std::sync::Arc;

use datafusion::prelude::SessionContext;
use datafusion_random_join::host::{Announcer, plan_sql};
use futures::StreamExt;
use futures::channel::mpsc;

use crate::support::{explain, rewriting, rows, seed, session, sorted_rows, try_rows};

const PAIRS: &str = "FROM t a JOIN t b ON a.k = b.k";

/// Its pairs are 2.5 billion.
async fn with_table() -> SessionContext {
    let ctx = rewriting(session(2, 8192)).await;
    rows(&ctx, "CREATE TABLE t AS SELECT value AS v, value % 4 AS k FROM range(100000)").await;
    ctx
}

#[tokio::test(flavor = "multi_thread")]
async fn a_limit_refuses_each_kind_of_full_pass_with_its_size_and_cause() {
    let ctx = with_table().await;
    rows(&ctx, "SET random_join.max_computed_rows = 200000").await;
    for (query, cause) in [
        (format!("SELECT a.v, sum(b.v) {PAIRS} GROUP BY 1 ORDER BY random() LIMIT 5"), "an aggregate"),
        (
            format!("SELECT * FROM random_join('SELECT a.v, rank() OVER (ORDER BY b.v) {PAIRS}', 't')"),
            "a window function",
        ),
        (
            format!("SELECT a.v {PAIRS} ORDER BY -ln(random()) / abs(a.v - b.v) LIMIT 5"),
            "a weight that is no sum",
        ),
        (format!("SELECT a.v {PAIRS} ORDER BY a.v + b.v, random() LIMIT 5"), "a random number for each row"),
        (
            format!("SELECT a.v {PAIRS} WHERE random() < exp(-abs(a.v - b.v))"),
            "a chance with no known upper bound",
        ),
        (
            "SELECT * FROM random_join('t(x, k)', 't(y, k)', weight => 'abs(x - y)') LIMIT 5".to_owned(),
            "a weight that is no sum",
        ),
    ] {
        for with_seed in [None, Some(1)] {
            seed(&ctx, with_seed).await;
            let error = try_rows(&ctx, &query).await.unwrap_err().to_string();
            assert!(
                ["max_computed_rows", "about 2.5 billion", cause].iter().all(|part| error.contains(part)),
                "{query}: {error}"
            );
            assert!(
                explain(&ctx, &format!("EXPLAIN {query}"))
                    .await
                    .contains("RandomJoinFullPassExec: computed=[t: "),
                "{query}"
            );
        }
    }
    rows(&ctx, "SET random_join.max_computed_rows = 10").await;
    for allowed in [format!("SELECT a.v {PAIRS}"), "SELECT v, count(*) FROM t GROUP BY v".to_owned()] {
        assert_eq!(rows(&ctx, &format!("{allowed} ORDER BY random() LIMIT 50")).await.len(), 50);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_huge_join_is_announced_while_it_runs_and_a_small_one_is_not() {
    // A plain join can be stopped only between batches, so those are small.
    let (ctx, (sender, mut messages)) = (rewriting(session(2, 64)).await, mpsc::unbounded());
    rows(&ctx, "CREATE VIEW t AS SELECT value AS v, value % 400 AS k FROM range(300000)").await;
    let announcer = Announcer(Box::new(move |message| sender.unbounded_send(message).unwrap()));
    ctx.state_ref().write().config_mut().set_extension(Arc::new(announcer));
    let query =
        |condition| format!("SELECT a.k, sum(b.v) {PAIRS} WHERE {condition} GROUP BY 1 ORDER BY random()");
    rows(&ctx, &query("a.v < 4")).await;
    let huge = query("true");
    tokio::select! {
        _ = rows(&ctx, &huge) => panic!("nothing was announced"),
        message = messages.next() => assert!(message.unwrap().contains(" in full, which has about 225.0 million rows, because of an aggregate; ")),
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_band_is_listed_by_a_random_join() {
    let ctx = with_table().await;
    for kind in ["", "LEFT"] {
        let near = format!("FROM t a {kind} JOIN t b ON a.k = b.k AND b.v BETWEEN a.v + 1 AND a.v + 9");
        let query = format!("SELECT b.v - a.v, count(*) {near} GROUP BY 1 ORDER BY random()");
        let wanted = [["4", "99996"], ["8", "99992"], ["NULL", "4"]];
        assert_eq!(sorted_rows(&ctx, &query).await, wanted[..2 + kind.len().min(1)]);
    }
}

#[tokio::test]
async fn the_spellings_of_other_engines_are_answered_with_ours() {
    let state = with_table().await.state();
    for (statement, advice) in [
        ("SELECT setseed(0.4)", "SET random_join.seed"),
        ("SELECT * FROM t ORDER BY rand(42) LIMIT 1", "SET random_join.seed"),
        ("SELECT * FROM t USING SAMPLE 10 ROWS", "TABLESAMPLE (10 ROWS)"),
        ("SELECT * FROM t TABLESAMPLE RESERVOIR (10 ROWS)", "TABLESAMPLE (10 ROWS)"),
        ("SELECT 'using sample', missing FROM t", "missing"),
        ("CREATE TABLE c AS SELECT * FROM random_join('t', replace => true)", "never end"),
    ] {
        let error = plan_sql(&state, statement).await.map(drop).unwrap_err().to_string();
        assert!(error.contains(advice), "{statement}: {error}");
    }
}
