//! Which slot holds which row.
//!
//! A slot is a mixed-radix number with a digit for each connected [`Part`]. Within a part, each
//! root tuple has a block of slots, and the offset in the block is again a mixed-radix number,
//! with a digit for each [`Factor`] of the tuple's [`Skeleton`]:
//!
//! ```text
//!  triangle R(x,y) S(y,z) T(z,x), root R
//!
//!  slots    |   (x1,y1)   | (x1,y2) |        (x2,y1)        | ...
//!  block    min(deg x, deg y) slots: one for each neighbour z of the end that has fewer
//!  a slot   holds a row if the third edge exists, and is empty otherwise
//! ```
//!
//! A member's *weight* for a tuple is its number of rows times the sizes of its [`Ear`]s. A member
//! outside the skeleton gets a digit as large as its weight can be; the slot is empty unless the
//! digit is below the actual weight. So every row of the join is in exactly one slot.
//!
//! A cyclic part may be split into [`Case`]s, whose slots lie end to end. Each has a root of its own.
//!
//! An ear may hang by a [`Link`](crate::Link). Its size for a tuple is then that of a stretch of its
//! index, raised to 1 if it is optional, or reduced to 0 or 1 for a semi or anti join.

use std::mem::replace;
use std::ops::Range;
use std::sync::Arc;

use super::stretch::Stretches;
use crate::rows::Outputs;
use crate::sizes::{Guide, Sizes};
use crate::word::Word;
use crate::{Buffer, Index};

#[derive(Debug)]
pub(crate) struct Layout<W> {
    pub(super) parts: Vec<Part<W>>,
    pub(super) slots: W,
    pub(super) outputs: Outputs,
    /// How many columns of the last part's root tell groups apart.
    pub(super) group_columns: usize,
}

/// A connected component of the join.
#[derive(Debug)]
pub(super) struct Part<W> {
    pub members: Vec<Member<W>>,
    /// There is at least one.
    pub cases: Vec<Case<W>>,
    pub slots: W,
    /// By variable: a number above the codes that the members have for it.
    pub domains: Vec<u64>,
    /// If there is a list of the slots that hold rows, the part's digit is a place in it.
    pub listed: Option<Buffer<W>>,
}

/// The slots for some of a part's rows, or for all. Its indexes may leave out tuples that are in none of those.
#[derive(Debug)]
pub(super) struct Case<W> {
    /// They have the same root.
    pub skeletons: Vec<Skeleton<W>>,
    /// The skeleton of each root tuple. Empty if there is only one.
    pub choices: Buffer<u8>,
    pub guide: Guide,
    pub slots: W,
}

/// An index that is entered by a prefix of its variables, with slots under each of its tuples.
#[derive(Debug, Clone)]
pub(super) struct Node<W> {
    pub index: Arc<Index>,
    pub variables: Vec<usize>,
    pub key: usize,
    pub sizes: Sizes<W>,
}

/// An atom of a core, and the ears whose rows count towards its weight.
#[derive(Debug)]
pub(super) struct Member<W> {
    /// `None` for a projection, which has no rows of its own.
    pub atom: Option<usize>,
    /// The index that its picks refer to. The key is the whole tuple, and the sizes are weights.
    pub home: Node<W>,
    pub ears: Vec<Ear<W>>,
}

#[derive(Debug)]
pub(super) struct Ear<W> {
    pub atom: usize,
    pub node: Node<W>,
    pub ears: Vec<Ear<W>>,
    /// How its tuples are found, if it hangs by a link and not by the variables of its key.
    pub stretches: Option<Stretches>,
}

/// A tree of members that covers all variables of a core. Parents come before children.
#[derive(Debug)]
pub(super) struct Skeleton<W> {
    pub steps: Vec<Step<W>>,
}

#[derive(Debug)]
pub(super) struct Step<W> {
    pub member: usize,
    /// Its sizes are the product of the factors; the root's are those of the blocks.
    pub node: Node<W>,
    /// The variables after the key that this step binds. Any after those must match.
    pub fresh: usize,
    /// Least significant first.
    pub factors: Vec<Factor<W>>,
    pub checks: Vec<Check<W>>,
}

/// A digit of the offset under one tuple of a step.
#[derive(Debug, Clone)]
pub(super) enum Factor<W> {
    /// The step's own weight.
    Weight(Sizes<W>),
    /// The most that a checked member can weigh, given one variable's code.
    Cap { member: usize, variable: usize, caps: Arc<Buffer<W>> },
    /// The slots under the matching tuples of a later step.
    Child(usize),
}

/// A member outside the skeleton, which must contain the bound tuple.
#[derive(Debug)]
pub(super) struct Check<W> {
    pub member: usize,
    /// The key is the whole tuple, and the sizes are weights.
    pub node: Node<W>,
}

impl<W: Word> Layout<W> {
    pub(crate) fn slots(&self) -> u128 {
        self.slots.wide()
    }

    /// Whether every slot holds a row.
    pub(crate) fn is_exact(&self) -> bool {
        self.slots == W::ZERO || !self.parts.iter().any(Part::has_empty_slots)
    }

    /// For each atom that has one, the index that its picks refer to.
    pub(crate) fn homes(&self) -> Vec<Option<Arc<Index>>> {
        let mut homes = vec![None; self.outputs.needs_rows.len()];
        for (atom, node, _) in self.atoms() {
            homes[atom] = Some(Arc::clone(&node.index));
        }
        homes
    }

    /// Each atom whose rows are part of the results, the node that its picks refer to, and whether it hangs by a link.
    pub(super) fn atoms(&self) -> Vec<(usize, &Node<W>, bool)> {
        let (mut atoms, mut ears) = (Vec::new(), Vec::new());
        for member in self.parts.iter().flat_map(|part| &part.members) {
            atoms.extend(member.atom.map(|atom| (atom, &member.home, false)));
            ears.extend(&member.ears);
        }
        while let Some(ear) = ears.pop() {
            if ear.gives_rows() {
                atoms.push((ear.atom, &ear.node, ear.stretches.is_some()));
                ears.extend(&ear.ears);
            }
        }
        atoms
    }
}

impl<W> Ear<W> {
    /// If not, it only decides whether a tuple of its parent has any slots.
    pub(super) fn gives_rows(&self) -> bool {
        self.stretches.as_ref().is_none_or(|stretches| stretches.link.kind.gives_rows())
    }
}

impl<W: Word> Part<W> {
    pub(super) fn is_cyclic(&self) -> bool {
        self.members.len() > 1
    }

    /// Whether some values of its digit may stand for no row.
    pub(super) fn has_empty_slots(&self) -> bool {
        self.is_cyclic() && self.listed.is_none()
    }

    /// The number of values of its digit.
    pub(super) fn radix(&self) -> W {
        self.listed.as_ref().map_or(self.slots, |listed| W::of(listed.len() as u128))
    }

    /// Each case, with its first slot.
    pub(super) fn placed_cases(&self) -> impl Iterator<Item = (W, &Case<W>)> {
        self.cases.iter().scan(W::ZERO, |next, case| Some((replace(next, *next + case.slots), case)))
    }

    /// The root, if there is only one and its member's picks refer to its tuples.
    pub(super) fn root_at_home(&self) -> Option<&Step<W>> {
        let [case] = &self.cases[..] else { return None };
        Some(case.root()).filter(|root| Arc::ptr_eq(&root.node.index, &self.members[root.member].home.index))
    }
}

impl<W> Case<W> {
    pub(super) fn root(&self) -> &Step<W> {
        &self.skeletons[0].steps[0]
    }

    #[inline]
    pub(super) fn choice(&self, tuple: u32) -> usize {
        self.choices.get(tuple as usize).map_or(0, |&choice| choice.into())
    }
}

impl<W: Word> Node<W> {
    /// The tuples that match the key, given each variable's code.
    #[inline]
    pub(super) fn range(&self, codes: &[u32]) -> Range<u32> {
        self.index.range(self.key, |column| codes[self.variables[column]])
    }
}

/// The cap for `code`. A code past the end is in no tuple.
#[inline]
pub(super) fn cap_of<W: Word>(caps: &[W], code: u32) -> W {
    caps.get(code as usize).copied().unwrap_or_default()
}
