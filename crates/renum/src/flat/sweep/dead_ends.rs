//! Remembers where a walk found nothing, as nogood recording and backjumping do in a constraint solver.
//!
//! What is left to join after a step depends on only some of the variables that are bound, its *border*. If it has no
//! rows, then it has none whenever the border has the same codes, whatever the other variables are.

use crate::costs::order::MAX_ASSUMED_DEAD_ENDS;
use crate::flat::layout::Step;
use crate::join::{VariableSet, members_of, set_of};
use crate::{Buffer, Workers};

/// The entries of the first table. Each later one is four times as large, and starts empty.
const FIRST_ENTRIES: usize = 1 << 8;
const MOST_ENTRIES: usize = 1 << 18;
/// Marks an empty entry. It is not 0, since fresh pages that are read before they are written fault twice.
const NO_KEY: u64 = u64::MAX;

/// The dead ends after one step of a spanning tree.
pub(super) struct DeadEnds {
    /// The last step that binds a variable of the border.
    pub depth: usize,
    /// Each variable of the border, and the radix of its digit in a key. The last digit is that of NULL, which an
    /// unsorted root may have. Empty if no dead end is worth remembering.
    border: Vec<(usize, u64)>,
    /// A dead end's key is at one place, and drives out what was there.
    keys: Option<Buffer<u64>>,
    /// The keys added since the table last grew.
    added: usize,
}

impl DeadEnds {
    /// `domains` has a number above the codes of each variable.
    pub(super) fn after<W>(depth: usize, steps: &[Step<W>], domains: &[u64]) -> Self {
        let variables = |steps: &[Step<W>]| -> VariableSet {
            let nodes = steps.iter().flat_map(|s| s.checks.iter().map(|c| &c.node).chain([&s.node]));
            nodes.fold(0, |set, node| set | set_of(&node.variables))
        };
        let bound = variables(&steps[..=depth]);
        let set = bound & variables(&steps[depth + 1..]);
        let border: Vec<_> = members_of(set).map(|variable| (variable, domains[variable] + 1)).collect();
        let has_keys = border.iter().try_fold(1u64, |keys, &(_, radix)| keys.checked_mul(radix)).is_some();
        Self {
            depth: (0..depth).find(|&last| set & !variables(&steps[..=last]) == 0).unwrap_or(depth),
            border: if has_keys && set != bound { border } else { Vec::new() },
            keys: None,
            added: 0,
        }
    }

    /// The number of possible dead ends, if a cost estimate may assume that all of them are remembered.
    pub(super) fn most(&self) -> Option<usize> {
        let keys = self.border.iter().map(|&(_, radix)| radix).reduce(|all, radix| all * radix)?;
        usize::try_from(keys).ok().filter(|&keys| keys <= MAX_ASSUMED_DEAD_ENDS)
    }

    #[inline]
    pub(super) fn contains(&self, codes: &[u32]) -> bool {
        self.keys.as_ref().is_some_and(|keys| {
            let key = self.key(codes);
            keys[place(key, keys.len())] == key
        })
    }

    /// Remembers the border's `codes` as a dead end, unless there is no memory for the table.
    #[inline]
    pub(super) fn insert(&mut self, codes: &[u32], workers: &Workers) {
        if self.border.is_empty() {
            return;
        }
        let (key, entries) =
            (self.key(codes), self.keys.as_ref().map_or(FIRST_ENTRIES / 4, |keys| keys.len()));
        self.added += 1;
        if self.added == entries / 2 && entries < MOST_ENTRIES {
            self.keys = None;
            (self.keys, self.added) = (workers.buffer(4 * entries).ok(), 0);
            self.keys.iter_mut().for_each(|keys| keys.fill(NO_KEY));
        }
        if let Some(keys) = &mut self.keys {
            let place = place(key, keys.len());
            keys[place] = key;
        }
    }

    #[inline]
    fn key(&self, codes: &[u32]) -> u64 {
        let digit = |variable: usize, radix: u64| u64::from(codes[variable]).min(radix - 1);
        self.border.iter().fold(0, |key, &(variable, radix)| key * radix + digit(variable, radix))
    }
}

/// Keys that are less than `entries` apart mostly get places of their own, and neighbours stay together.
#[inline]
fn place(key: u64, entries: usize) -> usize {
    let lap = (key >> entries.ilog2()).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32;
    key.wrapping_add(lap) as usize & (entries - 1)
}
