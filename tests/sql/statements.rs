//! Generated statements give the same rows or the same error with the rewrite on and off.

use datafusion::prelude::SessionContext;
use rand::prelude::*;

use crate::support::{Row, rewriting, rows, seed, session, text};

const TABLES: [&str; 4] = [
    "CREATE TABLE p(a INT, b BIGINT, s VARCHAR)",
    "INSERT INTO p VALUES (0, 1, '1'), (1, 1, 'x'), (1, NULL, NULL), (2, 0, '2'), (NULL, 2, '0'), (1, 1, 'x')",
    "CREATE TABLE q(a BIGINT NOT NULL, b SMALLINT, s VARCHAR)",
    "INSERT INTO q VALUES (1, 0, '1'), (1, 2, NULL), (2, 2, 'x'), (0, NULL, '2')",
];

/// Each has the columns `a`, `b` and `s`.
const SOURCES: [&str; 15] = [
    "p",
    "(SELECT p.a, q.b, q.s FROM p JOIN q ON p.a = q.a)",
    "(SELECT p.a, q.b, p.s FROM p, q WHERE p.b = q.b AND p.s <> q.s)",
    "(SELECT a, p.b, q.s FROM p FULL JOIN q USING (a))",
    "(SELECT a, count(*) AS b, max(s) AS s FROM p GROUP BY ROLLUP (a))",
    "(SELECT DISTINCT * FROM p UNION ALL SELECT * FROM q)",
    "(SELECT a, sum(b) OVER (PARTITION BY a) AS b, s FROM q)",
    "(SELECT a, unnest([b, 7]) AS b, s FROM p)",
    "(SELECT * FROM q ORDER BY a, b LIMIT 3)",
    "(SELECT * FROM p ORDER BY random())",
    "(SELECT * FROM (VALUES (1, 2.5, 'v'), (2, NULL, 'w')) AS v(a, b, s))",
    "(SELECT * FROM p WHERE false)",
    "(SELECT a, b, s FROM p LEFT JOIN (SELECT a FROM q) AS u USING (a))",
    "random_join('p(a, b, _)', 'q(a, _, s)')",
    "(SELECT * FROM random_join(q) LIMIT 99)",
];

const SELECTS: [&str; 8] = [
    "*",
    "1 AS one",
    "CASE WHEN a > 1 THEN a ELSE 0.5 END AS y, s",
    "s, upper(s), coalesce(b, a)",
    "DISTINCT a",
    "a, (SELECT max(b) FROM q WHERE q.a = t.a) AS top",
    "{x: a, y: s} AS pair, [a, b] AS list",
    "a, count(*) OVER (PARTITION BY s) AS alike",
];

const FILTERS: [&str; 8] = [
    "true",
    "a >= PARAMETER",
    "s IS NOT NULL OR b = PARAMETER",
    "a < (SELECT max(a) FROM q)",
    "a IN (SELECT a FROM q ORDER BY random() LIMIT 99)",
    "NOT EXISTS (SELECT 1 FROM q WHERE q.b = t.a)",
    "random() < 2",
    "CAST(s AS INT) > 0",
];

const ORDERS: [&str; 6] = [
    "random()",
    "random() LIMIT 99",
    "rand() DESC LIMIT 99 OFFSET 0",
    "1, random()",
    "random(), 1 LIMIT 99",
    "random() LIMIT 0",
];

/// Statements around a query, the last of which gives the rows.
const USES: [&[&str]; 9] = [
    &["QUERY"],
    &["QUERY"],
    &["SELECT count(*) FROM (QUERY)"],
    &["WITH c AS (QUERY) SELECT * FROM c UNION ALL SELECT * FROM c LIMIT 999"],
    &["SELECT * FROM range(2) WHERE EXISTS (QUERY)"],
    &["CREATE OR REPLACE VIEW v AS QUERY", "SELECT * FROM v CROSS JOIN (SELECT 1 AS z) LIMIT 999"],
    &["CREATE OR REPLACE TABLE copy AS QUERY", "SELECT * FROM copy"],
    &["SELECT * FROM (QUERY) QUALIFY row_number() OVER (ORDER BY random()) <= 999"],
    &["PREPARE prepared_NUMBER AS PREPARED", "EXECUTE prepared_NUMBER(ARGUMENTS)"],
];

const SETTINGS: [(&str, &[&str]); 5] = [
    ("optimizer.expand_views_at_output", &["true", "false"]),
    ("optimizer.prefer_hash_join", &["true", "true", "false"]),
    ("optimizer.enable_physical_uncorrelated_scalar_subquery", &["true", "true", "false"]),
    ("optimizer.max_passes", &["3", "3", "1"]),
    ("execution.target_partitions", &["1", "3"]),
];

fn statements(number: usize, rng: &mut StdRng) -> Vec<String> {
    let mut pick = |choices: &[&'static str]| *choices.choose(rng).unwrap();
    let settings = SETTINGS.map(|(name, values)| format!("SET datafusion.{name} = {}", pick(values)));
    let (select, source, filter, order) = (pick(&SELECTS), pick(&SOURCES), pick(&FILTERS), pick(&ORDERS));
    let query = format!("SELECT {select} FROM {source} AS t WHERE {filter} ORDER BY {order}");
    let fill = |statement: &&str| {
        statement
            .replace("QUERY", &query.replace("PARAMETER", "1"))
            .replace("PREPARED", &query.replace("PARAMETER", "$1"))
            .replace("(ARGUMENTS)", if query.contains("PARAMETER") { "(1)" } else { "" })
            .replace("NUMBER", &number.to_string())
    };
    settings.into_iter().chain(USES.choose(rng).unwrap().iter().map(fill)).collect()
}

/// The types and the sorted rows of the last statement.
async fn outcome(ctx: &SessionContext, statements: &[String]) -> Result<(String, Vec<Row>), String> {
    let mut last = (String::new(), Vec::new());
    for statement in statements {
        let run = async {
            let plan = ctx.sql(statement).await?.create_physical_plan().await?;
            let schema = plan.schema();
            let types: Vec<_> =
                schema.fields().iter().map(|field| (field.name(), field.data_type())).collect();
            let batches = datafusion::physical_plan::collect(plan, ctx.task_ctx()).await?;
            Ok::<_, datafusion::error::DataFusionError>((format!("{types:?}"), text(&batches)))
        };
        last = run.await.map_err(|error| error.find_root().to_string())?;
    }
    last.1.sort();
    Ok(last)
}

#[tokio::test]
async fn the_rewrite_changes_no_rows_and_no_errors() {
    let (stock, on) = (session(2, 8192), rewriting(session(2, 3)).await);
    for statement in TABLES {
        rows(&stock, statement).await;
        rows(&on, statement).await;
    }
    let cases = 250;
    let (mut rng, mut with_rows, mut failures) = (StdRng::seed_from_u64(1), 0, Vec::new());
    for number in 0..cases {
        let statements = statements(number, &mut rng);
        seed(&on, rng.random_bool(0.5).then_some(1)).await;
        let (wanted, got) = (outcome(&stock, &statements).await, outcome(&on, &statements).await);
        with_rows += usize::from(wanted.as_ref().is_ok_and(|(_, rows)| !rows.is_empty()));
        // DataFusion's own top-k fails where no column is selected, and its merge join on some mixes of types.
        let gaps = ["specify a row count", "compare arrays of different types"];
        let is_mended =
            got.is_ok() && wanted.as_ref().is_err_and(|error| gaps.iter().any(|gap| error.contains(gap)));
        if got != wanted && !is_mended {
            failures.push(format!("{}\n  on: {got:?}\n  off: {wanted:?}", statements.join(";\n")));
        }
    }
    assert!(failures.is_empty(), "{} differ:\n{}", failures.len(), failures.join("\n\n"));
    assert!(with_rows > cases / 2, "only {with_rows} statements gave rows");
}

#[tokio::test]
async fn with_the_rewrite_off_other_sorts_in_subqueries_are_dropped_as_datafusion_does() {
    let (stock, off) = (SessionContext::new(), session(1, 8192));
    for statement in TABLES.into_iter().chain(["CREATE VIEW v AS SELECT * FROM p ORDER BY a"]) {
        rows(&stock, statement).await;
        rows(&off, statement).await;
    }
    for query in [
        "SELECT * FROM (SELECT * FROM p ORDER BY a) AS t(x, y, z) LIMIT 2",
        "WITH c AS (SELECT * FROM q ORDER BY b LIMIT 2) SELECT * FROM c JOIN (v CROSS JOIN q AS r) ON v.a = c.a",
        "SELECT * FROM p, LATERAL (SELECT * FROM q WHERE q.a = p.a ORDER BY b) AS l",
    ] {
        let plan = async |ctx: &SessionContext| ctx.sql(query).await.unwrap().logical_plan().to_string();
        assert_eq!(plan(&off).await, plan(&stock).await);
    }
}
