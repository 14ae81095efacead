//! Stratified samples, parts of an order, and skipping.

mod common;

use std::collections::BTreeMap;

use common::linked::Case;
use common::{Row, fits, join, looks_uniform, pattern, random_inputs, read, skewed_graph, sorted};
use rand::prelude::*;
use renum::{Bounds, Error, Quota, Rows, Sampler, Share, Strategy, Tuning, Workers};

struct Grouped {
    case: Case,
    atom: usize,
    variables: Vec<usize>,
    sampler: Sampler,
}

type Groups = BTreeMap<Vec<u32>, Vec<Row>>;

impl Grouped {
    fn new(case: Case, atom: usize, variables: Vec<usize>) -> Self {
        let join = case.join().repeatable(false).grouped(atom, variables.clone());
        Self { sampler: Sampler::flat(&join, &Workers::unlimited(2)).unwrap(), case, atom, variables }
    }

    fn groups(&self, rows: impl IntoIterator<Item = Row>) -> Groups {
        let mut groups = Groups::new();
        for row in rows {
            let key =
                self.variables.iter().map(|&variable| self.case.code(self.atom, row[self.atom], variable));
            groups.entry(key.collect()).or_default().push(row);
        }
        groups
    }

    /// Of the rows that pass `test`, in the order of their arrival.
    fn draw(&self, quota: Quota, seed: u64, threads: usize, test: fn(&Row) -> bool) -> Vec<(Row, f64)> {
        let workers = Workers::unlimited(threads);
        let passing = |rows: &Rows| {
            let rows = self.case.rows(&self.sampler, rows).into_iter().enumerate();
            Ok::<_, Error>(
                rows.filter(|(_, row)| self.case.is_result(row) && test(row))
                    .map(|(place, _)| place)
                    .collect(),
            )
        };
        let mut lineup = self.sampler.by_group(quota, seed, &passing, &workers).unwrap().unwrap();
        let mut found = Vec::new();
        for rows in std::iter::from_fn(|| lineup.next_rows(&workers).unwrap()).flatten() {
            found.extend(self.case.rows(&self.sampler, &rows).into_iter().zip(rows.arrivals));
        }
        found.sort_by(|a, b| a.1.total_cmp(&b.1));
        found
    }
}

#[test]
fn each_group_of_a_random_join_gives_its_quota() {
    let (mut rng, mut full_groups) = (StdRng::seed_from_u64(1), 0);
    for seed in 0..2000 {
        let mut case =
            if rng.random() { Case::random(&mut rng) } else { Case::natural(random_inputs(&mut rng)) };
        let atom = rng.random_range(0..case.free);
        let mut variables = case.inputs[atom].variables.clone();
        variables.retain(|_| rng.random_bool(0.3));
        if rng.random() {
            variables.push(case.add_column(atom, &mut rng));
            case.nullable.extend(variables.last());
        }
        let (join, rows) = (Grouped::new(case, atom, variables), *[1, 3, 1 << 40].choose(&mut rng).unwrap());
        let (quota, test) = (Quota { rows, timed: rng.random() }, |row: &Row| row[0] != 1);
        let found = join.draw(quota, seed, 1, test);
        assert!(found == join.draw(quota, seed, 2, test), "case {seed}");
        let found = join.groups(found.into_iter().map(|(row, _)| row));
        let wanted = join.groups(join.case.oracle().into_iter().filter(test));
        assert!(found.keys().eq(wanted.keys()), "case {seed}");
        for (mut sample, all) in found.into_values().map(sorted).zip(wanted.values()) {
            sample.dedup();
            assert_eq!(sample.len(), all.len().min(rows as usize), "case {seed}");
            assert!(sample.iter().all(|row| all.binary_search(row).is_ok()), "case {seed}");
            full_groups += usize::from(sample.len() < all.len());
        }
    }
    assert!(full_groups > 500, "{full_groups}");
}

#[test]
fn groups_of_three_rows_are_uniform_and_independent() {
    let edges: Vec<[u32; 2]> = (0..60_000).map(|row| [row / 3, row]).collect();
    let join = Grouped::new(Case::natural(pattern(&edges, "ab")), 0, vec![0]);
    let found = join.draw(Quota { rows: 2, timed: false }, 1, 2, |_| true);
    let groups = join.groups(found.into_iter().map(|(row, _)| row));
    let orders: Vec<[u32; 2]> = groups.values().map(|rows| [rows[0][0] % 3, rows[1][0] % 3]).collect();
    let possible = [[0, 1], [0, 2], [1, 0], [1, 2], [2, 0], [2, 1]];
    let are_independent = |orders: &[[u32; 2]]| {
        let pairs = possible.iter().flat_map(|&a| possible.map(|b| (a, b)));
        fits(orders.chunks(2).map(|pair| (pair[0], pair[1])), pairs)
    };
    assert!(are_independent(&orders));
    assert!(!are_independent(&orders.iter().flat_map(|&order| [order; 2]).collect::<Vec<_>>()));
}

/// Hubs have more slots than a deck has cards, and so few rows that they are swept.
#[test]
fn large_and_sparse_groups_arrive_at_the_rate_of_their_size() {
    let edges = skewed_graph(40_000, 100_000, 1);
    let join = Grouped::new(Case::natural(pattern(&edges, "ab bc cd da")), 0, vec![0]);
    let all = join.draw(Quota { rows: u64::MAX, timed: false }, 0, 2, |row| row[1] % 8 == 0);
    let sizes = join.groups(all.into_iter().map(|(row, _)| row));
    let found = join.draw(Quota { rows: 1, timed: true }, 1, 2, |row| row[1] % 8 == 0);
    assert_eq!(found.len(), sizes.len());
    let are_fair = |rate: fn(usize) -> f64| {
        let size = |row: &Row| sizes[&vec![edges[row[0] as usize][0]]].len();
        fits(found.iter().map(|(row, time)| ((-rate(size(row)) * time).exp() * 9.999) as u32), 0..10)
    };
    assert!(are_fair(|size| size as f64) && !are_fair(|size| size as f64 + 1.0));
}

#[test]
fn parts_are_uniform_and_together_are_the_join() {
    let (inputs, workers) = (pattern(&skewed_graph(400, 5000, 1), "ab bc ca"), Workers::unlimited(2));
    let flat = Sampler::flat(&join(&inputs), &workers).unwrap();
    let tree = Sampler::tree(&join(&inputs), Bounds::Skeleton, &workers).unwrap();
    for (sampler, timed) in [(&flat, false), (&flat, true), (&tree, true)] {
        let part = |part, parts, strategy| {
            let tuning = Tuning { share: Share { part, parts }, strategy, timed, ..Tuning::default() };
            read(&inputs, sampler, &mut sampler.order(1, tuning, &workers).unwrap(), None, &workers)
        };
        let parts: Vec<Vec<Row>> = (0..3).map(|number| part(number, 3, Strategy::Probe)).collect();
        assert!(parts.iter().all(|rows| looks_uniform(rows)) && !looks_uniform(&sorted(parts[0].clone())));
        assert!(parts[1] == part(1, 3, Strategy::Sweep(1 << 14)));
        assert!(sorted(parts.concat()) == sorted(part(0, 1, Strategy::Cheapest)));
    }
}

#[test]
fn rows_are_skipped_at_once_only_where_no_slot_is_empty() {
    let (edges, workers) = (skewed_graph(400, 2000, 1), Workers::unlimited(2));
    for (shape, skipped) in [("ab bc", 70_000), ("ab bc ca", 0)] {
        let inputs = pattern(&edges, shape);
        let sampler = Sampler::flat(&join(&inputs), &workers).unwrap();
        let [mut whole, mut rest] = [(); 2].map(|()| sampler.order(1, Tuning::default(), &workers).unwrap());
        assert_eq!(rest.skip(70_000), skipped);
        let [whole, rest] =
            [&mut whole, &mut rest].map(|order| read(&inputs, &sampler, order, None, &workers));
        assert!(whole[skipped as usize..] == rest && !rest.is_empty());
    }
}
