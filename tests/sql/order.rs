//! The order is uniform, a seed fixes it, and what stands above the join keeps it.

use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch, StringArray, UInt32Array};
use arrow::compute::take_record_batch;
use datafusion::prelude::SessionContext;
use futures::StreamExt;

use crate::support::{PLAIN_TRIANGLE, TRIANGLE, fits, graph, register, rows, session};

const LABELLED: &str = "random_join('e(x, y, a)', 'e(y, z, b)', 'e(z, x, c)', seed => 42)";

/// Many edges repeat, with different labels.
fn labelled() -> RecordBatch {
    let edges = graph(60, 1500);
    let labels: ArrayRef =
        Arc::new(StringArray::from_iter_values((0..1500).map(|row| (row % 11).to_string())));
    let (src, dst) = (Arc::clone(edges.column(0)), Arc::clone(edges.column(1)));
    RecordBatch::try_from_iter([("src", src), ("dst", dst), ("label", labels)]).unwrap()
}

fn with_edges(edges: &RecordBatch, partitions: usize, batch_size: usize) -> SessionContext {
    let ctx = session(partitions, batch_size);
    register(&ctx, "e", edges, batch_size);
    ctx
}

#[tokio::test(flavor = "multi_thread")]
async fn a_seed_ignores_partitions_batches_and_arrival() {
    let query = format!("SELECT * FROM {LABELLED} LIMIT 3000");
    let wanted = rows(&with_edges(&labelled(), 1, 8192), &query).await;
    let reversed = take_record_batch(&labelled(), &UInt32Array::from_iter_values((0..1500).rev())).unwrap();
    for (partitions, batch_size) in [(2, 8192), (8, 10), (3, 5), (1, 2), (2, 1)] {
        assert!(rows(&with_edges(&reversed, partitions, batch_size), &query).await == wanted);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn pages_and_projections_are_views_of_one_order() {
    let ctx = with_edges(&labelled(), 8, 100);
    let all = rows(&ctx, &format!("SELECT * FROM {LABELLED}")).await;
    assert!(rows(&ctx, &format!("SELECT * FROM {LABELLED} LIMIT 700 OFFSET 9000")).await == all[9000..9700]);
    for (select, column) in [("b", 4), ("z", 3), ("x + 0 * y", 0), ("upper(c)", 5)] {
        let narrow = rows(&ctx, &format!("SELECT {select} FROM {LABELLED}")).await;
        assert!(narrow.iter().map(|row| &row[0]).eq(all.iter().map(|row| &row[column])), "{select}");
    }
    // A volatile filter stays above the join, where a repartition would reorder its rows.
    assert!(
        rows(&ctx, &format!("SELECT * FROM {LABELLED} WHERE random() < 2 LIMIT 9000")).await == all[..9000]
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_filtered_prefix_is_uniform_and_repeatable() {
    let ctx = with_edges(&graph(100, 4000), 8, 100);
    let query = format!("SELECT * FROM random_join({TRIANGLE}, seed => 5) WHERE x < y AND y < z LIMIT 3000");
    let sample = rows(&ctx, &query).await;
    assert!(sample.len() == 3000 && sample == rows(&ctx, &query).await);
    let all = rows(&ctx, &format!("SELECT * FROM ({PLAIN_TRIANGLE}) WHERE x < y AND y < z")).await;
    assert!((0..3).all(|column| fits(&sample, &all, column)));
    assert!(
        !(0..3).all(|column| fits(&all[..3000], &all, column)),
        "a plain join's prefix passed for uniform"
    );
}

#[tokio::test]
async fn without_a_seed_each_execution_has_its_own_order() {
    let ctx = with_edges(&graph(100, 2000), 2, 8192);
    let query = ctx.sql(&format!("SELECT * FROM random_join({TRIANGLE}) LIMIT 20")).await.unwrap();
    let plan = query.create_physical_plan().await.unwrap();
    let run = || datafusion::physical_plan::collect(Arc::clone(&plan), ctx.task_ctx());
    assert_ne!(run().await.unwrap(), run().await.unwrap());
}

#[tokio::test]
async fn batches_start_small_and_keep_to_the_batch_size() {
    let ctx = session(2, 3000);
    rows(&ctx, "CREATE TABLE n AS SELECT * FROM range(100000)").await;
    let endless = ctx.sql("SELECT * FROM random_join('n(a)', 'n(b)', 'n(c)')").await.unwrap();
    let batches = endless.execute_stream().await.unwrap().take(30);
    let sizes: Vec<usize> = batches.map(|batch| batch.unwrap().num_rows()).collect().await;
    assert!(sizes[0] < 300 && sizes.iter().max() == Some(&3000), "{sizes:?}");
}

#[tokio::test(flavor = "multi_thread")]
async fn expressions_above_the_limit_keep_the_order() {
    let ctx = session(8, 10);
    register(&ctx, "e", &graph(40, 600), 100);
    let call = format!("random_join({TRIANGLE}, seed => 1) LIMIT 2000 OFFSET 5");
    let wanted = rows(&ctx, &format!("SELECT x FROM {call}")).await;
    for query in ["SELECT x + 0 * y FROM {}", "SELECT abs(x) FROM (SELECT * FROM {}) WHERE x + y >= 0"] {
        assert!(rows(&ctx, &query.replace("{}", &call)).await == wanted, "{query}");
    }
    let counted = format!("SELECT count(DISTINCT s) > 9 FROM (SELECT x + y AS s FROM {call}) GROUP BY s % 1");
    assert_eq!(rows(&ctx, &counted).await, [["true"]]);
}
