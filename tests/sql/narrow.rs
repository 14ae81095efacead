//! Joins whose large inputs are narrowed by a small one before they are indexed.

use datafusion::prelude::SessionContext;

use crate::support::*;

const CALL: &str = "random_join('few(a)', 'big(a, b, i)', 'other(b, a, j)', 'last(b, k)')";
const PLAIN: &str = "SELECT few.a, big.b, i, j, k FROM few JOIN big ON few.a = big.a
    JOIN other ON big.a = other.a AND big.b = other.b JOIN last ON big.b = last.b";

/// `few` has the keys that pass a `condition`. `small_key` and `key` make keys of the number `#`, for it and for the
/// others.
async fn tables(condition: &str, small_key: &str, key: &str) -> SessionContext {
    let ctx = session(2, 3000);
    let of = |key: &str, number: &str| key.replace('#', &format!("nullif({number}, 7)"));
    let (a, b) = (of(key, "value % 1000"), of(key, "value % 3000"));
    for table in [
        format!("few AS SELECT {} AS a FROM range(2000) WHERE {condition}", of(small_key, "value")),
        format!("big AS SELECT {a} AS a, {b} AS b, value AS i FROM range(30000)"),
        format!("other AS SELECT {b} AS b, {a} AS a, value AS j FROM range(10000)"),
        format!("last AS SELECT {} AS b, value AS k FROM range(20000)", of(key, "value % 9000")),
    ] {
        rows(&ctx, &format!("CREATE TABLE {table}")).await;
    }
    ctx
}

async fn without_cache(ctx: SessionContext) -> SessionContext {
    rows(&ctx, "SET random_join.cache_size = 0").await;
    ctx
}

/// Whether the indexes are far smaller than those of a join with a seed, which is never narrowed.
async fn is_narrowed(ctx: &SessionContext) -> bool {
    let query = format!("SELECT * FROM {CALL}");
    let unseeded = metric(ctx, &query, "index_bytes").await;
    seed(ctx, Some(1)).await;
    let whole = metric(ctx, &query, "index_bytes").await;
    seed(ctx, None).await;
    4 * unseeded < whole
}

#[tokio::test]
async fn keys_of_all_kinds_give_the_rows_of_a_plain_join() {
    let long = "repeat('x', 20) || #";
    for (small_key, key) in [
        ("#", "#"),
        ("CAST(# AS INT)", "CAST(# AS BIGINT UNSIGNED)"),
        ("# * 1000000007", "# * 1000000007"),
        ("CAST(# AS DOUBLE)", "#"),
        ("-CAST(# AS DOUBLE)", "CAST(-# AS DOUBLE)"),
        ("arrow_cast(CAST(# AS TEXT), 'Dictionary(Int16, Utf8)')", "CAST(# AS TEXT)"),
        (long, long),
    ] {
        for (condition, has_rows) in [("value < 10 OR value > 1990", true), ("value > 1990", false)] {
            let ctx = without_cache(tables(condition, small_key, key).await).await;
            let found = sorted_rows(&ctx, &format!("SELECT i, j, k FROM {CALL}")).await;
            // DataFusion's join tells the two zeros apart.
            let plain = tables(condition, "#", "#").await;
            assert!(
                found == sorted_rows(&plain, &format!("SELECT i, j, k FROM ({PLAIN})")).await,
                "{small_key}"
            );
            assert_eq!(!found.is_empty(), has_rows);
            assert!(is_narrowed(&ctx).await, "{small_key}");
            let counted =
                rows(&ctx, &format!("SELECT estimate FROM {}", CALL.replace("join", "join_count"))).await;
            assert_eq!(counted, [[found.len().to_string()]]);
        }
    }
}

#[tokio::test]
async fn an_input_that_rules_out_little_narrows_nothing() {
    assert!(!is_narrowed(&without_cache(tables("value < 900", "#", "#").await).await).await);
}

#[tokio::test]
async fn a_table_that_is_met_again_gets_its_indexes() {
    let (ctx, query) = (tables("value < 10", "#", "#").await, format!("SELECT * FROM {CALL}"));
    let narrowed = metric(&ctx, &query, "index_bytes").await;
    assert!(metric(&ctx, &query, "index_bytes").await > 4 * narrowed);
    assert_eq!(metric(&ctx, &query, "indexes_sorted").await, 0);
}

/// Such a join has no seed, so the bounds are wide enough never to fail by chance.
#[tokio::test]
async fn a_narrowed_join_is_uniform() {
    let ctx = without_cache(tables("value < 20", "#", "#").await).await;
    assert!(is_narrowed(&ctx).await);
    let all = sorted_rows(&ctx, &format!("SELECT a, i, j FROM ({PLAIN})")).await;
    let sample = rows(&ctx, &format!("SELECT a, i, j FROM {CALL} LIMIT 1500")).await;
    assert!(fits(&sample, &all, 0));
    assert!(!fits(&all[..1500], &all, 0));
}

#[tokio::test]
async fn inputs_of_one_size_narrow_each_other_by_two_text_keys() {
    let ctx = without_cache(session(2, 3000)).await;
    for (table, step) in [("l", 1), ("r", 501)] {
        let keys = format!("'a' || (value % 5000) AS a, 'b' || (value * {step} % 4001 / 40) AS b");
        rows(&ctx, &format!("CREATE TABLE {table} AS SELECT {keys}, value AS {table}_id FROM range(20000)"))
            .await;
    }
    let call = "SELECT a, b, l_id, r_id FROM random_join(l, r)";
    let wanted = sorted_rows(&ctx, "SELECT a, b, l_id, r_id FROM l JOIN r USING (a, b)").await;
    assert!(wanted.len() > 100 && sorted_rows(&ctx, call).await == wanted);
    let narrowed = metric(&ctx, call, "index_bytes").await;
    seed(&ctx, Some(1)).await;
    assert!(2 * narrowed < metric(&ctx, call, "index_bytes").await);
}
