//! Each shape of query, with pairs of ways to draw.

use std::collections::{BTreeMap, BTreeSet};

use rand::prelude::*;

use super::{is_within, queries};
use crate::shapes::{as_input, with_graphs};
use crate::support::{Row, rows, sorted_rows};

/// The options of groups by `src`, with the rows that they ask of a group with this key and size.
type Groups = (&'static str, fn(usize, usize) -> usize);

const GROUPS: [Groups; 3] = [
    ("per_group => 3", |_, _| 3),
    ("per_group => 'coalesce(src, 0) % 4'", |key, _| key % 4),
    ("fraction => 0.125", |_, size| (size + 4) / 8),
];
const BESIDES: [&str; 6] = [
    "",
    ", weight => 'coalesce(src, 0) + coalesce(dst, 0) + 1'",
    ", replace => true",
    ", replace => true, weight => 'coalesce(dst, 0) + 1'",
    ", unique => 'dst'",
    ", shards => 3",
];

fn sizes(rows: &[Row]) -> BTreeMap<&str, usize> {
    let mut sizes = BTreeMap::new();
    for row in rows {
        *sizes.entry(&*row[0]).or_default() += 1;
    }
    sizes
}

#[tokio::test(flavor = "multi_thread")]
async fn each_shape_gives_what_a_pair_of_draws_asks_for() {
    let (ctx, rng) = (with_graphs().await, &mut StdRng::seed_from_u64(1));
    for query in queries() {
        let population = sorted_rows(&ctx, &query).await;
        for besides in BESIDES.choose_multiple(rng, 3) {
            let (groups, quota) = *GROUPS.choose(rng).unwrap();
            let options = format!(", seed => 1, group_by => 'src', {groups}{besides}");
            let call = as_input("random_join", &query, &options);
            let sample = rows(&ctx, &call).await;
            let mut wanted = sizes(&population);
            for (key, size) in &mut wanted {
                *size = quota(key.parse().unwrap_or(0), *size).min(if besides.contains("replace") {
                    usize::MAX
                } else {
                    *size
                });
            }
            wanted.retain(|_, rows| *rows > 0);
            let found = sizes(&sample);
            if besides.contains("unique") {
                let taken: BTreeSet<&String> = sample.iter().map(|row| &row[1]).collect();
                let is_full = |key: &str| found.get(key) == wanted.get(key);
                assert!(
                    taken.len() == sample.len() && found.iter().all(|(key, rows)| *rows <= wanted[key]),
                    "{call}"
                );
                assert!(
                    population.iter().all(|row| is_full(&row[0]) || taken.contains(&row[1])),
                    "a row was left: {call}"
                );
            } else {
                assert_eq!(found, wanted, "{call}");
            }
            let once = if besides.contains("replace") {
                BTreeSet::from_iter(sample.clone()).into_iter().collect()
            } else {
                sample.clone()
            };
            assert!(is_within(&once, &population), "{call}");
            let part =
                rows(&ctx, &as_input("random_join", &query, &format!("{options}, part => 1, parts => 2")))
                    .await;
            assert!(part.iter().eq(sample.iter().skip(1).step_by(2)), "a part of {call}");
        }
    }
}
