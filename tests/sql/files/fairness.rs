//! Samples from files, and samples by lookups, are uniform.

use datafusion::prelude::SessionContext;

use super::layouts::{Layout, pooled, sales, shops};
use crate::support::*;

/// Columns that show where in the files a row lies, and how common its key is.
const COLUMNS: &str = "s.id / 400 AS place, s.shop / 60 AS shops, s.year, s.note";

async fn stored(layout: Layout) -> (SessionContext, tempfile::TempDir) {
    let (ctx, folder) = (pooled(2, 8192).await, tempfile::tempdir().unwrap());
    layout.declare(&ctx, "sales", &sales(), folder.path()).await;
    layout.declare(&ctx, "shops", &shops(), folder.path()).await;
    (ctx, folder)
}

/// Draws 2,000 rows of `query` in samples of `size`, and checks them against all of its rows.
async fn assert_uniform(ctx: &SessionContext, query: &str, size: usize, is_seeded: bool) {
    let population = sorted_rows(ctx, query).await;
    let mut drawn = Vec::new();
    for number in 0..2000 / size {
        seed(ctx, is_seeded.then_some(number as i64)).await;
        let sample = sorted_rows(ctx, &format!("{query} ORDER BY random() LIMIT {size}")).await;
        assert_eq!(sample.len(), size);
        let copies = |row: &Row| {
            population.partition_point(|other| other <= row) - population.partition_point(|other| other < row)
        };
        assert!(sample.chunk_by(PartialEq::eq).all(|equal| equal.len() <= copies(&equal[0])), "{query}");
        drawn.extend(sample);
    }
    assert!((0..3).all(|column| fits(&drawn, &population, column)), "{query}");
    let first = rows(ctx, &format!("{query} LIMIT {}", population.len() / 4)).await;
    assert!(!(0..3).all(|column| fits(&first, &population, column)), "{query}");
}

async fn method(ctx: &SessionContext, query: &str, size: usize) -> String {
    let plan = explain(ctx, &format!("EXPLAIN ANALYZE {query} ORDER BY random() LIMIT {size}")).await;
    plan.split_once(" method=").unwrap().1.split([',', ']']).next().unwrap().to_owned()
}

#[tokio::test(flavor = "multi_thread")]
async fn late_samples_are_uniform_with_a_seed_and_without() {
    let (ctx, _folder) = stored(Layout { files: 2, by_year: true, ..Layout::PLAIN }).await;
    for from in ["sales s", "sales s WHERE price > 30", "sales s JOIN shops USING (shop)"] {
        for is_seeded in [true, false] {
            assert_uniform(&ctx, &format!("SELECT {COLUMNS} FROM {from}"), 250, is_seeded).await;
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn lookups_are_uniform_and_are_made_only_by_unique_keys() {
    let (in_files, _folder) = stored(Layout { files: 3, ..Layout::PLAIN }).await;
    let in_memory = rewriting(session(2, 8192)).await;
    register(&in_memory, "sales", &sales(), 700);
    register(&in_memory, "shops", &shops(), 500);
    for (ctx, size) in [(in_files, 125), (in_memory, 100)] {
        rows(&ctx, "SET random_join.cache_size = 0").await;
        rows(&ctx, "CREATE TABLE pairs AS SELECT value / 3 AS shop, value % 3 AS year FROM range(3000)")
            .await;
        rows(&ctx, "CREATE TABLE twice AS SELECT shop FROM shops UNION ALL SELECT * FROM range(60)").await;
        for (from, by_lookups) in [
            ("JOIN shops ON code = sign", true),
            // Half of the first rows that are tried lead nowhere.
            ("JOIN shops a ON a.shop = s.shop JOIN shops b ON b.far = a.far WHERE b.shop % 2 = 0", true),
            ("JOIN pairs p ON p.shop = s.shop AND p.year = s.year WHERE price + p.year > 9", true),
            ("JOIN twice t ON t.shop = s.shop", false),
        ] {
            let query = format!("SELECT {COLUMNS} FROM sales s {from}");
            assert_eq!(method(&ctx, &query, 40).await == "lookups", by_lookups, "{query}");
            assert_uniform(&ctx, &query, size, false).await;
        }
        let few = "SELECT s.id, note FROM sales s JOIN shops h ON s.shop = h.shop WHERE h.far = 9 << 40";
        let all = sorted_rows(&ctx, few).await;
        assert!((1..100).contains(&all.len()));
        assert_eq!(sorted_rows(&ctx, &format!("{few} ORDER BY random() LIMIT 100")).await, all);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_few_rows_of_long_runs_are_the_first_of_many() {
    let ctx = session(2, 8192);
    rows(&ctx, "CREATE TABLE t AS SELECT value % 2 AS k, value / 3 AS v FROM range(40000)").await;
    rows(&ctx, "CREATE TABLE u AS SELECT * FROM (VALUES (0), (1)) AS u(k)").await;
    let sample = "SELECT v, k FROM random_join(t, u, seed => 3)";
    let few = rows(&ctx, &format!("{sample} LIMIT 1000")).await;
    assert_eq!(few, rows(&ctx, &format!("{sample} LIMIT 5000")).await[..1000]);
    assert!(is_spread(&few, 13_334) && !is_spread(&rows(&ctx, "SELECT v FROM t LIMIT 1000").await, 13_334));
}
