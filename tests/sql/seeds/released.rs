//! The samples of the first release, on every route, shape and way to draw.

use twox_hash::XxHash64;

use crate::support::*;

#[tokio::test(flavor = "multi_thread")]
async fn the_first_order_version_gives_the_released_samples() {
    compare_with_the_release("1").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn the_newest_differs_only_where_that_is_marked() {
    compare_with_the_release("''").await;
}

async fn compare_with_the_release(version: &str) {
    let (ctx, mut changed) = (rewriting(session(2, 1000)).await, Vec::new());
    rows(&ctx, &format!("SET random_join.order_version = {version}")).await;
    for line in include_str!("released.txt").lines().filter(|line| !line.is_empty() && !line.starts_with('#'))
    {
        let (first_word, query) = line.split_once(' ').unwrap();
        let Ok(released) = u64::from_str_radix(first_word.trim_end_matches('*'), 16) else {
            rows(&ctx, line).await;
            continue;
        };
        let sample = rows(&ctx, query).await;
        assert!(!sample.is_empty(), "{query}");
        let digest = XxHash64::oneshot(0, format!("{sample:?}").as_bytes());
        if (digest != released) != (version != "1" && first_word.ends_with('*')) {
            changed.push(format!("{digest:016x} {query}"));
        }
    }
    assert!(changed.is_empty(), "these samples have changed:\n{}", changed.join("\n"));
}
