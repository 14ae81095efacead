//! The `flat` method against a nested-loop join, against itself, and against chance.

mod common;

use common::*;
use rand::prelude::*;
use renum::{Error, Order, Sampler, Strategy, Tuning, Workers};

fn flat(inputs: &[Input]) -> Sampler {
    Sampler::flat(&join(inputs), &Workers::unlimited(2)).unwrap()
}

fn start(sampler: &Sampler, seed: u64, strategy: Strategy) -> Order {
    sampler.order(seed, Tuning { strategy, ..Tuning::default() }, &Workers::unlimited(2)).unwrap()
}

fn all_rows(inputs: &[Input], sampler: &Sampler, seed: u64, strategy: Strategy) -> Vec<Row> {
    read(inputs, sampler, &mut start(sampler, seed, strategy), None, &Workers::unlimited(2))
}

fn sweeps(inputs: &[Input], limit: Option<usize>) -> usize {
    let sampler = flat(inputs);
    let mut order = start(&sampler, 1, Strategy::Cheapest);
    read(inputs, &sampler, &mut order, limit, &Workers::unlimited(2));
    order.progress().sweeps
}

#[test]
fn probe_and_sweep_give_the_rows_of_a_nested_loop_in_one_order() {
    let mut rng = StdRng::seed_from_u64(1);
    let mut swept = 0;
    for seed in 0..1500 {
        let inputs = random_inputs(&mut rng);
        let sampler = flat(&inputs);
        if sampler.bound() > 300_000 {
            continue;
        }
        let probed = all_rows(&inputs, &sampler, seed, Strategy::Probe);
        for strategy in [Strategy::Sweep(1 << 20), Strategy::Sweep(probed.len() + 400), Strategy::Cheapest] {
            let mut order = start(&sampler, seed, strategy);
            let rows = read(&inputs, &sampler, &mut order, None, &Workers::unlimited(1 + seed as usize % 3));
            assert!(rows == probed, "{strategy:?} {inputs:?}");
            swept += usize::from(order.progress().sweeps > 0 && !rows.is_empty());
        }
        assert!(sorted(probed) == oracle(&inputs), "{inputs:?}");
    }
    assert!(swept > 500, "only {swept} sweeps");
}

#[test]
fn an_unsorted_root_gives_the_same_rows() {
    let (mut rng, workers) = (StdRng::seed_from_u64(2), Workers::unlimited(2));
    let mut unsorted = 0;
    for seed in 0..1500 {
        let inputs = random_inputs(&mut rng);
        let sampler = Sampler::flat(&join(&inputs).repeatable(false), &workers).unwrap();
        if sampler.bound() > 300_000 {
            continue;
        }
        let probed = all_rows(&inputs, &sampler, seed, Strategy::Probe);
        assert!(all_rows(&inputs, &sampler, seed, Strategy::Sweep(1 << 20)) == probed, "{inputs:?}");
        unsorted += usize::from(probed != all_rows(&inputs, &flat(&inputs), seed, Strategy::Probe));
        assert!(sorted(probed) == oracle(&inputs), "{inputs:?}");
    }
    assert!(unsorted > 200, "only {unsorted} roots were left unsorted");
}

#[test]
fn a_foreign_key_with_a_few_dangling_rows_loses_only_those() {
    let facts = (0..60_000).map(|row| vec![if row % 17_001 == 17_000 { 99 } else { row % 5 }]).collect();
    let inputs =
        [facts, (0..5).map(|key| vec![key]).collect()].map(|rows| Input { variables: vec![0], rows });
    let sampler = Sampler::flat(&join(&inputs).repeatable(false), &Workers::unlimited(2)).unwrap();
    assert!(sorted(all_rows(&inputs, &sampler, 1, Strategy::Probe)) == oracle(&inputs));
}

#[test]
fn probe_and_sweep_agree_on_skewed_graphs() {
    let edges = skewed_graph(150, 1200, 2);
    for shape in ["ab bc ca", "ab bc cd da", "ab bc ca ad bd cd", "ab bc ca ad bd cd ae be ce de"] {
        let inputs = pattern(&edges, shape);
        let sampler = flat(&inputs);
        let probed = all_rows(&inputs, &sampler, 3, Strategy::Probe);
        assert!(probed.len() > 100);
        assert!(all_rows(&inputs, &sampler, 3, Strategy::Sweep(200_000)) == probed, "{shape}");
        let mut order = start(&sampler, 3, Strategy::Sweep(1 << 20));
        assert!(read(&inputs, &sampler, &mut order, Some(99), &Workers::unlimited(2)) == probed[..99]);
    }
}

#[test]
fn an_acyclic_join_has_no_empty_slot() {
    let inputs = pattern(&skewed_graph(40, 50, 3), "ab bc bd de");
    assert_eq!(flat(&inputs).bound(), oracle(&inputs).len() as u128);
}

#[test]
fn a_hub_costs_a_triangle_one_slot_for_each_edge() {
    let star: Vec<[u32; 2]> = (1..=10_000).flat_map(|leaf| [[0, leaf], [leaf, 0]]).collect();
    assert_eq!(flat(&pattern(&star, "ab bc ca")).bound(), 20_000);
}

#[test]
fn a_repeated_key_does_not_dilute_other_blocks() {
    let edges = skewed_graph(300, 3000, 4);
    let plain = flat(&pattern(&edges, "ab bc ca")).bound();
    for atom in 0..3 {
        // The edge is in no triangle, but one of its ends is the largest hub.
        for heavy in [[0, 300], [300, 0]] {
            let mut inputs = pattern(&edges, "ab bc ca");
            inputs[atom].rows.extend(vec![heavy.to_vec(); 100_000]);
            assert!(flat(&inputs).bound() < 3 * plain, "{atom} {heavy:?}");
        }
    }
}

#[test]
fn a_sparse_join_is_swept_and_a_sample_of_a_dense_one_is_not() {
    let sparse = pattern(&skewed_graph(3000, 20_000, 5), "ab bc ca ad bd cd");
    assert_eq!((sweeps(&sparse, None), sweeps(&sparse, Some(1 << 30))), (1, 1));
    assert_eq!(sweeps(&pattern(&skewed_graph(200, 8000, 5), "ab bc ca ad bd cd"), Some(500)), 0);
}

#[test]
fn a_reader_with_no_limit_gets_rows_before_any_sweep() {
    let sampler = flat(&pattern(&skewed_graph(500, 8000, 5), "ab bc ca ad bd cd"));
    let (mut order, workers) = (start(&sampler, 1, Strategy::Cheapest), Workers::unlimited(2));
    while order.next_rows(None, &workers).unwrap().unwrap().iter().all(|rows| rows.len == 0) {}
    assert_eq!(order.progress().sweeps, 0);
}

fn cross_product(inputs: usize) -> Vec<Input> {
    vec![Input { variables: vec![], rows: vec![vec![]; 100_000] }; inputs]
}

#[test]
fn slots_may_pass_2_to_the_64_but_not_2_to_the_126() {
    let mut inputs = cross_product(5);
    inputs.extend(pattern(&FOUR_TRIANGLES, "ab bc ca"));
    let sampler = flat(&inputs);
    assert!(sampler.bound() > 1 << 64);
    let mut order = start(&sampler, 1, Strategy::Cheapest);
    let rows = read(&inputs, &sampler, &mut order, Some(5000), &Workers::unlimited(2));
    for column in 0..5 {
        assert!(fits(rows.iter().map(|row| row[column] / 5000), 0..20));
    }
    assert!(fits(rows.iter().map(|row| row[5]), 0..4));
    let refused = Sampler::flat(&join(&cross_product(8)), &Workers::unlimited(1));
    assert_eq!(refused.err(), Some(Error::TooManySlots));
}

#[test]
fn a_sparse_join_with_wide_slots_is_swept() {
    // A square's corners each carry two ears with 300 rows for the one key that closes no cycle.
    let mut inputs = pattern(&[[0, 0], [1, 2], [2, 3], [3, 4], [4, 5]], "ab bc cd da");
    let ear = (0..=5).flat_map(|key| vec![vec![key]; if key == 0 { 1 } else { 3000 }]);
    let rows: Vec<_> = ear.collect();
    inputs.extend((0..8).map(|ear| Input { variables: vec![ear % 4], rows: rows.clone() }));
    inputs[3].rows.extend([vec![4, 9], vec![9, 1], vec![1, 9], vec![9, 2], vec![9, 3], vec![9, 4]]);
    let sampler = flat(&inputs);
    assert_eq!(all_rows(&inputs, &sampler, 1, Strategy::Cheapest), [vec![0; 12]]);
}

#[test]
fn every_order_of_four_rows_is_equally_likely() {
    let inputs = pattern(&FOUR_TRIANGLES, "ab bc ca");
    let sampler = flat(&inputs);
    let order = |seed| all_rows(&inputs, &sampler, seed, Strategy::Cheapest);
    assert!(all_orders_are_even(order));
    let biased = |seed| if seed % 10 == 0 { sorted(order(seed)) } else { order(seed) };
    assert!(!all_orders_are_even(biased));
}

#[test]
fn positions_and_neighbours_are_uniform_in_a_skewed_join() {
    let inputs = pattern(&skewed_graph(400, 12_000, 6), "ab bc ca");
    let mut rows = all_rows(&inputs, &flat(&inputs), 1, Strategy::Cheapest);
    assert!(rows.len() > 200_000 && looks_uniform(&rows));
    rows.chunks_mut(3).for_each(<[Row]>::sort_unstable);
    assert!(!looks_uniform(&rows));
}

#[test]
fn an_empty_part_leaves_no_slots_whatever_the_others_hold() {
    let (complete, two_sided) = (sparse::complete(40), sparse::two_sided(40));
    let parts = |last: &[[u32; 2]]| [pattern(&complete, "ab bc ca"), pattern(last, "de ef fd")].concat();
    let (empty, workers) = (join(&parts(&two_sided)), Workers::unlimited(2));
    assert_eq!(Sampler::flat(&empty, &workers).unwrap().bound(), 0);
    assert_eq!(Sampler::tree(&empty, renum::Bounds::Skeleton, &workers).unwrap().bound(), 0);
    assert!(flat(&parts(&[two_sided, vec![[39, 39]]].concat())).bound() > 0);
}

#[test]
fn a_nearly_empty_part_beside_a_large_one_has_a_slot_for_each_row() {
    let (workers, loops) = (Workers::unlimited(2), vec![[0, 0]; 110]);
    // A triangle whose one way round has an edge twice, beside a cycle of two vertices with heavy edges.
    let few = [vec![[0, 1]; 300], vec![[1, 0]; 300], vec![[5, 6], [5, 6], [6, 7], [7, 5]]].concat();
    let inputs = [pattern(&loops, "ab bc ca"), pattern(&few, "de ef fd")].concat();
    let sampler = flat(&inputs);
    assert_eq!(sampler.bound(), 110 * 110 * 110 * 6);
    let sample = read(&inputs, &sampler, &mut start(&sampler, 1, Strategy::Cheapest), Some(3000), &workers);
    let rest = oracle(&pattern(&few, "ab bc ca"));
    assert!(fits(
        sample.iter().map(|row| row[row.len() - 3..].to_vec()),
        rest.iter().map(|row| row[row.len() - 3..].to_vec())
    ));
}
