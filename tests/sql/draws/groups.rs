//! Some rows of each group.

use std::collections::BTreeMap;

use super::{PATHS, is_fast, is_within, queries, with_numbers};
use crate::shapes::{as_input, with_graphs};
use crate::support::*;

fn sizes(rows: &[Row], column: usize) -> BTreeMap<&str, usize> {
    let mut sizes = BTreeMap::new();
    for row in rows {
        *sizes.entry(&*row[column]).or_default() += 1;
    }
    sizes
}

/// Whether `sample` could be so many rows of `each` group by one of the two columns.
fn is_fair(sample: &[Row], population: &[Row], column: usize, each: usize) -> bool {
    let all = sizes(population, column);
    let chance = |row: &Row| (each as f64 / all[&*row[column]] as f64).min(1.0);
    sizes(sample, column) == all.iter().map(|(&key, &size)| (key, size.min(each))).collect()
        && is_within(sample, population)
        && fits_chances(sample, population, 1 - column, chance)
}

#[tokio::test(flavor = "multi_thread")]
async fn each_group_of_each_shape_gives_a_uniform_sample() {
    let (ctx, mut fast, mut rejected) = (with_graphs().await, [0, 0], 0);
    seed(&ctx, Some(1)).await;
    for query in queries() {
        let population = sorted_rows(&ctx, &query).await;
        let each = (population.len() / 200).clamp(8, 40);
        for (column, key) in ["src", "dst"].into_iter().enumerate() {
            let plain = format!(
                "SELECT * FROM ({query}) QUALIFY row_number() OVER (PARTITION BY {key} ORDER BY random()) <= {each}"
            );
            let call = |path| {
                as_input("random_join", &query, &format!(", group_by => '{key}', per_group => {each}{path}"))
            };
            fast[column] += usize::from(is_fast(&ctx, &plain).await);
            for query in PATHS.map(call).into_iter().chain([plain]) {
                let sample = rows(&ctx, &query).await;
                assert!(is_fair(&sample, &population, column, each), "{query}");
                let runs = sample.chunk_by(|a, b| a[column] == b[column]).count();
                assert!(runs > sample.len() / 2, "groups come together: {query}");
            }
        }
        let firsts = population.chunk_by(|a, b| a[0] == b[0]).flat_map(|group| group.iter().take(each));
        rejected += usize::from(!is_fair(&firsts.cloned().collect::<Vec<_>>(), &population, 0, each));
    }
    assert!(fast[0] >= 19 && (8..21).contains(&fast[1]) && rejected >= 15, "{fast:?} {rejected}");
}

#[tokio::test(flavor = "multi_thread")]
async fn small_groups_are_independent_and_numbered_in_uniform_order() {
    let ctx = with_numbers(session(2, 8192)).await;
    seed(&ctx, Some(1)).await;
    let one = "SELECT a.v AS g, b.value AS member FROM (SELECT * FROM n WHERE v < 3000) a, range(3) b";
    let union = "SELECT v AS g, 0 AS member FROM n WHERE v < 3000
        UNION ALL SELECT a.v, b.value FROM (SELECT * FROM n WHERE v < 3000) a, range(1, 3) b";
    for (source, key) in [(one, "g"), (union, "g"), (one, "g + 0 * member")] {
        for (source, order) in
            [(source.to_owned(), "random()"), (format!("SELECT *, random() AS r FROM ({source})"), "r DESC")]
        {
            let numbered = format!(
                "SELECT *, row_number() OVER (PARTITION BY {key} ORDER BY {order}) AS rank FROM ({source})"
            );
            let drawn = numbers(
                &rows(&ctx, &format!("SELECT member FROM ({numbered}) WHERE rank < 3 ORDER BY g, rank"))
                    .await,
                0,
            );
            let orders: Vec<usize> = drawn
                .chunks(2)
                .map(|pair| (2.0 * pair[0] + (pair[1] - pair[0] + 2.0) % 3.0) as usize)
                .collect();
            let are_independent =
                |orders: &[usize]| is_even(orders.chunks(2).map(|pair| 6 * pair[0] + pair[1]), 36);
            assert!(orders.len() == 3000 && are_independent(&orders), "{numbered}");
            assert!(!are_independent(&orders.iter().flat_map(|&order| [order; 2]).collect::<Vec<_>>()));
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_selected_number_is_the_least_of_its_group() {
    let ctx = with_numbers(session(2, 8192)).await;
    seed(&ctx, Some(1)).await;
    let query = "SELECT r FROM (SELECT a.v % 1000 AS g, random() AS r FROM n a, n b)
        QUALIFY row_number() OVER (PARTITION BY g ORDER BY r) = 1";
    let least = numbers(&rows(&ctx, query).await, 0);
    let is_least_of = |size: f64| is_even(least.iter().map(|r| ((-r * size).exp() * 9.999) as usize), 10);
    assert!(is_least_of(1e7) && !is_least_of(1.5e7));
}

#[tokio::test(flavor = "multi_thread")]
async fn groups_cost_their_rows_and_not_the_join() {
    let ctx = with_numbers(session(2, 8192)).await;
    let first = |joins: &str| {
        format!(
            "SELECT b.v FROM {joins} QUALIFY row_number() OVER (PARTITION BY a.v % 500 ORDER BY random()) <= 2"
        )
    };
    for query in [
        first("n a, n b, n c"),
        first("n b JOIN n a ON b.v BETWEEN a.v - 50000 AND a.v + 50000"),
        first("n a, n b WHERE NOT EXISTS (SELECT 1 FROM n WHERE v = a.v AND v + 1 = b.v)"),
        "SELECT DISTINCT ON (a.v % 1000) b.v FROM n a, n b ORDER BY a.v % 1000, random()".into(),
        "SELECT y FROM random_join('n(x)', 'n(y)') QUALIFY rank() OVER (PARTITION BY x % 1000 ORDER BY random()) = 1".into(),
    ] {
        let sample = rows(&ctx, &query).await;
        assert!(sample.len() == 1000 && (query.contains("BETWEEN") || is_spread(&sample, 100_000)), "{query}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_seed_fixes_the_groups_whatever_is_selected_and_however_it_runs() {
    let (ctx, other) = (with_graphs().await, session(1, 100));
    register(&other, "few", &graph(30, 150), 11);
    for options in ["", ", shards => 3", ", weight => 'y + 1'"] {
        let call = format!(
            "random_join('few(x, y)', 'few(y, z)', group_by => 'x % 7', per_group => 9, seed => 1{options})"
        );
        let whole = rows(&ctx, &format!("SELECT z, x, y FROM {call}")).await;
        let page = rows(&other, &format!("SELECT z FROM {call} LIMIT 20 OFFSET 5")).await;
        assert!(
            whole.len() == 63 && page.iter().map(|row| &row[0]).eq(whole[5..25].iter().map(|row| &row[0])),
            "{options}"
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_full_pass_spills() {
    let ctx = with_numbers(limited_session(16 << 20)).await;
    rows(&ctx, "SET datafusion.execution.sort_spill_reservation_bytes = 1000000").await;
    let query = "SELECT b.v FROM range(8) a, n b QUALIFY row_number() OVER (PARTITION BY (a.value + b.v) % 999 ORDER BY random()) <= 2";
    let sample = rows(&ctx, query).await;
    assert!(sample.len() == 1998 && is_spread(&sample, 100_000));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_seeded_view_has_the_same_numbers_under_every_filter() {
    let ctx = with_graphs().await;
    seed(&ctx, Some(1)).await;
    let pairs = "a.src, b.dst FROM few a JOIN few b ON a.dst = b.src";
    for numbered in [
        format!(
            "SELECT *, row_number() OVER (PARTITION BY src ORDER BY random()) AS n FROM (SELECT {pairs})"
        ),
        format!(
            "SELECT *, row_number() OVER (PARTITION BY src ORDER BY r) AS n FROM (SELECT random() AS r, {pairs})"
        ),
        format!(
            "SELECT *, row_number() OVER (PARTITION BY src ORDER BY random()) AS n FROM (SELECT {pairs} OR a.src = b.dst)"
        ),
    ] {
        let mut split = Vec::new();
        for filter in ["n <= 2 AND src = 1", "n <= 2 AND src <> 1", "n > 2"] {
            split.extend(rows(&ctx, &format!("SELECT * FROM ({numbered}) WHERE {filter}")).await);
        }
        split.sort();
        assert!(split == sorted_rows(&ctx, &numbered).await, "{numbered}");
    }
}
