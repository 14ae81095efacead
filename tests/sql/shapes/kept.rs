//! What stands between a call and its `LIMIT` keeps the order, or is made fair.

use datafusion::prelude::SessionContext;

use crate::support::*;

/// It has 10^10 rows.
const CALL: &str = "random_join('n(a)', 'n(b)', seed => 1)";

async fn with_tables(partitions: usize, batch_size: usize) -> SessionContext {
    let ctx = session(partitions, batch_size);
    for table in [
        "n AS SELECT value AS v FROM range(100000)",
        "names AS SELECT value * 2 AS id, 'n' || value AS name FROM range(50000)",
        "marks AS SELECT value % 10 AS x, value % 5 AS y FROM range(100)",
    ] {
        rows(&ctx, &format!("CREATE TABLE {table}")).await;
    }
    ctx
}

/// Which tenth of the numbers each row starts with.
fn tenths(rows: &[Row]) -> Vec<Row> {
    numbers(rows, 0).into_iter().map(|number| vec![(number as usize / 10_000).to_string()]).collect()
}

#[tokio::test(flavor = "multi_thread")]
async fn lookups_and_subqueries_keep_the_order_of_the_call() {
    let (ctx, other) = (with_tables(8, 8192).await, with_tables(1, 100).await);
    let marked = "SELECT 1 FROM marks WHERE x = a % 10 AND y = b % 5";
    // Each with a condition on the call's own rows that says the same.
    for (from, condition) in [
        (format!("{CALL} JOIN names ON id = a"), "a % 2 = 0"),
        (
            format!("names JOIN {CALL} ON id = a AND name < 'n' || b"),
            "a % 2 = 0 AND 'n' || (a / 2) < 'n' || b",
        ),
        (format!("{CALL} LEFT JOIN names p ON p.id = a LEFT JOIN names q ON q.id = b"), "true"),
        (format!("{CALL} LEFT JOIN names ON id = a AND name = 'n' || b"), "true"),
        (format!("{CALL} JOIN names ON id = (a + b) % 100000"), "(a + b) % 2 = 0"),
        (format!("names RIGHT JOIN {CALL} ON id = a WHERE name IS NULL"), "a % 2 = 1"),
        (format!("{CALL} WHERE EXISTS ({marked})"), "a % 5 = b % 5"),
        (format!("{CALL} WHERE NOT EXISTS ({marked})"), "a % 5 <> b % 5"),
        (format!("{CALL} WHERE (b < a OR EXISTS ({marked})) AND uuid() <> ''"), "b < a OR a % 5 = b % 5"),
        (format!("{CALL} LEFT JOIN marks ON x = a % 10 AND y = b % 5 WHERE x IS NULL"), "a % 5 <> b % 5"),
        (format!("{CALL} WHERE (a + b) % 20 NOT IN (SELECT nullif(x, 11) FROM marks)"), "(a + b) % 20 > 9"),
        (
            format!("(SELECT *, row_number() OVER () FROM {CALL}) WHERE a IN (SELECT id FROM names)"),
            "a % 2 = 0",
        ),
        (format!("{CALL} WHERE b % 100 < (SELECT count(*) FROM marks WHERE x = a % 10)"), "b % 100 < 10"),
    ] {
        let wanted =
            rows(&ctx, &format!("SELECT a, b FROM (SELECT * FROM {CALL} LIMIT 50000) WHERE {condition}"))
                .await;
        let query = format!("SELECT a, b FROM {from} LIMIT 500");
        assert!(rows(&ctx, &query).await == wanted[..500], "{query}");
        assert!(rows(&other, &query).await == wanted[..500], "{query}");
        let unseeded = rows(&ctx, &query.replace(", seed => 1", "")).await;
        assert!(unseeded.len() == 500 && fits(&tenths(&unseeded), &tenths(&wanted), 0), "{query}");
    }
    let named = format!("SELECT a, (SELECT max(name) FROM names WHERE id = a) FROM {CALL} LIMIT 500");
    let wanted = format!("SELECT a, CASE WHEN a % 2 = 0 THEN 'n' || (a / 2) END FROM {CALL} LIMIT 500");
    assert!(rows(&ctx, &named).await == rows(&ctx, &wanted).await);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_reader_with_no_limit_and_a_prepared_statement_get_that_order_too() {
    let ctx = with_tables(8, 1000).await;
    let small = "random_join('n(a)', 'SELECT DISTINCT y AS b FROM marks WHERE y < 2', seed => 1)";
    let wanted = rows(&ctx, &format!("SELECT a, b FROM {small}")).await;
    assert!(rows(&ctx, &format!("SELECT a, b FROM {small} LEFT JOIN names ON id = a")).await == wanted);

    let rest = "WHERE NOT EXISTS (SELECT 1 FROM marks WHERE x = a + b AND y > $1) LIMIT 900";
    rows(&ctx, &format!("PREPARE p(BIGINT) AS SELECT a, b FROM {small} LEFT JOIN names ON id = a {rest}"))
        .await;
    assert!(rows(&ctx, "EXECUTE p(9)").await == wanted[..900]);
}

#[tokio::test(flavor = "multi_thread")]
async fn what_cannot_keep_the_order_is_shuffled_with_the_seed_of_the_call() {
    let (ctx, other) = (with_tables(8, 1000).await, with_tables(1, 8192).await);
    for ctx in [&ctx, &other] {
        register(ctx, "e", &graph(200, 2000), 300);
    }
    let call = "random_join('e(x, y)', 'e(y, z)', seed => 1)";
    for query in [
        format!("SELECT x, dst FROM {call} JOIN e ON src = z WHERE x > 150"),
        format!("SELECT x, dst FROM {call} LEFT JOIN e ON src = z AND dst < 3"),
        format!("SELECT x, dst FROM {call} FULL JOIN e ON src = z + 150"),
        format!("SELECT x, z FROM {call} UNION ALL SELECT v % 10 + 200, 0 FROM n"),
        format!("SELECT DISTINCT x, z FROM {call}"),
        format!("SELECT x, z, count(*) FROM {call} GROUP BY x, z"),
    ] {
        let population = sorted_rows(&ctx, &query).await;
        assert!(!fits(&population[..2000], &population, 0));
        let sample = rows(&ctx, &format!("{query} LIMIT 2000")).await;
        assert!((0..2).all(|column| fits(&sample, &population, column)), "{query}");
        let neighbours = sample.windows(2).filter(|pair| pair[0][0] == pair[1][0]).count();
        assert!(neighbours < 300, "{neighbours}: {query}");

        rows(&other, &format!("PREPARE p AS {query} LIMIT 2000")).await;
        assert!(rows(&other, "EXECUTE p").await == sample, "{query}");
        rows(&other, "DEALLOCATE p").await;
    }
    let many = format!("SELECT a FROM {CALL} JOIN marks ON x = b % 10 LIMIT 2000");
    assert!(is_spread(&rows(&ctx, &many).await, 100_000));
    assert_eq!(metric(&ctx, &many, "detours").await, 1);
}

#[tokio::test]
async fn an_order_of_its_own_or_one_that_cannot_matter_is_left_alone() {
    let ctx = rewriting(with_tables(2, 8192).await).await;
    for from in ["random_join(marks)", "(SELECT * FROM marks ORDER BY random())"] {
        let query = format!("SELECT DISTINCT ON (y) y, x FROM {from} ORDER BY y DESC, x LIMIT 2");
        assert_eq!(rows(&ctx, &query).await, [["4", "4"], ["3", "3"]]);
    }
    let exists = "SELECT y FROM random_join(marks, seed => 1) WHERE y = v GROUP BY y LIMIT 1";
    assert_eq!(rows(&ctx, &format!("SELECT v FROM n WHERE EXISTS ({exists})")).await.len(), 5);
}
