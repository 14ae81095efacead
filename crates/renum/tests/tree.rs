//! Every variant of the `tree` method against a nested-loop join, and against chance.

mod common;

use std::sync::Arc;

use common::*;
use rand::prelude::*;
use renum::{Bounds, Intervals, Sampler, Tuning, Workers};

const BOUNDS: [Bounds; 3] = [Bounds::Agm, Bounds::Covers, Bounds::Skeleton];
const INTERVALS: [Intervals; 4] =
    [Intervals::Points, Intervals::Larger, Intervals::Merged, Intervals::Batched];

fn tree(inputs: &[Input], bounds: Bounds) -> Sampler {
    Sampler::tree(&join(inputs), bounds, &Workers::unlimited(1)).unwrap()
}

/// The first rows of an order, and the accesses that they took.
fn run_with(
    inputs: &[Input],
    sampler: &Sampler,
    seed: u64,
    tuning: Tuning,
    limit: Option<usize>,
) -> (Vec<Row>, u128) {
    let workers = Workers::unlimited(1 + seed as usize % 2);
    let mut order = sampler.order(seed, tuning, &workers).unwrap();
    (read(inputs, sampler, &mut order, limit, &workers), order.progress().slots_tried)
}

fn run(
    inputs: &[Input],
    sampler: &Sampler,
    seed: u64,
    intervals: Intervals,
    limit: Option<usize>,
) -> Vec<Row> {
    run_with(inputs, sampler, seed, Tuning { intervals, ..Tuning::default() }, limit).0
}

#[test]
fn every_variant_gives_the_rows_of_a_nested_loop() {
    let mut rng = StdRng::seed_from_u64(2);
    for seed in 0..400 {
        let inputs = random_inputs(&mut rng);
        let samplers = BOUNDS.map(|bounds| tree(&inputs, bounds));
        if samplers[0].bound() > 20_000 {
            continue;
        }
        let wanted = oracle(&inputs);
        for (sampler, intervals) in samplers.iter().flat_map(|s| INTERVALS.map(|i| (s, i))) {
            assert!(
                sorted(run(&inputs, sampler, seed, intervals, None)) == wanted,
                "{intervals:?} {inputs:?}"
            );
        }
    }
}

#[test]
fn every_variant_is_uniform() {
    let (tiny, skewed) =
        (pattern(&FOUR_TRIANGLES, "ab bc ca"), pattern(&skewed_graph(150, 2000, 6), "ab bc ca"));
    for bounds in BOUNDS {
        let samplers = (tree(&tiny, bounds), tree(&skewed, bounds));
        for intervals in INTERVALS {
            assert!(all_orders_are_even(|seed| run(&tiny, &samplers.0, seed, intervals, None)));
            let rows = run(&skewed, &samplers.1, 1, intervals, None);
            assert!(rows.len() > 20_000 && looks_uniform(&rows), "{bounds:?} {intervals:?}");
            assert!(!looks_uniform(&sorted(rows)));
        }
    }
}

#[test]
fn the_plain_variant_needs_the_accesses_of_lemma_1() {
    let inputs = pattern(&skewed_graph(60, 150, 7), "ab bc ca");
    let (sampler, rows) = (tree(&inputs, Bounds::Agm), oracle(&inputs).len());
    let expected = (sampler.bound() + 1) as f64 / (rows + 1) as f64;
    let accesses = |intervals, taken: usize, seeds: u64| {
        let all = (0..seeds).map(|seed| {
            run_with(
                &inputs,
                &sampler,
                seed,
                Tuning { intervals, burst: 1, ..Tuning::default() },
                Some(taken),
            )
            .1 as f64
        });
        all.sum::<f64>() / (seeds as f64 * taken as f64)
    };
    assert!(expected > 4.0);
    for (taken, seeds) in [(1, 20_000), (rows / 2, 100), (rows, 10)] {
        let measured = accesses(Intervals::Points, taken, seeds);
        assert!((measured / expected - 1.0).abs() < 0.03, "{measured} for {expected}");
    }
    let [points, larger, merged, batched] = INTERVALS.map(|intervals| accesses(intervals, rows, 10));
    assert!(points > larger && larger > merged && merged > batched);
}

#[test]
fn the_cache_is_bounded_and_changes_no_order() {
    let inputs = pattern(&skewed_graph(150, 1000, 8), "ab bc ca");
    let sampler = tree(&inputs, Bounds::Skeleton);
    for intervals in INTERVALS {
        let run = |cache_bytes, limit| {
            let budget = Arc::new(Metered::new(limit));
            let workers = Workers::new(1, Arc::clone(&budget) as _, Arc::default());
            let mut order =
                sampler.order(1, Tuning { intervals, cache_bytes, ..Tuning::default() }, &workers).unwrap();
            let rows = read(&inputs, &sampler, &mut order, None, &workers);
            drop(order);
            assert_eq!(budget.held(), 0);
            (rows, budget.peak())
        };
        let (wanted, bans) = run(0, usize::MAX);
        let ((small, small_peak), (large, large_peak)) = (run(20_000, usize::MAX), run(1 << 30, usize::MAX));
        assert!(small == wanted && large == wanted && run(1 << 30, bans * 3 / 2).0 == wanted);
        assert!(self::run(&inputs, &sampler, 1, intervals, None) == wanted, "two threads give another order");
        assert!(bans < small_peak && small_peak <= bans + 40_000 && large_peak > bans + 200_000);
    }
}

#[test]
fn slots_may_pass_2_to_the_64() {
    let mut inputs = vec![Input { variables: vec![], rows: vec![vec![]; 100_000] }; 5];
    inputs.extend(pattern(&FOUR_TRIANGLES, "ab bc ca"));
    let sampler = tree(&inputs, Bounds::Skeleton);
    assert!(sampler.bound() > 1 << 64);
    let rows = run(&inputs, &sampler, 1, Intervals::Batched, Some(5000));
    assert!((0..5).all(|column| fits(rows.iter().map(|row| row[column] / 5000), 0..20)));
    assert!(fits(rows.iter().map(|row| row[5]), 0..4));
}

#[test]
fn auto_takes_the_tree_only_where_its_bound_is_far_tighter() {
    let workers = Workers::unlimited(1);
    let auto = |inputs: &[Input]| Sampler::auto(&join(inputs), &workers).unwrap();
    assert!(!auto(&pattern(&skewed_graph(200, 8000, 5), "ab bc ca ad bd cd ae be ce de")).is_tree());

    // Three triangles at the hub of a star, tied together by one row. `flat` splits one of them by degree,
    // but in the others it pairs every leaf with every leaf.
    let star: Vec<[u32; 2]> = (0..=100).flat_map(|leaf| [[0, leaf], [leaf, 0]]).skip(1).collect();
    let tie = Input { variables: vec![0, 3, 6], rows: vec![vec![0; 3]] };
    let inputs = [vec![tie], pattern(&star, "ab bc ca de ef fd gh hi ig")].concat();
    let sampler = auto(&inputs);
    assert!(sampler.is_tree());
    assert_eq!(sampler.bound(), 201 * 201 * 201, "every slot holds a row");
}

/// Sets that share several variables, where the skeleton's count is below the size of any of them.
#[test]
fn sets_with_composite_keys_lose_no_row() {
    let (mut rng, workers) = (StdRng::seed_from_u64(9), Workers::unlimited(1));
    let shapes = [
        "ab ab",
        "ab ba ab",
        "abc bc",
        "abc abc",
        "abc bcd",
        "ab bc ca ab",
        "abc bcd ad",
        "abc cd abd",
        "ab ab bc",
    ];
    for seed in 0..3000 {
        let mut inputs = pattern(&[], shapes[seed % shapes.len()]);
        for input in &mut inputs {
            let len = rng.random_range(1..=12);
            input.rows =
                (0..len).map(|_| input.variables.iter().map(|_| rng.random_range(0..3)).collect()).collect();
            input.rows.sort_unstable();
            input.rows.dedup();
        }
        let sampler = Sampler::tree(&join(&inputs), Bounds::Skeleton, &workers).unwrap();
        let mut order = sampler.order(seed as u64, Tuning::default(), &workers).unwrap();
        assert!(sorted(read(&inputs, &sampler, &mut order, None, &workers)) == oracle(&inputs), "{inputs:?}");
    }
}
