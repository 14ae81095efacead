//! Random joins, a nested-loop oracle, and statistics.

#![allow(dead_code, unreachable_pub, reason = "each test binary uses a part")]

pub mod linked;
pub mod sparse;

use std::collections::HashMap;
use std::hash::Hash;
use std::sync::{Arc, Mutex};

use rand::prelude::*;
use renum::{Atom, Budget, Column, Join, NULL, Order, Sampler, Table, Workers};
use statrs::distribution::{ChiSquared, ContinuousCDF};

/// A result: the row number in each input.
pub type Row = Vec<u32>;

#[derive(Debug, Clone)]
pub struct Input {
    pub variables: Vec<usize>,
    pub rows: Vec<Vec<u32>>,
}

/// One input over `edges` for each pair of letters in `pattern`, such as `"ab bc ca"`.
pub fn pattern(edges: &[[u32; 2]], pattern: &str) -> Vec<Input> {
    let input = |pair: &str| Input {
        variables: pair.bytes().map(|letter| usize::from(letter - b'a')).collect(),
        rows: edges.iter().map(|edge| edge.to_vec()).collect(),
    };
    pattern.split(' ').map(input).collect()
}

/// An undirected graph whose low-numbered vertices are hubs.
pub fn skewed_graph(vertices: u32, edges: usize, seed: u64) -> Vec<[u32; 2]> {
    let mut rng = StdRng::seed_from_u64(seed);
    let mut vertex = || (rng.random::<f64>().powi(2) * f64::from(vertices)) as u32;
    let pairs = (0..edges).map(|_| (vertex(), vertex())).filter(|(a, b)| a != b);
    let mut edges: Vec<_> = pairs.flat_map(|(a, b)| [[a, b], [b, a]]).collect();
    edges.sort_unstable();
    edges.dedup();
    edges
}

/// A small join of any shape, with NULLs, duplicates, self-joins and now and then an empty input.
pub fn random_inputs(rng: &mut StdRng) -> Vec<Input> {
    let shapes = [
        "ab bc ca",
        "ab bc cd da",
        "ab bc ca ad bd cd",
        "ab bc ca de ef fd",
        "ab bc ca de ef fd gh hi ig",
        "abd bc ca d e",
        "abc abd acd bcd",
        "ab bcd dea ce",
        "ab bc ca cd de ec",
    ];
    let named = |names: &str| names.bytes().map(|letter| usize::from(letter - b'a')).collect();
    let shape: Vec<Vec<usize>> = if rng.random() {
        shapes.choose(rng).unwrap().split(' ').map(named).collect()
    } else {
        let atom = |()| {
            let arity = *[0, 1, 2, 2, 2, 2, 3, 3, 4].choose(rng).unwrap();
            (0..5).choose_multiple(rng, arity)
        };
        [(); 6].map(atom)[..rng.random_range(1..=6)].to_vec()
    };
    let (domain, most) = (rng.random_range(2..=4), if shape.len() > 6 { 5 } else { 11 });
    let (distinct, heavy) = (rng.random_bool(0.4), rng.random_bool(0.3));
    let mut inputs: Vec<Input> = Vec::new();
    for mut variables in shape {
        variables.shuffle(rng);
        let count = if rng.random_bool(0.01) { 0 } else { rng.random_range(2..=most) };
        let code = |rng: &mut StdRng| if rng.random_bool(0.04) { NULL } else { rng.random_range(0..domain) };
        let mut rows: Vec<Vec<u32>> =
            (0..count).map(|_| variables.iter().map(|_| code(rng)).collect()).collect();
        if distinct {
            rows.sort_unstable();
            rows.dedup();
        }
        match inputs.last() {
            Some(last) if last.variables.len() == variables.len() && rng.random_bool(0.3) && !heavy => {
                rows.clone_from(&last.rows);
            }
            Some(_) if heavy && inputs.len() == 2 && count > 0 => rows.extend(vec![rows[0].clone(); 90]),
            _ => {}
        }
        inputs.push(Input { variables, rows });
    }
    inputs
}

pub fn join(inputs: &[Input]) -> Join {
    let mut atoms: Vec<Atom> = Vec::new();
    for input in inputs {
        let same = |other: &Input| other.rows == input.rows && other.variables.len() == input.variables.len();
        let table = if let Some(twin) = inputs[..atoms.len()].iter().position(same) {
            Arc::clone(&atoms[twin].table)
        } else {
            let column =
                |c| Arc::new(input.rows.iter().map(|row| row[c]).collect::<Vec<_>>()) as Arc<dyn Column>;
            Arc::new(Table::new(input.rows.len() as u32, (0..input.variables.len()).map(column).collect()))
        };
        atoms.push(Atom::new(table, input.variables.clone(), true));
    }
    Join::new(atoms)
}

/// The join by nested loops, sorted.
pub fn oracle(inputs: &[Input]) -> Vec<Row> {
    fn extend(inputs: &[Input], codes: [Option<u32>; 9], row: &mut Row, found: &mut Vec<Row>) {
        let Some(input) = inputs.get(row.len()) else {
            return found.push(row.clone());
        };
        for (number, values) in (0..).zip(&input.rows) {
            let mut codes = codes;
            let mut pairs = input.variables.iter().zip(values);
            if pairs.all(|(&v, &code)| code != NULL && *codes[v].get_or_insert(code) == code) {
                row.push(number);
                extend(inputs, codes, row, found);
                row.pop();
            }
        }
    }
    let mut found = Vec::new();
    extend(inputs, [None; 9], &mut Vec::new(), &mut found);
    found
}

/// Reads up to `limit` rows, and checks that their codes are those of the rows picked.
pub fn read(
    inputs: &[Input],
    sampler: &Sampler,
    order: &mut Order,
    limit: Option<usize>,
    workers: &Workers,
) -> Vec<Row> {
    let mut found: Vec<Row> = Vec::new();
    while limit.is_none_or(|limit| found.len() < limit) {
        let wanted = limit.map(|limit| (limit - found.len()) as u64);
        let Some(pieces) = order.next_rows(wanted, workers).unwrap() else {
            break;
        };
        for (rows, place) in pieces.iter().flat_map(|rows| (0..rows.len).map(move |p| (rows, p))) {
            let row = inputs.iter().enumerate().map(|(atom, input)| {
                let (index, pick) = (sampler.index(atom).unwrap(), rows.picks[atom][place]);
                let run = index.run(pick.tuple);
                assert!((pick.copy as usize) < run.len());
                let row = index.row(run.start + pick.copy);
                let codes = input.variables.iter().map(|&v| &rows.codes[v][place]);
                assert!(codes.eq(&input.rows[row as usize]));
                row
            });
            found.push(row.collect());
        }
    }
    found.truncate(limit.unwrap_or(usize::MAX));
    found
}

pub fn sorted(mut rows: Vec<Row>) -> Vec<Row> {
    rows.sort_unstable();
    rows
}

/// Whether `sample` could be drawn from `population`: a chi-square test with rare cells pooled.
pub fn fits<K: Hash + Ord>(sample: impl Iterator<Item = K>, population: impl Iterator<Item = K>) -> bool {
    let mut counts: HashMap<K, (f64, f64)> = HashMap::new();
    population.for_each(|key| counts.entry(key).or_default().0 += 1.0);
    sample.for_each(|key| counts.get_mut(&key).unwrap().1 += 1.0);
    let mut counts: Vec<_> = counts.into_iter().collect();
    counts.sort_by(|a, b| a.1.0.total_cmp(&b.1.0).then(a.0.cmp(&b.0)));
    let scale = counts.iter().map(|c| c.1.1).sum::<f64>() / counts.iter().map(|c| c.1.0).sum::<f64>();
    let mut cells = vec![(0.0, 0.0)];
    for (_, (weight, seen)) in counts {
        if cells.last().unwrap().0 >= 20.0 {
            cells.push((0.0, 0.0));
        }
        let cell = cells.last_mut().unwrap();
        *cell = (cell.0 + weight * scale, cell.1 + seen);
    }
    let statistic = cells.iter().map(|(mean, seen)| (seen - mean).powi(2) / mean).sum();
    ChiSquared::new(cells.len() as f64 - 1.0).unwrap().sf(statistic) > 1e-6
}

/// Whether an order of a whole join looks uniform at its start, middle and end, and in how often
/// rows at several distances share their first input's row.
pub fn looks_uniform(rows: &[Row]) -> bool {
    let part = rows.len() / 20;
    let starts = [0, rows.len() / 2, rows.len() - part];
    let even = starts.iter().all(|&start| {
        let column =
            |c: usize| fits(rows[start..start + part].iter().map(|r| r[c]), rows.iter().map(|r| r[c]));
        (0..rows[0].len()).all(column)
    });
    let mut counts: HashMap<u32, f64> = HashMap::new();
    for row in rows {
        *counts.entry(row[0] / 64).or_default() += 1.0;
    }
    let mean = counts.values().map(|n| n * (n - 1.0)).sum::<f64>() / rows.len() as f64;
    even && [1, 2, 64, 1024].iter().all(|&lag| {
        let alike = rows.iter().zip(&rows[lag..]).filter(|(a, b)| a[0] / 64 == b[0] / 64).count();
        let mean = mean * (1.0 - lag as f64 / rows.len() as f64);
        (alike as f64 - mean).abs() < 5.0 * mean.sqrt()
    })
}

/// Whether `order`, given a seed, yields each of the 24 orders of four rows equally often.
pub fn all_orders_are_even(order: impl Fn(u64) -> Vec<Row>) -> bool {
    let orders: Vec<Vec<Row>> = (0..2400).map(order).collect();
    let mut distinct = orders.clone();
    distinct.sort_unstable();
    distinct.dedup();
    distinct.len() == 24 && fits(orders.into_iter(), distinct.into_iter())
}

/// A graph with exactly four directed triangles, and dead ends that skew its slots.
pub const FOUR_TRIANGLES: [[u32; 2]; 7] = [[1, 2], [2, 3], [3, 1], [4, 4], [1, 5], [1, 6], [5, 7]];

/// A budget with a limit, which records what it has granted.
#[derive(Debug)]
pub struct Metered {
    limit: usize,
    held_and_peak: Mutex<(usize, usize)>,
}

impl Metered {
    pub fn new(limit: usize) -> Self {
        Self { limit, held_and_peak: Mutex::default() }
    }

    pub fn held(&self) -> usize {
        self.held_and_peak.lock().unwrap().0
    }

    pub fn peak(&self) -> usize {
        self.held_and_peak.lock().unwrap().1
    }
}

impl Budget for Metered {
    fn reserve(&self, bytes: usize) -> bool {
        let (held, peak) = &mut *self.held_and_peak.lock().unwrap();
        let granted = bytes <= self.limit - *held;
        *held += if granted { bytes } else { 0 };
        *peak = *held.max(peak);
        granted
    }

    fn release(&self, bytes: usize) {
        self.held_and_peak.lock().unwrap().0 -= bytes;
    }
}
