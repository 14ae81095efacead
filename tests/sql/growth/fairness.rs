//! New rows get their share of a sample, whether they are drawn from apart or have been merged in.

use datafusion::prelude::SessionContext;

use super::{edges, rows_indexed};
use crate::support::*;

/// The first column says from which insert each of two edges is.
const PAIRS: &str =
    "SELECT a.id / 100000 * 10 + b.id / 100000 AS ages, a.src, b.dst FROM e a JOIN e b ON a.dst = b.src";

/// A session that has sampled after each insert into `e`. The new rows are few, but lie among few vertices, some of
/// them new.
async fn grown(sample: &str) -> SessionContext {
    let ctx = rewriting(session(2, 8192)).await;
    rows(&ctx, &format!("CREATE TABLE e AS {}", edges(0..50_000, 20_000, "#"))).await;
    assert_eq!(rows_indexed(&ctx, sample).await, 50_000);
    rows(&ctx, &format!("INSERT INTO e {}", edges(50_000..50_010, 20_000, "#"))).await;
    assert_eq!(rows_indexed(&ctx, sample).await, 10);
    // The first two become one level, and the third another.
    for (first, len, key) in
        [(100_000, 2500, "# + 19800"), (200_000, 2500, "# * 3"), (300_000, 400, "# / 9 + 19990")]
    {
        rows(&ctx, &format!("INSERT INTO e {}", edges(first..first + len, 400, key))).await;
        // The first query left its root unsorted. That is sorted once the table is seen to keep changing.
        let root = if first == 100_000 { 50_010 } else { 0 };
        assert_eq!(rows_indexed(&ctx, sample).await, u128::from(len + root));
    }
    ctx
}

#[tokio::test]
async fn samples_of_a_grown_table_fit_its_join() {
    let twice = format!("{PAIRS} UNION ALL {PAIRS} WHERE a.src < b.dst");
    for (join, tail) in [
        (PAIRS, "ORDER BY random() LIMIT 8000"),
        (PAIRS, "ORDER BY random() LIMIT 6000 OFFSET 2000"),
        (PAIRS, "WHERE random() < 0.04"),
        (&twice, "ORDER BY random() LIMIT 5000"),
    ] {
        let query = format!("SELECT * FROM ({join}) {tail}");
        let ctx = grown(&query).await;
        let (sample, population) = (rows(&ctx, &query).await, rows(&ctx, join).await);
        assert!((0..3).all(|column| fits(&sample, &population, column)), "{query}");
        let last = &sample[sample.len() - 2000..];
        assert!(fits(&sample[..2000], &population, 0) && fits(last, &population, 0), "{query}");

        let stale: Vec<Row> = sample.iter().filter(|row| !row[0].contains('3')).cloned().collect();
        assert!(!fits(&stale, &population, 0), "{query}");
    }
}

#[tokio::test]
async fn so_do_samples_after_rows_have_been_merged_in_and_taken_out() {
    let query = format!("{PAIRS} ORDER BY random() LIMIT 8000");
    let ctx = grown(&query).await;
    let before = rows(&ctx, &query).await;
    rows(&ctx, "DELETE FROM e WHERE id BETWEEN 100000 AND 101200").await;
    for session_seed in [None, Some(1)] {
        seed(&ctx, session_seed).await;
        assert!(rows_indexed(&ctx, &query).await < 6000);
        assert!(fits(&rows(&ctx, &query).await, &rows(&ctx, PAIRS).await, 0));
    }
    assert!(!fits(&before, &rows(&ctx, PAIRS).await, 0));
}
