//! Any small join gives the rows of a nested loop, by every method and under any memory limit.

#![no_main]

#[path = "../../crates/renum/tests/common/mod.rs"]
mod common;

use std::sync::Arc;

use common::{Input, Metered, join, oracle, read, sorted};
use renum::{Bounds, Error, Intervals, NULL, Refinement, Sampler, Strategy, Tuning, Workers};

/// A byte for each atom's variables, one for its number of rows, and one for each code.
fn inputs(mut bytes: impl Iterator<Item = u8>) -> Vec<Input> {
    let (mut inputs, mut product) = (Vec::new(), 1);
    while inputs.len() < 7
        && let (Some(set), Some(len)) = (bytes.next(), bytes.next())
    {
        let mut variables: Vec<usize> = (0..6).filter(|variable| set >> variable & 1 == 1).collect();
        let turns = usize::from(set >> 6) % variables.len().max(1);
        variables.rotate_left(turns);
        let len = usize::from(len % 12).min(20_000 / product);
        product *= len.max(1);
        let mut code = || match bytes.next().unwrap_or(0) {
            255 => NULL,
            wide @ 240.. => u32::from(wide) * 9,
            narrow => u32::from(narrow % 4),
        };
        let rows = (0..len).map(|_| variables.iter().map(|_| code()).collect()).collect();
        inputs.push(Input { variables, rows });
    }
    inputs
}

libfuzzer_sys::fuzz_target!(|case: (u8, u16, &[u8])| {
    let (choice, room, bytes) = case;
    let (inputs, seed, workers) = (inputs(bytes.iter().copied()), u64::from(room), Workers::unlimited(1));
    if inputs.is_empty() {
        return;
    }
    let rows = |sampler: &Sampler, tuning| {
        read(&inputs, sampler, &mut sampler.order(seed, tuning, &workers).unwrap(), None, &workers)
    };
    let refinement =
        if choice % 2 == 0 { Refinement::Cheapest } else { Refinement::Attempt(usize::from(choice) / 2) };
    let (wanted, flat) =
        (oracle(&inputs), Sampler::flat(&join(&inputs).refined(refinement), &workers).unwrap());
    let probed = rows(&flat, Tuning { strategy: Strategy::Probe, ..Tuning::default() });
    let strategy = Strategy::Sweep(usize::from(room) + wanted.len());
    assert_eq!(rows(&flat, Tuning { strategy, ..Tuning::default() }), probed);
    assert_eq!(sorted(probed), wanted);
    assert_eq!(flat.count(seed, 0.0, &workers).unwrap().unwrap().estimate, wanted.len() as u128);

    let bounds = [Bounds::Agm, Bounds::Covers, Bounds::Skeleton][usize::from(choice) % 3];
    let intervals = [Intervals::Points, Intervals::Larger, Intervals::Merged, Intervals::Batched]
        [usize::from(choice) / 64];
    let tree = Sampler::tree(&join(&inputs), bounds, &workers).unwrap();
    assert_eq!(
        sorted(rows(&tree, Tuning { intervals, cache_bytes: room.into(), ..Tuning::default() })),
        wanted
    );

    let budget = Arc::new(Metered::new(usize::from(room) / 4));
    let limited = Workers::new(1, Arc::clone(&budget) as _, Arc::default());
    assert!(matches!(Sampler::auto(&join(&inputs), &limited), Ok(_) | Err(Error::OutOfMemory { .. })));
    assert_eq!(budget.held(), 0);
});
