//! A join whose tables have grown has the rows of the whole tables, in uniform order.

mod common;

use std::sync::Arc;

use common::{
    FOUR_TRIANGLES, Input, Row, all_orders_are_even, join, looks_uniform, oracle, pattern, random_inputs,
    read, skewed_graph, sorted,
};
use rand::prelude::*;
use renum::{Column, DeltaJoins, Error, Growth, Move, Moves, Sampler, Table, Tuning, Workers};

/// The join of `inputs`, laid out when each had only the rows from the first of its `cuts` on. It then
/// gained those from each further cut on, one segment at a time. The last cut is 0.
fn grown(inputs: &[Input], cuts: &[Vec<usize>], is_repeatable: bool, workers: &Workers) -> Option<Sampler> {
    let first = |(input, cuts): (&Input, &Vec<usize>)| Input {
        rows: input.rows[cuts[0]..].to_vec(),
        ..input.clone()
    };
    let base =
        Arc::new(join(&inputs.iter().zip(cuts).map(first).collect::<Vec<_>>()).repeatable(is_repeatable));
    let mut terms = DeltaJoins::new(&base, &Sampler::flat(&base, workers).unwrap())?;
    let whole: Vec<Growth> = inputs.iter().zip(cuts).map(|(input, cuts)| growth(input, cuts)).collect();
    let mut earlier = whole.clone();
    for growth in &mut earlier {
        growth.segments.truncate(1);
    }
    let outcome = terms.sampler(&earlier, true, workers).and_then(|_| terms.sampler(&whole, true, workers));
    outcome.inspect_err(|&error| assert_eq!(error, Error::TermsTooCostly)).ok()
}

fn growth(input: &Input, cuts: &[usize]) -> Growth {
    let (mut segments, mut moves, mut end) = (Vec::new(), Vec::new(), input.rows.len());
    for &cut in cuts {
        let column = |c| {
            Arc::new(input.rows[cut..end].iter().map(|row| row[c]).collect::<Vec<_>>()) as Arc<dyn Column>
        };
        let len = (end - cut) as u32;
        segments.push(Arc::new(Table::new(len, (0..input.variables.len()).map(column).collect())));
        moves.push(Move { from: (input.rows.len() - end) as u32, to: cut as u32, len });
        end = cut;
    }
    Growth { segments: segments.split_off(1), moves: Arc::new(Moves::new(moves)) }
}

fn draw(inputs: &[Input], sampler: &Sampler, seed: u64, workers: &Workers) -> Vec<Row> {
    read(inputs, sampler, &mut sampler.order(seed, Tuning::default(), workers).unwrap(), None, workers)
}

#[test]
fn random_joins_have_the_rows_of_a_nested_loop() {
    let (workers, mut tried) = (Workers::unlimited(2), 0);
    for seed in 0..1500 {
        let mut rng = StdRng::seed_from_u64(seed);
        let inputs = random_inputs(&mut rng);
        let mut cuts_of = |input: &Input| {
            let segments = rng.random_range(0..if inputs.len() > 4 { 2 } else { 3 });
            let mut cuts = (1..input.rows.len()).choose_multiple(&mut rng, segments);
            cuts.push(0);
            cuts.sort_unstable_by(|a, b| b.cmp(a));
            cuts
        };
        let cuts: Vec<_> = inputs.iter().map(&mut cuts_of).collect();
        if let Some(sampler) = grown(&inputs, &cuts, seed % 2 == 0, &workers) {
            assert!(sorted(draw(&inputs, &sampler, seed, &workers)) == oracle(&inputs), "seed {seed}");
            tried += 1;
        }
    }
    assert!(tried > 500, "{tried}");
}

#[test]
fn all_orders_of_old_and_new_rows_are_equally_likely() {
    let (inputs, workers) = (pattern(&FOUR_TRIANGLES, "ab bc ca"), Workers::unlimited(1));
    let sampler = grown(&inputs, &vec![vec![2, 1, 0]; 3], false, &workers).unwrap();
    assert!(all_orders_are_even(|seed| draw(&inputs, &sampler, seed, &workers)));
    let old_first = |seed| {
        let mut rows = draw(&inputs, &sampler, seed, &workers);
        rows.sort_by_key(|row| seed % 4 == 0 && row[0] < 2);
        rows
    };
    assert!(!all_orders_are_even(old_first));
}

#[test]
fn a_long_order_is_uniform_and_its_times_are_those_of_uniform_numbers() {
    let (inputs, workers) = (pattern(&skewed_graph(300, 5000, 1), "ab bc ca"), Workers::unlimited(2));
    let sampler = grown(&inputs, &vec![vec![1500, 200, 0]; 3], false, &workers).unwrap();
    let mut rows = draw(&inputs, &sampler, 1, &workers);
    assert!(sampler.bound() > 1 << 16 && looks_uniform(&rows));
    rows.sort_by_key(|row| row[0] < 200);
    assert!(!looks_uniform(&rows));

    let mut order = sampler.order(2, Tuning { timed: true, ..Tuning::default() }, &workers).unwrap();
    let mut times: Vec<f64> = Vec::new();
    while let Some(pieces) = order.next_rows(None, &workers).unwrap() {
        times.extend(pieces.into_iter().flat_map(|rows| rows.arrivals));
    }
    assert!(times.is_sorted() && times.len() == rows.len());
    for share in [0.1, 0.5, 0.9] {
        let quantile = -(-times[(share * times.len() as f64) as usize]).exp_m1();
        assert!((quantile - share).abs() < 0.01, "{quantile} for {share}");
    }
}
