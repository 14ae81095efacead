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

/// Two fifths of the rows of `a` that have a key have the key 0, and `few` has that key twice.
#[tokio::test(flavor = "multi_thread")]
async fn a_hub_of_the_other_side_fills_no_shard() {
    let (ctx, other) = (with_views(session(2, 8192)).await, with_views(session(3, 500)).await);
    for ctx in [&ctx, &other] {
        rows(ctx, "CREATE VIEW few AS SELECT value AS id, nullif(value / 2 * 3, 9) AS k FROM range(2000)")
            .await;
    }
    for (columns, kind) in [
        ("i, id", "LEFT JOIN a ON a.k = few.k"),
        (
            "i, id, j",
            "LEFT JOIN a ON a.k = few.k AND id <> 1 LEFT JOIN (SELECT j FROM b WHERE j < 900) ON j = i",
        ),
        ("id", "LEFT SEMI JOIN a ON a.k = few.k"),
        ("id", "LEFT ANTI JOIN a ON a.k = few.k"),
    ] {
        let query = format!("SELECT {columns} FROM few {kind}");
        let sample = as_input("random_join", &query, ", shards => 32");
        assert!(metric(&ctx, &format!("{sample} LIMIT 1"), "largest_shard").await < 6000, "{kind}");
        let (mut order, all) = (rows(&ctx, &sample).await, sorted_rows(&ctx, &query).await);
        let first = rows(&other, &format!("SELECT id FROM ({sample}) LIMIT 500")).await.concat();
        assert!(first.iter().eq(order[..500].iter().map(|row| &row[usize::from(row.len() > 1)])), "{kind}");
        assert!((0..all[0].len()).all(|column| fits(&order[..order.len() / 3], &all, column)), "{kind}");
        order.sort();
        assert!(order == all && !fits(&order[..order.len() / 3], &all, 0), "{kind}");
        let count = rows(&ctx, &as_input("random_join_count", &query, ", shards => 32, error => 0")).await;
        assert_eq!(count[0][0], all.len().to_string(), "{kind}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn without_a_seed_each_shape_chooses_shards_and_computes_nothing() {
    let ctx = with_views(limited_session(2 << 20)).await;
    seed(&ctx, None).await;
    for from in [
        "a LEFT JOIN b ON a.k = b.k",
        "a FULL JOIN b ON i = j AND a.k = b.k",
        "a JOIN b ON j BETWEEN i - 1 AND i + 1",
    ] {
        let query = format!("SELECT coalesce(i, j), j FROM {from} ORDER BY random() LIMIT 2000");
        assert!(is_spread(&rows(&ctx, &query).await, 60_000), "{from}");
        assert_eq!(metric(&ctx, &query, "fallbacks").await, 0, "{from}");
    }
    let count =
        "random_join_count('SELECT 1 FROM a JOIN b ON i::TEXT = j::TEXT WHERE (i + j) % 4 = 0', error => 0)";
    assert_eq!(rows(&ctx, &format!("SELECT estimate FROM {count}")).await, [["30000"]]);
}

/// The last looks for each row's first witness by a chain of lookups.
#[tokio::test(flavor = "multi_thread")]
async fn lookups_whose_other_sides_do_not_fit_give_the_order_of_those_that_do() {
    let (tight, roomy) = (with_views(limited_session(8 << 20)).await, with_views(session(2, 8192)).await);
    for ctx in [&tight, &roomy] {
        rows(ctx, "CREATE VIEW c AS SELECT value * 2 AS n, value % 50000 AS m FROM range(200000)").await;
        rows(ctx, "SET random_join.shards = 32").await;
    }
    for query in [
        "SELECT i, j FROM a JOIN b ON i / 2 = j WHERE NOT EXISTS (SELECT 1 FROM c WHERE n = i + j)",
        "SELECT DISTINCT i / 3 AS x, n / 200000 AS y FROM a JOIN c ON i = m",
    ] {
        let sample = format!("SELECT * FROM ({query}) ORDER BY random() LIMIT 9000");
        assert!(metric(&tight, &sample, "rounds").await > 0, "{query}");
        let drawn = rows(&tight, &sample).await;
        assert!(drawn.len() == 9000 && drawn == rows(&roomy, &sample).await, "{query}");
        pool_drains(&tight).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn merged_shards_give_one_quota_of_each_group() {
    let ctx = with_views(session(2, 1000)).await;
    for key in [
        "nullif(i % 50 - 1, 7)::INT",
        "nullif(i % 50, 7)::TEXT",
        "nullif(i % 50, 7) / 2.0",
        "i % 5, (i % 50)::TEXT",
        "[i % 50]",
        "(i % 50 - 9) * (i % 100 / 50 * 2 - 1.0) * (i % 100 / 50 * 2 - 1)",
    ] {
        let options = format!(", shards => 16, group_by => '{key}', per_group => 20");
        let sample = as_input("random_join", "SELECT i FROM a JOIN b ON i = j", &options);
        let sizes = rows(&ctx, &format!("SELECT count(*) FROM ({sample}) GROUP BY i % 50")).await;
        assert_eq!(sizes, [["20"]; 50], "{key}");
        assert!(is_spread(&rows(&ctx, &sample).await, 60_000), "{key}");
        let plan = explain(&ctx, &format!("EXPLAIN ANALYZE {sample}")).await;
        let join = plan.lines().find(|line| line.contains("per_group=20")).unwrap();
        assert!(join.contains("output_rows=1.00 K"), "{join}");
    }
}
