//! Weights that are sums or powers, and weights within groups.

use super::{follows, is_fast, law_of, seeded};
use crate::support::rows;

/// The same for the tables `a` and `b`, whose `w` is from 0 to 3.
const WEIGHTS: [&str; 5] = [
    "a.w * b.w + 1",
    "a.w + 3 * b.w",
    "power(a.w * b.w, 0.75) + 0.5",
    "power(a.w + b.w, 2)",
    "sqrt(a.w + b.w) / (b.w + 1)",
];

#[tokio::test(flavor = "multi_thread")]
async fn sums_and_powers_are_drawn_by_the_join() {
    let ctx = seeded().await;
    rows(&ctx, "CREATE TABLE t AS SELECT v, v % 4 AS w FROM n").await;
    let law = async |weight: &str| {
        law_of(&ctx, &format!("SELECT a.w, b.w, {weight} FROM range(4) a(w), range(4) b(w)")).await
    };
    for (weight, other) in WEIGHTS.into_iter().zip(WEIGHTS.into_iter().cycle().skip(1)) {
        let order = format!("ORDER BY -ln(random()) / ({weight})");
        for sampled in [
            format!("{order} LIMIT 6000"),
            format!("QUALIFY row_number() OVER (PARTITION BY a.v / 100 {order}) <= 6"),
        ] {
            let sample = rows(&ctx, &format!("SELECT a.w, b.w FROM t a, t b {sampled}")).await;
            assert!(
                sample.len() == 6000
                    && follows(&sample, law(weight).await)
                    && !follows(&sample, law(other).await),
                "{sampled}"
            );
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn each_next_row_of_a_group_is_drawn_from_those_that_are_left() {
    let ctx = seeded().await;
    rows(&ctx, "CREATE TABLE item(w INT) AS VALUES (1), (2), (7), (0), (NULL)").await;
    let pairs = "SELECT a.w, b.w, a.w * b.w / {} FROM item a, item b WHERE a.w <> b.w AND a.w * b.w > 0";
    let (law, by_product) = (
        law_of(&ctx, &pairs.replace("{}", "(10.0 - a.w)")).await,
        law_of(&ctx, &pairs.replace("{}", "1.0")).await,
    );
    let one = "SELECT v, w FROM n, item WHERE v < 4000";
    let union = format!("{one} AND w > 1 UNION ALL {one} AND coalesce(w, 0) <= 1");
    for (source, weight) in
        [(one, "w"), (&union, "w"), (one, "(w + sqrt(v - v) * w)"), (one, "abs(w + v - v)")]
    {
        let ranked = format!(
            "SELECT v, w, row_number() OVER (PARTITION BY v ORDER BY -ln(random()) / {weight}::DOUBLE) AS r FROM ({source})"
        );
        let query = format!("SELECT w FROM ({ranked}) WHERE r <= 5 ORDER BY v, r");
        let orders: Vec<_> = rows(&ctx, &query).await.chunks(5).map(<[_]>::concat).collect();
        assert!(orders.len() == 4000 && orders.iter().all(|order| order[3..] == ["0", "NULL"]), "{ranked}");
        let firsts: Vec<_> = orders.iter().map(|order| order[..2].to_vec()).collect();
        assert!(follows(&firsts, law.clone()) && !follows(&firsts, by_product.clone()), "{ranked}");
        assert_eq!(is_fast(&ctx, &query).await, !weight.starts_with("abs"), "{ranked}");
    }
}
