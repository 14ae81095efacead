//! Each row independently, with one chance.

use super::{PATHS, is_within, queries, with_numbers};
use crate::shapes::{as_input, with_graphs};
use crate::support::*;

const PAIRS: &str = "few a JOIN few b ON a.dst = b.src";

/// Whether `sizes` could be those of samples with this chance from so many `rows`.
fn are_binomial(sizes: &[f64], rows: f64, chance: f64) -> bool {
    let scores = sizes.iter().map(|size| (size - rows * chance).powi(2) / (rows * chance * (1.0 - chance)));
    (0.4..1.9).contains(&(scores.sum::<f64>() / sizes.len() as f64))
}

#[tokio::test(flavor = "multi_thread")]
async fn a_fraction_of_each_shape_is_uniform_and_a_prefix_of_the_whole() {
    let ctx = with_graphs().await;
    let mut scores = Vec::new();
    for (number, query) in queries().enumerate() {
        let population = sorted_rows(&ctx, &query).await;
        for path in PATHS.into_iter().chain([", method => 'tree'"]) {
            let call = |fraction: &str| {
                as_input("random_join", &query, &format!(", seed => {number}{path}{fraction}"))
            };
            let sample = rows(&ctx, &call(", fraction => 0.2")).await;
            assert!(
                sample == rows(&ctx, &format!("{} LIMIT {}", call(""), sample.len())).await,
                "{query}{path}"
            );
            assert!(is_within(&sample, &population) && fits(&sample, &population, 0), "{query}{path}");
            scores.push(
                (sample.len() as f64 - 0.2 * population.len() as f64) / (population.len() as f64).sqrt(),
            );
        }
    }
    assert!(are_binomial(&scores.iter().map(|score| score + 0.2).collect::<Vec<_>>(), 1.0, 0.2));
}

#[tokio::test(flavor = "multi_thread")]
async fn the_size_is_binomial_in_every_spelling() {
    let ctx = with_graphs().await;
    let pairs = rows(&ctx, &format!("SELECT 1 FROM {PAIRS}")).await.len() as f64;
    let sizes = async |from: &str, is_seeded: bool| {
        let mut sizes = Vec::new();
        for number in 0..60 {
            seed(&ctx, is_seeded.then_some(number)).await;
            sizes.push(rows(&ctx, &format!("SELECT 1 FROM {from}")).await.len() as f64);
        }
        sizes
    };
    for (from, total) in [
        (format!("{PAIRS} WHERE random() < 0.25"), pairs),
        (format!("{PAIRS} WHERE 0.5 >= random() AND random() < 1 / 2.0"), pairs),
        (format!("{PAIRS} WHERE random() > 0.75"), pairs),
        (format!("{PAIRS} WHERE random() * 4 < a.src * 0 + 1"), pairs),
        (format!("{PAIRS} AND random() < 0.25"), pairs),
        (format!("(SELECT a.src FROM {PAIRS}) TABLESAMPLE BERNOULLI (25)"), pairs),
        ("random_join('few(x, y)', 'few(y, z)') TABLESAMPLE (25 PERCENT)".into(), pairs),
        ("random_join('few(x, y)', 'few(y, z)') WHERE random() < 0.25".into(), pairs),
        ("e TABLESAMPLE SYSTEM (25)".into(), 1500.0),
        ("random_join('SELECT * FROM e TABLESAMPLE (25)')".into(), 1500.0),
    ] {
        assert!(are_binomial(&sizes(&from, true).await, total, 0.25), "{from}");
    }
    let of_one_input = "few a TABLESAMPLE (25) JOIN few b ON a.dst = b.src";
    assert!(!are_binomial(&sizes(of_one_input, true).await, pairs, 0.25));
    assert!(!are_binomial(&[375.0; 60], 1500.0, 0.25));
}

/// Without a seed these take other paths. A row that had to pass twice would make the sample half as large.
#[tokio::test(flavor = "multi_thread")]
async fn a_row_has_one_chance_without_a_seed() {
    let ctx = with_numbers(session(2, 8192)).await;
    rows(
        &ctx,
        "PREPARE p AS SELECT a.v FROM n a JOIN range(4) b ON a.v % 2 = b.value % 2 WHERE random() < $1",
    )
    .await;
    for (query, mean) in [
        ("SELECT v FROM n WHERE random() < 0.5", 50_000.0),
        ("SELECT v FROM n TABLESAMPLE (50) WHERE v % 2 = 0", 25_000.0),
        ("SELECT v FROM n GROUP BY v HAVING random() >= 0.5", 50_000.0),
        ("SELECT a.v FROM n a, n b WHERE random() > 0.999999", 10_000.0),
        ("SELECT v FROM n, range(2) WHERE sqrt(random()) < 0.5 ORDER BY random()", 50_000.0),
        ("EXECUTE p(0.25)", 50_000.0),
    ] {
        let sample = rows(&ctx, query).await;
        assert!((sample.len() as f64 - mean).abs() < 6.0 * f64::sqrt(mean), "{}: {query}", sample.len());
        assert!(is_spread(&sample[..2000], 100_000), "{query}");
    }
    let mut sample = rows(&ctx, "EXECUTE p(0.25)").await;
    sample.sort();
    assert!(sample.chunk_by(|a, b| a == b).count() > 40_000, "the two rows of a value come together");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_seed_splits_rows_in_two_with_any_memory() {
    let (ctx, small) = (with_numbers(session(2, 100)).await, with_numbers(limited_session(1 << 20)).await);
    seed(&ctx, Some(1)).await;
    seed(&small, Some(1)).await;
    for rows_of in ["SELECT v FROM n", "SELECT v FROM random_join(n)", "SELECT v FROM n TABLESAMPLE (80)"] {
        let mut all = rows(&ctx, &format!("{rows_of} WHERE random() < 0.8")).await;
        all.extend(rows(&ctx, &format!("{rows_of} WHERE random() >= 0.8")).await);
        all.sort();
        assert!(all == sorted_rows(&ctx, rows_of).await, "{rows_of}");
    }
    for condition in ["random() < 0.8", "random() >= 0.8 LIMIT 9000"] {
        let query = format!("SELECT v FROM n WHERE {condition}");
        assert!(
            rows(&ctx, &query).await == rows(&small, &query).await
                && metric(&small, &query, "fallbacks").await == 1
        );
    }
    assert_eq!(rows(&ctx, "SELECT 1 FROM n a, n b, n c WHERE random() > 0.99 LIMIT 5").await.len(), 5);
}

#[tokio::test(flavor = "multi_thread")]
async fn repeatable_fixes_the_sample_whatever_is_above_it() {
    let ctx = with_numbers(session(2, 8192)).await;
    for source in ["n", "random_join(n)", "random_join(n, seed => 1)"] {
        for size in ["1 PERCENT", "1000 ROWS"] {
            let sample = |seed| format!("SELECT v FROM {source} TABLESAMPLE ({size}) REPEATABLE ({seed})");
            let mut whole = rows(&ctx, &sample(4)).await;
            assert!(is_spread(&whole, 100_000) && whole != rows(&ctx, &sample(5)).await, "{source} {size}");
            whole.retain(|row| row[0].ends_with('7'));
            assert!(whole == rows(&ctx, &format!("{} WHERE v % 10 = 7", sample(4))).await, "{source} {size}");
        }
    }
}

#[tokio::test]
async fn a_table_with_no_end_has_a_fraction() {
    let ctx = rewriting(session(2, 8192)).await;
    let batches = || futures::StreamExt::boxed(futures::stream::repeat_with(|| Ok(graph(100, 100))));
    ctx.register_table("endless", std::sync::Arc::new(streaming_table(batches).with_infinite_table(true)))
        .unwrap();
    assert_eq!(rows(&ctx, "SELECT * FROM endless WHERE random() < 0.5 LIMIT 10").await.len(), 10);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_fraction_above_a_call_has_its_seed() {
    let ctx = with_graphs().await;
    for above in ["JOIN few ON y = src WHERE", "WHERE x + y IN (SELECT src FROM few) AND"] {
        let query = format!("SELECT x, y FROM random_join('e(x, y)', seed => 1) {above} random() < 0.5");
        assert!(rows(&ctx, &query).await == rows(&ctx, &query).await, "{query}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_chance_of_its_own_holds_for_each_of_the_first_rows() {
    let ctx = with_numbers(session(2, 8192)).await;
    let query = "SELECT x % 4 FROM random_join('n(x)', 'n(y)', seed => 1) WHERE random() * random() < x % 4 / 3.0 LIMIT 3000";
    let (sample, all) = (rows(&ctx, query).await, rows(&ctx, "SELECT * FROM range(1, 4)").await);
    let chance = |row: &Row| {
        let bound = row[0].parse::<f64>().unwrap() / 3.0;
        bound - bound * bound.ln()
    };
    assert!(
        fits_chances(&sample, &all, 0, chance)
            && !fits(&sample, &all, 0)
            && sample == rows(&ctx, query).await
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn each_pair_of_an_outer_or_semi_join_has_its_own_chance() {
    let ctx = with_numbers(session(2, 8192)).await;
    let on = "range(25) b ON b.value % 5 = n.v % 5 AND random() < 0.1";
    for (join, mean) in [("LEFT SEMI", 40_951.0), ("LEFT ANTI", 59_049.0), ("LEFT", 109_049.0)] {
        let size = numbers(&rows(&ctx, &format!("SELECT count(*) FROM n {join} JOIN {on}")).await, 0)[0];
        assert!((size - mean).abs() < 900.0, "{join}: {size}");
    }
}
