//! Joins among hubs and joins with dead ends, whose slots are laid out anew.

mod common;

use std::sync::Arc;

use common::linked::Case;
use common::sparse::*;
use common::*;
use rand::prelude::*;
use renum::{Error, NULL, Refinement, Sampler, Strategy, Tuning, Workers};

/// Where no code is dead, the first attempt splits a clique.
const SPLIT: Refinement = Refinement::Attempt(0);

fn flat(inputs: &[Input], refinement: Refinement) -> Sampler {
    Sampler::flat(&join(inputs).refined(refinement), &Workers::unlimited(2)).unwrap()
}

fn first_slots(inputs: &[Input]) -> u128 {
    flat(inputs, Refinement::Never).bound()
}

fn rows(
    inputs: &[Input],
    sampler: &Sampler,
    seed: u64,
    strategy: Strategy,
    limit: Option<usize>,
) -> Vec<Row> {
    let workers = Workers::unlimited(1 + seed as usize % 3);
    let mut order = sampler.order(seed, Tuning { strategy, ..Tuning::default() }, &workers).unwrap();
    read(inputs, sampler, &mut order, limit, &workers)
}

/// Checks the first attempts and a later one on some random joins. Returns in how many of those that have rows
/// an attempt saved most of the slots.
fn shrunk_among(count: usize, random: fn(&mut StdRng) -> Vec<Input>) -> usize {
    let (mut rng, mut shrunk) = (StdRng::seed_from_u64(1), 0);
    for case in 0..count {
        let (inputs, seed) = (random(&mut rng), case as u64);
        let wanted = hash_join(&inputs);
        let attempts = [0, 1, 2 + case].map(Refinement::Attempt);
        let slots = attempts.into_iter().chain([Refinement::Cheapest]).map(|refinement| {
            let sampler = flat(&inputs, refinement);
            let swept = rows(&inputs, &sampler, seed, Strategy::Sweep(1 << 24), None);
            let probed = rows(&inputs, &sampler, seed, Strategy::Probe, Some(swept.len().min(10)));
            assert!(swept.starts_with(&probed), "case {case}, {refinement:?}");
            assert!(sorted(swept) == wanted, "case {case}, {refinement:?}");
            let counted = sampler.count(seed, 0.0, &Workers::unlimited(2)).unwrap().unwrap();
            assert_eq!(counted.estimate, wanted.len() as u128);
            sampler.bound()
        });
        let least = slots.min().unwrap();
        shrunk += usize::from(!wanted.is_empty() && 2 * least < first_slots(&inputs));
    }
    shrunk
}

#[test]
fn patterns_among_hubs_give_the_rows_of_a_hash_join() {
    let shrunk = shrunk_among(100, among_hubs);
    assert!(shrunk > 30, "only {shrunk} were split");
}

#[test]
fn joins_with_dead_ends_give_the_rows_of_a_hash_join() {
    let shrunk = shrunk_among(100, with_dead_ends);
    assert!(shrunk > 5, "only {shrunk} were laid out anew");
}

#[test]
fn every_attempt_gives_the_rows_of_a_linked_join() {
    let (mut rng, workers) = (StdRng::seed_from_u64(1), Workers::unlimited(1));
    for attempt in 0..8000 {
        let case =
            if attempt % 2 == 0 { Case::random(&mut rng) } else { Case::natural(random_inputs(&mut rng)) };
        let join = case.join().repeatable(rng.random()).refined(Refinement::Attempt(attempt / 2));
        let sampler = Sampler::flat(&join, &workers).unwrap();
        for strategy in [Strategy::Probe, Strategy::Sweep(1 << 20)] {
            assert!(sorted(case.read(&sampler, 1, strategy, &workers)) == case.oracle(), "attempt {attempt}");
        }
    }
}

#[test]
fn larger_hubs_give_a_clique_few_more_slots() {
    let slots = |leaves| flat(&pattern(&hubs(leaves, &mut StdRng::seed_from_u64(1)), CLIQUE5), SPLIT).bound();
    assert_eq!(slots(2000) - slots(1000), 6 * 1000 * 5, "a new leaf has one slot for each variable");
}

#[test]
fn a_join_is_split_only_where_that_pays() {
    let is_split = |edges: &[[u32; 2]]| {
        let inputs = pattern(edges, CLIQUE5);
        10 * flat(&inputs, Refinement::Cheapest).bound() < first_slots(&inputs)
    };
    let leaves = (30..9000).flat_map(|leaf| [[leaf, leaf % 30], [leaf % 30, leaf]]);
    assert!(is_split(&leaves.chain(complete(30)).collect::<Vec<_>>()));
    assert!(!is_split(&hubs(200, &mut StdRng::seed_from_u64(1))), "one walk finds all its rows at once");
    assert!(!is_split(&complete(30)), "every slot holds a row");
}

#[test]
fn the_first_rows_of_a_split_join_are_uniform() {
    let inputs = pattern(&hubs(200, &mut StdRng::seed_from_u64(1)), CLIQUE4);
    let (sampler, all) = (flat(&inputs, SPLIT), hash_join(&inputs));
    assert!(50 * sampler.bound() < first_slots(&inputs));
    let firsts = |seed| rows(&inputs, &sampler, seed, Strategy::Probe, Some(2));
    let firsts: Vec<Vec<Row>> = (0..3000).map(firsts).collect();
    let is_fair = |pick: &dyn Fn(&Vec<Row>) -> &Row| {
        fits(firsts.iter().map(|rows| pick(rows)[0]), all.iter().map(|row| row[0]))
    };
    assert!(is_fair(&|rows| &rows[0]) && is_fair(&|rows| &rows[1]));
    assert!(!is_fair(&|rows| rows.iter().min().unwrap()));
}

#[test]
fn the_order_of_the_input_rows_has_no_effect_on_a_split_join() {
    let mut rng = StdRng::seed_from_u64(1);
    let mut edges = hubs(200, &mut rng);
    let mut order = || {
        edges.shuffle(&mut rng);
        let inputs = pattern(&edges, CLIQUE5);
        let found = rows(&inputs, &flat(&inputs, SPLIT), 1, Strategy::Cheapest, None);
        found.concat().into_iter().map(|row| edges[row as usize]).collect::<Vec<_>>()
    };
    assert!(order() == order());
}

#[test]
fn without_room_for_a_split_only_a_seeded_join_fails() {
    let inputs = pattern(&hubs(200, &mut StdRng::seed_from_u64(1)), CLIQUE4);
    let slots = |is_seeded: bool, budget: Arc<Metered>| {
        let workers = Workers::new(1, budget, Arc::default());
        Sampler::flat(&join(&inputs).repeatable(is_seeded).refined(SPLIT), &workers)
            .map(|sampler| sampler.bound())
    };
    let ample = Arc::new(Metered::new(usize::MAX));
    let split = slots(true, Arc::clone(&ample)).unwrap();
    let tight = || Arc::new(Metered::new(ample.peak() * 3 / 4));
    assert!(matches!(slots(true, tight()), Err(Error::OutOfMemory { .. })));
    assert!(slots(false, tight()).unwrap() > split);
}

/// Each has more than 10^13 partial results, which no walk could visit.
#[test]
fn a_dead_end_is_met_once_however_many_ways_lead_to_it() {
    let same: Vec<_> = (0..100).map(|vertex| [vertex, vertex]).collect();
    let (full, sides) = (complete(100), two_sided(100));
    let ring = pattern(&sides, "ab bc cd de ef fg gh hi ia");
    let tied =
        [pattern(&full, "ab bc cd de ea"), pattern(&same, "ef"), pattern(&sides, "fg gh hi ij jf")].concat();
    for inputs in [ring, tied] {
        assert_eq!(
            rows(&inputs, &flat(&inputs, Refinement::Cheapest), 1, Strategy::Cheapest, None),
            [[0; 0]; 0]
        );
    }
}

/// The unsorted root keeps its NULLs. As a digit of a dead end's key, one would spell the codes of the last vertex.
#[test]
fn a_dead_end_at_a_null_hides_no_other_rows() {
    let last = u32::from(u16::MAX);
    let input = |variables: &[usize], rows: Vec<Vec<u32>>| Input { variables: variables.to_vec(), rows };
    let inputs = [
        input(&[0, 1], (0..=last).map(|code| vec![code, code]).collect()),
        input(&[1, 2, 3], (0..=last).map(|code| vec![code, 0, 0]).collect()),
        input(&[4, 2, 3], (0..=last).flat_map(|code| [vec![code, 0, 0], vec![code, 1, 1]]).collect()),
        input(&[4, 0], (0..500_000).flat_map(|_| [vec![NULL, 0], vec![last, last]]).collect()),
    ];
    let workers = Workers::unlimited(1);
    let sampler = Sampler::flat(&join(&inputs).repeatable(false), &workers).unwrap();
    assert_eq!(sampler.count(1, 0.0, &workers).unwrap().unwrap().estimate, 500_000);
}
