//! Fractions, rows of each group, weights, parts and offsets.

mod fractions;
mod groups;
mod parts;
mod weights;

use datafusion::prelude::SessionContext;

use crate::shapes::SHAPES;
use crate::support::*;

/// The options that take each path of a join.
const PATHS: [&str; 2] = ["", ", shards => 4"];

/// The query for each shape, and a path and a cycle. All have the columns `src` and `dst`.
fn queries() -> impl Iterator<Item = String> {
    let inner = [
        "a.src, b.dst FROM e a JOIN few b ON a.dst = b.src",
        "a.src, b.dst FROM e a JOIN e b ON a.dst = b.src JOIN few c ON b.dst = c.src AND c.dst = a.src",
    ];
    SHAPES.into_iter().map(|(shape, _)| shape).chain(inner).map(|shape| format!("SELECT {shape}"))
}

/// Whether each row of `sample` is in the sorted `population` at least as often.
fn is_within(sample: &[Row], population: &[Row]) -> bool {
    let (mut sample, mut rest) = (sample.to_vec(), population.iter());
    sample.sort();
    sample.iter().all(|row| rest.any(|other| other == row))
}

/// Whether `query` runs with no pass over all of its rows.
async fn is_fast(ctx: &SessionContext, query: &str) -> bool {
    let plan = explain(ctx, &format!("EXPLAIN ANALYZE {query}")).await;
    !plan.contains("computed=[the query") && !plan.contains("fallbacks=1")
}

/// A session with the table `n`, whose product with itself is too large to compute.
async fn with_numbers(ctx: SessionContext) -> SessionContext {
    let ctx = rewriting(ctx).await;
    rows(&ctx, "CREATE TABLE n AS SELECT value AS v FROM range(100000)").await;
    ctx
}
