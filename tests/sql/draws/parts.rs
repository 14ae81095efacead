//! Parts of one order, and offsets into it.

use super::{PATHS, queries, with_numbers};
use crate::shapes::{as_input, with_graphs};
use crate::support::*;

#[tokio::test(flavor = "multi_thread")]
async fn the_parts_of_each_shape_are_uniform_and_together_are_the_sample() {
    let ctx = with_graphs().await;
    for (number, query) in queries().enumerate() {
        let population = sorted_rows(&ctx, &query).await;
        let other = [", method => 'tree'", ", fraction => 0.9", ", group_by => 'src', per_group => 99999"]
            [number % 3];
        for path in PATHS.into_iter().chain([other]) {
            let call = |part: &str| as_input("random_join", &query, &format!(", seed => 1{path}{part}"));
            let mut all = Vec::new();
            for part in 0..2 {
                let part_rows = rows(&ctx, &call(&format!(", part => {part}, parts => 2"))).await;
                assert!(
                    part_rows.len() > population.len() / 3
                        && fits(&part_rows[..part_rows.len() / 2], &population, 0),
                    "{query}{path}"
                );
                all.extend(part_rows);
            }
            all.sort();
            assert!(all == sorted_rows(&ctx, &call("")).await, "{query}{path}");
        }
        assert!(!fits(&population[..population.len() / 4], &population, 0));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_part_tries_only_its_own_slots() {
    let ctx = with_numbers(session(2, 8192)).await;
    let part = "SELECT * FROM random_join('n(x)', 'n(y)', seed => 1, part => 999999, parts => 1000000)";
    assert_eq!(metric(&ctx, part, "slots_tried").await, 10_000);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_page_of_each_shape_is_that_stretch_of_its_order() {
    let ctx = with_graphs().await;
    seed(&ctx, Some(1)).await;
    for query in queries() {
        let part = as_input("random_join", &query, ", part => 1, parts => 2");
        let other = [", fraction => 0.9", ", weight => 'src + 1'", ", group_by => 'src', per_group => 999"]
            [query.len() % 3];
        for whole in [
            format!("SELECT * FROM ({query}) ORDER BY random()"),
            part,
            as_input("random_join", &query, other),
        ] {
            let all = rows(&ctx, &whole).await;
            assert!(rows(&ctx, &format!("{whole} LIMIT 100 OFFSET 300")).await == all[300..400], "{whole}");
            let rest = format!("SELECT * FROM ({whole} OFFSET {}) WHERE src % 2 = 0", all.len() - 90);
            let even = all[all.len() - 90..]
                .iter()
                .filter(|row| row[0].parse().is_ok_and(|src: u32| src.is_multiple_of(2)));
            assert!(rows(&ctx, &rest).await.iter().eq(even), "{rest}");
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn skipped_rows_are_not_gathered_and_far_ones_not_drawn() {
    let ctx = with_numbers(session(2, 8192)).await;
    seed(&ctx, Some(1)).await;
    rows(&ctx, "PREPARE page AS SELECT * FROM random_join('n(x)', 'n(y)') LIMIT 20 OFFSET $1").await;
    for query in [
        "SELECT * FROM random_join('n(x)', 'n(y)', 'n(z)', 'n(u)', 'n(w)')",
        "SELECT a.v + 1, b.v FROM n a LEFT JOIN n b ON a.v < b.v WHERE a.v > 5 ORDER BY random()",
    ] {
        let page = |rows: usize, offset: u64| format!("{query} LIMIT {rows} OFFSET {offset}");
        assert!(
            rows(&ctx, &page(30, 4_000_000_000)).await[10..] == rows(&ctx, &page(20, 4_000_000_010)).await
        );
        assert!(metric(&ctx, &page(30, 4_000_000_000), "slots_tried").await < 10_000);
    }
    assert_eq!(rows(&ctx, "EXECUTE page(9999999995)").await.len(), 5);

    let filtered = "SELECT * FROM random_join('n(x)', 'n(y)') WHERE (x + y) % 2 = 0 LIMIT 10 OFFSET 50000";
    let plan = explain(&ctx, &format!("EXPLAIN ANALYZE {filtered}")).await;
    assert!(plan.contains("offset=50000, seed=1, limit=10, metrics=[output_rows=10,"), "{plan}");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_far_offset_into_a_union_or_shards_is_reached_at_once() {
    let ctx = with_numbers(session(2, 8192)).await;
    seed(&ctx, Some(1)).await;
    let union = "SELECT a.v, b.v AS w FROM n a, n b UNION ALL SELECT -a.v AS v, b.v AS w FROM n a LEFT JOIN n b ON a.v < b.v
        UNION ALL SELECT v, 0 AS w FROM n WHERE v < 2";
    for (query, size) in [
        (format!("SELECT * FROM ({union}) ORDER BY random()"), 14_999_950_003_u64),
        (
            as_input(
                "random_join",
                "SELECT a.v FROM n a, n b UNION ALL SELECT a.v FROM n a, n b",
                ", part => 1, parts => 2",
            ),
            10_000_000_000,
        ),
        ("SELECT * FROM random_join('n(x)', 'n(y)', shards => 4)".to_owned(), 10_000_000_000),
    ] {
        let page = async |offset: u64| rows(&ctx, &format!("{query} LIMIT 2000 OFFSET {offset}")).await;
        assert!(page(1 << 32).await[10..] == page((1 << 32) + 10).await[..1990], "{query}");
        assert_eq!((page(size - 7).await.len(), page(size + 7).await.len()), (7, 0), "{query}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_far_page_of_any_order_is_that_stretch_of_it() {
    let ctx = with_graphs().await;
    seed(&ctx, Some(1)).await;
    let cycle = "e a JOIN e b ON a.dst = b.src JOIN e c ON b.dst = c.src AND c.dst = a.src";
    for (query, options) in [
        ("SELECT a.src, b.dst FROM e a FULL JOIN e b ON a.dst < b.src".to_owned(), ""),
        ("SELECT a.src, b.dst FROM e a JOIN e b ON a.src = b.src OR a.dst = b.dst".to_owned(), ""),
        ("SELECT a.src, b.dst FROM e a, few b WHERE NOT EXISTS (SELECT 1 FROM e WHERE src = a.src AND dst = b.dst)".to_owned(), ""),
        (format!("SELECT a.src, b.dst FROM {cycle} UNION ALL SELECT a.src, b.dst FROM e a, few b"), ", fraction => 0.5"),
        ("SELECT a.src, b.dst FROM e a, few b WHERE (a.src + b.src) % 3 > 0".to_owned(), ", shards => 4"),
    ] {
        let call = as_input("random_join", &query, options);
        let page = format!("{call} LIMIT 500 OFFSET 70000");
        assert!(explain(&ctx, &format!("EXPLAIN {page}")).await.contains("RandomJoinOffsetExec"), "{page}");
        assert!(rows(&ctx, &page).await == rows(&ctx, &format!("{call} LIMIT 70500")).await[70_000..], "{page}");
    }
}
