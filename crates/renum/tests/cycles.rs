//! Several cycles that meet at hubs, which a tightened join leaves by one edge and not by two.

mod common;

use std::collections::BTreeMap;

use common::linked::Case;
use common::sparse::*;
use common::*;
use rand::prelude::*;
use renum::{Error, Join, Quota, Refinement, Rows, Sampler, Strategy, Tuning, Workers};

const BOW_TIE: &str = "ab bc ca cd de ec";
const SHAPES: [&str; 4] =
    [BOW_TIE, "ab bc ca cd de ef fd", "ab bc ca cd de ef fc", "ab bc ca cd de ec cf fg gc"];

/// A ring of hubs, of whose leaves some are linked in pairs. So each hub is in a few triangles.
fn windmills(leaves: u32, triangles: u32) -> Vec<[u32; 2]> {
    let ring = (0..4).map(|hub| (hub, (hub + 1) % 4));
    let spokes = (4..4 + 4 * leaves).map(|leaf| (leaf % 4, leaf));
    let rims = (0..4 * triangles).map(|pair| (4 + pair / 4 * 8 + pair % 4, 8 + pair / 4 * 8 + pair % 4));
    ring.chain(spokes).chain(rims).flat_map(|(a, b)| [[a, b], [b, a]]).collect()
}

fn flat(join: &Join) -> Sampler {
    Sampler::flat(join, &Workers::unlimited(2)).unwrap()
}

fn rows(
    inputs: &[Input],
    sampler: &Sampler,
    seed: u64,
    strategy: Strategy,
    limit: Option<usize>,
) -> Vec<Row> {
    let workers = Workers::unlimited(1 + seed as usize % 2);
    let mut order = sampler.order(seed, Tuning { strategy, ..Tuning::default() }, &workers).unwrap();
    read(inputs, sampler, &mut order, limit, &workers)
}

#[test]
fn each_layout_gives_the_rows_of_a_hash_join() {
    let (mut rng, mut shrunk) = (StdRng::seed_from_u64(1), 0);
    for case in 0..60 {
        let mut edges = windmills(100, 2);
        edges.extend(edges.clone().into_iter().filter(|_| case % 3 == 1 && rng.random_bool(0.1)));
        let mut inputs = pattern(&edges, SHAPES[case % SHAPES.len()]);
        for input in inputs.iter_mut().filter(|_| case % 3 == 2) {
            input.rows.retain(|_| rng.random_bool(0.9));
        }
        let wanted = hash_join(&inputs);
        assert!(!wanted.is_empty());
        for refinement in [Refinement::Cheapest, Refinement::Attempt(case / 4)] {
            let sampler = flat(&join(&inputs).refined(refinement).tightened(Vec::new()));
            let swept = rows(&inputs, &sampler, 1, Strategy::Sweep(1 << 24), None);
            assert!(swept.starts_with(&rows(&inputs, &sampler, 1, Strategy::Probe, Some(3))), "case {case}");
            assert!(sorted(swept) == wanted, "case {case}, {refinement:?}");
            let before = flat(&join(&inputs).refined(refinement)).bound();
            shrunk += usize::from(!sampler.has_bags() && 4 * sampler.bound() < before);
        }
    }
    assert!(shrunk > 30, "only {shrunk} have far fewer slots");
}

#[test]
fn the_first_rows_are_uniform() {
    let inputs = pattern(&windmills(200, 3), BOW_TIE);
    let (sampler, all) = (flat(&join(&inputs).tightened(Vec::new())), hash_join(&inputs));
    assert!(!sampler.has_bags() && 10 * sampler.bound() < flat(&join(&inputs)).bound());
    let firsts: Vec<_> =
        (0..1500).map(|seed| rows(&inputs, &sampler, seed, Strategy::Probe, Some(2))).collect();
    let is_fair = |pick: &dyn Fn(&Vec<Row>) -> &Row, atom: usize| {
        fits(firsts.iter().map(|rows| pick(rows)[atom]), all.iter().map(|row| row[atom]))
    };
    assert!(
        [0, 4].into_iter().all(|atom| is_fair(&|rows| &rows[0], atom) && is_fair(&|rows| &rows[1], atom))
    );
    assert!(!is_fair(&|rows| rows.iter().min().unwrap(), 0));
}

#[test]
fn groups_get_fewer_slots_too_and_keep_their_rows() {
    let (case, workers) = (Case::natural(pattern(&windmills(200, 3), BOW_TIE)), Workers::unlimited(2));
    let grouped = || case.join().grouped(0, vec![0]);
    let sampler = flat(&grouped().tightened(Vec::new()));
    assert!(!sampler.has_bags() && 10 * sampler.bound() < flat(&grouped()).bound());
    let sizes = |rows: &[Row], most: usize| {
        let mut sizes = BTreeMap::<u32, usize>::new();
        for row in rows {
            let size = sizes.entry(case.code(0, row[0], 0)).or_default();
            *size = most.min(*size + 1);
        }
        sizes
    };
    let all = hash_join(&case.inputs);
    for most in [5, 1 << 20] {
        let every = |rows: &Rows| Ok::<_, Error>((0..rows.len).collect());
        let mut lineup =
            sampler.by_group(Quota { rows: most, timed: false }, 1, &every, &workers).unwrap().unwrap();
        let pieces = std::iter::from_fn(|| lineup.next_rows(&workers).unwrap()).flatten();
        let found = sorted(pieces.flat_map(|rows| case.rows(&sampler, &rows)).collect());
        assert!(found.is_sorted_by(|a, b| a < b) && found.iter().all(|row| all.contains(row)));
        assert_eq!(sizes(&found, usize::MAX), sizes(&all, most as usize));
    }
}

/// So many empty slots are sorted before they are read.
#[test]
fn probing_a_sparse_join_gives_the_rows_and_times_of_a_sweep() {
    let workers = Workers::unlimited(2);
    for refinement in [Refinement::Never, Refinement::Attempt(0)] {
        let sampler = flat(&join(&pattern(&skewed_graph(400, 6000, 1), CLIQUE4)).refined(refinement));
        let [probed, swept] = [Strategy::Probe, Strategy::Sweep(1 << 26)].map(|strategy| {
            let mut order =
                sampler.order(1, Tuning { strategy, timed: true, ..Tuning::default() }, &workers).unwrap();
            let mut all = Rows::default();
            std::iter::from_fn(|| order.next_rows(None, &workers).unwrap())
                .flatten()
                .for_each(|rows| all.append(rows));
            all
        });
        assert!(probed.len > 1000 && sampler.bound() > (10 * probed.len as u128).max(1 << 19));
        assert!(probed == swept, "{refinement:?}");
    }
}
