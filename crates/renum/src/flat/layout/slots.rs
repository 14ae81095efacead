//! Which slot holds which row.
//!
//! A slot is a mixed-radix number with a digit for each connected [`Component`]. Within a component, each
//! root tuple has a block of slots, and the offset in the block is again a mixed-radix number,
//! with a digit for each [`Factor`] of the tuple's [`SpanningTree`]:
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
//! outside the spanning tree gets a digit as large as its weight can be; the slot is empty unless the
//! digit is below the actual weight. So every row of the join is in exactly one slot.
//!
//! Slots are numbered in 64 bits if there are fewer than 2^62, and otherwise in 128.
//!
//! A cyclic component may be split into [`DegreePartition`]s, whose slots lie end to end. Each has a root of its own.
//!
//! An ear may be attached by a [`Link`](crate::Link). Its size for a tuple is then that of a range of its index,
//! raised to 1 for a left join, or reduced to 0 or 1 for a semi or anti join. So a link adds no empty slot.

use std::mem::replace;
use std::sync::Arc;

use super::node::Node;
use super::range_join::RangeJoin;
use crate::index::{GuideTable, Sizes};
use crate::join::Outputs;
use crate::support::Word;
use crate::{Buffer, Index};

#[derive(Debug)]
pub(crate) struct Layout<W> {
    pub(crate) components: Vec<Component<W>>,
    pub(crate) slots: W,
    pub(crate) outputs: Outputs,
    /// How many columns of the last component's root tell strata apart.
    pub(crate) strata_columns: usize,
}

/// A connected component of the join.
#[derive(Debug)]
pub(crate) struct Component<W> {
    pub members: Vec<Member<W>>,
    /// At least one partition.
    pub partitions: Vec<DegreePartition<W>>,
    pub slots: W,
    /// By variable: a number above the codes that the members have for it.
    pub domains: Vec<u64>,
    /// If there is a list of the slots that hold rows, the component's digit is a place in it.
    pub listed: Option<Buffer<W>>,
}

/// The slots for some of a component's rows, or for all. Its indexes may leave out tuples that are in none of those.
#[derive(Debug)]
pub(crate) struct DegreePartition<W> {
    /// Spanning trees with the same root.
    pub trees: Vec<SpanningTree<W>>,
    /// The spanning tree of each root tuple. Empty if there is only one.
    pub choices: Buffer<u8>,
    pub guide: GuideTable,
    pub slots: W,
}

/// An atom of a core, and the ears whose rows count towards its weight.
#[derive(Debug)]
pub(crate) struct Member<W> {
    /// `None` for a projection, which has no rows of its own.
    pub atom: Option<usize>,
    /// The primary index, which its picks refer to. The key is the whole tuple, and the sizes are weights.
    pub primary: Node<W>,
    pub ears: Vec<Ear<W>>,
}

/// An atom that meets the rest of the join only in its parent, with the ears below it.
#[derive(Debug)]
pub(crate) struct Ear<W> {
    pub atom: usize,
    pub node: Node<W>,
    pub ears: Vec<Ear<W>>,
    /// How its tuples are found, if it is attached by a link and not by the variables of its key.
    pub range_join: Option<RangeJoin>,
}

/// A tree of members that covers all variables of a core. Parents come before children.
#[derive(Debug)]
pub(crate) struct SpanningTree<W> {
    pub steps: Vec<Step<W>>,
}

/// One member in a spanning tree.
#[derive(Debug)]
pub(crate) struct Step<W> {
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
pub(crate) enum Factor<W> {
    /// The step's own weight.
    Weight(Sizes<W>),
    /// The most that a checked member can weigh, given one variable's code.
    Cap { member: usize, variable: usize, caps: Arc<Buffer<W>> },
    /// The slots under the matching tuples of a later step.
    Child(usize),
}

/// A member outside the spanning tree, which must contain the bound tuple.
#[derive(Debug)]
pub(crate) struct Check<W> {
    pub member: usize,
    /// The key is the whole tuple, and the sizes are weights.
    pub node: Node<W>,
}

impl<W: Word> Layout<W> {
    pub(crate) fn slots(&self) -> u128 {
        self.slots.wide()
    }

    /// The steps that reading one slot takes.
    pub(crate) fn probe_steps(&self) -> usize {
        self.components.iter().map(Component::probe_steps).sum()
    }

    /// Whether every slot holds a row.
    pub(crate) fn is_exact(&self) -> bool {
        self.slots == W::ZERO || !self.components.iter().any(Component::has_empty_slots)
    }

    /// For each atom that has one, its primary index, which its picks refer to.
    pub(crate) fn primaries(&self) -> Vec<Option<Arc<Index>>> {
        let mut primaries = vec![None; self.outputs.needs_rows.len()];
        for (atom, node, _) in self.atoms() {
            primaries[atom] = Some(Arc::clone(&node.index));
        }
        primaries
    }

    /// Each atom whose rows are in the results, the node that its picks refer to, and whether a link attaches it.
    pub(crate) fn atoms(&self) -> Vec<(usize, &Node<W>, bool)> {
        let (mut atoms, mut ears) = (Vec::new(), Vec::new());
        for member in self.components.iter().flat_map(|component| &component.members) {
            atoms.extend(member.atom.map(|atom| (atom, &member.primary, false)));
            ears.extend(&member.ears);
        }
        while let Some(ear) = ears.pop() {
            if ear.gives_rows() {
                atoms.push((ear.atom, &ear.node, ear.range_join.is_some()));
                ears.extend(&ear.ears);
            }
        }
        atoms
    }
}

impl<W> Ear<W> {
    /// Whether the ear's rows are in the results. If not, it only decides whether a tuple of its parent has any slots.
    pub(crate) fn gives_rows(&self) -> bool {
        self.range_join.as_ref().is_none_or(|range_join| range_join.link.kind.gives_rows())
    }
}

impl<W: Word> Component<W> {
    pub(crate) fn is_cyclic(&self) -> bool {
        self.members.len() > 1
    }

    /// The steps that reading one of the component's slots takes.
    pub(crate) fn probe_steps(&self) -> usize {
        self.partitions[0].trees[0].steps.len()
    }

    /// Whether some values of its digit may stand for no row.
    pub(crate) fn has_empty_slots(&self) -> bool {
        self.is_cyclic() && self.listed.is_none()
    }

    /// The number of values of its digit.
    pub(crate) fn radix(&self) -> W {
        self.listed.as_ref().map_or(self.slots, |listed| W::of(listed.len() as u128))
    }

    /// Each partition, with its first slot.
    pub(crate) fn placed_partitions(&self) -> impl Iterator<Item = (W, &DegreePartition<W>)> {
        self.partitions
            .iter()
            .scan(W::ZERO, |next, partition| Some((replace(next, *next + partition.slots), partition)))
    }

    /// The root, if there is only one and its member's picks refer to its tuples.
    pub(crate) fn primary_root(&self) -> Option<&Step<W>> {
        let [partition] = &self.partitions[..] else { return None };
        Some(partition.root())
            .filter(|root| Arc::ptr_eq(&root.node.index, &self.members[root.member].primary.index))
    }
}

impl<W> DegreePartition<W> {
    pub(crate) fn root(&self) -> &Step<W> {
        &self.trees[0].steps[0]
    }

    #[inline]
    pub(crate) fn choice(&self, tuple: u32) -> usize {
        self.choices.get(tuple as usize).map_or(0, |&choice| choice.into())
    }
}

/// The cap for `code`. A code past the end is in no tuple.
#[inline]
pub(crate) fn cap_of<W: Word>(caps: &[W], code: u32) -> W {
    caps.get(code as usize).copied().unwrap_or_default()
}
