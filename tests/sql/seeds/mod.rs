//! What a seed promises: the same sample in every release, and whatever is asked of it.

mod failures;
mod numbers;
mod released;
mod tables;
mod varying;

use datafusion::prelude::SessionContext;

use crate::support::*;

/// The rows of `t`, and of `j`.
const ROWS: usize = 4000;

/// A session with the seed 1, in which the table `t` and the join `j` have the ids below [`ROWS`]. The product of `n`
/// with itself is too large to compute.
async fn seeded(ctx: SessionContext) -> SessionContext {
    let ctx = rewriting(ctx).await;
    for statement in [
        "CREATE TABLE t AS SELECT value AS id, value % 10 AS k FROM range(4000)",
        "CREATE TABLE d AS SELECT value AS id, value % 10 AS k FROM range(200)",
        "CREATE VIEW j AS SELECT a.id * 20 + b.id / 10 AS id, a.k FROM d a JOIN d b ON a.k = b.k",
        "CREATE TABLE n AS SELECT value AS v FROM range(100000)",
        "SET random_join.seed = 1",
    ] {
        rows(&ctx, statement).await;
    }
    ctx
}

/// The sorted values of the column `id` of `query`.
async fn ids(ctx: &SessionContext, query: &str) -> Vec<Row> {
    sorted_rows(ctx, &format!("SELECT id FROM ({query})")).await
}

/// Whether so many `kept` of `rows` could each have had this `chance`.
fn is_binomial(kept: usize, rows: usize, chance: f64) -> bool {
    let mean = rows as f64 * chance;
    is_plausible(&[(mean, kept as f64), (rows as f64 - mean, (rows - kept) as f64)])
}
