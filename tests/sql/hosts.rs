//! The extension inside other people's runtimes and catalogs.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use datafusion::catalog::{SchemaProvider, TableProvider};
use datafusion::datasource::MemTable;
use datafusion::error::Result;
use futures::StreamExt;

use crate::support::{PLAIN_TRIANGLE, TRIANGLE, graph, pool_drains, register, rows, session, sorted_rows};

/// A schema whose lookups wait on a timer, as a remote catalog's wait on the network.
#[derive(Debug)]
struct Remote;

#[async_trait]
impl SchemaProvider for Remote {
    fn table_names(&self) -> Vec<String> {
        vec!["e".into()]
    }

    async fn table(&self, name: &str) -> Result<Option<Arc<dyn TableProvider>>> {
        tokio::time::sleep(Duration::from_millis(5)).await;
        let edges = graph(10, 30);
        let table = MemTable::try_new(edges.schema(), vec![vec![edges]])?;
        Ok(self.table_exist(name).then(|| Arc::new(table) as _))
    }

    fn table_exist(&self, name: &str) -> bool {
        name == "e"
    }
}

async fn joins_remote_tables() {
    let ctx = session(2, 8192);
    ctx.catalog("datafusion").unwrap().register_schema("remote", Arc::new(Remote)).unwrap();
    let ours = "SELECT * FROM random_join('remote.e', 'SELECT src AS dst, dst AS next FROM remote.e')";
    let plain = "SELECT a.*, b.dst AS next FROM remote.e a JOIN remote.e b ON a.dst = b.src";
    assert_eq!(sorted_rows(&ctx, ours).await, sorted_rows(&ctx, plain).await);
}

#[tokio::test(flavor = "current_thread")]
async fn a_catalog_may_await_on_a_current_thread_runtime() {
    joins_remote_tables().await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn a_catalog_may_await_on_the_only_worker() {
    tokio::spawn(joins_remote_tables()).await.unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn a_catalog_may_await_in_a_local_set() {
    let tasks = tokio::task::LocalSet::new();
    tasks.run_until(tasks.spawn_local(joins_remote_tables())).await.unwrap();
}

#[tokio::test]
async fn files_are_inputs_only_where_the_session_allows_them() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("My Edges (1).csv");
    std::fs::write(&path, "a,b\n1,2\n2,3\n").unwrap();
    let query = format!("SELECT * FROM random_join('{0}(x, y)', '{0}(y, z)')", path.display());
    assert!(session(2, 8192).sql(&query).await.unwrap_err().to_string().contains("is not a table"));
    assert_eq!(rows(&session(2, 8192).enable_url_table(), &query).await, [["1", "2", "3"]]);
}

#[tokio::test]
async fn registering_again_keeps_the_settings() {
    let ctx = session(2, 8192);
    rows(&ctx, "SET random_join.seed = 7").await;
    datafusion_random_join::register(&ctx).unwrap();
    assert_eq!(rows(&ctx, "SHOW random_join.seed").await, [["random_join.seed", "7"]]);
}

#[tokio::test]
async fn the_extension_does_not_keep_its_session_alive() {
    let ctx = session(2, 8192);
    register(&ctx, "e", &graph(10, 30), 8192);
    rows(&ctx, &format!("SELECT * FROM random_join({TRIANGLE})")).await;
    let state = ctx.state_weak_ref();
    drop(ctx);
    assert_eq!(state.strong_count(), 0);
}

#[tokio::test]
async fn dropping_an_endless_stream_ends_its_work() {
    let ctx = session(2, 8192);
    let endless = "SELECT * FROM random_join('n(a)', 'n(b)', 'n(c)')";
    rows(&ctx, "CREATE TABLE n AS SELECT * FROM range(100000)").await;
    let mut stream = ctx.sql(endless).await.unwrap().execute_stream().await.unwrap();
    stream.next().await.unwrap().unwrap();
    assert!(ctx.runtime_env().memory_pool.reserved() > 0);
    drop(stream);
    pool_drains(&ctx).await;
}

#[tokio::test]
async fn an_input_may_be_a_sort_merge_join() {
    let ctx = session(4, 100);
    register(&ctx, "e", &graph(20, 100), 30);
    rows(&ctx, "SET datafusion.optimizer.prefer_hash_join = false").await;
    let ours = sorted_rows(&ctx, &format!("SELECT * FROM random_join('{PLAIN_TRIANGLE}')")).await;
    assert_eq!(ours, sorted_rows(&ctx, PLAIN_TRIANGLE).await);
}

#[tokio::test]
async fn a_plan_that_is_executed_twice_gives_its_rows_twice() {
    let (ctx, folder) = (crate::support::rewriting(session(3, 100)).await, tempfile::tempdir().unwrap());
    let path = folder.path().join("n.parquet").display().to_string();
    rows(
        &ctx,
        &format!("COPY (SELECT * FROM range(900)) TO '{path}' OPTIONS ('format.max_row_group_size' 9)"),
    )
    .await;
    rows(&ctx, &format!("CREATE EXTERNAL TABLE n STORED AS PARQUET LOCATION '{path}'")).await;
    for (query, wanted) in [
        ("SELECT * FROM random_join(n, 'SELECT DISTINCT value FROM n')", 900),
        ("SELECT * FROM random_join('SELECT * FROM n ORDER BY value LIMIT 10', shards => 2)", 10),
        ("SELECT * FROM n a LEFT JOIN n b USING (value) ORDER BY random() LIMIT 999", 900),
    ] {
        let plan = ctx.sql(query).await.unwrap().create_physical_plan().await.unwrap();
        for _ in 0..2 {
            let batches =
                datafusion::physical_plan::collect(Arc::clone(&plan), ctx.task_ctx()).await.unwrap();
            assert_eq!(crate::support::text(&batches).len(), wanted, "{query}");
        }
    }
}
