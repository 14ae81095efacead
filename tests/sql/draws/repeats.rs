//! Rows that may come again, and values that may not.

use std::collections::BTreeSet;

use super::{follows, law_of, seeded};
use crate::support::{Row, is_spread, rows, try_rows};

fn in_pairs(sample: &[Row]) -> Vec<Row> {
    sample.chunks(2).map(<[_]>::concat).collect()
}

#[tokio::test(flavor = "multi_thread")]
async fn draws_with_replacement_are_independent() {
    let ctx = seeded().await;
    rows(&ctx, "CREATE TABLE item(w INT) AS VALUES (1), (2), (5)").await;
    for (options, weight) in
        [("", "1"), (", weight => 'w'", "a.w * b.w"), (", weight => 'w', shards => 2", "a.w * b.w")]
    {
        let law = law_of(&ctx, &format!("SELECT a.w, b.w, {weight} FROM item a, item b")).await;
        let sticky =
            law_of(&ctx, &format!("SELECT a.w, b.w, {weight} * (2 + (a.w = b.w)::INT) FROM item a, item b"))
                .await;
        let long = format!("SELECT w FROM random_join('item', replace => true{options}) LIMIT 12000");
        // The first draws are the ones that come from the sample without replacement.
        let groups = "'item', 'SELECT v FROM n WHERE v < 6000', group_by => 'v', per_group => 2";
        let short = format!("SELECT w FROM random_join({groups}, replace => true{options})");
        let by_group = format!(
            "SELECT w FROM (SELECT *, row_number() OVER () AS place FROM ({})) ORDER BY v, place",
            short.replace("SELECT w", "SELECT *")
        );
        for query in [&long, &by_group] {
            let pairs = in_pairs(&rows(&ctx, query).await);
            assert!(
                pairs.len() == 6000 && follows(&pairs, law.clone()) && !follows(&pairs, sticky.clone()),
                "{query}"
            );
        }
        assert_eq!(rows(&ctx, &long.replace("12000", "9 OFFSET 4")).await, rows(&ctx, &long).await[4..13]);
    }
    assert!(is_spread(
        &rows(&ctx, "SELECT y FROM random_join('n(x)', 'n(y)', replace => true) LIMIT 1000").await,
        100_000
    ));
    assert!(rows(&ctx, "SELECT * FROM random_join('item', replace => true) WHERE w > 9").await.is_empty());
}

#[tokio::test(flavor = "multi_thread")]
async fn what_needs_all_of_an_endless_sample_is_refused() {
    let ctx = seeded().await;
    let call = "random_join('n', replace => true)";
    for query in [
        format!("SELECT count(*) FROM {call}"),
        format!("SELECT * FROM {call} ORDER BY v LIMIT 1"),
        format!("SELECT * FROM n JOIN {call} USING (v) LIMIT 1"),
        format!("SELECT * FROM n WHERE v IN (SELECT v FROM {call})"),
        format!("WITH c AS (FROM {call}) SELECT * FROM random_join(c) LIMIT 1"),
    ] {
        assert!(try_rows(&ctx, &query).await.unwrap_err().to_string().contains("never end"), "{query}");
    }
    let endless =
        "SELECT * FROM random_join('n', group_by => 'v', per_group => 'sqrt(v) / 0', replace => true)";
    assert!(try_rows(&ctx, endless).await.unwrap_err().to_string().contains("never end"));
    assert_eq!(rows(&ctx, &format!("SELECT * FROM {call} JOIN n USING (v) LIMIT 3")).await.len(), 3);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_value_comes_with_its_first_row() {
    let ctx = seeded().await;
    // In each block, the value 0 has three rows and the value 1 has one.
    let source = "'SELECT v FROM n WHERE v < 3000', 'SELECT value AS member FROM range(4)'";
    let call = format!(
        "SELECT *, row_number() OVER () AS place FROM random_join({source}, unique => 'v, member / 3')"
    );
    let orders = in_pairs(&rows(&ctx, &format!("SELECT member FROM ({call}) ORDER BY v, place")).await);
    let law = |first_of_three: &str| {
        format!(
            "SELECT value AS a, 3 AS b, {first_of_three} AS w FROM range(3) UNION ALL SELECT 3, value, 1 FROM range(3)"
        )
    };
    assert!(
        orders.len() == 3000
            && follows(&orders, law_of(&ctx, &law("3")).await)
            && !follows(&orders, law_of(&ctx, &law("1")).await)
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn groups_compete_for_values_in_one_random_order() {
    let ctx = seeded().await;
    // Case 0 fits both controls, and case 1 only the first. Case 0 takes that one if its row is the earliest of three.
    rows(&ctx, "CREATE TABLE fits(patient INT, control INT) AS VALUES (0, 0), (0, 1), (1, 0)").await;
    let one = "SELECT * FROM fits, n WHERE v < 4000";
    for (source, weight, odds) in [
        (one.to_owned(), "", "(0, 1), (1, 2)"),
        (format!("{one} AND patient = 0 UNION ALL {one} AND patient = 1"), "", "(0, 1), (1, 2)"),
        (one.to_owned(), ", weight => '1 + 3 * patient'", "(0, 1), (1, 5)"),
    ] {
        let call = format!(
            "random_join('{source}', group_by => 'v, patient', per_group => 1, unique => 'v, control'{weight})"
        );
        let taken = rows(&ctx, &format!("SELECT v, control FROM {call}")).await;
        assert_eq!(BTreeSet::from_iter(&taken).len(), taken.len());
        let controls =
            rows(&ctx, &format!("SELECT control FROM {call} WHERE true ORDER BY patient LIMIT 4000")).await;
        let (law, in_turn) =
            (law_of(&ctx, &format!("VALUES {odds}")).await, law_of(&ctx, "VALUES (0, 1), (1, 1)").await);
        assert!(follows(&controls, law) && !follows(&controls, in_turn), "{call}");
    }
    let sharded = "SELECT * FROM random_join('fits', group_by => 'patient', per_group => 1, unique => 'control', shards => 2)";
    assert!(try_rows(&ctx, sharded).await.unwrap_err().to_string().contains("shards"));
}
