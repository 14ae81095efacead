//! The Ban-Pick tree: bans intervals of slots, and picks uniformly among the slots that are left.
//!
//! The paper keeps the banned intervals in a balanced binary tree, with their total length at each
//! node. This B-tree keeps the gaps between them instead. A ban is then a subtraction, so banning a
//! slot twice is harmless, and a pick reads a few cache lines for each level of 32.

use std::ops::Range;

use rand::prelude::*;

use crate::support::Word;
use crate::{Lease, Result, Workers};

const FANOUT: usize = 32;

#[derive(Debug)]
pub(super) struct BanPick<W> {
    root: Node<W>,
    unbanned: W,
    nodes: usize,
    lease: Lease,
}

/// In a leaf, each entry is a gap. Otherwise it stands for a child, and its start is at most the
/// child's first slot and above all slots of the child before.
#[derive(Debug)]
struct Node<W> {
    entries: Vec<Entry<W>>,
    children: Vec<Node<W>>,
}

#[derive(Debug, Clone, Copy)]
struct Entry<W> {
    start: W,
    unbanned: W,
}

impl<W: Word> BanPick<W> {
    /// The slots `0..slots`, none of them banned.
    pub(super) fn new(slots: W, workers: &Workers) -> Result<Self> {
        let root = Node { entries: vec![Entry { start: W::ZERO, unbanned: slots }], children: Vec::new() };
        Ok(Self { root, unbanned: slots, nodes: 1, lease: workers.lease(0)? })
    }

    pub(super) fn unbanned(&self) -> W {
        self.unbanned
    }

    /// Draws uniformly among the slots that are not banned, of which there must be one. Returns
    /// the distinct slots in ascending order, each with the number of its first draw.
    pub(super) fn pick(&self, draws: usize, rng: &mut StdRng) -> Vec<(W, usize)> {
        let mut rank = || match u64::try_from(self.unbanned.wide()) {
            Ok(count) => rng.random_range(0..count).to(),
            Err(_) => W::of(rng.random_range(0..self.unbanned.wide())),
        };
        let mut picked: Vec<(W, usize)> = (0..draws).map(|draw| (rank(), draw)).collect();
        picked.sort_unstable();
        picked.dedup_by_key(|&mut (rank, _)| rank);
        picked.into_iter().map(|(rank, draw)| (self.nth(rank), draw)).collect()
    }

    fn nth(&self, mut rank: W) -> W {
        let mut node = &self.root;
        loop {
            let mut place = 0;
            while rank >= node.entries[place].unbanned {
                rank = rank - node.entries[place].unbanned;
                place += 1;
            }
            match node.children.get(place) {
                Some(child) => node = child,
                None => return node.entries[place].start + rank,
            }
        }
    }

    /// Bans `slots`, which may overlap those banned before.
    pub(super) fn ban(&mut self, slots: &Range<W>) -> Result<()> {
        if slots.is_empty() {
            return Ok(());
        }
        // A leaf's entries, and its share of the nodes above. One ban adds a node to each level at most.
        let node_bytes = (FANOUT + 5) * size_of::<Entry<W>>() + 3 * size_of::<Node<W>>();
        let needed = (self.nodes + 32) * node_bytes;
        if needed > self.lease.bytes() || needed < self.lease.bytes() / 2 {
            self.lease.resize(needed + needed / 16)?;
        }
        self.unbanned = self.unbanned - self.root.ban(slots, &mut self.nodes);
        if self.root.entries.len() > FANOUT {
            let right = self.root.split();
            let left = std::mem::replace(&mut self.root, Node { entries: Vec::new(), children: Vec::new() });
            self.root = Node { entries: vec![left.summary(), right.summary()], children: vec![left, right] };
            self.nodes += 2;
        }
        Ok(())
    }
}

impl<W: Word> Node<W> {
    fn summary(&self) -> Entry<W> {
        let unbanned = self.entries.iter().fold(W::ZERO, |sum, entry| sum + entry.unbanned);
        Entry { start: self.entries[0].start, unbanned }
    }

    /// Gives up the upper half.
    fn split(&mut self) -> Self {
        let mut entries = Vec::with_capacity(FANOUT + 1);
        entries.extend(self.entries.drain(FANOUT / 2..));
        self.entries.shrink_to(FANOUT + 1);
        Self { entries, children: self.children.split_off(self.children.len().min(FANOUT / 2)) }
    }

    /// Returns the number of slots that were not banned before.
    fn ban(&mut self, slots: &Range<W>, nodes: &mut usize) -> W {
        let is_leaf = self.children.is_empty();
        let mut place =
            self.entries.iter().filter(|entry| entry.start <= slots.start).count().saturating_sub(1);
        let mut banned = W::ZERO;
        while let Some(&entry) = self.entries.get(place).filter(|entry| entry.start < slots.end) {
            let (lost, left) =
                if is_leaf { self.cut(place, slots) } else { self.pass_on(place, slots, nodes) };
            debug_assert!(lost <= entry.unbanned);
            banned = banned + lost;
            place += left;
        }
        banned
    }

    /// Takes `slots` out of a gap. Returns how many it loses, and how many gaps are left of it.
    fn cut(&mut self, place: usize, slots: &Range<W>) -> (W, usize) {
        let Entry { start, unbanned } = self.entries[place];
        let end = start + unbanned;
        let before = Entry { start, unbanned: slots.start.clamp(start, end) - start };
        let resumes = slots.end.clamp(start, end);
        let after = Entry { start: resumes, unbanned: end - resumes };
        let left = match (before.unbanned > W::ZERO, after.unbanned > W::ZERO) {
            (false, false) => {
                self.entries.remove(place);
                0
            }
            (true, true) => {
                self.entries[place] = before;
                self.entries.insert(place + 1, after);
                2
            }
            (has_before, _) => {
                self.entries[place] = if has_before { before } else { after };
                1
            }
        };
        (unbanned - before.unbanned - after.unbanned, left)
    }

    /// Bans `slots` in a child. Returns how many it loses, and how many children are left of it.
    fn pass_on(&mut self, place: usize, slots: &Range<W>, nodes: &mut usize) -> (W, usize) {
        let (entry, child) = (&mut self.entries[place], &mut self.children[place]);
        let lost = child.ban(slots, nodes);
        entry.unbanned = entry.unbanned - lost;
        if child.entries.is_empty() {
            self.entries.remove(place);
            self.children.remove(place);
            *nodes -= 1;
            return (lost, 0);
        }
        if child.entries.len() <= FANOUT {
            return (lost, 1);
        }
        let right = child.split();
        *entry = child.summary();
        self.entries.insert(place + 1, right.summary());
        self.children.insert(place + 1, right);
        *nodes += 1;
        (lost, 2)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn agrees_with_a_plain_set() {
        let mut rng = StdRng::seed_from_u64(1);
        for (slots, longest) in [(1, 1), (50, 5), (30_000, 1), (30_000, 6), (30_000, 2000)] {
            let mut tree = BanPick::<u64>::new(slots, &Workers::unlimited(1)).unwrap();
            let mut set: Vec<u64> = (0..slots).collect();
            for step in 0.. {
                assert_eq!(tree.unbanned(), set.len() as u64);
                if set.is_empty() {
                    break;
                }
                if step % 1000 == 0 {
                    assert!((0..tree.unbanned()).map(|rank| tree.nth(rank)).eq(set.iter().copied()));
                }
                let picked = tree.pick(1, &mut rng)[0].0;
                assert!(set.binary_search(&picked).is_ok());
                let start = if rng.random() { picked } else { rng.random_range(0..slots) };
                let len = if step % 50 == 0 { rng.random_range(0..=longest) } else { 1 };
                tree.ban(&(start..start + len)).unwrap();
                set.drain(
                    set.partition_point(|&slot| slot < start)
                        ..set.partition_point(|&slot| slot < start + len),
                );
            }
            assert_eq!(tree.nodes, 1);
        }
    }
}
