//! Orders by weight. A row's arrival time, times its weight, must be exponential with mean 1.

mod common;

use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use common::linked::{Case, NO_ROW};
use common::sparse::{among_hubs, hash_join, with_dead_ends};
use common::{FOUR_TRIANGLES, Metered, Row, fits, pattern, random_inputs, skewed_graph, sorted};
use rand::prelude::*;
use renum::{Refinement, Sampler, Weights, Workers};

struct Weighted {
    case: Case,
    weights: Vec<Weights>,
    sampler: Sampler,
}

impl Weighted {
    /// `factors` has those of some inputs. Each of their rows has the one at its number modulo their count.
    fn new(mut case: Case, factors: Vec<(usize, Vec<f64>)>, rng: &mut StdRng) -> Self {
        let mut weights = Vec::new();
        for (atom, by_code) in factors {
            let variable = case.add_column(atom, rng);
            for (number, row) in case.inputs[atom].rows.iter_mut().enumerate() {
                *row.last_mut().unwrap() = (number % by_code.len()) as u32;
            }
            weights.push(Weights { atom, variable, absent: by_code[0] * 3.0, by_code });
        }
        let sampler = Sampler::flat(&case.join().repeatable(rng.random()), &Workers::unlimited(2)).unwrap();
        Self { case, weights, sampler }
    }

    fn refined(self, attempt: usize) -> Self {
        let join = self.case.join().refined(Refinement::Attempt(attempt));
        Self { sampler: Sampler::flat(&join, &Workers::unlimited(2)).unwrap(), ..self }
    }

    fn random(rng: &mut StdRng) -> Self {
        let case = if rng.random() { Case::random(rng) } else { Case::natural(random_inputs(rng)) };
        let powers = *[1.0, 3.0, 30.0].choose(rng).unwrap();
        let mut atoms: Vec<usize> = (0..case.inputs.len()).filter(|&atom| case.gives_rows(atom)).collect();
        atoms.shuffle(rng);
        let mut factor =
            || if rng.random_bool(0.05) { 0.0 } else { 10_f64.powf(powers * rng.random::<f64>()) };
        let factors =
            atoms.into_iter().take(3).map(|atom| (atom, vec![factor(), factor(), factor()])).collect();
        Self::new(case, factors, rng)
    }

    fn weight(&self, row: &Row) -> f64 {
        let factor = |weights: &Weights| match row[weights.atom] {
            NO_ROW => weights.absent,
            number => weights.by_code[number as usize % weights.by_code.len()],
        };
        self.weights.iter().map(factor).product()
    }

    /// The first `limit` rows or more, with their times.
    fn read(&self, seed: u64, limit: usize, workers: &Workers) -> Vec<(Row, f64)> {
        let mut order = self.sampler.weighted_order(&self.weights, seed, 1, workers).unwrap().unwrap();
        let mut found = Vec::new();
        while found.len() < limit
            && let Some(pieces) = order.next_rows(None, workers).unwrap()
        {
            for rows in pieces {
                found.extend(self.case.rows(&self.sampler, &rows).into_iter().zip(rows.arrivals));
            }
        }
        found.retain(|(row, _)| self.case.is_result(row));
        assert!(found.is_sorted_by(|a, b| a.1 <= b.1));
        found
    }
}

/// Whether times have the rates beside them, among the lighter and the heavier rows of each join.
fn have_their_rates(joins: &[Vec<(f64, f64)>]) -> bool {
    [0, 1].into_iter().all(|half| {
        let halves = joins.iter().filter_map(|rows| rows.chunks(rows.len().div_ceil(2).max(1)).nth(half));
        fits(halves.flatten().map(|(rate, time)| ((-rate * time).exp() * 19.999) as u32), 0..20)
    })
}

#[test]
fn random_joins_give_each_row_with_weight_once_and_at_its_rate() {
    let (mut rng, workers, mut joins) = (StdRng::seed_from_u64(1), Workers::unlimited(2), Vec::new());
    for seed in 0..1500 {
        let join = Weighted::random(&mut rng);
        let join = if seed % 2 == 0 { join } else { join.refined(seed as usize / 2) };
        let mut wanted = join.case.oracle();
        wanted.retain(|row| join.weight(row) > 0.0);
        let mut found = join.read(seed, usize::MAX, &workers);
        found.sort_by(|a, b| join.weight(&a.0).total_cmp(&join.weight(&b.0)).then(a.0.cmp(&b.0)));
        let step = found.len().div_ceil(200).max(1);
        joins.push(
            found.iter().step_by(step).map(|(row, time)| (join.weight(row), *time)).collect::<Vec<_>>(),
        );
        assert!(sorted(found.into_iter().map(|(row, _)| row).collect()) == wanted, "case {seed}");
    }
    assert!(joins.concat().len() > 30_000 && have_their_rates(&joins));
    joins.iter_mut().flatten().for_each(|(rate, _)| *rate = rate.powf(1.005));
    assert!(!have_their_rates(&joins));
}

#[test]
fn joins_that_are_laid_out_anew_give_each_row_at_its_rate() {
    let (mut rng, workers, mut joins) = (StdRng::seed_from_u64(1), Workers::unlimited(2), Vec::new());
    for seed in 0..80 {
        let inputs = if seed % 4 == 0 { with_dead_ends(&mut rng) } else { among_hubs(&mut rng) };
        let wanted = hash_join(&inputs);
        let factors = vec![(0, vec![1.0, 9.0, 300.0]), (2, vec![0.5, 20.0])];
        let join = Weighted::new(Case::natural(inputs), factors, &mut rng).refined(seed as usize % 3);
        let mut found = join.read(seed, usize::MAX, &workers);
        found.sort_by(|a, b| join.weight(&a.0).total_cmp(&join.weight(&b.0)).then(a.0.cmp(&b.0)));
        joins.push(found.iter().map(|(row, time)| (join.weight(row), *time)).collect::<Vec<_>>());
        assert!(sorted(found.into_iter().map(|(row, _)| row).collect()) == wanted, "case {seed}");
    }
    assert!(have_their_rates(&joins));
    joins.iter_mut().flatten().for_each(|(rate, _)| *rate = rate.powf(1.02));
    assert!(!have_their_rates(&joins));
}

#[test]
fn orders_have_the_chances_of_drawing_one_by_one() {
    let (mut rng, workers) = (StdRng::seed_from_u64(1), Workers::unlimited(1));
    let case = Case::natural(pattern(&FOUR_TRIANGLES, "ab bc ca"));
    let join = Weighted::new(case, vec![(0, vec![1.0, 2.0, 3.0]), (2, vec![1.0, 2.0])], &mut rng);
    let orders = (0..6000).map(|seed| join.read(seed, 4, &workers).into_iter().map(|(row, _)| row).collect());
    let orders: Vec<Vec<Row>> = orders.collect();
    let by_hand = |key: &dyn Fn(f64, f64) -> f64| {
        let (rows, mut rng) = (join.case.oracle(), StdRng::seed_from_u64(2));
        let order = |_| {
            let mut keyed: Vec<_> =
                rows.iter().map(|row| (key(rng.random(), join.weight(row)), row)).collect();
            keyed.sort_by(|a, b| b.0.total_cmp(&a.0));
            keyed.into_iter().map(|(_, row)| row.clone()).collect::<Vec<Row>>()
        };
        (0..200_000).map(order).collect::<Vec<_>>().into_iter()
    };
    assert!(fits(orders.iter().cloned(), by_hand(&|random, weight| random.powf(1.0 / weight))));
    assert!(!fits(orders.iter().cloned(), by_hand(&|random, weight| random * weight)));
}

#[test]
fn a_huge_join_does_not_stall_once_its_heavy_rows_are_gone() {
    let (mut rng, workers) = (StdRng::seed_from_u64(1), Workers::unlimited(1));
    let edges: Vec<[u32; 2]> = (0..10_000).map(|vertex| [0, vertex]).collect();
    let factors: Vec<f64> = (0..10_000).map(|row| 10_f64.powi(30 - 3 * row.min(10))).collect();
    let factors = (0..3).map(|atom| (atom, factors.clone())).collect();
    let join = Weighted::new(Case::natural(pattern(&edges, "ab ac ad")), factors, &mut rng);
    let found = join.read(1, 5000, &workers);
    assert_eq!(found[0].0, [0, 0, 0]);
    let heavy = found.iter().filter(|(row, _)| join.weight(row) > 1e70).count();
    assert_eq!(heavy, 84, "the ways for three numbers to add up to 6 or less");
}

#[test]
fn memory_has_no_effect_on_the_order() {
    let mut rng = StdRng::seed_from_u64(1);
    let case = Case::natural(pattern(&skewed_graph(300, 9000, 1), "ab bc ca"));
    let join = Weighted::new(case, vec![(1, vec![1.0, 1e10, 5.0]), (2, vec![1.0, 7.0])], &mut rng);
    let whole = join.read(1, usize::MAX, &Workers::unlimited(2));
    assert_eq!(
        whole.len() as u128,
        join.sampler.count(0, 0.0, &Workers::unlimited(1)).unwrap().unwrap().estimate
    );
    let tight = Workers::new(1, Arc::new(Metered::new(whole.len() * 120)), Arc::new(AtomicBool::new(false)));
    assert!(whole == join.read(1, usize::MAX, &tight));
}

#[test]
fn a_weight_that_is_nan_is_refused_only_if_its_row_joins() {
    let (mut rng, workers) = (StdRng::seed_from_u64(1), Workers::unlimited(1));
    let is_refused = |factors: Vec<f64>, rng: &mut StdRng| {
        let case = Case::natural(pattern(&[[0, 1], [1, 2]], "ab bc"));
        let join = Weighted::new(case, vec![(0, factors), (1, vec![0.0])], rng);
        join.sampler.weighted_order(&join.weights, 1, 1, &workers).unwrap().is_none()
    };
    assert!(is_refused(vec![f64::NAN, 1.0], &mut rng));
    assert!(!is_refused(vec![1.0, f64::NAN], &mut rng));
    assert!(is_refused(vec![1e-300, 1.0], &mut rng));
}
