//! Tables that change between queries: only their new rows are indexed, and nothing shows in the sample.

mod costs;
mod fairness;
mod folders;
mod sequences;

use datafusion::prelude::SessionContext;

use crate::support::*;

/// A query for edges with the `ids`, whose ends are spread over so many `vertices`. `key` makes a key of the number `#`.
fn edges(ids: std::ops::Range<u64>, vertices: u64, key: &str) -> String {
    let end = |factor: u64| {
        key.replace('#', &format!("(value * value % 1000003 * {factor} % 1000003 % {vertices})"))
    };
    format!(
        "SELECT {} AS src, {} AS dst, value AS id FROM range({}, {})",
        end(7919),
        end(104_729),
        ids.start,
        ids.end
    )
}

async fn rows_indexed(ctx: &SessionContext, query: &str) -> u128 {
    metric(ctx, query, "rows_indexed").await
}

/// A new session, with a copy of each of the `tables` in other batches.
async fn fresh_session(ctx: &SessionContext, tables: &[&str]) -> SessionContext {
    let fresh = rewriting(session(1, 8192)).await;
    for &name in tables {
        let batches = ctx.table(name).await.unwrap().collect().await.unwrap();
        register(&fresh, name, &arrow::compute::concat_batches(&batches[0].schema(), &batches).unwrap(), 777);
    }
    fresh
}
