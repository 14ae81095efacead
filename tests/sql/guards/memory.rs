//! Faults under a memory limit.

use std::sync::Arc;
use std::time::Duration;

use datafusion::error::{DataFusionError, Result};
use datafusion::execution::disk_manager::{DiskManager, DiskManagerBuilder};
use datafusion::execution::memory_pool::{MemoryLimit, MemoryPool, MemoryReservation, UnboundedMemoryPool};
use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion::execution::{SpillFile, TempFileFactory};
use tokio::time::timeout;

use super::{Sessions, answer};
use crate::shapes::as_input;
use crate::support::*;

/// Gives the consumers whose names start so no more than so many bytes, and any other all that it asks for.
#[derive(Debug)]
struct Starving(&'static str, usize, UnboundedMemoryPool);

impl std::fmt::Display for Starving {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(self.name())
    }
}

impl MemoryPool for Starving {
    fn name(&self) -> &'static str {
        "starving"
    }

    fn grow(&self, reservation: &MemoryReservation, bytes: usize) {
        self.2.grow(reservation, bytes);
    }

    fn shrink(&self, reservation: &MemoryReservation, bytes: usize) {
        self.2.shrink(reservation, bytes);
    }

    fn try_grow(&self, reservation: &MemoryReservation, bytes: usize) -> Result<()> {
        if reservation.consumer().name().starts_with(self.0) && reservation.size() + bytes > self.1 {
            return Err(DataFusionError::ResourcesExhausted("starved".into()));
        }
        self.2.try_grow(reservation, bytes)
    }

    fn reserved(&self) -> usize {
        self.2.reserved()
    }

    fn memory_limit(&self) -> MemoryLimit {
        MemoryLimit::Finite(1 << 30)
    }
}

fn starving(consumer: &'static str, bytes: usize) -> RuntimeEnvBuilder {
    RuntimeEnvBuilder::new().with_memory_pool(Arc::new(Starving(
        consumer,
        bytes,
        UnboundedMemoryPool::default(),
    )))
}

#[tokio::test(flavor = "multi_thread")]
async fn nested_loops() {
    let sessions = Sessions::in_runtimes(|| starving("NestedLoopJoinLoad", 20_000).build_arc().unwrap());
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().display();
    for file in 0..10 {
        let copy = format!(
            "COPY (SELECT {file} AS file, value * 7 % 500 AS v FROM range(500)) TO '{path}/{file}.parquet'"
        );
        rows(&sessions.stock, &copy).await;
    }
    let files = format!("CREATE EXTERNAL TABLE a STORED AS PARQUET LOCATION '{path}/'");
    let others = "CREATE TABLE b AS SELECT value AS w FROM range(20000)";
    sessions
        .run(&[
            "SET datafusion.optimizer.join_reordering = false",
            "SET datafusion.execution.batch_size = 500",
            &files,
            others,
        ])
        .await;

    let pairs = "SELECT count(DISTINCT file) AS files, count(*) AS pairs FROM a JOIN b ON v <> w WHERE w % 10000 = 9999";
    assert_ne!(answer(&sessions.stock, pairs).await.ok().as_deref(), Some("10 10000"));
    sessions.gives(pairs, "10 10000").await;

    // Each partition would give the rows that have no match in its own part of `b`.
    let unmatched = "SELECT count(*) AS n FROM a LEFT JOIN (SELECT * FROM b WHERE w % 10000 = 9999) ON v > w";
    for answer in sessions.guarded_answers(unmatched).await {
        assert!(
            answer.as_ref().is_err_and(|error| error.to_string().contains("target_partitions = 1")),
            "{answer:?}"
        );
    }
    sessions.run(&["SET datafusion.execution.target_partitions = 1"]).await;
    sessions.gives(unmatched, "5000").await;
}

/// Takes so long over a file that two inputs of a repartition open one at the same time.
struct SlowDisk(Arc<DiskManager>);

impl TempFileFactory for SlowDisk {
    fn create_temp_file(&self, description: &str) -> Result<Arc<dyn SpillFile>> {
        tokio::task::block_in_place(|| std::thread::sleep(Duration::from_millis(40)));
        self.0.create_tmp_file(description)
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 4)]
async fn spill_files() {
    let sessions = Sessions::in_runtimes(|| {
        let disk = Arc::new(SlowDisk(DiskManager::builder().build().unwrap().into()));
        let disk = DiskManagerBuilder::default().with_temp_file_factory(disk);
        starving("RepartitionExec", 0).with_disk_manager_builder(disk).build_arc().unwrap()
    });
    sessions.run(&["SET datafusion.execution.batch_size = 100"]).await;
    for ctx in sessions.all() {
        register(ctx, "e", &graph(1000, 3000), 100);
    }
    let query = "SELECT count(n) AS n FROM (SELECT count(*) OVER (PARTITION BY src) AS n FROM e)";
    let mut has_hung = false;
    for _ in 0..20 {
        has_hung = has_hung || timeout(Duration::from_secs(3), answer(&sessions.stock, query)).await.is_err();
    }
    assert!(has_hung, "DataFusion no longer hangs");
    for (ctx, query) in
        [(&sessions.guarded, query.to_owned()), (&sessions.registered, as_input("random_join", query, ""))]
    {
        assert_eq!(
            timeout(Duration::from_mins(2), answer(ctx, &query)).await.expect("it hangs").unwrap(),
            "3000"
        );
    }
}
