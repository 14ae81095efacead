//! Random queries that mix all shapes, against DataFusion's own answers.

use datafusion::common::{Result, exec_err};
use datafusion::execution::SessionStateBuilder;
use datafusion::physical_optimizer::optimizer::PhysicalOptimizer;
use datafusion::prelude::{SessionConfig, SessionContext};
use rand::prelude::*;

use super::as_input;
use super::generator::{any_query, cases, tables};
use crate::support::*;

/// DataFusion without the physical rule that pushes filters down, which can take a column for its namesake. Users have
/// a guard against that, and the oracle does without the rule so that it shares nothing with the guard.
pub(crate) fn oracle() -> SessionContext {
    let mut rules = PhysicalOptimizer::new().rules;
    rules.retain(|rule| !rule.name().starts_with("FilterPushdown"));
    let state = SessionStateBuilder::new().with_config(SessionConfig::new().with_target_partitions(1));
    state.with_default_features().with_physical_optimizer_rules(rules).build().into()
}

/// The plan of `query` as a shuffle, or what is wrong with it. `other` has other settings than `ours`.
async fn check(
    query: &str,
    wanted: &[Row],
    options: &str,
    [ours, other]: [&SessionContext; 2],
) -> Result<String> {
    let shuffle = format!("SELECT * FROM ({query}) ORDER BY random()");
    let call = as_input("random_join", query, options);
    let order = try_rows(ours, &call).await?;
    for mut found in [try_rows(ours, &shuffle).await?, order.clone()] {
        found.sort();
        if found != wanted {
            return exec_err!("{} rows in place of {}", found.len(), wanted.len());
        }
    }
    let first = try_rows(other, &format!("SELECT b FROM ({call}) LIMIT 5")).await?;
    let count = try_rows(ours, &as_input("random_join_count", query, ", error => 0")).await?;
    let plan = try_rows(ours, &format!("EXPLAIN ANALYZE {shuffle}")).await?.concat().concat();
    match () {
        () if !first.concat().iter().eq(order.iter().take(5).map(|row| &row[1])) => {
            exec_err!("another order")
        }
        () if count[0][0] != wanted.len().to_string() => exec_err!("a count of {}", count[0][0]),
        () if plan.contains("fallbacks=1") => exec_err!("a fallback"),
        () => Ok(plan),
    }
}

/// What is wrong with drawing from `query` by weight or by groups.
async fn check_designs(query: &str, options: &str, [plain, ours]: [&SessionContext; 2]) -> Result<()> {
    let options = options.replace(", method => 'tree'", "");
    let weight = "coalesce(a * a, 2) * abs(b)";
    let sizes = |rows: &str, size: &str| format!("SELECT a, {size} FROM ({rows}) GROUP BY a");
    for (design, wanted) in [
        (
            as_input("random_join", query, &format!("{options}, weight => '{weight}'")),
            format!("SELECT * FROM ({query}) WHERE {weight} > 0"),
        ),
        (
            sizes(
                &as_input("random_join", query, &format!("{options}, group_by => 'a', per_group => 3")),
                "count(*)",
            ),
            sizes(query, "least(count(*), 3)"),
        ),
    ] {
        let (mut found, wanted) = (try_rows(ours, &design).await?, sorted_rows(plain, &wanted).await);
        found.sort();
        if found != wanted
            || explain(ours, &format!("EXPLAIN ANALYZE {design}")).await.contains("fallbacks=1")
        {
            return exec_err!("{} rows in place of {}, or a fallback: {design}", found.len(), wanted.len());
        }
    }
    Ok(())
}

#[tokio::test(flavor = "multi_thread")]
async fn generated_queries_have_the_rows_that_datafusion_gives() {
    let (plain, ours, other) = (oracle(), rewriting(session(2, 7)).await, session(1, 8192));
    let (mut plans, mut failures) = (Vec::new(), Vec::new());
    for case in cases() {
        let rng = &mut StdRng::seed_from_u64(case);
        let tables = tables(rng);
        for (ctx, statement) in [&plain, &ours, &other]
            .into_iter()
            .flat_map(|ctx| tables.iter().map(move |statement| (ctx, statement)))
        {
            rows(ctx, statement).await;
        }
        let query = any_query(rng);
        // DataFusion cannot plan a few of these.
        let Ok(mut wanted) = try_rows(&plain, &query).await else { continue };
        wanted.sort();
        let options = format!(
            ", seed => 1{}",
            ["", "", "", ", method => 'tree'", ", shards => 3"].choose(rng).unwrap()
        );
        let designs = if case.is_multiple_of(2) {
            check_designs(&query, &options, [&plain, &ours]).await
        } else {
            Ok(())
        };
        match designs.and(check(&query, &wanted, &options, [&ours, &other]).await) {
            Ok(plan) => plans.push(plan),
            Err(error) => {
                failures.push(format!("case {case}{options}: {error}\n{}; {query}", tables.join("; ")));
            }
        }
    }
    assert!(failures.is_empty(), "{}", failures.join("\n"));
    for shape in ["left r", "semi ", "anti ", "inner r", "RandomJoinMatchExec", "RandomJoinUnionExec"] {
        assert!(plans.iter().filter(|plan| plan.contains(shape)).count() >= 5, "few plans have {shape}");
    }
}
