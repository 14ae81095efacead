//! What a result must satisfy beyond the bags: to be in an atom, or to differ in two variables.

use super::relation::{Hashes, Relation, with_code};
use crate::join::{VariableSet, members_of};
use crate::{Result, Workers};

pub(super) struct Constraint {
    pub variables: VariableSet,
    /// The hashes of the tuples of an atom. `None` for two variables that must differ.
    tuples: Option<Hashes>,
}

impl Constraint {
    pub(super) fn within(relation: &Relation) -> Self {
        Self {
            variables: relation.variables,
            tuples: Some(relation.hashes(relation.variables).into_iter().collect()),
        }
    }

    pub(super) fn unequal(variables: VariableSet) -> Self {
        Self { variables, tuples: None }
    }

    /// Whether a row with these `codes`, one for each variable of the join, satisfies it.
    pub(super) fn allows(&self, codes: &[u32]) -> bool {
        let mut codes = members_of(self.variables).map(|variable| codes[variable]);
        match &self.tuples {
            Some(tuples) => tuples.contains(&codes.fold(0, with_code)),
            None => codes.next() != codes.next(),
        }
    }

    /// The tuples that satisfy it, of a `bag` that has all of its variables. `None` if those are all.
    pub(super) fn applied_to(&self, bag: &Relation, workers: &Workers) -> Result<Option<Relation>> {
        let Some(tuples) = &self.tuples else {
            let columns: Vec<&[u32]> =
                members_of(self.variables).map(|variable| bag.column(variable)).collect();
            return bag.filtered(columns[0].iter().zip(columns[1]).map(|(a, b)| a != b), workers);
        };
        bag.semi_joined(self.variables, tuples, workers)
    }
}
