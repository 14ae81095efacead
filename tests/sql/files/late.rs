//! Rows that are fetched late are those that the same tables give in memory.

use datafusion::execution::disk_manager::{DiskManagerBuilder, DiskManagerMode};
use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion::prelude::{SessionConfig, SessionContext};
use rand::prelude::*;

use super::layouts::{Layout, POOL, SALES, pooled, sales, shops};
use crate::support::*;

/// Each is run with a seed. Whether they are joins, calls or shuffles, all of them fetch from `sales`.
const QUERIES: [&str; 17] = [
    "SELECT * FROM random_join(sales, shops) LIMIT 150",
    "SELECT note FROM random_join(sales, shops) LIMIT 40 OFFSET 100",
    "SELECT * FROM random_join(sales, shops, shards => 4) LIMIT 150",
    "SELECT * FROM random_join(sales, shops, method => 'tree') WHERE year > 0 AND id < 5000 LIMIT 60",
    "SELECT note, about FROM random_join(sales, shops) WHERE price * 4 < length(about) - shop LIMIT 90",
    "SELECT * FROM sales ORDER BY random() LIMIT 200",
    "SELECT upper(note), extra FROM sales WHERE year = 1 AND price > 20 ORDER BY random() LIMIT 70",
    "SELECT * FROM sales JOIN shops ON code = sign ORDER BY random() LIMIT 120",
    "SELECT note, about FROM sales s JOIN shops ON s.shop << 40 = far ORDER BY random() LIMIT 50",
    "SELECT a.note, b.note, b.id FROM sales a JOIN sales b ON a.price = b.price ORDER BY random() LIMIT 80",
    "SELECT * FROM random_join('SELECT shop, note || (100 / extra) AS n FROM sales WHERE extra <> 0', shops) LIMIT 99",
    "SELECT about, note FROM shops h LEFT JOIN sales s ON s.shop = h.shop AND price > 49 ORDER BY random() LIMIT 99",
    "SELECT about, note FROM shops h LEFT JOIN sales s ON s.shop = h.shop + 99999 ORDER BY random() LIMIT 9",
    "SELECT about, note FROM shops h FULL JOIN sales s ON s.id BETWEEN h.shop AND h.shop + 1 ORDER BY random() LIMIT 99",
    "SELECT note FROM sales, shops h WHERE id + h.shop NOT IN (SELECT shop FROM shops) ORDER BY random() LIMIT 99",
    "SELECT note, about FROM random_join(sales) r JOIN shops h ON h.shop = r.shop LIMIT 99",
    "SELECT * FROM random_join(sales, shops)",
];

async fn in_memory() -> SessionContext {
    let ctx = rewriting(session(2, 8192)).await;
    register(&ctx, "sales", &sales(), 3000);
    register(&ctx, "shops", &shops(), 500);
    ctx
}

async fn plan(ctx: &SessionContext, query: &str) -> String {
    explain(ctx, &format!("EXPLAIN {query}")).await
}

#[tokio::test(flavor = "multi_thread")]
async fn a_seed_gives_the_rows_of_tables_in_memory_in_any_layout() {
    let early = in_memory().await;
    seed(&early, Some(7)).await;
    let mut wanted = Vec::new();
    for query in QUERIES {
        assert!(!plan(&early, query).await.contains("RandomJoinScanExec"));
        wanted.push(rows(&early, query).await);
    }
    let mut rng = StdRng::seed_from_u64(1);
    for (number, format) in
        ["parquet", "parquet", "parquet", "parquet", "csv", "json"].into_iter().enumerate()
    {
        let (layout, folder) = (Layout::random(format, &mut rng), tempfile::tempdir().unwrap());
        let late = pooled(rng.random_range(1..4), *[300, 8192].choose(&mut rng).unwrap()).await;
        layout.declare(&late, "sales", &sales(), folder.path()).await;
        layout.declare(&late, "shops", &shops(), folder.path()).await;
        seed(&late, Some(7)).await;
        rows(&late, &format!("SET datafusion.execution.parquet.pushdown_filters = {}", number == 1)).await;

        let mut early: Vec<&str> = Vec::new();
        // Text is slow to read in a build for tests, so each format of it gets half of the queries.
        let step = if format == "parquet" { 1 } else { 2 };
        for (query, wanted) in QUERIES.iter().zip(&wanted).skip(number % step).step_by(step) {
            early.extend((!plan(&late, query).await.contains("RandomJoinFetchExec")).then_some(*query));
            assert!(!wanted.is_empty() && rows(&late, query).await == *wanted, "{query} over {layout:?}");
        }
        assert!(early.len() <= if format == "parquet" { 0 } else { 3 }, "{early:?} over {layout:?}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_seeded_union_of_tables_has_one_order_in_memory_and_in_parquet() {
    let (folder, in_files) = (tempfile::tempdir().unwrap(), rewriting(session(2, 8192)).await);
    Layout::PLAIN.declare(&in_files, "sales", &sales(), folder.path()).await;
    Layout::PLAIN.declare(&in_files, "shops", &shops(), folder.path()).await;
    let union = "(SELECT shop FROM shops UNION ALL SELECT shop FROM sales)";
    for rows_of in [union.to_owned(), format!("{union} u JOIN shops USING (shop)")] {
        let mut samples = Vec::new();
        for ctx in [&in_memory().await, &in_files] {
            seed(ctx, Some(7)).await;
            samples.push(rows(ctx, &format!("SELECT * FROM {rows_of} ORDER BY random() LIMIT 30")).await);
        }
        assert!(samples[0].len() == 30 && samples[0] == samples[1], "{rows_of}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_whole_join_has_the_rows_of_the_plain_one_whether_its_columns_fit_or_not() {
    let query = "SELECT a.id, a.note, b.note FROM sales a JOIN sales b ON a.id = b.id + 1";
    let wanted = sorted_rows(&in_memory().await, query).await;
    for wide in ["note", "repeat(note, 8) AS note"] {
        let (late, folder) = (pooled(2, 1000).await, tempfile::tempdir().unwrap());
        Layout { files: 2, ..Layout::PLAIN }.declare(&late, "stored", &sales(), folder.path()).await;
        rows(&late, &format!("CREATE VIEW sales AS SELECT id, {wide} FROM stored")).await;
        let inputs = "'SELECT id, note AS a FROM sales', 'SELECT id + 1 AS id, note AS b FROM sales'";
        let sample = format!("SELECT id, left(a, 242), left(b, 242) FROM random_join({inputs})");

        assert!(sorted_rows(&late, &sample).await == wanted, "{wide}");
        let fits = wide == "note";
        assert_eq!(metric(&late, &sample, "inputs_loaded").await, if fits { 2 } else { 0 });
        let shown = explain(&late, &format!("EXPLAIN ANALYZE {sample}")).await;
        assert_eq!(shown.contains("spilled_bytes=0"), fits, "{shown}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn rounds_that_do_not_fit_keep_the_order_with_a_disk_and_without() {
    let input = "SELECT id, repeat(note, 8) AS long FROM sales";
    let query = format!("SELECT id, length(long), left(long, 10) FROM random_join('{input}', seed => 4)");
    let wanted = rows(&in_memory().await, &query).await;
    for mode in [DiskManagerMode::OsTmpDirectory, DiskManagerMode::Disabled] {
        let disk = DiskManagerBuilder::default().with_mode(mode.clone());
        let runtime =
            RuntimeEnvBuilder::new().with_memory_limit(POOL / 2, 1.0).with_disk_manager_builder(disk);
        let late = SessionContext::new_with_config_rt(
            SessionConfig::new().with_target_partitions(2),
            runtime.build_arc().unwrap(),
        );
        datafusion_random_join::register(&late).unwrap();
        let folder = tempfile::tempdir().unwrap();
        Layout { files: 3, is_shuffled: true, ..Layout::PLAIN }
            .declare(&late, "sales", &sales(), folder.path())
            .await;

        assert!(rows(&late, &query).await == wanted, "{mode:?}");
        let shown = explain(&late, &format!("EXPLAIN ANALYZE {query}")).await;
        assert!(shown.contains("inputs_loaded=0"), "{shown}");
        assert_eq!(shown.contains("spilled_bytes=0"), matches!(mode, DiskManagerMode::Disabled), "{shown}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn explain_shows_what_each_pass_reads() {
    let (ctx, folder) = (pooled(2, 8192).await, tempfile::tempdir().unwrap());
    Layout::PLAIN.declare(&ctx, "sales", &sales(), folder.path()).await;
    register(&ctx, "shops", &shops(), 500);
    let query = "SELECT shop, note, about FROM random_join(sales, shops) LIMIT 20";
    let shown = plan(&ctx, query).await;
    assert!(shown.contains("RandomJoinFetchExec: late=[note]"), "{shown}");
    assert!(shown.contains("format=parquet, files=1, columns=[shop, #address]"), "{shown}");
    assert_eq!((metric(&ctx, query, "rows_fetched").await, metric(&ctx, query, "rounds").await), (20, 1));

    // The rows that a seed had to read are not read again.
    let seeded = "SELECT note FROM random_join(sales, shops, seed => 1) LIMIT 3";
    assert_eq!(metric(&ctx, seeded, "rows_fetched").await, 0);

    let keys = "SELECT count(*) FROM random_join(sales, shops)";
    assert!(!plan(&ctx, keys).await.contains("#address"));
    let volatile = "SELECT * FROM random_join('SELECT *, random() AS r FROM sales') LIMIT 20";
    assert!(!plan(&ctx, volatile).await.contains("RandomJoinScanExec"));
}

#[tokio::test(flavor = "multi_thread")]
async fn packed_keys_are_reused_until_their_values_change() {
    let (ctx, folder) = (pooled(2, 8192).await, tempfile::tempdir().unwrap());
    Layout::PLAIN.declare(&ctx, "sales", &sales(), folder.path()).await;
    for key in ["shop", "code"] {
        let query = format!("SELECT a.id FROM sales a JOIN sales b USING ({key}) ORDER BY random() LIMIT 5");
        assert_eq!(metric(&ctx, &query, "indexes_sorted").await, 1);
        assert_eq!(metric(&ctx, &query, "indexes_sorted").await, 0);
    }
    let count = "SELECT estimate FROM random_join_count('sales(id, _, _, _, _, _, _)', 'sales(id, _, _, _, _, _, _)')";
    assert_eq!(rows(&ctx, count).await[0][0], (SALES + 200).to_string());
    rows(&ctx, "INSERT INTO sales SELECT * FROM sales WHERE id = 500").await;
    assert_eq!(rows(&ctx, count).await[0][0], (SALES + 203).to_string());
}

#[tokio::test(flavor = "multi_thread")]
async fn one_table_is_a_top_k_sort_unless_only_the_rows_within_the_limit_are_fetched() {
    let (ctx, folder) = (pooled(2, 8192).await, tempfile::tempdir().unwrap());
    Layout::PLAIN.declare(&ctx, "sales", &sales(), folder.path()).await;
    Layout::PLAIN.declare(&ctx, "small", &sales().slice(0, 100), folder.path()).await;
    for (from, is_top_k) in [("sales", false), ("sales WHERE random() < 0.9", true), ("small", true)] {
        let shown = plan(&ctx, &format!("SELECT * FROM {from} ORDER BY random() LIMIT 5")).await;
        assert_eq!(shown.contains("TopK"), is_top_k, "{shown}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn functions_that_depend_on_the_scan_or_on_the_places_of_columns_work() {
    let (ctx, folder) = (pooled(2, 8192).await, tempfile::tempdir().unwrap());
    Layout::PLAIN.declare(&ctx, "sales", &sales(), folder.path()).await;
    seed(&ctx, Some(1)).await;
    let placed =
        "SELECT id, file_row_index(), input_file_name() FROM sales WHERE id > 99 ORDER BY random() LIMIT 9";
    let sample = rows(&ctx, placed).await;
    assert!(sample.len() == 9 && sample.iter().all(|row| row[0] == row[1] && row[2].ends_with("0.parquet")));

    rows(&ctx, "SET datafusion.sql_parser.dialect = 'duckdb'").await;
    let input = "SELECT id, array_transform([1], x -> x + id)[1] AS next, note FROM sales \
                 WHERE array_any_match([year], y -> y > 1)";
    let sample = rows(&ctx, &format!("SELECT id, next FROM random_join('{input}') LIMIT 9")).await;
    let (ids, next) = (numbers(&sample, 0), numbers(&sample, 1));
    assert!(
        ids.len() == 9
            && ids.iter().zip(next).all(|(&id, next)| id as u32 % 3 == 2 && next as u32 == id as u32 + 1)
    );
}

#[tokio::test]
async fn a_dropped_stream_gives_its_memory_back_on_one_thread() {
    use futures::StreamExt;
    let (ctx, folder) = (pooled(2, 100).await, tempfile::tempdir().unwrap());
    Layout::PLAIN.declare(&ctx, "sales", &sales(), folder.path()).await;
    rows(&ctx, "SET random_join.cache_size = 0").await;
    let query = "SELECT a.note FROM sales a JOIN sales b USING (year) ORDER BY random()";
    assert!(plan(&ctx, query).await.contains("RandomJoinFetchExec"));
    let mut stream = ctx.sql(query).await.unwrap().execute_stream().await.unwrap();
    assert!(stream.next().await.unwrap().unwrap().num_rows() > 0);
    drop(stream);
    pool_drains(&ctx).await;
}

/// The last has one key, and spreads its shard by whole rows, for which it needs all fingerprints.
#[tokio::test(flavor = "multi_thread")]
async fn seeded_shards_read_only_the_fingerprints_of_tied_rows() {
    let (early, late, folder) = (in_memory().await, pooled(2, 300).await, tempfile::tempdir().unwrap());
    let layout = Layout::random("parquet", &mut StdRng::seed_from_u64(2));
    layout.declare(&late, "sales", &sales(), folder.path()).await;
    layout.declare(&late, "shops", &shops(), folder.path()).await;
    for ctx in [&early, &late] {
        seed(ctx, Some(3)).await;
        rows(ctx, "SET random_join.shards = 8").await;
    }
    for (from, detours) in [
        ("sales a JOIN shops b USING (shop)", 0),
        ("sales a JOIN sales b USING (shop)", 0),
        ("shops b LEFT JOIN sales a ON a.shop = b.shop AND price > 60", 0),
        ("sales a JOIN shops b ON a.year / 3 = b.shop", 1),
    ] {
        let query = format!("SELECT a.note, b.* FROM {from} ORDER BY random() LIMIT 150 OFFSET 9");
        assert!(rows(&late, &query).await == rows(&early, &query).await, "{from}");
        let plan = explain(&late, &format!("EXPLAIN ANALYZE {query}")).await;
        let switched = format!("if=many rows share a key, metrics=[detours={detours}]");
        assert!(plan.contains(&switched) && !plan.contains("#fingerprint"), "{plan}");
    }
}
