//! Chooses the first bags, and the constraints to take in.

use std::collections::BTreeMap;
use std::sync::Arc;

use rand::prelude::*;

use super::constraint::Constraint;
use super::pilot::Pilot;
use super::relation::{Hashes, Relation};
use super::tree::BagTree;
use crate::costs::order::{
    BAG_GROWTH, BAG_PILOT_ROWS, BAG_WORK_PER_SLOT, BAG_WORK_PER_SLOT_OF_ROW, FIRST_BAG_TUPLES,
    LEAST_REJECTED_SHARE, MOST_BAG_TUPLES, MOST_BAG_WORK, SEMI_JOIN_TUPLES_PER_DROP,
};
use crate::join::{VariableSet, members_of, set_of};
use crate::{Join, Result, Workers};

/// The memory of the hash tables and weights for one tuple.
const SCRATCH_BYTES: usize = 48;

/// `join` with bags as further atoms.
pub(crate) fn with_bags(join: &Join, workers: &Workers) -> Result<Join> {
    let (mut relations, root) = relations(join, workers)?;
    let _scratch =
        workers.lease(relations.iter().map(|relation| relation.len()).sum::<usize>() * SCRATCH_BYTES / 2)?;
    let candidates = prune(&mut relations, workers)?;
    let (mut tree, mut constraints) = sparsest_tree(relations, root, &candidates, workers)?;
    constraints.extend(join.unequal_pairs().iter().map(|pair| Constraint::unequal(set_of(pair))));
    tighten(&mut tree, constraints, join.variables(), workers)?;
    // A draw by weight tells rows apart by the picks of all atoms.
    let needs_rows = join.free_atoms().all(|(_, atom)| atom.needs_rows);
    Ok(join.with_bags(tree.bags.iter().map(|bag| bag.to_atom(needs_rows, workers)).collect::<Result<_>>()?))
}

/// The tuples of each atom for those of its variables that another atom has or that must differ from another, and the place of
/// the one that must be the root.
fn relations(join: &Join, workers: &Workers) -> Result<(Vec<Arc<Relation>>, Option<usize>)> {
    let (mut seen, mut shared) = (0, join.unequal_pairs().iter().fold(0, |set, pair| set | set_of(pair)));
    for (_, atom) in join.free_atoms() {
        shared |= seen & set_of(&atom.variables);
        seen |= set_of(&atom.variables);
    }
    let (mut relations, mut root) = (Vec::new(), None);
    for (number, atom) in join.free_atoms() {
        let variables = set_of(&atom.variables) & shared;
        if variables != 0 {
            let index = join.index(number, &members_of(variables).collect::<Vec<_>>(), workers)?;
            root = root.or(join.is_root(number).then_some(relations.len()));
            relations.push(Arc::new(Relation::of_index(&index, variables, workers)?));
        }
    }
    Ok((relations, root))
}

/// Drops the tuples with a code that another relation lacks, for as long as that drops many. Returns how many codes each variable
/// has left.
fn prune(relations: &mut [Arc<Relation>], workers: &Workers) -> Result<BTreeMap<usize, usize>> {
    let mut candidates: BTreeMap<usize, Hashes> = BTreeMap::new();
    loop {
        let before: usize = relations.iter().map(|relation| relation.len()).sum();
        for relation in &mut *relations {
            workers.check()?;
            for variable in members_of(relation.variables) {
                let known = candidates
                    .get(&variable)
                    .map(|known| relation.semi_joined(1 << variable, known, workers));
                if let Some(reduced) = known.transpose()?.flatten() {
                    *relation = Arc::new(reduced);
                }
            }
            for variable in members_of(relation.variables) {
                candidates.insert(variable, relation.hashes(1 << variable).into_iter().collect());
            }
        }
        let after: usize = relations.iter().map(|relation| relation.len()).sum();
        if (before - after) as u64 * SEMI_JOIN_TUPLES_PER_DROP <= before as u64 {
            return Ok(candidates.into_iter().map(|(variable, codes)| (variable, codes.len())).collect());
        }
    }
}

/// A tree that has all variables, grown as Prim's is from the relations that hold the least share of all tuples of their
/// `candidates`. With it come the constraints of the relations that are left over.
fn sparsest_tree(
    relations: Vec<Arc<Relation>>,
    root: Option<usize>,
    candidates: &BTreeMap<usize, usize>,
    workers: &Workers,
) -> Result<(BagTree, Vec<Constraint>)> {
    let density = |relation: &Relation| {
        relation.len() as f64
            / members_of(relation.variables)
                .map(|variable| candidates[&variable].max(1) as f64)
                .product::<f64>()
    };
    let mut open: Vec<_> = relations
        .into_iter()
        .enumerate()
        .map(|(place, relation)| (Some(place) != root, density(&relation), relation))
        .collect();
    open.sort_by(|a, b| a.0.cmp(&b.0).then(a.1.total_cmp(&b.1)));
    let (mut tree, mut constraints, mut known): (_, _, VariableSet) = (BagTree::default(), Vec::new(), 0);
    while !open.is_empty() {
        let (.., relation) =
            open.remove(open.iter().position(|(.., relation)| relation.variables & known != 0).unwrap_or(0));
        let key_with = |&bag: &usize| tree.bags[bag].variables & relation.variables;
        let parent = (0..tree.bags.len())
            .filter(|bag| key_with(bag) != 0)
            .min_by_key(|bag| key_with(bag).count_zeros());
        let fresh = relation.variables & !known;
        let variables = parent.as_ref().map_or(0, key_with) | fresh;
        if fresh == 0 || variables != relation.variables {
            constraints.push(Constraint::within(&relation));
        }
        if fresh != 0 {
            let is_whole = variables == relation.variables;
            tree.add(
                if is_whole { relation } else { Arc::new(relation.projected(variables, workers)?) },
                parent,
            );
        }
        known |= fresh;
    }
    tree.reduce((0..tree.bags.len()).rev().collect(), workers)?;
    Ok((tree, constraints))
}

/// Takes `constraints` into `tree`, those first that reject the most for the least work, for as long as that pays.
fn tighten(
    tree: &mut BagTree,
    constraints: Vec<Constraint>,
    variables: usize,
    workers: &Workers,
) -> Result<()> {
    // With each constraint goes the largest size of bag that it has been found to pass.
    let mut open: Vec<(Constraint, usize)> =
        constraints.into_iter().map(|constraint| (constraint, 0)).collect();
    let (mut rng, mut most) = (StdRng::seed_from_u64(0), FIRST_BAG_TUPLES);
    let size = BAG_PILOT_ROWS;
    while tree.bags.iter().all(|bag| bag.len() > 0) && most <= MOST_BAG_TUPLES {
        let _scratch = workers.lease((tree.tuples() + most) * SCRATCH_BYTES)?;
        let pilot = Pilot::of(tree, variables, size, &mut rng);
        let price = 2 * tree.tuples() + size * (tree.bags.len() + open.len());
        tree.work += price;
        let (mut are_rows, mut useful) = (vec![true; size], Vec::new());
        for (place, (constraint, passed)) in open.iter().enumerate() {
            let verdicts = pilot.rows.iter().zip(&mut are_rows).map(|(row, is_row)| {
                let allows = constraint.allows(row);
                *is_row &= allows;
                allows
            });
            let share = (verdicts.filter(|&allows| allows).count() as f64 + 0.5) / (size as f64 + 0.5);
            if share < 1.0 - LEAST_REJECTED_SHARE && *passed < most {
                useful.push((-share.ln() / cost_of(constraint, tree), place));
            }
        }
        let share = are_rows.iter().filter(|&&is_row| is_row).count() as f64 / size as f64;
        let worth = (BAG_WORK_PER_SLOT_OF_ROW * (1.0 / share - 1.0))
            .min(pilot.slots * BAG_WORK_PER_SLOT)
            .min(MOST_BAG_WORK);
        if tree.work as f64 >= worth {
            break;
        }
        useful.sort_by(|a, b| b.0.total_cmp(&a.0));
        let (started, mut taken) = (tree.work, Vec::new());
        for (_, place) in useful {
            if tree.enforce(&open[place].0, most, workers)? {
                taken.push(place);
            } else {
                open[place].1 = most;
            }
            if tree.work as f64 >= worth || (!taken.is_empty() && tree.work - started > price) {
                break;
            }
        }
        if taken.is_empty() {
            most *= 4;
        }
        let mut places = 0..;
        open.retain(|_| places.next().is_some_and(|place| !taken.contains(&place)));
    }
    Ok(())
}

/// About the work of bringing the variables of `constraint` together. Each bag on the way may multiply the tuples.
fn cost_of(constraint: &Constraint, tree: &BagTree) -> f64 {
    let first = 1 << constraint.variables.trailing_zeros();
    let cost = |variable: usize| {
        let path = tree.path(first, 1 << variable)?;
        Some(
            path.iter().map(|&bag| tree.bags[bag].len() as f64).sum::<f64>()
                * BAG_GROWTH.powi(path.len() as i32),
        )
    };
    members_of(constraint.variables)
        .skip(1)
        .map(|variable| cost(variable).unwrap_or(f64::INFINITY))
        .sum::<f64>()
        + 1.0
}
