//! One test for each guard. Each first shows the fault on a stock context, so it fails once an upgrade has made its
//! guard needless.

mod files;
mod memory;
mod queries;

use std::sync::Arc;

use datafusion::error::Result;
use datafusion::execution::runtime_env::RuntimeEnv;
use datafusion::prelude::{SessionConfig, SessionContext};
use datafusion_random_join::host::{guard_every_query, plan_sql};

use crate::shapes::as_input;
use crate::support::*;

/// The same tables in three sessions.
struct Sessions {
    stock: SessionContext,
    /// Someone else's, with the extension.
    registered: SessionContext,
    /// As the shell and Python have it.
    guarded: SessionContext,
}

impl Sessions {
    async fn with(statements: &[&str]) -> Self {
        let sessions = Self::in_runtimes(Arc::default);
        sessions.run(statements).await;
        sessions
    }

    fn in_runtimes(runtime: impl Fn() -> Arc<RuntimeEnv>) -> Self {
        let config = SessionConfig::new().with_target_partitions(2);
        let [stock, registered, guarded] =
            [(); 3].map(|()| SessionContext::new_with_config_rt(config.clone(), runtime()));
        for ctx in [&registered, &guarded] {
            datafusion_random_join::register(ctx).unwrap();
        }
        guard_every_query(guarded.state_ref().write().config_mut().options_mut()).unwrap();
        Self { stock, registered, guarded }
    }

    fn all(&self) -> [&SessionContext; 3] {
        [&self.stock, &self.registered, &self.guarded]
    }

    async fn run(&self, statements: &[&str]) {
        for (ctx, statement) in
            self.all().into_iter().flat_map(|ctx| statements.iter().map(move |statement| (ctx, statement)))
        {
            rows(ctx, statement).await;
        }
    }

    async fn guarded(&self, statement: &str) -> Result<String> {
        let plan = plan_sql(&self.guarded.state(), statement).await?;
        Ok(listed(text(&self.guarded.execute_logical_plan(plan).await?.collect().await?)))
    }

    /// The answers to `query` wherever the guards hold.
    async fn guarded_answers(&self, query: &str) -> [Result<String>; 4] {
        let prepared = match self.guarded(&format!("PREPARE later AS {query}")).await {
            Ok(_) => (self.guarded("EXECUTE later").await, self.guarded("DEALLOCATE later").await.unwrap()).0,
            Err(error) => Err(error),
        };
        let kept = match self.guarded(&format!("CREATE OR REPLACE TABLE kept AS {query}")).await {
            Ok(_) => self.guarded("SELECT * FROM kept").await,
            Err(error) => Err(error),
        };
        [
            self.guarded(query).await,
            prepared,
            kept,
            answer(&self.registered, &as_input("random_join", query, "")).await,
        ]
    }

    /// DataFusion does not give the `wanted` rows for `query`, nor does a session that merely has the extension. The
    /// guards do.
    async fn corrects(&self, query: &str, wanted: &str) {
        let stock = answer(&self.stock, query).await.ok();
        assert_ne!(stock.as_deref(), Some(wanted), "DataFusion is now right about {query}");
        assert_eq!(
            answer(&self.registered, query).await.ok(),
            stock,
            "a query without a sample has changed: {query}"
        );
        self.gives(query, wanted).await;
    }

    async fn gives(&self, query: &str, wanted: &str) {
        for (way, answer) in self.guarded_answers(query).await.into_iter().enumerate() {
            assert_eq!(
                answer.unwrap_or_else(|error| panic!("{way}: {query}: {error}")),
                wanted,
                "{way}: {query}"
            );
        }
    }

    /// DataFusion gives other rows than the `right` ones for `query`, and the guards refuse it for this `reason`.
    async fn refuses(&self, query: &str, right: &str, reason: &str) {
        assert_ne!(answer(&self.stock, query).await.unwrap(), right, "DataFusion is now right about {query}");
        for answer in self.guarded_answers(query).await {
            assert!(
                answer.as_ref().is_err_and(|error| error.to_string().contains(reason)),
                "{query}: {answer:?}"
            );
        }
    }
}

/// Sorted, as in `1 a, 2 b`.
fn listed(mut rows: Vec<Row>) -> String {
    rows.sort();
    rows.iter().map(|row| row.join(" ")).collect::<Vec<_>>().join(", ")
}

async fn answer(ctx: &SessionContext, query: &str) -> Result<String> {
    try_rows(ctx, query).await.map(listed)
}

#[tokio::test]
async fn someone_elses_session_keeps_its_settings_and_its_plans() {
    let sessions = Sessions::with(&["CREATE TABLE t AS VALUES (1, 2.5), (2, NULL)"]).await;
    let [stock, registered] =
        [&sessions.stock, &sessions.registered].map(|ctx| ctx.copied_config().options().execution.clone());
    assert_eq!(stock, registered);
    let query = "EXPLAIN SELECT * FROM t a JOIN t b ON a.column1 < b.column1 WHERE a.column1 = 1 OR a.column2 NOT IN (SELECT column2 FROM t)";
    assert_eq!(explain(&sessions.stock, query).await, explain(&sessions.registered, query).await);
}
