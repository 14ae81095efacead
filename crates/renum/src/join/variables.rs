//! Sets of variables, as bits.

/// A set of variables, one bit each.
pub(crate) type VariableSet = u128;

pub(crate) fn set_of(variables: &[usize]) -> VariableSet {
    variables.iter().fold(0, |set, &variable| set | 1 << variable)
}

/// The members of `set`, ascending.
pub(crate) fn members_of(set: VariableSet) -> impl Iterator<Item = usize> {
    let top = (VariableSet::BITS - set.leading_zeros()) as usize;
    (0..top).filter(move |variable| set >> variable & 1 == 1)
}
