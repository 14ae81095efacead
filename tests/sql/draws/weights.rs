//! Drawing by weight, without replacement.

use super::{PATHS, is_fast, queries, with_numbers};
use crate::shapes::{as_input, with_graphs};
use crate::support::*;

const WEIGHT: &str = "coalesce(src % 3 + 0.3, 5) * coalesce(dst % 4, 2)";

fn weight(row: &Row) -> f64 {
    row[0].parse().map_or(5.0, |src: f64| src % 3.0 + 0.3) * row[1].parse().map_or(2.0, |dst: f64| dst % 4.0)
}

/// Whether `sample` could be the first rows of `population` by `weight`. A row is among those that have arrived by a
/// time with a chance of one minus the exponential of minus its weight times that time.
fn follows(sample: &[Row], population: &[Row], weight: impl Fn(&Row) -> f64) -> bool {
    let weights: Vec<f64> = population.iter().map(&weight).collect();
    let arrived = |time: f64| weights.iter().map(|weight| -(-weight * time).exp_m1()).sum::<f64>();
    let time = (0..20).fold(1e-6, |time, _| time * sample.len() as f64 / arrived(time));
    (0..2).all(|column| fits_chances(sample, population, column, |row| -(-weight(row) * time).exp_m1()))
}

#[tokio::test(flavor = "multi_thread")]
async fn each_shape_is_drawn_by_weight_to_its_end() {
    let ctx = with_graphs().await;
    seed(&ctx, Some(1)).await;
    for query in queries() {
        let population = sorted_rows(&ctx, &query).await;
        let positive: Vec<Row> = population.iter().filter(|row| weight(row) > 0.0).cloned().collect();
        let plain = format!("SELECT * FROM ({query}) ORDER BY -ln(random()) / ({WEIGHT})");
        assert!(is_fast(&ctx, &format!("{plain} LIMIT 10")).await, "{query}");
        let call = |path| as_input("random_join", &query, &format!(", weight => '{WEIGHT}'{path}"));
        let no_product = as_input("random_join", &query, &format!(", weight => 'abs({WEIGHT})'"));
        for (query, wanted) in PATHS
            .map(call)
            .into_iter()
            .chain([no_product])
            .map(|query| (query, &positive))
            .chain([(plain, &population)])
        {
            let mut all = rows(&ctx, &query).await;
            let first = &all[..positive.len() / 3];
            assert!(follows(first, &positive, weight) && !follows(first, &positive, |_| 1.0), "{query}");
            assert!(all[..positive.len()].iter().all(|row| weight(row) > 0.0), "{query}");
            assert!(rows(&ctx, &format!("{query} LIMIT 50")).await == all[..50], "{query}");
            all.sort();
            assert!(all == *wanted, "{query}");
        }
    }
}

/// A selected key shows a row's arrival time. Weights within one class differ by up to 9%, which this tells apart.
#[tokio::test(flavor = "multi_thread")]
async fn a_row_arrives_at_the_rate_of_its_exact_weight() {
    let ctx = with_numbers(session(2, 8192)).await;
    seed(&ctx, Some(1)).await;
    let weights = "SELECT 1.001 + v % 2 * 0.08 AS p, 1.001 + b.value * 0.08 AS q FROM n, range(2) b";
    for (key, order, time) in [
        ("-ln(random()) / (p * q)", "ASC", "k"),
        ("-ln(random()) / abs(p * q)", "ASC", "k"),
        ("ln(1 - random()) / p / q", "DESC", "-k"),
        ("-2 * log(random()) * (1 / p) / q", "ASC", "k * ln(10) / 2"),
        ("power(random(), 1.0 / (p * q))", "DESC", "-ln(k)"),
    ] {
        let sorted =
            format!("SELECT p * q AS w, {key} AS k FROM ({weights}) ORDER BY k {order} LIMIT 200000");
        let drawn = rows(&ctx, &format!("SELECT w, {time} FROM ({sorted})")).await;
        let (weights, times) = (numbers(&drawn, 0), numbers(&drawn, 1));
        let have_rates = |rate: fn(f64) -> f64| {
            is_even(
                weights
                    .iter()
                    .zip(&times)
                    .map(|(&weight, time)| ((-rate(weight) * time).exp() * 9.9999) as usize),
                10,
            )
        };
        assert!(
            times.is_sorted() && have_rates(|weight| weight) && !have_rates(|_| 2_f64.powf(0.25)),
            "{key}"
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn orders_have_the_chances_of_drawing_one_by_one() {
    let ctx = session(1, 8192);
    rows(&ctx, "CREATE TABLE t(w INT) AS VALUES (1), (2), (5)").await;
    let mut seen = [0.0; 6];
    let orders: [[f64; 2]; 6] = [[1.0, 2.0], [1.0, 5.0], [2.0, 1.0], [2.0, 5.0], [5.0, 1.0], [5.0, 2.0]];
    for seed in 0..600 {
        let order = numbers(
            &rows(&ctx, &format!("SELECT * FROM random_join(t, weight => 'w', seed => {seed})")).await,
            0,
        );
        seen[orders.iter().position(|pair| pair[..] == order[..2]).unwrap()] += 1.0;
    }
    let fits = |chance: fn([f64; 2]) -> f64| {
        is_plausible(&orders.map(|pair| 600.0 * chance(pair)).into_iter().zip(seen).collect::<Vec<_>>())
    };
    assert!(fits(|[first, second]| first / 8.0 * second / (8.0 - first)));
    assert!(!fits(|[first, _]| first / 8.0 / 2.0));
}

#[tokio::test(flavor = "multi_thread")]
async fn thirty_powers_of_ten_lose_no_row_and_do_not_stall() {
    let ctx = with_numbers(session(2, 8192)).await;
    let factor = |name: &str| format!("power(10.0, 30 - least({name}, 3) * 10)");
    let weight = ["x", "y", "z"].map(factor).join(" * ");
    let heavy = format!(
        "SELECT least(x, 3) + least(y, 3) + least(z, 3) FROM random_join('n(x)', 'n(y)', 'n(z)', weight => '{weight}', seed => 1) LIMIT 3000"
    );
    let steps = numbers(&rows(&ctx, &heavy).await, 0);
    assert!(
        steps[..10] == [0.0, 1.0, 1.0, 1.0, 2.0, 2.0, 2.0, 2.0, 2.0, 2.0] && steps[10..] == vec![3.0; 2990]
    );

    let all = "SELECT x, y FROM random_join('n(x)', 'n(y)', weight => 'power(0.1, x) * power(10.0, y % 31)') WHERE x < 31 AND y < 900";
    let mut all = sorted_rows(&ctx, all).await;
    all.dedup();
    assert_eq!(all.len(), 31 * 900);
}

#[tokio::test(flavor = "multi_thread")]
async fn weights_apply_within_groups_and_under_lookups() {
    let ctx = with_numbers(session(2, 8192)).await;
    let is_three_to_one = |sample: &[Row]| {
        let odd = numbers(sample, 0).iter().filter(|&v| v % 2.0 > 0.0).count() as f64;
        is_plausible(&[
            (0.75 * sample.len() as f64, odd),
            (0.25 * sample.len() as f64, sample.len() as f64 - odd),
        ])
    };
    let call = |options: &str| format!("random_join(n, weight => 'v % 2 * 2 + 1', seed => 1{options})");
    for query in [
        format!("SELECT v FROM {}", call(", group_by => 'v / 100', per_group => 1")),
        format!("SELECT v FROM {} WHERE random() < 0.9 LIMIT 1000", call("")),
        format!("SELECT v FROM {} LIMIT 1000", call(", part => 1, parts => 2")),
        format!("SELECT a.v FROM {} a JOIN n b ON a.v = b.v LIMIT 1000", call("")),
        format!("SELECT v FROM {} WHERE v / 2 IN (SELECT v * 2 FROM n) LIMIT 1000", call("")),
    ] {
        let sample = rows(&ctx, &query).await;
        assert!(sample.len() == 1000 && is_three_to_one(&sample), "{query}");
    }
    assert!(!is_three_to_one(&rows(&ctx, "SELECT v FROM random_join(n, seed => 1) LIMIT 1000").await));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_seed_orders_the_rows_that_have_no_weight() {
    let ctx = with_numbers(session(2, 8192)).await;
    seed(&ctx, Some(1)).await;
    let query = "SELECT v FROM n WHERE v < 5000 ORDER BY power(random(), 1.0 / nullif(v % 2, 0)) DESC";
    let first = rows(&ctx, &format!("{query} LIMIT 500")).await;
    assert!(is_spread(&first, 5000) && first[3..6] == rows(&ctx, &format!("{query} LIMIT 3 OFFSET 3")).await);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_product_that_overflows_its_type_gives_each_row_once() {
    let ctx = rewriting(session(2, 8192)).await;
    rows(&ctx, "CREATE TABLE t(k INT, x INT, tiny REAL) AS VALUES (1, 65536, 1e-30), (2, 3, 1), (3, 0, 0)")
        .await;
    let pairs = "FROM t a JOIN t b ON a.k = b.k";
    for session_seed in [None, Some(1)] {
        seed(&ctx, session_seed).await;
        for (query, order) in [
            (format!("SELECT a.k {pairs} ORDER BY -ln(random()) / (a.x * b.x)"), "123"),
            (format!("SELECT a.k {pairs} ORDER BY -ln(random()) / (a.x * b.x * abs(a.k + b.k))"), "123"),
            ("SELECT k FROM t ORDER BY -ln(random()) / (x * x)".to_owned(), "123"),
            ("SELECT k FROM random_join(t, 't(k, y, _)', weight => 'x * y')".to_owned(), "12"),
            // These columns are zero in the first row, which then stands with the third.
            (
                format!("SELECT k % 2 FROM (SELECT a.k, a.x * b.x AS w {pairs}) ORDER BY -ln(random()) / w"),
                "011",
            ),
            (format!("SELECT a.k % 2 {pairs} ORDER BY -ln(random()) / (a.tiny * b.tiny)"), "011"),
        ] {
            assert_eq!(rows(&ctx, &query).await.concat().concat(), order, "{query}");
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_cast_in_a_weight_means_what_it_says() {
    let ctx = session(2, 8192);
    rows(&ctx, "CREATE TABLE m AS SELECT value AS v FROM range(1, 21)").await;
    let call =
        |weight: &str| format!("SELECT count(*) FROM random_join('m(x)', 'm(y)', weight => '{weight}')");
    for weight in [
        "TRY_CAST(x * y AS TINYINT)",
        "TRY_CAST(x * y AS DECIMAL(2, 0))",
        "CAST(x * 0.1 * y AS INT)",
        "x * y / 100",
    ] {
        let positive = format!("SELECT count(nullif({weight}, 0)) FROM m a(x), m b(y)");
        assert_eq!(rows(&ctx, &call(weight)).await, rows(&ctx, &positive).await, "{weight}");
    }
    assert!(try_rows(&ctx, &call("CAST(x * y AS TINYINT)")).await.unwrap_err().to_string().contains("Int8"));
}
