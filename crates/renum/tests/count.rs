//! Counts are exact, or inside their interval as often as it claims.

mod common;

use common::*;
use rand::prelude::*;
use renum::{Count, Sampler, Workers};

fn counter(inputs: &[Input]) -> impl Fn(u64, f64, usize) -> Count + use<> {
    let sampler = Sampler::flat(&join(inputs), &Workers::unlimited(1)).unwrap();
    move |seed, error, threads| sampler.count(seed, error, &Workers::unlimited(threads)).unwrap().unwrap()
}

#[test]
fn an_error_of_zero_gives_the_rows_of_a_nested_loop() {
    let mut rng = StdRng::seed_from_u64(3);
    for seed in 0..500 {
        let inputs = random_inputs(&mut rng);
        let (count, rows) = (counter(&inputs)(seed, 0.0, 2), oracle(&inputs).len() as u128);
        assert_eq!(count, Count { estimate: rows, low: rows, high: rows, exact: true });
    }
}

#[test]
fn the_interval_is_as_narrow_as_asked_and_covers_the_size() {
    let complete: Vec<[u32; 2]> = (0..3600).map(|n| [n / 60, n % 60]).skip(1).collect();
    for (edges, error) in
        [(skewed_graph(300, 9000, 1), 0.02), (skewed_graph(600, 9000, 1), 0.1), (complete, 0.01)]
    {
        let count = counter(&pattern(&edges, "ab bc ca ad bd cd"));
        let (rows, counts) =
            (count(0, 0.0, 2).estimate, (0..600).map(|seed| count(seed, error, 1)).collect::<Vec<_>>());
        let narrow =
            |c: &Count| (c.high - c.estimate).max(c.estimate - c.low) as f64 <= error * c.estimate as f64;
        assert!(counts.iter().all(|count| !count.exact && narrow(count)));
        let covering = |rows| counts.iter().filter(|count| (count.low..=count.high).contains(&rows)).count();
        // Of 600 honest 95% intervals, fewer than 552 cover once in a thousand runs.
        assert!(covering(rows) >= 552, "{} at {error}", covering(rows));
        assert!(covering(rows + (rows as f64 * error / 2.0) as u128) < 552);
        assert_eq!(count(7, error, 2), counts[7]);
    }
}

#[test]
fn empty_and_nearly_empty_joins_are_counted_exactly() {
    let mut edges: Vec<[u32; 2]> =
        (0..40_000).map(|n| [n / 200, 200 + n % 200]).flat_map(|[a, b]| [[a, b], [b, a]]).collect();
    for rows in [0, 1] {
        let count = counter(&pattern(&edges, "ab bc ca"))(1, 0.01, 2);
        assert_eq!(count, Count { estimate: rows, low: rows, high: rows, exact: true });
        edges.push([400, 400]);
    }
}
