//! Every set of vector instructions that the processor has gives the same order.

mod common;

use common::linked::Case;
use common::sparse::{CLIQUE4, among_hubs};
use common::*;
use rand::prelude::*;
use renum::{Sampler, Strategy, Tuning, Vectors, Workers};

#[test]
fn every_path_gives_the_same_orders() {
    let (mut rng, workers) = (StdRng::seed_from_u64(1), Workers::unlimited(2));
    let mut cases: Vec<Case> = (0..100).map(|_| Case::random(&mut rng)).collect();
    cases.extend((0..10).map(|_| Case::natural(among_hubs(&mut rng))));
    cases.extend(
        ["ab bc ca", CLIQUE4].map(|shape| Case::natural(pattern(&skewed_graph(2000, 12_000, 1), shape))),
    );
    let orders = |vectors: Vectors| {
        vectors.select();
        let mut found = Vec::new();
        for case in &cases {
            let sampler = Sampler::flat(&case.join(), &workers).unwrap();
            for strategy in [Strategy::Probe, Strategy::Sweep(1 << 24)] {
                let mut order = sampler.order(1, Tuning { strategy, ..Tuning::default() }, &workers).unwrap();
                while order.progress().slots_tried < 1 << 20
                    && let Some(pieces) = order.next_rows(None, &workers).unwrap()
                {
                    found.extend(pieces.iter().flat_map(|rows| case.rows(&sampler, rows)));
                }
            }
        }
        found
    };
    let portable = orders(Vectors::Portable);
    assert!(portable.len() > 10_000);
    for vectors in Vectors::offered().skip(1) {
        assert!(orders(vectors) == portable, "{vectors:?}");
    }
}
