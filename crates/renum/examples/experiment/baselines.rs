//! The paper's baselines: sample with replacement, and discard the rows that were seen before.
//! Both take the relations to be sets, and neither knows when it has finished.

use std::collections::HashSet;

use rand::prelude::*;
use renum::{Bounds, Join, Result, Rows, Sampler, Tuning, Workers};

use crate::{Relation, Step};

/// Slots that are drawn at a time.
const DRAWS: usize = 64;

/// NWCO: descends the AGM tree to a uniform slot, and bans nothing.
pub(crate) fn agm_tree<'a>(join: &Join, workers: &Workers) -> Result<Step<'a>> {
    discard_repeats(&Sampler::tree(join, Bounds::Agm, workers)?, 1, |_, _| true, workers)
}

/// Stands in for `PGMJoin`: samples an acyclic skeleton by exact weights, and rejects on the rest.
pub(crate) fn skeleton<'a>(relations: &'a [Relation], workers: &Workers) -> Result<Step<'a>> {
    let (mut bound, mut atoms, mut rest) = (HashSet::<usize>::new(), Vec::new(), Vec::new());
    for Relation { atom, pairs } in relations {
        if atom.variables.iter().all(|variable| bound.contains(variable)) {
            rest.push((&atom.variables, pairs.iter().collect::<HashSet<_>>()));
        } else {
            bound.extend(&atom.variables);
            atoms.push(atom.clone());
        }
    }
    let accepts = move |rows: &Rows, row: usize| {
        rest.iter().all(|(variables, pairs)| pairs.contains(&[0, 1].map(|c| rows.codes[variables[c]][row])))
    };
    discard_repeats(&Sampler::flat(&Join::new(atoms), workers)?, DRAWS, accepts, workers)
}

fn discard_repeats<'a>(
    sampler: &Sampler,
    draws: usize,
    accepts: impl Fn(&Rows, usize) -> bool + 'a,
    workers: &Workers,
) -> Result<Step<'a>> {
    let (mut order, bound) = (sampler.order(1, Tuning::default(), workers)?, sampler.bound());
    let (mut rng, mut seen) = (StdRng::seed_from_u64(1), HashSet::<u128>::new());
    Ok(Box::new(move || {
        let slots: Vec<u128> = (0..draws).map(|_| rng.random_range(0..bound)).collect();
        let rows = order.read_slots(&slots);
        let packed = |row: usize| rows.codes.iter().fold(0, |all, codes| all << 32 | u128::from(codes[row]));
        Ok(Some((0..rows.len).filter(|&row| accepts(&rows, row) && seen.insert(packed(row))).count()))
    }))
}
