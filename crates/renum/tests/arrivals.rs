//! Arrival times: each row's is exponential whatever its join, which is what makes a merge uniform.

mod common;

use common::*;
use renum::{Bounds, Sampler, Strategy, Tuning, Workers};

fn arrivals(sampler: &Sampler, seed: u64, strategy: Strategy, threads: usize) -> Vec<f64> {
    let workers = Workers::unlimited(threads);
    let tuning = Tuning { strategy, timed: true, sharers: threads, ..Tuning::default() };
    let (mut order, mut times) = (sampler.order(seed, tuning, &workers).unwrap(), Vec::new());
    while let Some(pieces) = order.next_rows(None, &workers).unwrap() {
        for rows in pieces {
            assert_eq!(rows.arrivals.len(), rows.len);
            times.extend(rows.arrivals);
        }
    }
    assert!(times.is_sorted());
    times
}

fn both_methods(inputs: &[Input]) -> [Sampler; 2] {
    let workers = Workers::unlimited(2);
    [Sampler::flat(&join(inputs), &workers), Sampler::tree(&join(inputs), Bounds::Skeleton, &workers)]
        .map(Result::unwrap)
}

fn are_exponential(times: impl Iterator<Item = f64>) -> bool {
    fits(times.map(|time| ((-time).exp() * 50.0) as u32), 0..50)
}

#[test]
fn the_rows_of_a_large_join_arrive_at_exponential_times() {
    for sampler in both_methods(&pattern(&skewed_graph(300, 5000, 1), "ab bc ca")) {
        let times = arrivals(&sampler, 1, Strategy::Cheapest, 2);
        assert!(times.len() > 50_000 && are_exponential(times.iter().copied()));
        assert!(!are_exponential(times.iter().map(|time| time * 1.06)));
    }
}

#[test]
fn so_do_the_first_and_last_of_four_rows() {
    for sampler in both_methods(&pattern(&FOUR_TRIANGLES, "ab bc ca")) {
        let runs: Vec<_> = (0..4000).map(|seed| arrivals(&sampler, seed, Strategy::Cheapest, 1)).collect();
        assert!(are_exponential(runs.iter().map(|times| times[0] * 4.0)));
        assert!(are_exponential(runs.iter().map(|times| times[3] - times[2])));
        assert!(!are_exponential(runs.iter().map(|times| times[0] * 5.0)));
    }
}

#[test]
fn times_depend_on_neither_threads_nor_sweeps() {
    let edges = skewed_graph(200, 1500, 2);
    for shape in ["ab bc ca", "ab bc ca ad bd cd", "ab bc ca ad bd cd ae be ce de"] {
        let [flat, tree] = both_methods(&pattern(&edges, shape));
        let probed = arrivals(&flat, 3, Strategy::Probe, 1);
        assert!(probed.len() > 100);
        for strategy in [Strategy::Probe, Strategy::Sweep(1 << 20), Strategy::Sweep(20_000)] {
            assert!(arrivals(&flat, 3, strategy, 3) == probed, "{shape} {strategy:?}");
        }
        if shape.len() < 9 {
            assert!(arrivals(&tree, 3, Strategy::Probe, 1) == arrivals(&tree, 3, Strategy::Probe, 3));
        }
    }
}
