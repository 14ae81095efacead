//! Joins whose first slots are nearly all empty, and their rows by hash joins.

use std::collections::HashMap;

use rand::prelude::*;

use super::{Input, Row, pattern};

pub const CLIQUE4: &str = "ab ac bc ad bd cd";
pub const CLIQUE5: &str = "ab ac bc ad bd cd ae be ce de";

/// An undirected graph: a ring of hubs with so many `leaves` each, and a few cliques of five that touch them.
pub fn hubs(leaves: u32, rng: &mut StdRng) -> Vec<[u32; 2]> {
    let mut pairs: Vec<_> = (0..6).map(|hub| (hub, (hub + 1) % 6)).collect();
    pairs.extend((0..6 * leaves).map(|leaf| (leaf % 6, 30 + leaf)));
    for _ in 0..3 {
        let clique = (0..16).choose_multiple(rng, 5);
        pairs.extend(
            clique.iter().flat_map(|&a| clique.iter().filter(move |&&b| a < b).map(move |&b| (a, b))),
        );
    }
    let mut edges: Vec<_> = pairs.into_iter().flat_map(|(a, b)| [[a, b], [b, a]]).collect();
    edges.sort_unstable();
    edges.dedup();
    edges
}

/// A dense pattern among hubs. Its edges may be directed, repeated, labelled, loops, or other ones for each input.
pub fn among_hubs(rng: &mut StdRng) -> Vec<Input> {
    let shapes = [
        CLIQUE4,
        CLIQUE5,
        "ab ac bc bd cd",
        "ab bc ca cd da de ea",
        "ba ca cb da db dc ed",
        "ab bc ca cd de ec",
    ];
    let (mut edges, shape) = (hubs(60, rng), shapes.choose(rng).unwrap());
    let [has_loops, is_directed, repeats, differ, is_labelled] = [(); 5].map(|()| rng.random_bool(0.3));
    edges.extend((7..16).filter(|_| has_loops).map(|vertex| [vertex, vertex]));
    edges.retain(|_| !is_directed || rng.random_bool(0.85));
    edges.extend(edges.clone().into_iter().filter(|_| repeats && rng.random_bool(0.1)));
    let mut inputs = pattern(&edges, shape);
    for input in inputs.iter_mut().filter(|_| differ) {
        input.rows.retain(|_| rng.random_bool(0.9));
    }
    for input in inputs.iter_mut().filter(|_| is_labelled).take(3) {
        input.variables.push(8);
        input.rows.iter_mut().for_each(|row| row.push(u32::from(row[0].min(row[1]) == 9)));
    }
    inputs
}

/// All edges between the even and the odd of so many `vertices`.
pub fn two_sided(vertices: u32) -> Vec<[u32; 2]> {
    complete(vertices).into_iter().filter(|[a, b]| (a + b) % 2 == 1).collect()
}

pub fn complete(vertices: u32) -> Vec<[u32; 2]> {
    (0..vertices * vertices).map(|edge| [edge / vertices, edge % vertices]).collect()
}

/// A join with an odd cycle in a graph that has none, or very few.
pub fn with_dead_ends(rng: &mut StdRng) -> Vec<Input> {
    let mut sides = two_sided(20);
    sides.retain(|_| rng.random_bool(0.5));
    sides.extend(
        (0..rng.random_range(0..3)).map(|_| [2 * rng.random_range(0..10), 2 * rng.random_range(0..10)]),
    );
    let shift = *[0, 0, 5].choose(rng).unwrap();
    let same: Vec<_> = (0..20).map(|vertex| [vertex, vertex + shift]).collect();
    let mut full = complete(6);
    full.extend(full.clone().into_iter().filter(|_| rng.random_bool(0.1)));
    let shapes = [
        ["de ef fd", "cd", "ca ab bc"],
        ["de ef fg gh hd", "cd", "ca ab bc"],
        ["ab bc ca", "cd", "de ef fg gd"],
        ["ab bc cd de", "ef", "fa ga gb"],
        ["ab bc cd de ea", "af", "fg gb"],
    ];
    let parts = [sides, same, full].into_iter().zip(*shapes.choose(rng).unwrap());
    parts.flat_map(|(edges, shape)| pattern(&edges, shape)).collect()
}

/// The join from left to right, sorted. No code is NULL.
pub fn hash_join(inputs: &[Input]) -> Vec<Row> {
    let mut found: Vec<(Row, [u32; 9])> = vec![Default::default()];
    let mut bound = Vec::new();
    for Input { variables, rows } in inputs {
        let shared: Vec<usize> =
            (0..variables.len()).filter(|&column| bound.contains(&variables[column])).collect();
        let mut table: HashMap<Vec<u32>, Vec<u32>> = HashMap::new();
        for (number, row) in (0..).zip(rows) {
            table.entry(shared.iter().map(|&column| row[column]).collect()).or_default().push(number);
        }
        let mut longer = Vec::new();
        for (row, codes) in found {
            let key: Vec<u32> = shared.iter().map(|&column| codes[variables[column]]).collect();
            for &number in table.get(&key).into_iter().flatten() {
                let mut codes = codes;
                variables
                    .iter()
                    .zip(&rows[number as usize])
                    .for_each(|(&variable, &code)| codes[variable] = code);
                longer.push(([&row[..], &[number]].concat(), codes));
            }
        }
        found = longer;
        bound.extend(variables);
    }
    found.into_iter().map(|(row, _)| row).collect()
}
