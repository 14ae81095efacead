//! What a query indexes and keeps after a change.

use super::{edges, fresh_session, rows_indexed};
use crate::support::*;

const SAMPLE: &str = "SELECT * FROM random_join('e(x, y, i)', 'e(y, z, _)', 'e(z, x, _)') LIMIT 5";

#[tokio::test]
async fn only_the_rows_that_changed_are_indexed() {
    for (key, with_seed) in [("#", None), ("#", Some(1)), ("'v' || #", None), ("# * 1000000007", Some(1))] {
        let ctx = session(2, 1000);
        rows(&ctx, &format!("CREATE TABLE e AS {}", edges(0..20_000, 300, key))).await;
        seed(&ctx, with_seed).await;
        assert_eq!(rows_indexed(&ctx, SAMPLE).await, 20_000);
        for (change, new) in [
            (format!("INSERT INTO e {}", edges(20_000..20_100, 300, key)), 100),
            (format!("INSERT INTO e {}", edges(20_100..20_130, 5000, key)), 30),
            ("UPDATE e SET id = id + 1000000 WHERE id < 50".to_owned(), 0),
            (format!("INSERT INTO e {}", edges(30_000..35_000, 300, key)), 5130),
            ("DELETE FROM e WHERE id % 1000 = 500".to_owned(), 0),
            ("UPDATE e SET src = dst, dst = src WHERE id % 5000 = 77 AND src <> dst".to_owned(), 6),
            ("DELETE FROM e WHERE id > 4000".to_owned(), 3947),
        ] {
            rows(&ctx, &change).await;
            // With a seed, the first two inserts have been merged already.
            let new = if new == 5130 && with_seed.is_some() { 5000 } else { new };
            assert_eq!(rows_indexed(&ctx, SAMPLE).await, new, "{change}, with {with_seed:?}");
            assert_eq!(rows_indexed(&ctx, SAMPLE).await, 0, "again after {change}");
        }
    }
}

#[tokio::test]
async fn scattered_deletes_that_change_a_dictionary_lead_to_a_sort() {
    let ctx = session(2, 1000);
    rows(&ctx, &format!("CREATE TABLE e AS {}", edges(0..30_000, 300, "'v' || #"))).await;
    seed(&ctx, Some(1)).await;
    rows(&ctx, SAMPLE).await;
    let deleted = numbers(&rows(&ctx, "DELETE FROM e WHERE src = 'v7' OR dst = 'v7'").await, 0)[0] as u128;
    assert_eq!(rows_indexed(&ctx, SAMPLE).await, 30_000 - deleted);
    let fresh = fresh_session(&ctx, &["e"]).await;
    seed(&fresh, Some(1)).await;
    assert_eq!(rows(&ctx, SAMPLE).await, rows(&fresh, SAMPLE).await);
}

#[tokio::test]
async fn a_long_run_of_inserts_seldom_touches_the_old_rows_and_keeps_memory_in_proportion() {
    let ctx = session(2, 8192);
    let (query, mut len) = ("SELECT * FROM random_join('e(x, y, i)', 'f(y, z, j)') LIMIT 5", 100_000);
    rows(&ctx, &format!("CREATE TABLE e AS {}", edges(0..len, 20_000, "#"))).await;
    rows(&ctx, &format!("CREATE TABLE f AS {}", edges(0..20_000, 20_000, "#"))).await;
    let first = metric(&ctx, query, "index_bytes").await;
    let mut merges = 0;
    for _ in 0..100 {
        rows(&ctx, &format!("INSERT INTO e {}", edges(len..len + 300, 30_000, "#"))).await;
        len += 300;
        merges += usize::from(2 * metric(&ctx, query, "index_bytes").await > first);
        pool_drains_to(&ctx, 40 * len as usize).await;
    }
    // The table has grown by an eighth twice.
    assert_eq!(merges, 2);
    let all = query.replace("LIMIT 5", "WHERE i > 125000 LIMIT 20");
    assert!(numbers(&rows(&ctx, &all).await, 2).iter().filter(|&&id| id > 125_000.0).count() == 20);
    rows(&ctx, "DROP TABLE e").await;
    pool_drains(&ctx).await;
}

#[tokio::test]
async fn a_pool_that_has_no_room_for_two_indexes_still_has_room_for_the_new_one() {
    let mut passed = 0;
    for megabytes in 4..12 {
        let ctx = limited_session(megabytes << 20);
        rows(&ctx, &format!("CREATE TABLE e AS {}", edges(0..100_000, 1000, "#"))).await;
        rows(&ctx, &format!("INSERT INTO e {}", edges(0..500, 1000, "#"))).await;
        seed(&ctx, Some(1)).await;
        let Ok(cold) = try_rows(&ctx, SAMPLE).await else { continue };
        rows(&ctx, "DELETE FROM e WHERE id = 77777").await;
        rows(&ctx, SAMPLE).await;
        rows(&ctx, &format!("INSERT INTO e {}", edges(77_777..77_778, 1000, "#"))).await;
        assert_eq!(rows(&ctx, SAMPLE).await, cold, "{megabytes} MB");
        passed += 1;
    }
    assert!((1..8).contains(&passed), "{passed}");
}

#[tokio::test]
async fn the_keys_that_a_table_holds_anyway_do_not_fill_the_cache() {
    let ctx = session(2, 8192);
    rows(&ctx, &format!("CREATE TABLE e AS {}", edges(0..20_000, 300, "repeat('x', 100) || #"))).await;
    rows(&ctx, "SET random_join.cache_size = '2M'").await;
    let filtered = SAMPLE.replace("LIMIT", "WHERE i > 0 LIMIT");
    for (query, again) in [(&*filtered, 39_999), (SAMPLE, 0)] {
        rows(&ctx, query).await;
        assert_eq!(rows_indexed(&ctx, query).await, again, "{query}");
    }
}

#[tokio::test]
async fn a_star_whose_points_all_grow_never_sorts_its_centre() {
    let ctx = session(2, 8192);
    rows(
        &ctx,
        "CREATE TABLE fact AS SELECT value % 101 AS a, value % 103 AS b, value % 107 AS c FROM range(5000)",
    )
    .await;
    for point in ["a", "b", "c"] {
        rows(&ctx, &format!("CREATE TABLE {point} AS SELECT value AS {point} FROM range(100)")).await;
    }
    let sample = "SELECT * FROM random_join(fact, a, b, c) LIMIT 5";
    assert_eq!(rows_indexed(&ctx, sample).await, 5300);
    for value in 100..103 {
        for point in ["a", "b", "c"] {
            rows(&ctx, &format!("INSERT INTO {point} VALUES ({value})")).await;
        }
        assert_eq!(rows_indexed(&ctx, sample).await, 3);
    }
}

#[tokio::test]
async fn keys_that_a_table_has_let_go_of_count_towards_the_size_of_the_cache() {
    let ctx = session(2, 8192);
    rows(&ctx, &format!("CREATE TABLE e AS {}", edges(0..20_000, 300, "repeat('x', 100) || #"))).await;
    rows(&ctx, "SET random_join.cache_size = '2M'").await;
    for method in ["auto", "flat", "tree"] {
        rows(&ctx, "UPDATE e SET src = src || 'y', dst = dst || 'y' WHERE id % 100 = 0").await;
        rows(&ctx, &SAMPLE.replace(") LIMIT", &format!(", method => '{method}') LIMIT"))).await;
        // One copy of the keys takes over 4 MB.
        pool_drains_to(&ctx, 9 << 20).await;
    }
}
