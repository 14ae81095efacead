//! A row has one number, and one `random()` is drawn once.

use super::{ROWS, ids, is_binomial, seeded};
use crate::support::*;

#[tokio::test(flavor = "multi_thread")]
async fn every_spelling_of_a_split_has_the_same_numbers() {
    let ctx = seeded(session(2, 500)).await;
    for from in ["t", "j", "random_join(j, seed => 5)", "(SELECT id, max(k) AS k FROM t GROUP BY id)"] {
        rows(&ctx, &format!("CREATE OR REPLACE TABLE numbered AS SELECT *, random() AS r FROM {from}")).await;
        let values = numbers(&rows(&ctx, "SELECT r FROM numbered").await, 0);
        assert!(is_even(values.iter().map(|r| (r * 10.0) as usize), 10), "{from}");
        for condition in [
            "r < 0.8",
            "0.8 <= r",
            "NOT (r < 0.8)",
            "r BETWEEN 0.8 AND 0.9",
            "r NOT BETWEEN 0.1 AND 0.9",
            "floor(r * 10) = 5",
            "floor(10 * r + 1) IN (2, 4)",
            "(r * -10)::INT = -3",
            "CASE WHEN r < 0.8 THEN 'train' ELSE 'test' END = 'test'",
            "1 - r < 0.1",
            "r - 0.5 > 0.2",
            "r < k / 10.0",
            "r >= k / 10.0",
            "r * 2 < k - 3",
            "r < (SELECT 400.0 / count(*) FROM t)",
            "r < 0.1 OR k = 1",
        ] {
            let wanted = ids(&ctx, &format!("SELECT * FROM numbered WHERE {condition}")).await;
            let drawn = condition
                .replacen("r ", "random() ", 1)
                .replace("floorandom() ", "floor ")
                .replace("<= r", "<= random()");
            for query in [
                format!("SELECT * FROM {from} WHERE {drawn}"),
                format!("SELECT * FROM (SELECT *, random() AS r FROM {from}) WHERE {condition}"),
                format!("SELECT * FROM (SELECT id, {drawn} AS passes FROM {from}) s WHERE passes"),
            ] {
                assert!(!wanted.is_empty() && ids(&ctx, &query).await == wanted, "{query}");
            }
        }
        let counted = format!("SELECT floor(random() * 3), count(*), sum(id) FROM {from} GROUP BY 1");
        let stored = "SELECT floor(r * 3), count(*), sum(id) FROM numbered GROUP BY 1";
        assert_eq!(sorted_rows(&ctx, &counted).await, sorted_rows(&ctx, stored).await, "{from}");
        let all = sorted_rows(&ctx, "SELECT id, r FROM numbered").await;
        let some = rows(&ctx, &format!("SELECT id, random() FROM {from} LIMIT 50")).await;
        assert!(
            some.iter().all(|row| all.binary_search(row).is_ok()) != from.starts_with("random_join"),
            "{from}"
        );
        for rest in ["LIMIT 50", "ORDER BY random() LIMIT 50", "WHERE id > 9 ORDER BY r DESC LIMIT 50"] {
            let some =
                rows(&ctx, &format!("SELECT * FROM (SELECT id, random() AS r FROM {from}) {rest}")).await;
            assert!(some.iter().all(|row| all.binary_search(row).is_ok()), "{from} {rest}");
        }
        let first = rows(&ctx, &format!("SELECT id, random() AS r FROM {from} ORDER BY r LIMIT 50")).await;
        assert_eq!(first, rows(&ctx, "SELECT id, r FROM numbered ORDER BY r LIMIT 50").await, "{from}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn the_other_conditions_on_one_relation_do_not_change_its_numbers() {
    let ctx = seeded(session(2, 500)).await;
    for from in ["t", "j"] {
        let test = format!("SELECT * FROM {from} WHERE random() >= 0.8");
        let wanted = ids(&ctx, &format!("SELECT * FROM ({test}) WHERE k > 2")).await;
        assert!(ids(&ctx, &format!("{test} AND k > 2")).await == wanted, "{from}");
        let selected =
            format!("SELECT * FROM (SELECT id, random() AS r FROM {from} WHERE k > 2) WHERE r >= 0.8");
        assert!(ids(&ctx, &selected).await == wanted, "{from}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_further_random_is_another_draw() {
    let ctx = seeded(session(2, 500)).await;
    let test = ids(&ctx, "SELECT * FROM j WHERE random() >= 0.8").await;
    let some = ids(&ctx, "SELECT * FROM j WHERE random() >= 0.8 AND random() < 0.9").await;
    assert!(some.iter().all(|id| test.binary_search(id).is_ok()) && is_binomial(some.len(), test.len(), 0.9));

    let are_independent = |sample: &[Row]| {
        let cells = numbers(sample, 0).into_iter().zip(numbers(sample, 1));
        is_even(cells.map(|(a, b)| (a * 4.0) as usize * 4 + (b * 4.0) as usize), 16)
    };
    assert!(!are_independent(&rows(&ctx, "SELECT r, r AS s FROM (SELECT random() AS r FROM t)").await));
    for query in [
        "SELECT random() AS a, random() AS b FROM t",
        "SELECT random() AS a, random() AS b FROM t WHERE random() < 0.3",
        "SELECT r, random() FROM (SELECT *, random() AS r FROM j)",
        "SELECT r, random() FROM (SELECT random() + 0 AS r FROM random_join(t) LIMIT 900) LIMIT 900",
        "SELECT r * 2, s FROM (SELECT random() AS r, random() + 0 AS s FROM j ORDER BY r) WHERE r < 0.5",
    ] {
        let sample = rows(&ctx, query).await;
        assert!(are_independent(&sample) && sample == rows(&ctx, query).await, "{query}");
    }
}

/// Rows are drawn by ascending number, which the first of them must not show.
#[tokio::test(flavor = "multi_thread")]
async fn the_first_rows_have_any_numbers() {
    let ctx = seeded(session(2, 500)).await;
    let is_uniform =
        |sample: &[Row]| is_even(numbers(&sample[..400], 0).iter().map(|r| (r * 10.0) as usize), 10);
    assert!(!is_uniform(&rows(&ctx, "SELECT random() AS r FROM t ORDER BY r").await));
    rows(&ctx, "CREATE VIEW v AS SELECT random() AS r, * FROM j").await;
    rows(&ctx, "CREATE TABLE q AS SELECT a.id AS x, b.id AS z FROM d a JOIN d b ON a.id < b.id").await;
    for query in [
        "SELECT random() FROM t",
        "SELECT random() FROM t LIMIT 400",
        "SELECT r FROM v",
        "SELECT r FROM v LIMIT 400",
        "SELECT r FROM v JOIN d USING (id, k) UNION ALL SELECT r FROM v",
        "SELECT r FROM v ORDER BY k LIMIT 400",
        "SELECT r FROM v ORDER BY random() LIMIT 400",
        "SELECT r FROM v QUALIFY row_number() OVER (PARTITION BY k) <= 40",
        "SELECT first_value(r) FROM v GROUP BY id / 10",
        "SELECT random() FROM n a, n b LIMIT 400",
        "SELECT r FROM (SELECT random() AS r FROM n a, n b) LIMIT 400",
        "SELECT r * 2 - 1 FROM (SELECT random() AS r FROM n a, n b) WHERE r > 0.5 ORDER BY random() LIMIT 400",
        "SELECT r FROM (SELECT random() AS r FROM random_join('n(x)', 'n(y)') WHERE x < y) LIMIT 400",
        "SELECT r FROM (SELECT random() AS r FROM random_join(j, shards => 2)) LIMIT 400",
        "SELECT r FROM (SELECT random() AS r FROM t a FULL JOIN d b USING (id)) LIMIT 400",
        "SELECT r FROM (SELECT random() AS r FROM random_join('d(x, y)', 'd(z, y)', 'q(x, z)')) LIMIT 400",
        "SELECT random() * 1 FROM n a, n b ORDER BY random() LIMIT 400",
        "SELECT random() FROM n a, n b WHERE random() < 0.5 LIMIT 400",
        "SELECT random() FROM random_join('n(x)', 'n(y)') LIMIT 400",
        "SELECT random() FROM random_join('n(x)', 'n(y)', weight => 'x') LIMIT 400",
    ] {
        assert!(is_uniform(&rows(&ctx, query).await), "{query}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn the_first_rows_of_any_chances_are_a_fair_sample_of_those_that_pass() {
    let ctx = seeded(session(2, 500)).await;
    let all = rows(&ctx, "SELECT * FROM range(1, 4)").await;
    let chance = |row: &Row| row[0].parse::<f64>().unwrap();
    for query in [
        "SELECT x % 4 FROM random_join('n(x)', 'n(y)') WHERE random() < x % 4 / 5.0",
        "SELECT a.v % 4 FROM n a, n b WHERE a.v % 4 > 30 * random()",
        "SELECT v % 4 FROM n WHERE random() > 1 - v % 4 / 3.0",
        "SELECT a.v % 4 FROM n a, n b WHERE random() > 1 - a.v % 4 / 3.0",
        "SELECT v % 4 FROM random_join(n) WHERE sqrt(random()) < sqrt(v % 4 / 3.0)",
    ] {
        let sample = rows(&ctx, &format!("{query} LIMIT 3000")).await;
        assert!(fits_chances(&sample, &all, 0, chance) && !fits(&sample, &all, 0), "{query}");
        assert!(rows(&ctx, &format!("{query} LIMIT 90 OFFSET 2000")).await == sample[2000..2090], "{query}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn bounds_on_a_number_skip_the_other_rows() {
    let ctx = seeded(session(2, 8192)).await;
    for query in [
        "SELECT a.v FROM n a, n b, n c WHERE random() BETWEEN 0.8 AND 0.9 LIMIT 1000",
        "SELECT a.v FROM n a, n b WHERE floor(random() * 10) = 5 LIMIT 1000",
        "SELECT a.v FROM n a, n b WHERE random() >= 0.8 AND random() < 0.5 LIMIT 1000",
        "SELECT * FROM (SELECT a.v, random() AS r FROM n a, n b) WHERE r BETWEEN 0.5 AND 0.5000001",
        "SELECT a.v FROM n a, n b WHERE 1 - random() < 0.1 LIMIT 1000",
        "SELECT a.v FROM n a, n b WHERE random() < 0.1 OR b.v = 3 LIMIT 1000",
        "SELECT * FROM (SELECT a.v, random() AS r FROM n a, n b, n c, n d) WHERE r < 0.5 LIMIT 1000",
        "WITH s AS (SELECT a.v, random() AS r FROM n a, n b) SELECT * FROM s ORDER BY r LIMIT 1000",
    ] {
        assert!(is_spread(&rows(&ctx, query).await, 100_000), "{query}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn one_random_in_the_text_is_one_draw() {
    let (ctx, folder) = (seeded(session(2, 500)).await, tempfile::tempdir().unwrap());
    let path = folder.path().join("t.parquet").display().to_string();
    rows(&ctx, &format!("COPY t TO '{path}'")).await;
    rows(&ctx, &format!("CREATE EXTERNAL TABLE p STORED AS PARQUET LOCATION '{path}'")).await;
    assert!(!is_binomial(ROWS * 3 / 10, ROWS, 0.1));
    for tenth in [
        "random() BETWEEN 0.4 AND 0.5",
        "floor(random() * 10) = 5",
        "floor(random() * 20) IN (3, 9)",
        "coalesce(nullif(floor(random() * 10), 3), -1) = -1",
    ] {
        for query in [
            format!("SELECT count(*) FROM t WHERE {tenth}"),
            format!("SELECT count(*) FROM p WHERE {tenth}"),
            format!("SELECT count(*) FROM random_join(j) WHERE {tenth}"),
            format!("SELECT count(*) FROM random_join(t, weight => 'k + 1') WHERE {tenth}"),
            format!("SELECT count(*) FILTER (WHERE {tenth}) FROM p"),
            format!("SELECT sum(x) FROM (SELECT CASE WHEN {tenth} THEN 1 ELSE 0 END AS x FROM p)"),
            format!("SELECT sum(({tenth})::INT) OVER () FROM t LIMIT 1"),
            format!("SELECT min(n) FROM (SELECT count(*) OVER (PARTITION BY {tenth}) AS n FROM t)"),
            format!("SELECT sum(b::INT) FROM (SELECT DISTINCT ON (id) {tenth} AS b FROM t)"),
            format!(
                "SELECT n FROM (SELECT {tenth} AS b, count(*) AS n FROM t GROUP BY ROLLUP ({tenth})) WHERE b"
            ),
            format!("SELECT count(b.id) FROM t a LEFT JOIN p b ON a.id = b.id AND {tenth}"),
            format!("SELECT count(*) FROM t WHERE EXISTS (SELECT 1 FROM p WHERE p.id = t.id AND {tenth})"),
            format!(
                "SELECT count(*) FROM (SELECT *, random() AS r FROM p) WHERE {}",
                tenth.replace("random()", "r")
            ),
        ] {
            for session_seed in [None, Some(1)] {
                seed(&ctx, session_seed).await;
                let kept = numbers(&rows(&ctx, &query).await, 0)[0] as usize;
                assert!(is_binomial(kept, ROWS, 0.1), "{kept} rows with {session_seed:?}: {query}");
            }
        }
    }
}

#[tokio::test]
async fn a_delete_draws_once_or_is_refused() {
    let ctx = seeded(session(1, 8192)).await;
    for statement in [
        "DELETE FROM t WHERE floor(random() * 10) = 5",
        "UPDATE t SET k = (random() BETWEEN 0.1 AND 0.2)::INT",
    ] {
        let error = try_rows(&ctx, statement).await.unwrap_err().to_string();
        assert!(error.contains("would be drawn more than once"), "{error}");
    }
    rows(&ctx, "UPDATE t SET k = floor(random() * 3) WHERE random() < 0.5").await;
    let deleted = numbers(&rows(&ctx, "DELETE FROM t WHERE random() BETWEEN 0.4 AND 0.5").await, 0)[0];
    assert!(is_binomial(deleted as usize, ROWS, 0.1), "{deleted}");
}

#[tokio::test(flavor = "multi_thread")]
async fn the_order_of_a_join_with_its_numbers_is_uniform() {
    let ctx = seeded(session(2, 500)).await;
    let numbered = "SELECT * FROM (SELECT id, random() AS r FROM j) WHERE r > 0.3";
    let all = rows(&ctx, numbered).await;
    assert!(explain(&ctx, &format!("EXPLAIN {numbered}")).await.contains("scattered"));
    assert!(is_spread(&all[..1000], ROWS as u64));
    assert!(rows(&ctx, &format!("{numbered} LIMIT 90 OFFSET 2000")).await == all[2000..2090]);
    assert!(rows(&seeded(session(1, 77)).await, numbered).await == all);
    let mut ascending = rows(&ctx, &format!("{numbered} ORDER BY r")).await;
    ascending.sort();
    assert!(sorted_rows(&ctx, numbered).await == ascending);

    // With each seed, two rows stand in either order, and either has the smaller number.
    let mut outcomes = Vec::new();
    for session_seed in 0..120 {
        seed(&ctx, Some(session_seed)).await;
        let pair = rows(&ctx, "SELECT v, random() FROM range(2) a(v), range(1) b(w)").await;
        let drawn = numbers(&pair, 1);
        outcomes.push(2 * usize::from(pair[0][0] == "0") + usize::from(drawn[0] < drawn[1]));
    }
    assert!(is_even(outcomes.into_iter(), 4));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_prepared_statement_has_the_same_numbers() {
    let ctx = seeded(session(2, 500)).await;
    for query in [
        "SELECT id FROM t WHERE random() >= 0.8 AND k IN (SELECT k FROM d WHERE id > 193)",
        "SELECT id FROM j WHERE random() BETWEEN 0.4 AND 0.5",
        "SELECT id FROM (SELECT *, random() AS r FROM t) WHERE floor(r * 10) = 5",
        "SELECT DISTINCT ON (k) id FROM t ORDER BY k, random()",
        "SELECT DISTINCT ON (k) id FROM t ORDER BY k, id",
        "SELECT DISTINCT ON (id) id, random() FROM t",
        "SELECT DISTINCT ON (floor(random() * 5)) 1 FROM t ORDER BY floor(random() * 5)",
        "SELECT id, k, random() AS r FROM t ORDER BY -ln(r) / (k + 1) LIMIT 9",
    ] {
        rows(&ctx, &format!("PREPARE p AS {query}")).await;
        assert!(sorted_rows(&ctx, "EXECUTE p").await == sorted_rows(&ctx, query).await, "{query}");
        rows(&ctx, "DEALLOCATE p").await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn the_other_conditions_guard_a_chance() {
    let ctx = seeded(session(2, 500)).await;
    rows(&ctx, "CREATE TABLE s AS SELECT id, CASE WHEN k = 0 THEN 'n/a' ELSE '1' END AS p FROM t").await;
    for (query, wanted) in [
        ("SELECT * FROM t WHERE k > 0 AND random() < 9 / k", 3600),
        ("SELECT * FROM t WHERE k > 0 AND random() > 9 / k", 0),
        ("SELECT * FROM s WHERE p <> 'n/a' AND random() < p::DOUBLE", 3600),
    ] {
        assert_eq!(ids(&ctx, query).await.len(), wanted, "{query}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_chance_of_an_outer_row_is_drawn_for_each_pair() {
    let ctx = seeded(session(2, 500)).await;
    let query =
        "SELECT k FROM t WHERE EXISTS (SELECT 1 FROM d WHERE d.id = t.k AND random() < t.k * 0.0 + 0.5)";
    assert!(try_rows(&ctx, query).await.unwrap_err().to_string().contains("a seed cannot fix"));
    seed(&ctx, None).await;
    assert!(is_even(numbers(&rows(&ctx, query).await, 0).into_iter().map(|k| k as usize), 10));
    let counts = rows(&ctx, "SELECT (SELECT count(*) + random() FROM t WHERE t.k = d.k) FROM d").await;
    assert!(numbers(&counts, 0).iter().all(|count| (400.0..401.0).contains(count)));
}

#[tokio::test(flavor = "multi_thread")]
async fn new_names_for_the_columns_of_a_call_leave_it_its_where() {
    let ctx = seeded(session(2, 500)).await;
    for (option, condition) in [(", fraction => 0.1", "id < 900"), ("", "id < 900 AND random() < 0.3")] {
        let wanted = ids(&ctx, &format!("SELECT * FROM random_join(t{option}) WHERE {condition}")).await;
        let renamed = format!("random_join(t{option}) s(k, id) WHERE {}", condition.replace("id", "k"));
        assert!(ids(&ctx, &format!("SELECT k AS id FROM {renamed}")).await == wanted, "{renamed}");
    }
}
