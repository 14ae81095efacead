//! Indexes are reused, are never stale, and do not get in the way.

use datafusion::prelude::{CsvReadOptions, SessionContext};

use crate::support::{
    PLAIN_TRIANGLE, TRIANGLE, graph, limited_session, metric, pool_drains, register, rows, session,
    sorted_rows,
};

async fn sorts(ctx: &SessionContext, arguments: &str) -> u128 {
    metric(ctx, &format!("SELECT * FROM random_join({arguments}) LIMIT 5"), "indexes_sorted").await
}

fn reserved(ctx: &SessionContext) -> usize {
    ctx.runtime_env().memory_pool.reserved()
}

#[tokio::test]
async fn later_queries_sort_nothing_and_keep_their_order() {
    let ctx = session(2, 8192);
    register(&ctx, "e", &graph(100, 4000), 500);
    let seeded = format!("SELECT * FROM random_join({TRIANGLE}, seed => 1) LIMIT 2000");
    let cold = rows(&ctx, &seeded).await;
    assert_eq!(metric(&ctx, &seeded, "indexes_reused").await, 2);
    assert!(rows(&ctx, &seeded).await == cold);
    for other in
        ["'public.e(a, b)', 'e(b, c)', 'e(c, d)', 'e(d, a)'", &format!("{TRIANGLE}, method => 'tree'")]
    {
        assert_eq!(sorts(&ctx, other).await, 0, "{other}");
    }
    rows(&ctx, "SET random_join.rewrite = true").await;
    assert_eq!(
        metric(&ctx, &format!("{PLAIN_TRIANGLE} ORDER BY random() LIMIT 5"), "indexes_sorted").await,
        0
    );

    rows(&ctx, "CREATE TABLE wide AS SELECT *, 'x' AS label FROM e").await;
    rows(&ctx, "SELECT count(*) FROM random_join('wide(a, _, _)', 'wide(a, _, _)')").await;
    assert_eq!(sorts(&ctx, "'wide(a, b, c)', 'wide(a, d, _)'").await, 0);
}

#[tokio::test]
async fn no_change_to_a_table_leaves_a_stale_index() {
    let ctx = session(2, 8192);
    register(&ctx, "seed", &graph(12, 60), 10);
    for change in [
        "CREATE TABLE e AS SELECT * FROM seed",
        "INSERT INTO e VALUES (0, 0)",
        "UPDATE e SET dst = 1 WHERE dst = 2",
        "DELETE FROM e WHERE src = 1",
        "CREATE OR REPLACE TABLE e AS SELECT src, 11 - dst AS dst FROM seed",
        "DROP TABLE e; CREATE VIEW e AS SELECT * FROM seed WHERE src < 5",
        "CREATE OR REPLACE VIEW e AS SELECT * FROM seed WHERE src < 3",
    ] {
        for statement in change.split(';') {
            rows(&ctx, statement).await;
        }
        let ours = sorted_rows(&ctx, &format!("SELECT * FROM random_join({TRIANGLE})")).await;
        assert_eq!(ours, sorted_rows(&ctx, PLAIN_TRIANGLE).await, "{change}");
    }
    rows(&ctx, "CREATE VIEW noise AS SELECT (random() * 1000)::BIGINT AS k FROM range(20)").await;
    rows(&ctx, "CREATE TABLE n AS SELECT value AS k FROM range(1000)").await;
    let noisy = "SELECT * FROM random_join(noise, n)";
    assert_ne!(sorted_rows(&ctx, noisy).await, sorted_rows(&ctx, noisy).await);
}

#[tokio::test]
async fn a_file_is_reused_until_its_rows_change() {
    let (ctx, folder) = (session(2, 8192), tempfile::tempdir().unwrap());
    let path = folder.path().join("e.csv");
    std::fs::write(&path, "src,dst\n1,1\n2,3\n").unwrap();
    ctx.register_csv("e", path.to_str().unwrap(), CsvReadOptions::new()).await.unwrap();
    assert!(sorts(&ctx, TRIANGLE).await > 0 && sorts(&ctx, TRIANGLE).await == 0);
    let written = std::fs::metadata(&path).unwrap().modified().unwrap();
    std::fs::write(&path, "src,dst\n1,2\n3,3\n").unwrap();
    std::fs::File::options().write(true).open(&path).unwrap().set_modified(written).unwrap();
    assert_eq!(rows(&ctx, &format!("SELECT * FROM random_join({TRIANGLE})")).await, [["3", "3", "3"]]);
}

#[tokio::test]
async fn the_cache_keeps_to_its_size_and_lets_go_of_dropped_tables() {
    let ctx = session(2, 8192);
    register(&ctx, "e", &graph(1000, 40_000), 8192);
    sorts(&ctx, TRIANGLE).await;
    assert!(reserved(&ctx) > 40_000 * 16);
    rows(&ctx, "SET random_join.cache_size = '100K'").await;
    assert!(sorts(&ctx, TRIANGLE).await > 0 && sorts(&ctx, TRIANGLE).await > 0);
    pool_drains(&ctx).await;
    rows(&ctx, "SET random_join.cache_size = ''").await;
    assert!(sorts(&ctx, TRIANGLE).await > 0 && sorts(&ctx, TRIANGLE).await == 0);
    rows(&ctx, "DROP TABLE e").await;
    pool_drains(&ctx).await;
}

#[tokio::test]
async fn the_cache_gives_way_to_a_plain_join() {
    let ctx = limited_session(16 << 20);
    register(&ctx, "e", &graph(3000, 200_000), 8192);
    rows(&ctx, "SELECT count(*) FROM random_join_count('e(a, b)', 'e(b, c)', 'e(c, a)')").await;
    assert!(reserved(&ctx) > 6 << 20);
    let hungry = "SELECT count(*) FROM range(330000) a JOIN range(330000) b ON a.value * 99 = b.value * 99";
    assert_eq!(rows(&ctx, hungry).await, [["330000"]]);
    assert!(sorts(&ctx, TRIANGLE).await > 0);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_seeded_order_follows_the_columns_that_are_no_keys() {
    let (warm, table) =
        (session(2, 1000), "CREATE TABLE t AS SELECT value % 7 AS k, value AS v FROM range(5000)");
    rows(&warm, table).await;
    let query =
        |seed: usize| format!("SELECT * FROM random_join('t(k, x)', 't(k, y)', seed => {seed}) LIMIT 40");
    for (seed, change) in ["v", "v", "v", "v * 3 + 1", "v", "v"].into_iter().enumerate() {
        if change != "v" {
            rows(&warm, &format!("UPDATE t SET v = {change}")).await;
        }
        let cold = session(1, 8192);
        cold.register_table("t", warm.table_provider("t").await.unwrap()).unwrap();
        assert_eq!(rows(&warm, &query(seed)).await, rows(&cold, &query(seed)).await);
    }
}
