//! Each way to draw against its exact law, and the ways together.

mod chances;
mod composed;
mod fractions;
mod groups;
mod parts;
mod picks;
mod quotas;
mod repeats;
mod stable;
mod terms;
mod weights;

use datafusion::prelude::SessionContext;

use crate::shapes::SHAPES;
use crate::support::*;
use crate::support::{fits_chances, seed, session};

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

/// Whether some independent `outcomes` could follow a `law`, which gives each possible one a weight.
fn follows(outcomes: &[Row], law: impl IntoIterator<Item = (Row, f64)>) -> bool {
    let law: Vec<Row> =
        law.into_iter().map(|(outcome, weight)| vec![outcome.join(" "), weight.to_string()]).collect();
    let outcomes: Vec<Row> = outcomes.iter().map(|outcome| vec![outcome.join(" ")]).collect();
    outcomes.iter().all(|outcome| law.iter().any(|possible| possible[0] == outcome[0]))
        && fits_chances(&outcomes, &law, 0, |possible| possible[1].parse().unwrap())
}

/// The law of the rows of `query`, whose last column is the weight of the others.
async fn law_of(ctx: &SessionContext, query: &str) -> Vec<(Row, f64)> {
    let split = |mut row: Row| {
        let weight = row.pop().unwrap().parse().unwrap();
        (row, weight)
    };
    rows(ctx, query).await.into_iter().map(split).collect()
}

/// [`with_numbers`], with a seed.
async fn seeded() -> SessionContext {
    let ctx = with_numbers(session(2, 8192)).await;
    seed(&ctx, Some(1)).await;
    ctx
}
