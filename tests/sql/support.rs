//! Sessions, rows as text, generated tables and statistics.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use arrow::array::{ArrayRef, Int64Array, RecordBatch};
use arrow::datatypes::SchemaRef;
use arrow::util::display::{ArrayFormatter, FormatOptions};
use datafusion::catalog::TableProvider;
use datafusion::catalog::streaming::StreamingTable;
use datafusion::datasource::MemTable;
use datafusion::error::Result;
use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::streaming::PartitionStream;
use datafusion::prelude::{SessionConfig, SessionContext};
use futures::StreamExt;
use futures::stream::{self, BoxStream};
use rand::prelude::*;
use statrs::distribution::{ChiSquared, ContinuousCDF};

pub(crate) type Row = Vec<String>;

pub(crate) const TRIANGLE: &str = "'e(x, y)', 'e(y, z)', 'e(z, x)'";
pub(crate) const PLAIN_TRIANGLE: &str = "SELECT a.src AS x, b.src AS y, c.src AS z
    FROM e a JOIN e b ON a.dst = b.src JOIN e c ON b.dst = c.src AND c.dst = a.src";

pub(crate) fn session(partitions: usize, batch_size: usize) -> SessionContext {
    let config = SessionConfig::new().with_target_partitions(partitions).with_batch_size(batch_size);
    let ctx = SessionContext::new_with_config(config.with_information_schema(true));
    datafusion_random_join::register(&ctx).unwrap();
    ctx
}

/// One partition, so that the order of requests to the pool is the same in each run.
pub(crate) fn limited_session(bytes: usize) -> SessionContext {
    let runtime = RuntimeEnvBuilder::new().with_memory_limit(bytes, 1.0).build_arc().unwrap();
    let ctx = SessionContext::new_with_config_rt(SessionConfig::new().with_target_partitions(1), runtime);
    datafusion_random_join::register(&ctx).unwrap();
    ctx
}

pub(crate) async fn rewriting(ctx: SessionContext) -> SessionContext {
    rows(&ctx, "SET random_join.rewrite = true").await;
    ctx
}

pub(crate) async fn seed(ctx: &SessionContext, seed: Option<i64>) {
    rows(ctx, &format!("SET random_join.seed = '{}'", seed.map_or(String::new(), |seed| seed.to_string())))
        .await;
}

/// Waits for the pool to be empty, which it is once a job's thread has ended.
pub(crate) async fn pool_drains(ctx: &SessionContext) {
    pool_drains_to(ctx, 0).await;
}

/// The same, if the cache keeps up to so many `bytes`.
pub(crate) async fn pool_drains_to(ctx: &SessionContext, bytes: usize) {
    let pool = Arc::clone(&ctx.runtime_env().memory_pool);
    let drained = async {
        while pool.reserved() > bytes {
            tokio::time::sleep(Duration::from_millis(2)).await;
        }
    };
    tokio::time::timeout(Duration::from_secs(30), drained).await.expect("memory is still reserved");
}

/// A table with the columns of [`graph`] that says that it never ends.
pub(crate) fn endless_table() -> Arc<dyn TableProvider> {
    Arc::new(streaming_table(|| stream::pending().boxed()).with_infinite_table(true))
}

/// A table with the columns of [`graph`], whose batches come from `start`.
pub(crate) fn streaming_table(start: fn() -> BoxStream<'static, Result<RecordBatch>>) -> StreamingTable {
    #[derive(Debug)]
    struct Source(SchemaRef, fn() -> BoxStream<'static, Result<RecordBatch>>);

    impl PartitionStream for Source {
        fn schema(&self) -> &SchemaRef {
            &self.0
        }

        fn execute(&self, _: Arc<TaskContext>) -> SendableRecordBatchStream {
            Box::pin(RecordBatchStreamAdapter::new(Arc::clone(&self.0), self.1()))
        }
    }

    let schema = graph(1, 1).schema();
    StreamingTable::try_new(Arc::clone(&schema), vec![Arc::new(Source(schema, start))]).unwrap()
}

pub(crate) async fn explain(ctx: &SessionContext, sql: &str) -> String {
    rows(ctx, sql).await.concat().concat()
}

/// A number that `EXPLAIN ANALYZE` shows for `query`.
pub(crate) async fn metric(ctx: &SessionContext, query: &str, name: &str) -> u128 {
    let plan = explain(ctx, &format!("EXPLAIN ANALYZE {query}")).await;
    let rest = plan.replace('[', " ");
    let rest = rest.split_once(&format!(" {name}=")).unwrap_or_else(|| panic!("no {name} in {plan}")).1;
    rest.split([',', ']']).next().unwrap().parse().unwrap()
}

pub(crate) fn text(batches: &[RecordBatch]) -> Vec<Row> {
    let (mut rows, options) = (Vec::new(), FormatOptions::new().with_null("NULL"));
    for batch in batches {
        let format = |column| ArrayFormatter::try_new(column, &options).unwrap();
        let columns: Vec<_> = batch.columns().iter().map(|column| format(column.as_ref())).collect();
        rows.extend(
            (0..batch.num_rows()).map(|row| columns.iter().map(|c| c.value(row).to_string()).collect()),
        );
    }
    rows
}

pub(crate) async fn try_rows(ctx: &SessionContext, sql: &str) -> Result<Vec<Row>> {
    Ok(text(&ctx.sql(sql).await?.collect().await?))
}

pub(crate) async fn rows(ctx: &SessionContext, sql: &str) -> Vec<Row> {
    try_rows(ctx, sql).await.unwrap_or_else(|error| panic!("{sql}: {error}"))
}

pub(crate) async fn sorted_rows(ctx: &SessionContext, sql: &str) -> Vec<Row> {
    let mut rows = rows(ctx, sql).await;
    rows.sort();
    rows
}

/// Registers `batch` in two partitions, cut into batches of `batch_size` rows.
pub(crate) fn register(ctx: &SessionContext, name: &str, batch: &RecordBatch, batch_size: usize) {
    let mut partitions = vec![Vec::new(); 2];
    for (number, start) in (0..batch.num_rows()).step_by(batch_size).enumerate() {
        partitions[number % 2].push(batch.slice(start, batch_size.min(batch.num_rows() - start)));
    }
    ctx.deregister_table(name).unwrap();
    ctx.register_table(name, Arc::new(MemTable::try_new(batch.schema(), partitions).unwrap())).unwrap();
}

/// `src` and `dst` of edges, some of them repeated, whose low-numbered vertices are hubs.
pub(crate) fn graph(vertices: u32, edges: usize) -> RecordBatch {
    let mut rng = StdRng::seed_from_u64(1);
    let mut column = || -> ArrayRef {
        let vertex = |_| (rng.random::<f64>().powi(2) * f64::from(vertices)) as i64;
        Arc::new(Int64Array::from_iter_values((0..edges).map(vertex)))
    };
    RecordBatch::try_from_iter([("src", column()), ("dst", column())]).unwrap()
}

/// Whether a column of `sample` could be drawn from `population`, by a chi-square test.
pub(crate) fn fits(sample: &[Row], population: &[Row], column: usize) -> bool {
    fits_chances(sample, population, column, |_| 1.0)
}

/// The same, if each row is in the sample in proportion to its `chance`.
pub(crate) fn fits_chances(
    sample: &[Row],
    population: &[Row],
    column: usize,
    chance: impl Fn(&Row) -> f64,
) -> bool {
    let mut counts: BTreeMap<&str, (f64, f64)> = BTreeMap::new();
    let scale = sample.len() as f64 / population.iter().map(&chance).sum::<f64>();
    for row in population {
        counts.entry(&row[column]).or_default().0 += scale * chance(row);
    }
    for row in sample {
        counts.get_mut(row[column].as_str()).unwrap().1 += 1.0;
    }
    // Rare values share a cell with their neighbours.
    let mut cells: Vec<(f64, f64)> = Vec::new();
    let mut left = sample.len() as f64;
    for (mean, seen) in counts.into_values() {
        match cells.last_mut().filter(|last| last.0 < 10.0 || left < 10.0) {
            Some(last) => *last = (last.0 + mean, last.1 + seen),
            None => cells.push((mean, seen)),
        }
        left -= mean;
    }
    is_plausible(&cells)
}

/// A chi-square test of each cell's expected and observed count.
pub(crate) fn is_plausible(cells: &[(f64, f64)]) -> bool {
    let statistic = cells.iter().map(|(mean, seen)| (seen - mean).powi(2) / mean).sum();
    ChiSquared::new(cells.len() as f64 - 1.0).unwrap().sf(statistic) > 1e-6
}

/// Whether `draws` could be uniform over the numbers below `cells`.
pub(crate) fn is_even(draws: impl Iterator<Item = usize>, cells: usize) -> bool {
    let mut seen = vec![0.0; cells];
    draws.for_each(|cell| seen[cell] += 1.0);
    let mean = seen.iter().sum::<f64>() / cells as f64;
    mean >= 10.0 && is_plausible(&seen.into_iter().map(|seen| (mean, seen)).collect::<Vec<_>>())
}

/// Whether the first column of `sample` could be uniform over the numbers below `ids`.
pub(crate) fn is_spread(sample: &[Row], ids: u64) -> bool {
    is_even(numbers(sample, 0).into_iter().map(|id| (id * 10.0 / ids as f64) as usize), 10)
}

pub(crate) fn numbers(rows: &[Row], column: usize) -> Vec<f64> {
    rows.iter().map(|row| row[column].parse().unwrap()).collect()
}
