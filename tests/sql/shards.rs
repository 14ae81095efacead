//! Shards: their sizes, their merge, and spilling.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use datafusion::common::exec_err;
use datafusion::execution::disk_manager::{DiskManagerBuilder, DiskManagerMode};
use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion::prelude::{SessionConfig, SessionContext};
use futures::{StreamExt, stream};

use crate::support::{
    PLAIN_TRIANGLE, Row, TRIANGLE, explain, fits, graph, is_spread, limited_session, metric, pool_drains,
    register, rewriting, rows, session, sorted_rows, streaming_table, try_rows,
};

/// 100,000 facts with long text, which need about 11 MB with their indexes, and 1,000 keys.
const FACTS: &str = "'SELECT value AS id, value % 1000 AS k, arrow_cast(''a note on fact number '' || value, ''Utf8View'') AS note
    FROM range(100000)', 'SELECT value AS k, value * 2 AS twice FROM range(1000)'";

fn spilling_session(memory: usize, folder: &Path, disk: u64) -> SessionContext {
    let folders = DiskManagerMode::Directories(vec![folder.into()]);
    let disk = DiskManagerBuilder::default().with_mode(folders).with_max_temp_directory_size(disk);
    let runtime = RuntimeEnvBuilder::new().with_memory_limit(memory, 1.0).with_disk_manager_builder(disk);
    let config = SessionConfig::new().with_target_partitions(2).with_batch_size(1000);
    let ctx = SessionContext::new_with_config_rt(config, runtime.build_arc().unwrap());
    datafusion_random_join::register(&ctx).unwrap();
    ctx
}

fn spill_files(ctx: &SessionContext) -> usize {
    let folders = ctx.runtime_env().disk_manager.temp_dir_paths();
    folders.iter().map(|folder| folder.read_dir().unwrap().count()).sum()
}

async fn all_is_returned(ctx: &SessionContext) {
    pool_drains(ctx).await;
    let removed = async {
        while spill_files(ctx) > 0 {
            tokio::time::sleep(Duration::from_millis(2)).await;
        }
    };
    tokio::time::timeout(Duration::from_secs(30), removed).await.expect("a spill file is left");
}

/// Of eight shards, one has 400 rows, a few have 25 to 100, and the others have none.
#[tokio::test(flavor = "multi_thread")]
async fn very_unequal_and_empty_shards_merge_uniformly() {
    let ctx = session(2, 8192);
    let keys = "SELECT value AS id, CASE WHEN value < 20 THEN 0 ELSE value / 5 END AS k FROM range(40)";
    rows(&ctx, &format!("CREATE TABLE t AS {keys}")).await;
    let all = rows(&ctx, "SELECT a.k, a.id, b.id FROM t a JOIN t b ON a.k = b.k").await;
    for method in ["flat", "tree"] {
        let (mut firsts, mut lasts, mut in_turns) = (Vec::new(), Vec::new(), Vec::new());
        for seed in 0..120 {
            let call = format!("'t(a, k)', 't(b, k)', shards => 8, seed => {seed}, method => '{method}'");
            let mut order = rows(&ctx, &format!("SELECT k, a, b FROM random_join({call})")).await;
            assert_eq!(order.len(), all.len());
            firsts.extend_from_slice(&order[..10]);
            lasts.extend_from_slice(&order[490..]);
            // What a merge that takes from each part in turn would start with.
            order.sort_by_key(|row| row[0].clone());
            in_turns.extend(order.chunk_by(|a, b| a[0] == b[0]).flat_map(|part| part[..2].to_vec()));
        }
        assert!((0..3).all(|column| fits(&firsts, &all, column) && fits(&lasts, &all, column)), "{method}");
        assert!(!fits(&in_turns, &all, 0));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_sample_of_sharded_triangles_is_uniform() {
    let ctx = session(2, 8192);
    register(&ctx, "e", &graph(100, 2500), 500);
    let all = rows(&ctx, PLAIN_TRIANGLE).await;
    for method in ["flat", "tree"] {
        let call = format!("{TRIANGLE}, shards => 27, seed => 1, method => '{method}'");
        let mut order = rows(&ctx, &format!("SELECT * FROM random_join({call}) LIMIT 4000")).await;
        assert!((0..3).all(|column| fits(&order, &all, column)), "{method}");
        order.sort();
        assert!(!fits(&order[..3000], &all, 0));
    }
}

#[tokio::test]
async fn shares_follow_the_sizes_and_no_shape_defeats_them() {
    let ctx = session(2, 8192);
    rows(&ctx, "CREATE TABLE e AS SELECT value % 997 AS src, value * value % 1009 AS dst FROM range(20000)")
        .await;
    rows(&ctx, "CREATE TABLE few AS SELECT * FROM e LIMIT 200").await;
    rows(&ctx, "CREATE TABLE same AS SELECT value AS id, 7 AS k FROM range(20000)").await;
    for (inputs, shuffled, most) in [
        (TRIANGLE, 120_000, 18_000),
        ("'e(x, y)', 'e(y, z)'", 40_000, 7000),
        // Only the small inputs are copied, and a filter's result is counted, not guessed.
        ("'e(x, y)', 'few(y, z)', 'few(z, x)'", 20_000 + 1200, 3500),
        ("'e(x, y)', 'SELECT src AS y, dst AS z FROM e WHERE src + 1 < 2', 'few(z, x)'", 20_000 + 368, 3500),
        ("same", 20_000, 2800),
        ("'same(a, _)', 'same(b, _)'", 120_000, 16_000),
        ("'same(a, k)', 'SELECT 7 AS k'", 20_001, 3000),
    ] {
        let query = format!("SELECT * FROM random_join({inputs}, shards => 8) LIMIT 1");
        assert_eq!(metric(&ctx, &query, "rows_shuffled").await, shuffled, "{inputs}");
        assert!(metric(&ctx, &query, "largest_shard").await <= most, "{inputs}");
    }
    let split = sorted_rows(&ctx, "SELECT * FROM random_join(same, 'SELECT 7 AS k', shards => 8)").await;
    assert!(split == sorted_rows(&ctx, "SELECT * FROM same").await);
}

#[tokio::test]
async fn counts_of_shards_add_up() {
    let ctx = session(2, 8192);
    register(&ctx, "e", &graph(100, 8000), 500);
    let truth: f64 =
        rows(&ctx, &format!("SELECT count(*) FROM ({PLAIN_TRIANGLE})")).await[0][0].parse().unwrap();
    for error in [0.0, 0.05] {
        let query = format!(
            "SELECT low, high FROM random_join_count({TRIANGLE}, shards => 8, seed => 1, error => {error})"
        );
        let ends: Vec<f64> = rows(&ctx, &query).await[0].iter().map(|end| end.parse().unwrap()).collect();
        assert!(ends[0] <= truth && truth <= ends[1] && ends[1] - ends[0] <= 2.1 * error * truth, "{ends:?}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn spilled_shards_give_the_order_of_those_in_memory() {
    let folder = tempfile::tempdir().unwrap();
    let (tight, roomy) = (spilling_session(4 << 20, folder.path(), 1 << 30), session(3, 777));
    for (method, filter) in [("flat", ""), ("tree", "WHERE (id + twice) % 3 = 0")] {
        let call = format!("random_join({FACTS}, shards => 16, seed => 1, method => '{method}') {filter}");
        let wanted = rows(&roomy, &format!("SELECT * FROM {call} LIMIT 3000")).await;
        let query = format!("SELECT * FROM {call} LIMIT 2000 OFFSET 500");
        assert!(rows(&tight, &query).await == wanted[500..2500], "{method}");
        let plan = explain(&tight, &format!("EXPLAIN ANALYZE {query}")).await;
        let spilled = plan.split_once("RandomJoinExec").unwrap().1.split_once("spilled_bytes=").unwrap().1;
        assert!(spilled.split(',').next().unwrap().ends_with("MB"), "{plan}");
        let narrow: Vec<Row> = wanted[..9].iter().map(|row| vec![row[3].clone()]).collect();
        assert_eq!(rows(&tight, &format!("SELECT twice FROM {call} LIMIT 9")).await, narrow);
        all_is_returned(&tight).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn running_out_of_memory_with_a_seed_names_shards_that_work() {
    let roomy = session(2, 8192);
    for (pool, options, limit, advised) in
        [(4, "", "", 8), (4, "", "LIMIT 10", 8), (2, ", shards => 2", "LIMIT 10", 16)]
    {
        let ctx = limited_session(pool << 20);
        let call = |options: &str| format!("SELECT * FROM random_join({FACTS}, seed => 1{options}) {limit}");
        let error = try_rows(&ctx, &call(options)).await.unwrap_err().to_string();
        assert!(
            error.contains(&format!("ask for shards => {advised}, so that")) && !error.contains("LIMIT"),
            "{error}"
        );
        let in_shards = call(&format!(", shards => {advised}"));
        assert!(rows(&ctx, &in_shards).await == rows(&roomy, &in_shards).await);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn without_a_seed_a_sample_chooses_its_shards() {
    let ctx = limited_session(4 << 20);
    for options in
        ["", ", shards => 2", ", fraction => 0.5", ", group_by => 'k', per_group => 3", ", replace => true"]
    {
        let query = format!("SELECT id, note FROM random_join({FACTS}{options}) WHERE id > 0 LIMIT 2000");
        let mut sample = rows(&ctx, &query).await;
        assert!(sample.len() == 2000 && is_spread(&sample, 100_000), "{options}");
        sample.sort_by_key(|row| row[0].parse::<u32>().unwrap());
        assert!(!is_spread(&sample[..1000], 100_000));
        pool_drains(&ctx).await;
    }
    let all = format!(
        "SELECT count(DISTINCT id), max(note) FROM (SELECT * FROM random_join({FACTS}) OFFSET 60000)"
    );
    assert_eq!(rows(&ctx, &all).await[0][0], "40000");
    assert_eq!(metric(&ctx, &format!("SELECT * FROM random_join({FACTS}) LIMIT 1"), "shards").await, 8);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_full_disk_is_named_and_no_file_stays() {
    let folder = tempfile::tempdir().unwrap();
    let ctx = spilling_session(4 << 20, folder.path(), 1 << 20);
    let ctx = rewriting(ctx).await;
    let facts = "(SELECT value AS id, md5(value::TEXT) AS note FROM range(100000))";
    let plain = format!("SELECT * FROM {facts} a JOIN {facts} b USING (id) ORDER BY random() LIMIT 5");
    for (settings, query) in [
        ("shards = 16", format!("SELECT * FROM random_join({FACTS}) LIMIT 5")),
        ("shards = 1", format!("SELECT * FROM random_join({FACTS}) LIMIT 5")),
        ("shards = 32", plain.clone()),
        ("seed = 1", plain),
    ] {
        rows(&ctx, &format!("SET random_join.{settings}")).await;
        let error = try_rows(&ctx, &query).await.unwrap_err().to_string();
        assert!(error.contains("cannot spill rows to disk"), "{error}");
        assert!(
            ["out of memory", "less memory", "shards"].iter().all(|words| !error.contains(words)),
            "{error}"
        );
    }
    all_is_returned(&ctx).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn no_file_stays_after_a_failure_or_a_cancellation() {
    let folder = tempfile::tempdir().unwrap();
    let ctx = spilling_session(1 << 20, folder.path(), 1 << 30);
    let fails = || {
        stream::repeat_with(|| Ok(graph(10, 3000))).take(20).chain(stream::iter([exec_err!("fire")])).boxed()
    };
    let stalls = || stream::repeat_with(|| Ok(graph(10, 3000))).take(20).chain(stream::pending()).boxed();
    ctx.register_table("fails", Arc::new(streaming_table(fails))).unwrap();
    ctx.register_table("stalls", Arc::new(streaming_table(stalls))).unwrap();
    let failed = try_rows(&ctx, "SELECT * FROM random_join(fails, shards => 8) LIMIT 5").await;
    assert!(failed.unwrap_err().to_string().contains("fire"));
    all_is_returned(&ctx).await;

    // The first is cancelled while it reads, and the second while it searches.
    let never = "'SELECT value AS a FROM range(40000)', 'SELECT value AS b FROM range(999)', 'SELECT value AS c FROM range(999)'";
    for query in ["stalls, shards => 8)".to_owned(), format!("{never}, shards => 8) WHERE a + b + c < 0")] {
        let frame = ctx.sql(&format!("SELECT * FROM random_join({query} LIMIT 5")).await.unwrap();
        let mut stream = frame.execute_stream().await.unwrap();
        while spill_files(&ctx) == 0 {
            tokio::time::timeout(Duration::from_millis(300), stream.next()).await.unwrap_err();
        }
        drop(stream);
        all_is_returned(&ctx).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn many_small_shards_take_turns_and_equal_rows_are_named() {
    let ctx = limited_session(2 << 20);
    register(&ctx, "e", &graph(60, 600), 100);
    let many = format!("SELECT * FROM random_join({TRIANGLE}, shards => 64, method => 'tree') LIMIT 2000");
    assert_eq!(rows(&ctx, &many).await.len(), 2000);
    let equal =
        try_rows(&ctx, "SELECT * FROM random_join('SELECT 1 FROM range(300000)', shards => 16) LIMIT 2")
            .await;
    assert!(equal.unwrap_err().to_string().contains("no number of shards can split"));
}
