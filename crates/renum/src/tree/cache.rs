//! The nodes that `RRAccess` has computed: some kept for good, the rest until the next access.
//!
//! A node's children are kept from its second visit on, which favours the top of the tree, until
//! the cache is full. A node is the same whether it is kept or computed again, so the cache's size
//! has no effect on the order.

use std::ops::Range;

use super::rra_tree::{Filters, Node, RraTree, Scratch};
use crate::{Lease, Result, Workers};

/// Where a node is stored.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct NodeId {
    kept: bool,
    place: u32,
}

pub(super) const ROOT: NodeId = NodeId { kept: true, place: 0 };

/// Consecutive nodes.
#[derive(Debug, Clone, Copy)]
pub(super) struct Siblings {
    first: NodeId,
    len: u32,
}

impl Siblings {
    pub(super) fn iter(self) -> impl ExactSizeIterator<Item = NodeId> {
        (0..self.len).map(move |step| NodeId { place: self.first.place + step, ..self.first })
    }
}

/// What is known about a kept node.
#[derive(Debug, Clone, Copy, Default)]
struct Note {
    /// The place of its first child, or 0 if its children are not kept.
    first_child: u32,
    children: u16,
    visited: bool,
    reported: bool,
}

pub(super) struct Cache {
    kept: Filters,
    notes: Vec<Note>,
    passing: Filters,
    /// Where the children of a passing node are put before they join the others.
    fresh: Filters,
    width: usize,
    most: usize,
    lease: Lease,
}

impl Cache {
    pub(super) fn new(tree: &RraTree, bytes: usize, workers: &Workers) -> Result<Self> {
        let (kept, passing, fresh) = Default::default();
        let (width, lease) = (tree.width(), workers.lease(0)?);
        let mut cache = Self { kept, notes: vec![Note::default()], passing, fresh, width, most: 0, lease };
        cache.most = (bytes / cache.node_bytes()).min(u32::MAX as usize);
        cache.kept.push(tree.root.nodes[0], &tree.root.ranges);
        Ok(cache)
    }

    fn node_bytes(&self) -> usize {
        size_of::<Node>() + size_of::<Note>() + self.width * size_of::<Range<u32>>()
    }

    /// Forgets the nodes of the last access.
    pub(super) fn start_access(&mut self) {
        self.passing.truncate(0, 0);
    }

    /// Keeps only the root from now on, and tells whether that freed anything.
    pub(super) fn give_up(&mut self) -> bool {
        self.kept.truncate(1, self.width);
        self.kept.nodes.shrink_to_fit();
        self.kept.ranges.shrink_to_fit();
        (self.notes, self.most) = (vec![Note::default()], 0);
        let held = self.lease.bytes();
        self.lease.shrink(0);
        held > 0
    }

    #[inline]
    fn store(&self, id: NodeId) -> &Filters {
        if id.kept { &self.kept } else { &self.passing }
    }

    #[inline]
    pub(super) fn node(&self, id: NodeId) -> Node {
        self.store(id).nodes[id.place as usize]
    }

    #[inline]
    pub(super) fn ranges(&self, id: NodeId) -> &[Range<u32>] {
        &self.store(id).ranges[id.place as usize * self.width..][..self.width]
    }

    /// Whether the node's trivial interval may not have been reported yet. It counts as reported now.
    pub(super) fn first_report(&mut self, id: NodeId) -> bool {
        !id.kept || !std::mem::replace(&mut self.notes[id.place as usize].reported, true)
    }

    #[inline]
    pub(super) fn children<'a>(
        &mut self,
        id: NodeId,
        tree: &'a RraTree,
        scratch: &mut Scratch<'a>,
    ) -> Siblings {
        let note = if id.kept { self.notes[id.place as usize] } else { Note::default() };
        if note.first_child > 0 {
            return Siblings {
                first: NodeId { kept: true, place: note.first_child },
                len: note.children.into(),
            };
        }
        let mut fresh = std::mem::take(&mut self.fresh);
        fresh.truncate(0, 0);
        tree.children(self.node(id), self.ranges(id), scratch, &mut fresh);
        let len = fresh.nodes.len();
        let kept = note.visited && self.make_room(len);
        let store = if kept { &mut self.kept } else { &mut self.passing };
        let place = store.nodes.len() as u32;
        store.nodes.extend_from_slice(&fresh.nodes);
        store.ranges.extend_from_slice(&fresh.ranges);
        self.fresh = fresh;
        if kept {
            self.notes[id.place as usize] = Note { first_child: place, children: len as u16, ..note };
            self.notes.resize(self.kept.nodes.len(), Note::default());
        } else if id.kept {
            self.notes[id.place as usize].visited = true;
        }
        Siblings { first: NodeId { kept, place }, len: len as u32 }
    }

    /// Whether `more` nodes can be kept. The first refusal by the budget ends the cache's growth.
    fn make_room(&mut self, more: usize) -> bool {
        let (len, room) = (self.notes.len(), self.lease.bytes() / self.node_bytes());
        if len + more > room && len + more <= self.most {
            let grown = (2 * (len + more)).min(self.most);
            // The old arrays live until they have been copied.
            if self.lease.resize((room + grown) * self.node_bytes()).is_ok() {
                self.notes.reserve_exact(grown - len);
                self.kept.nodes.reserve_exact(grown - len);
                self.kept.ranges.reserve_exact((grown - len) * self.width);
                self.lease.shrink(grown * self.node_bytes());
            } else {
                self.most = room;
            }
        }
        len + more <= self.most
    }
}
