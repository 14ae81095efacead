//! A uniform sample of the rows that a tree of bags gives.

use rand::prelude::*;

use super::relation::{Groups, with_code};
use super::tree::BagTree;
use crate::join::members_of;

pub(super) struct Pilot {
    /// For each row, the code of each variable.
    pub rows: Vec<Vec<u32>>,
    /// The rows of the tree.
    pub slots: f64,
}

/// A bag's tuples by the key that it shares with its parent.
struct Weighted {
    groups: Groups,
    /// For each place among the groups, the rows of the subtree under that tuple and the earlier ones of its group.
    sums: Vec<f64>,
}

impl Pilot {
    /// The tree must have rows.
    pub(super) fn of(tree: &BagTree, variables: usize, size: usize, rng: &mut StdRng) -> Self {
        let mut order = Vec::new();
        while let Some(root) = (0..tree.bags.len()).find(|bag| order.iter().all(|(known, _)| known != bag)) {
            order.extend(tree.search([root].into_iter()));
        }
        let key_of = |bag: usize, parent: Option<usize>| {
            parent.map_or(0, |parent| tree.bags[parent].variables & tree.bags[bag].variables)
        };
        let mut weights: Vec<Vec<f64>> = tree.bags.iter().map(|bag| vec![1.0; bag.len()]).collect();
        let (mut weighted, mut slots) = (Vec::new(), 1.0);
        for &(bag, parent) in order.iter().rev() {
            let groups = Groups::of(&tree.bags[bag].hashes(key_of(bag, parent)));
            let mut sums: Vec<f64> =
                groups.tuples().iter().map(|&tuple| weights[bag][tuple as usize]).collect();
            groups
                .all_places()
                .flat_map(|places| places.skip(1))
                .for_each(|place| sums[place] += sums[place - 1]);
            let total = |hash: u64| sums[groups.places(hash)].last().copied().unwrap_or(0.0);
            match parent {
                Some(above) => {
                    let hashes = tree.bags[above].hashes(key_of(bag, parent));
                    weights[above].iter_mut().zip(hashes).for_each(|(weight, hash)| *weight *= total(hash));
                }
                None => slots *= total(0),
            }
            weighted.push(Weighted { groups, sums });
        }

        let mut rows = vec![vec![0; variables]; size];
        for (&(bag, parent), Weighted { groups, sums }) in order.iter().zip(weighted.iter().rev()) {
            let (key, bag) = (members_of(key_of(bag, parent)).collect::<Vec<_>>(), &tree.bags[bag]);
            let columns: Vec<_> =
                members_of(bag.variables).map(|variable| (variable, bag.column(variable))).collect();
            for row in &mut rows {
                let places = groups.places(key.iter().map(|&variable| row[variable]).fold(0, with_code));
                let Some((total, earlier)) = sums[places.clone()].split_last() else { continue };
                let point = total * rng.random::<f64>();
                let tuple = groups.tuples()[places.start + earlier.partition_point(|&sum| sum <= point)];
                for &(variable, codes) in &columns {
                    row[variable] = codes[tuple as usize];
                }
            }
        }
        Self { rows, slots }
    }
}
