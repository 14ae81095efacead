//! Small memory pools, cancellation, failing inputs, concurrency and the documented limits.

use std::sync::Arc;
use std::time::Duration;

use arrow::array::{ArrayRef, DictionaryArray, Int64Array, RecordBatch, StringArray};
use arrow::datatypes::Int8Type;
use datafusion::common::exec_err;
use datafusion::datasource::MemTable;
use datafusion::error::DataFusionError;
use datafusion::prelude::SessionContext;
use futures::{StreamExt, TryStreamExt, stream};

use crate::support::{
    PLAIN_TRIANGLE, TRIANGLE, endless_table, graph, limited_session, metric, pool_drains, register, rows,
    session, sorted_rows, streaming_table, try_rows,
};

async fn refusal(ctx: &SessionContext, sql: &str) -> String {
    try_rows(ctx, sql).await.unwrap_err().to_string()
}

#[tokio::test]
async fn any_pool_gives_the_same_rows_or_runs_out_cleanly() {
    let cliques = format!("{TRIANGLE}, 'e(z, w)', 'e(w, x)', 'e(y, w)'");
    let (edges, roomy) = (graph(700, 5000), session(1, 8192));
    register(&roomy, "e", &edges, 1000);
    for arguments in [cliques, format!("{TRIANGLE}, method => 'tree'")] {
        let last_page =
            format!("SELECT estimate::BIGINT - 20 FROM random_join_count({arguments}, error => 0)");
        let offset = &rows(&roomy, &last_page).await[0][0];
        let query = format!("SELECT * FROM random_join({arguments}, seed => 1) OFFSET {offset}");
        let (mut answers, mut sweeps, mut refusals) = (Vec::new(), Vec::new(), 0);
        for kilobytes in [1, 50, 150, 250, 400, 900, 2000, 100_000] {
            let ctx = limited_session(kilobytes << 10);
            register(&ctx, "e", &edges, 1000);
            rows(&ctx, "SET random_join.cache_size = 0").await;
            match try_rows(&ctx, &query).await {
                Ok(answer) => {
                    answers.push(answer);
                    sweeps.push(metric(&ctx, &query, "sweeps").await);
                }
                Err(error) => {
                    assert!(
                        matches!(error.find_root(), DataFusionError::ResourcesExhausted(text) if text.contains("raise"))
                    );
                    refusals += 1;
                }
            }
            pool_drains(&ctx).await;
        }
        assert!(refusals >= 2 && answers.len() >= 2 && answers[0].len() == 20, "{refusals}");
        assert!(answers.iter().all(|answer| *answer == answers[0]));
        assert!(arguments.contains("tree") || sweeps.iter().any(|&count| count != sweeps[0]), "{sweeps:?}");
    }
}

/// Neither query would ever end, so that its memory comes back shows that its work stopped. That
/// the timer fires on this one thread shows that the work leaves the runtime free.
#[tokio::test(flavor = "current_thread")]
async fn dropping_the_stream_stops_a_search_that_finds_nothing() {
    let ctx = session(2, 8192);
    rows(&ctx, "SET random_join.cache_size = 0").await;
    let halves = "SELECT value / 200 AS a, 200 + value % 200 AS b FROM range(40000)";
    rows(&ctx, &format!("CREATE TABLE e AS {halves} UNION ALL SELECT b, a FROM ({halves})")).await;
    let odd_cycle = (0..7).map(|n| format!("'e(v{n}, v{})'", (n + 1) % 7)).collect::<Vec<_>>().join(", ");
    for call in [
        "random_join(_, method => 'flat')",
        "random_join(_, method => 'tree')",
        "random_join_count(_, error => 0)",
    ] {
        let query = format!("SELECT * FROM {}", call.replace("(_", &format!("({odd_cycle}")));
        let mut stream = ctx.sql(&query).await.unwrap().execute_stream().await.unwrap();
        while ctx.runtime_env().memory_pool.reserved() < 1 << 20 {
            tokio::time::timeout(Duration::from_millis(200), stream.next()).await.unwrap_err();
        }
        drop(stream);
        pool_drains(&ctx).await;
    }
}

#[tokio::test]
async fn dropping_the_stream_stops_the_reading_of_inputs() {
    let ctx = session(2, 8192);
    let stalls = streaming_table(|| stream::iter([Ok(graph(10, 30))]).chain(stream::pending()).boxed());
    ctx.register_table("e", Arc::new(stalls)).unwrap();
    let mut stream = ctx.sql("SELECT * FROM random_join(e)").await.unwrap().execute_stream().await.unwrap();
    while ctx.runtime_env().memory_pool.reserved() == 0 {
        tokio::time::timeout(Duration::from_millis(5), stream.next()).await.unwrap_err();
    }
    drop(stream);
    pool_drains(&ctx).await;
}

#[tokio::test]
async fn an_input_that_fails_midway_fails_the_query_before_any_row() {
    let ctx = session(2, 8192);
    let fails =
        streaming_table(|| stream::iter([Ok(graph(10, 30)), exec_err!("the disk is on fire")]).boxed());
    ctx.register_table("e", Arc::new(fails)).unwrap();
    ctx.register_table("slow", Arc::new(streaming_table(|| stream::pending().boxed()))).unwrap();
    let mut stream =
        ctx.sql("SELECT * FROM random_join(slow, e)").await.unwrap().execute_stream().await.unwrap();
    assert!(stream.next().await.unwrap().unwrap_err().to_string().contains("the disk is on fire"));
    drop(stream);
    pool_drains(&ctx).await;
}

#[tokio::test]
async fn an_unbounded_input_is_refused_at_planning() {
    let ctx = session(2, 8192);
    ctx.register_table("e", endless_table()).unwrap();
    let planned = ctx
        .sql("SELECT * FROM random_join('SELECT 1 AS src', e)")
        .await
        .unwrap()
        .create_physical_plan()
        .await;
    assert!(planned.unwrap_err().to_string().contains("argument 2: e(src, dst) is unbounded"));
}

#[tokio::test(flavor = "multi_thread")]
async fn views_prepared_statements_and_32_queries_at_once_work() {
    let ctx = session(4, 100);
    register(&ctx, "e", &graph(40, 600), 100);
    rows(&ctx, &format!("CREATE VIEW triangles AS SELECT * FROM random_join({TRIANGLE})")).await;
    rows(&ctx, "PREPARE some(BIGINT, BIGINT) AS SELECT * FROM triangles WHERE x >= $1 LIMIT $2").await;
    assert_eq!(rows(&ctx, "EXECUTE some(3, 7)").await.len(), 7);
    let queries = (0..32).map(|number| {
        let ctx = ctx.clone();
        tokio::spawn(async move {
            let plain = format!("SELECT * FROM ({PLAIN_TRIANGLE}) WHERE x >= {}", number % 3);
            let ours = sorted_rows(&ctx, &format!("EXECUTE some({}, 1000000)", number % 3)).await;
            assert!(ours == sorted_rows(&ctx, &plain).await);
        })
    });
    futures::future::try_join_all(queries).await.unwrap();
}

#[tokio::test]
async fn a_recursive_query_runs_the_plan_again_for_each_step() {
    let ctx = session(2, 8192);
    rows(&ctx, "CREATE TABLE e AS SELECT value AS src, value + 1 AS dst FROM range(5)").await;
    let walk = |from: &str| {
        format!(
            "WITH RECURSIVE w AS (SELECT 0 AS src UNION ALL SELECT dst FROM {from}) SELECT max(src) FROM w"
        )
    };
    assert_eq!(rows(&ctx, &walk("w JOIN random_join(e, e) AS j ON w.src = j.src")).await, [["5"]]);
    assert!(
        refusal(&ctx, &walk("random_join(w, e)"))
            .await
            .contains("argument 1: a recursive CTE cannot be an input")
    );
}

#[tokio::test]
async fn each_limit_holds_up_to_its_figure_and_refuses_beyond() {
    let ctx = session(2, 8192);
    rows(&ctx, "CREATE TABLE n AS SELECT * FROM range(3)").await;
    let inputs = |count| format!("SELECT * FROM random_join({})", vec!["n"; count].join(", "));
    assert_eq!(rows(&ctx, &inputs(64)).await.len(), 3);
    assert!(refusal(&ctx, &inputs(257)).await.contains("at most 256 inputs"));

    let columns = |count: usize, method: &str| {
        let columns: Vec<String> = (0..count).map(|column| format!("value AS c{column}")).collect();
        format!(
            "WITH w AS (SELECT {} FROM n) SELECT c0 FROM random_join(w, w, method => '{method}')",
            columns.join(", ")
        )
    };
    assert_eq!(
        (rows(&ctx, &columns(128, "flat")).await.len(), rows(&ctx, &columns(128, "tree")).await.len()),
        (3, 3)
    );
    assert!(refusal(&ctx, &columns(129, "flat")).await.contains("at most 128 join columns"));

    let in_text = |depth| {
        (0..depth).fold("n".to_owned(), |inner, n| format!("SELECT * FROM random_join($q{n}${inner}$q{n}$)"))
    };
    let in_ctes = |depth| {
        (0..depth).fold("SELECT * FROM n".to_owned(), |inner, n| {
            format!("WITH c{n} AS ({inner}) SELECT * FROM random_join(c{n})")
        })
    };
    for (deepest, deeper) in [(in_text(8), in_text(9)), (in_ctes(8), in_ctes(9)), (in_text(1), in_text(500))]
    {
        assert_eq!(rows(&ctx, &deepest).await.len(), 3);
        assert!(refusal(&ctx, &deeper).await.contains("nested more than 8 deep"));
    }
}

#[tokio::test]
async fn a_dictionary_may_have_more_values_in_all_than_its_keys_can_number() {
    let batch = |first: i64| {
        let words: Vec<String> = (first..first + 100).map(|n| n.to_string()).collect();
        let words: ArrayRef =
            Arc::new(words.iter().map(String::as_str).collect::<DictionaryArray<Int8Type>>());
        RecordBatch::try_from_iter([("word", words)]).unwrap()
    };
    let (ctx, batches) = (session(2, 8192), vec![batch(0), batch(100), batch(200)]);
    ctx.register_table("t", Arc::new(MemTable::try_new(batches[0].schema(), vec![batches]).unwrap()))
        .unwrap();
    for call in ["t", "t, seed => 1", "t, t", "t, shards => 2"] {
        let ours = sorted_rows(&ctx, &format!("SELECT * FROM random_join({call})")).await;
        assert_eq!(ours, sorted_rows(&ctx, "SELECT * FROM t").await);
    }
}

#[tokio::test]
async fn text_may_pass_2_gib_in_an_input_and_in_a_round() {
    // 40 batches share one string of 72 MB, so the first 32 rows cannot be one array.
    let text: ArrayRef = Arc::new(StringArray::from(vec!["x".repeat(72 << 20)]));
    let batch = |id| {
        RecordBatch::try_from_iter([
            ("id", Arc::new(Int64Array::from(vec![id])) as _),
            ("text", Arc::clone(&text)),
        ])
    };
    let (ctx, batches) = (session(1, 8192), (0..40).map(batch).collect::<Result<Vec<_>, _>>().unwrap());
    ctx.register_table("t", Arc::new(MemTable::try_new(batches[0].schema(), vec![batches]).unwrap()))
        .unwrap();
    let lengths = ctx
        .sql("SELECT octet_length(text) FROM random_join(t)")
        .await
        .unwrap()
        .execute_stream()
        .await
        .unwrap();
    let lengths = crate::support::text(&lengths.try_collect::<Vec<_>>().await.unwrap());
    assert_eq!(lengths, vec![[(72 << 20).to_string()]; 40]);
}

/// Whoever collects batches is charged for all of their buffers.
#[tokio::test(flavor = "multi_thread")]
async fn drawn_rows_hold_little_more_than_their_own_bytes() {
    let (ctx, folder) = (session(2, 500), tempfile::tempdir().unwrap());
    let text = "repeat(md5(value::VARCHAR), 4)";
    let columns = format!(
        "arrow_cast({text}, 'Utf8View') AS text, arrow_cast({text}, 'Dictionary(Int32, Utf8)') AS coded"
    );
    rows(&ctx, &format!("CREATE TABLE t AS SELECT value AS id, {columns} FROM range(60000)")).await;
    let path = folder.path().join("t.parquet").display().to_string();
    rows(&ctx, &format!("COPY t TO '{path}' OPTIONS ('format.compression' 'uncompressed')")).await;
    rows(&ctx, &format!("CREATE EXTERNAL TABLE p STORED AS PARQUET LOCATION '{path}'")).await;
    for inputs in ["t", "p", "t, 'SELECT value AS id FROM range(60000)', shards => 3"] {
        let sample = ctx
            .sql(&format!("SELECT * FROM random_join({inputs}) LIMIT 5000"))
            .await
            .unwrap()
            .collect()
            .await
            .unwrap();
        let charged: usize =
            sample.iter().map(datafusion::common::utils::memory::get_record_batch_memory_size).sum();
        assert!(charged < 5000 * 300 * 4, "{charged} bytes: {inputs}");
    }
}
