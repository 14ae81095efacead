//! Shapes in shards: nothing more is computed than on one machine, and they spill.

use datafusion::prelude::SessionContext;

use super::{SHAPES, as_input, with_graphs};
use crate::support::*;

/// Views of 60,000 rows, which take several megabytes with their indexes. Half of the keys of `a` are NULL, and a fifth are 0.
async fn with_views(ctx: SessionContext) -> SessionContext {
    let ctx = rewriting(ctx).await;
    let key = "CASE WHEN value % 2 = 1 THEN NULL WHEN value % 5 < 2 THEN 0 ELSE value END";
    rows(&ctx, &format!("CREATE VIEW a AS SELECT value AS i, {key} AS k FROM range(60000)")).await;
    let key = "CASE WHEN value % 3 > 0 THEN value END";
    rows(&ctx, &format!("CREATE VIEW b AS SELECT value AS j, {key} AS k FROM range(60000)")).await;
    seed(&ctx, Some(1)).await;
    ctx
}

#[tokio::test(flavor = "multi_thread")]
async fn each_shape_has_its_rows_and_computes_no_more_than_without_shards() {
    let ctx = with_graphs().await;
    for (shape, _) in SHAPES {
        let query = format!("SELECT {shape}");
        let wanted = sorted_rows(&ctx, &query).await;
        let computed = async |options: &str| {
            let plan = explain(&ctx, &format!("EXPLAIN {}", as_input("random_join", &query, options))).await;
            plan.matches("JoinExec: mode").count() + plan.matches("NestedLoopJoinExec").count()
        };
        assert_eq!(computed(", shards => 6").await, computed("").await, "{query}");
        let count = as_input("random_join_count", &query, ", shards => 6, error => 0");
        assert_eq!(rows(&ctx, &count).await[0][0], wanted.len().to_string(), "{query}");
        for options in [", shards => 6", ", shards => 64, seed => 1"] {
            assert!(
                sorted_rows(&ctx, &as_input("random_join", &query, options)).await == wanted,
                "{query}{options}"
            );
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn null_keys_and_hubs_of_the_kept_side_fill_no_shard() {
    let ctx = with_views(session(2, 8192)).await;
    for kind in [
        "LEFT JOIN b ON a.k = b.k",
        "LEFT JOIN b ON a.k = b.k AND i % 3 = 0",
        "LEFT SEMI JOIN b ON a.k = b.k",
        "LEFT ANTI JOIN b ON a.k = b.k",
        "WHERE k NOT IN (SELECT j * 3 FROM b)",
    ] {
        let query = format!("SELECT i FROM a {kind}");
        let sample = as_input("random_join", &query, ", shards => 32");
        assert!(metric(&ctx, &format!("{sample} LIMIT 1"), "largest_shard").await < 12_000, "{kind}");
        assert!(sorted_rows(&ctx, &sample).await == sorted_rows(&ctx, &query).await, "{kind}");
    }
}

/// The last two drop rows above their joins, so their limits do not reach those. The last drops so many that it takes two rounds.
#[tokio::test(flavor = "multi_thread")]
async fn the_advised_shards_spill_and_give_the_order_of_those_in_memory() {
    let (tight, roomy) = (with_views(limited_session(2 << 20)).await, with_views(session(2, 8192)).await);
    for from in [
        "a LEFT JOIN b ON a.k = b.k",
        "a FULL JOIN b ON a.k = b.k",
        "a JOIN b ON a.k = b.k OR i = j + 1",
        "a JOIN b ON i::TEXT = j::TEXT WHERE NOT EXISTS (SELECT 1 FROM range(1, 100) WHERE value = (i + j) / 2 % 100)",
    ] {
        let query = format!("SELECT i, j FROM {from} ORDER BY random() LIMIT 400");
        rows(&tight, "SET random_join.shards = 1").await;
        let error = try_rows(&tight, &query).await.unwrap_err().to_string();
        let advised = error.split_once("shards => ").expect(&error).1.split(',').next().unwrap();
        for ctx in [&tight, &roomy] {
            rows(ctx, &format!("SET random_join.shards = {advised}")).await;
        }
        let sample = rows(&tight, &query).await;
        assert!(sample.len() == 400 && sample == rows(&roomy, &query).await, "{from}");
        pool_drains(&tight).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn rounds_without_a_seed_give_each_row_once_and_in_uniform_order() {
    let ctx = with_views(limited_session(4 << 20)).await;
    seed(&ctx, None).await;
    rows(&ctx, "SET random_join.shards = 16").await;
    let unmatched = "NOT EXISTS (SELECT 1 FROM range(1, 100) WHERE value = (i + j) / 2 % 100)";
    let query = format!("SELECT i FROM a JOIN b ON i = j WHERE {unmatched} ORDER BY random() LIMIT 1000");
    assert_eq!(metric(&ctx, &query, "fallbacks").await, 0);
    let mut drawn = numbers(&rows(&ctx, &query).await, 0);
    let tenths = |drawn: &[f64]| is_even(drawn[..300].iter().map(|&i| i as usize / 6000), 10);
    assert!(tenths(&drawn));
    drawn.sort_by(f64::total_cmp);
    assert!(!tenths(&drawn) && drawn.into_iter().eq((0..600).map(|step| f64::from(step * 100))));
}
