//! The acyclic skeleton of a join, and an order of the variables that agrees with its join tree.

use crate::Join;
use crate::join::{VariableSet, members_of, set_of};

#[derive(Debug)]
pub(super) struct Skeleton {
    /// Each atom of the skeleton with its parent, parents first.
    pub atoms: Vec<(usize, Option<usize>)>,
    pub covered: VariableSet,
    /// All variables: those of each skeleton atom in turn, then the rest.
    pub order: Vec<usize>,
}

impl Skeleton {
    /// Adds atoms for as long as one meets the skeleton within a single atom of it. Connected atoms
    /// go first, and then small ones.
    pub(super) fn of(join: &Join) -> Self {
        let sets: Vec<VariableSet> = join.atoms().iter().map(|atom| set_of(&atom.variables)).collect();
        let mut skeleton = Self { atoms: Vec::new(), covered: 0, order: Vec::new() };
        let mut open: Vec<usize> = (0..sets.len()).collect();
        loop {
            let link = |&atom: &usize| match sets[atom] & skeleton.covered {
                0 => Some((atom, None)),
                key => skeleton
                    .atoms
                    .iter()
                    .find(|(parent, _)| key & !sets[*parent] == 0)
                    .map(|&(parent, _)| (atom, Some(parent))),
            };
            let rank = |&(atom, parent): &(usize, Option<usize>)| {
                (parent.is_none(), join.atoms()[atom].table.rows())
            };
            let Some((atom, parent)) = open.iter().filter_map(link).min_by_key(rank) else {
                break;
            };
            let fresh = join.atoms()[atom].variables.iter().filter(|&v| skeleton.covered >> v & 1 == 0);
            skeleton.order.extend(fresh);
            skeleton.covered |= sets[atom];
            skeleton.atoms.push((atom, parent));
            open.retain(|&other| other != atom);
        }
        skeleton.order.extend(members_of(sets.iter().fold(0, |all, set| all | set) & !skeleton.covered));
        skeleton
    }
}
