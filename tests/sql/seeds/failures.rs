//! A failure is reported. Only a few named ones start a fallback, and none gives a seed another order.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use datafusion::common::exec_err;
use futures::{StreamExt, stream};

use super::seeded;
use crate::support::*;

async fn error_of(ctx: &datafusion::prelude::SessionContext, query: &str) -> String {
    try_rows(ctx, query).await.expect_err(query).to_string()
}

/// Computing any of these joins would never end.
#[tokio::test(flavor = "multi_thread")]
async fn an_error_is_reported_at_once() {
    let ctx = seeded(session(2, 8192)).await;
    for session_seed in [Some(1), None] {
        seed(&ctx, session_seed).await;
        for (query, complaint) in [
            ("SELECT 1 / (a.v % 2), b.v FROM n a, n b, n c", "Divide by zero"),
            ("SELECT a.v FROM n a, n b, n c WHERE 1 / (a.v % 2 + b.v % 2) > 0", "Divide by zero"),
            ("SELECT a.v FROM n a, n b, n c, n d, n e, n f, n g, n h", "2^126"),
        ] {
            let error = error_of(&ctx, &format!("{query} ORDER BY random() LIMIT 100")).await;
            assert!(error.contains(complaint), "{error}");
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_table_that_fails_once_gives_no_other_sample() {
    static FAILS: AtomicBool = AtomicBool::new(false);
    static AS_STORE: AtomicBool = AtomicBool::new(false);
    let batches = || {
        let batch = match (FAILS.swap(false, Ordering::Relaxed), AS_STORE.load(Ordering::Relaxed)) {
            (true, true) => Err(std::io::Error::other("refused").into()),
            (true, false) => exec_err!("refused"),
            (false, _) => Ok(graph(50, 500)),
        };
        stream::iter([batch]).boxed()
    };
    let ctx = seeded(session(2, 8192)).await;
    ctx.register_table("e", Arc::new(streaming_table(batches))).unwrap();
    let query = "SELECT * FROM e JOIN d ON src = k ORDER BY random() LIMIT 9";
    let wanted = rows(&ctx, query).await;
    for as_store in [true, false] {
        AS_STORE.store(as_store, Ordering::Relaxed);
        FAILS.store(true, Ordering::Relaxed);
        assert!(error_of(&ctx, query).await.contains("refused"));
        assert_eq!(rows(&ctx, query).await, wanted);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn far_into_a_huge_union_is_refused() {
    let ctx = seeded(session(2, 8192)).await;
    let union = |from: &str| format!("(SELECT 0 AS side FROM {from} UNION ALL SELECT 1 FROM {from})");
    let far = |from| format!("SELECT side FROM {} WHERE random() >= 0.8 LIMIT 1000", union(from));
    let sides = numbers(&rows(&ctx, &far("n a, n b")).await, 0);
    let are_mixed =
        |sides: &[f64]| is_even(sides.chunks(2).map(|pair| (2.0 * pair[0] + pair[1]) as usize), 4);
    assert!(are_mixed(&sides) && !are_mixed(&[[0.0; 500], [1.0; 500]].concat()));
    let huge = "n a, n b, n c, n d";
    let page = format!("SELECT * FROM {} ORDER BY random() LIMIT 9 OFFSET {}", union(huge), 1_u64 << 60);
    for query in [far(huge), page] {
        assert!(error_of(&ctx, &query).await.contains("would not be fair"), "{query}");
    }
}
