//! A chance for each row.

use super::{follows, law_of, seeded};
use crate::support::{is_plausible, is_spread, numbers, rows, seed, sorted_rows};

#[tokio::test(flavor = "multi_thread")]
async fn each_row_of_a_huge_join_has_its_own_chance() {
    let ctx = seeded().await;
    rows(&ctx, "CREATE TABLE t AS SELECT v, nullif(v % 4, 0) AS w FROM n").await;
    let even =
        law_of(&ctx, "SELECT nullif(a.v, 0), nullif(b.v, 0), 1 FROM range(4) a(v), range(4) b(v)").await;
    for chance in [
        "x * y * 1e-7",
        "(x + coalesce(y, 9)) * 1e-7",
        "CASE WHEN x < y THEN 1e-6 WHEN y = 1 THEN x * 1e-7 END",
        "least(1, coalesce(x, 1) / 1e6 / coalesce(y, 2))",
    ] {
        let cells = "SELECT nullif(a.v, 0) AS x, nullif(b.v, 0) AS y FROM range(4) a(v), range(4) b(v)";
        let law = law_of(&ctx, &format!("SELECT x, y, coalesce({chance}, 0) * 625e6 FROM ({cells})")).await;
        let expected: f64 = law.iter().map(|cell| cell.1).sum();
        let pairs = "SELECT a.w AS x, b.w AS y FROM t a, t b";
        for query in [
            format!("SELECT * FROM ({pairs}) WHERE random() < {chance}"),
            format!("SELECT * FROM random_join('{pairs}', fraction => '{chance}')"),
        ] {
            for with_seed in [Some(1), None] {
                seed(&ctx, with_seed).await;
                let sample = rows(&ctx, &query).await;
                assert!(
                    is_plausible(&[(expected, sample.len() as f64), (1.0, 1.0)]),
                    "{} rows: {query}",
                    sample.len()
                );
                // The first rows are a fair sample of the others.
                for rows in [&sample[..], &sample[..1000]] {
                    assert!(follows(rows, law.clone()) && !follows(rows, even.clone()), "{query}");
                }
            }
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_chance_keeps_the_number_of_its_row() {
    let ctx = seeded().await;
    let from = "FROM range(300) a LEFT JOIN range(300) b ON a.value % 9 = b.value % 7";
    let chance = "coalesce(b.value, 900) * 0.0001";
    let kept = |condition: String| format!("SELECT a.value, b.value {from} WHERE {condition}");
    let (below, above) = (
        rows(&ctx, &kept(format!("random() < {chance}"))).await,
        rows(&ctx, &kept(format!("random() >= {chance}"))).await,
    );
    let mut both = [below.clone(), above].concat();
    both.sort();
    assert!(below.len() > 100 && both == sorted_rows(&ctx, &kept("true".into())).await);
    let call =
        |fraction| format!("SELECT * FROM random_join('n(x)', 'n(y)', seed => 2, fraction => {fraction})");
    assert_eq!(sorted_rows(&ctx, &call("'1e-7 + 0 * x'")).await, sorted_rows(&ctx, &call("1e-7")).await);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_filter_on_a_selected_number_draws_only_the_rows_that_pass() {
    let ctx = seeded().await;
    seed(&ctx, None).await;
    let query = "SELECT v, (r - 0.5) * 1e9 FROM (SELECT a.v, random() AS r FROM n a, n b) WHERE r BETWEEN 0.5 AND 0.5000001";
    let sample = rows(&ctx, query).await;
    assert!((800..1200).contains(&sample.len()) && is_spread(&sample, 100_000));
    let shown: Vec<_> =
        numbers(&sample, 1).into_iter().map(|number| vec![number.min(99.0).to_string()]).collect();
    assert!(is_spread(&shown, 100) && !is_spread(&shown, 150));
}
