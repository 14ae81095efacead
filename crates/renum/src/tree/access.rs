//! `RRAccess`: from a slot to its row, or to trivial intervals, which are runs of empty slots.
//!
//! A node's slots are those of its children in turn, followed by its *trivial interval*: what its
//! bound has over theirs.

use std::ops::Range;

use super::cache::{Cache, NodeId, ROOT};
use super::rra_tree::{RraTree, Scratch};
use crate::{Intervals, Rows};

pub(super) struct Accessor<'a> {
    pub tree: &'a RraTree,
    pub cache: &'a mut Cache,
    pub scratch: Scratch<'a>,
    pub intervals: Intervals,
}

impl Accessor<'_> {
    /// Appends the row in `slot` to `rows`, if it holds one. Appends to `spent` intervals that
    /// include the slot, and in which all other slots are empty.
    pub(super) fn access(&mut self, slot: u128, rows: &mut Rows, spent: &mut Vec<Range<u128>>) {
        self.cache.start_access();
        let (mut id, mut start) = (ROOT, 0);
        // The end of the topmost node from which the path has taken only last children.
        let mut chain_end = self.tree.slots();
        let mut starts_chain = true;
        let trivial = loop {
            let node = self.cache.node(id);
            if self.tree.is_leaf(node) {
                let Some(tuples) = self.tree.resolve(node, self.cache.ranges(id), &mut self.scratch) else {
                    break start..start + 1;
                };
                self.tree.emit(tuples, slot - start, rows);
                return spent.push(slot..slot + 1);
            }
            if self.intervals == Intervals::Batched && starts_chain && self.cache.first_report(id) {
                spent.push(self.empty_from(id, start)..chain_end);
            }
            let (mut children, end) =
                (self.cache.children(id, self.tree, &mut self.scratch).iter(), start + node.bound);
            let (mut holder, mut next) = (None, start);
            for child in children.by_ref() {
                let bound = self.cache.node(child).bound;
                if slot < next + bound {
                    holder = Some((child, bound));
                    break;
                }
                next += bound;
            }
            let Some((child, bound)) = holder else {
                break next..end;
            };
            starts_chain = children.len() > 0;
            if starts_chain {
                chain_end = next + bound;
            }
            (id, start) = (child, next);
        };
        spent.push(match self.intervals {
            Intervals::Points => slot..slot + 1,
            Intervals::Larger => trivial,
            Intervals::Merged | Intervals::Batched => self.empty_from(id, start)..chain_end,
        });
    }

    /// Follows last children from the node whose slots begin at `start`, and returns the slot from
    /// which it is known to be empty.
    fn empty_from(&mut self, mut id: NodeId, mut start: u128) -> u128 {
        loop {
            let node = self.cache.node(id);
            if self.tree.is_leaf(node) {
                let has_rows = self.tree.resolve(node, self.cache.ranges(id), &mut self.scratch).is_some();
                return if has_rows { start + node.bound } else { start };
            }
            let children = self.cache.children(id, self.tree, &mut self.scratch);
            let Some(last) = children.iter().last() else {
                return start;
            };
            let earlier = children.iter().filter(|&child| child != last);
            start += earlier.map(|child| self.cache.node(child).bound).sum::<u128>();
            id = last;
        }
    }
}
