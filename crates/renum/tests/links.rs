//! Atoms that are attached by links, against nested loops.

mod common;

use common::linked::{Case, NO_ROW, is_approximate};
use common::{Input, Row, all_orders_are_even, looks_uniform, sorted};
use rand::prelude::*;
use renum::LinkKind::Optional;
use renum::Relation::{AtLeast, AtMost};
use renum::{Comparison, Link, NULL, Strategy, Workers};

#[test]
fn random_links_give_the_rows_of_nested_loops() {
    let (mut rng, workers) = (StdRng::seed_from_u64(1), Workers::unlimited(2));
    let mut nonempty = 0;
    for seed in 0..3000 {
        let case = Case::random(&mut rng);
        let (wanted, sampler) = (case.oracle(), case.sampler(rng.random(), &workers));
        let probed = case.read(&sampler, seed, Strategy::Probe, &workers);
        assert!(probed == case.read(&sampler, seed, Strategy::Sweep(1 << 20), &workers), "case {seed}");
        assert!(sorted(probed) == wanted, "case {seed}: {:?}", case.links);
        if !case.links.iter().any(is_approximate) {
            assert_eq!(sampler.count(seed, 0.0, &workers).unwrap().unwrap().estimate, wanted.len() as u128);
        }
        nonempty += usize::from(!wanted.is_empty());
    }
    assert!(nonempty > 1000, "{nonempty}");
}

/// Each row of the first input has a window, and each of the second a point.
fn windows(kind: renum::LinkKind, windows: Vec<Vec<u32>>, points: Vec<Vec<u32>>) -> Case {
    let inputs =
        vec![Input { variables: vec![9, 10], rows: windows }, Input { variables: vec![11], rows: points }];
    let comparisons = vec![
        Comparison { child: 11, relation: AtMost, parent: 10 },
        Comparison { child: 11, relation: AtLeast, parent: 9 },
    ];
    Case {
        inputs,
        free: 1,
        links: vec![Link { parent: 0, child: 1, kind, comparisons }],
        nullable: vec![9, 10],
    }
}

#[test]
fn matched_and_unmatched_rows_come_in_uniform_order() {
    let (mut rng, workers) = (StdRng::seed_from_u64(1), Workers::unlimited(2));
    let few = windows(Optional, vec![vec![0, 1], vec![5, 6], vec![NULL, 1]], vec![vec![0], vec![1], vec![2]]);
    let sampler = few.sampler(true, &workers);
    assert!(all_orders_are_even(|seed| few.read(&sampler, seed, Strategy::Probe, &workers)));

    let points = (0..2000).map(|_| vec![(rng.random::<f64>().powi(4) * 20_000.0) as u32]).collect();
    let many = windows(Optional, (0..20_000).map(|start| vec![start, start + start % 30]).collect(), points);
    let rows = many.read(&many.sampler(true, &workers), 1, Strategy::Probe, &workers);
    assert!(looks_uniform(&rows));
    let (unmatched, matched): (Vec<Row>, Vec<Row>) = rows.into_iter().partition(|row| row[1] == NO_ROW);
    assert!(!looks_uniform(&[matched, unmatched].concat()));
}
