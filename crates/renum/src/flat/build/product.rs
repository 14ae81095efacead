//! Multiplies each tuple's own size by what it finds in other nodes, a block of tuples at a time.

use std::sync::Arc;

use crate::Buffer;
use crate::flat::layout::{Cursors, Ear, Factor, Node, RangeJoin, Step, cap_of};
use crate::index::Sizes;
use crate::join::CacheKey;
use crate::support::Word;

pub(super) struct Product<'a, W> {
    node: &'a Node<W>,
    /// Each child node, with the columns of `node` that make up its key.
    children: Vec<(&'a Node<W>, Vec<usize>)>,
    linked: Vec<(&'a Node<W>, &'a RangeJoin)>,
    caps: Vec<(&'a Arc<Buffer<W>>, usize)>,
}

impl<'a, W: Word> Product<'a, W> {
    /// Starts from the node's present sizes.
    pub(super) fn new(node: &'a Node<W>) -> Self {
        Self { node, children: Vec::new(), linked: Vec::new(), caps: Vec::new() }
    }

    /// The factors of a step whose sizes are still its weights, and whose children are finished.
    pub(super) fn of_step(steps: &'a [Step<W>], step: usize) -> Self {
        let mut product = Self::new(&steps[step].node);
        for factor in &steps[step].factors {
            match factor {
                Factor::Weight(_) => {}
                Factor::Child(child) => product.times_node(&steps[*child].node),
                Factor::Cap { variable, caps, .. } => {
                    product.caps.push((caps, product.column_of(*variable)));
                }
            }
        }
        product
    }

    pub(super) fn times_ear(&mut self, ear: &'a Ear<W>) {
        match &ear.range_join {
            Some(range_join) => self.linked.push((&ear.node, range_join)),
            None => self.times_node(&ear.node),
        }
    }

    fn times_node(&mut self, child: &'a Node<W>) {
        let key = child.variables[..child.key].iter();
        let columns = key.map(|&variable| self.column_of(variable)).collect();
        self.children.push((child, columns));
    }

    fn column_of(&self, variable: usize) -> usize {
        self.node.variables.iter().take_while(|&&v| v != variable).count()
    }

    pub(super) fn len(&self) -> u32 {
        self.node.index.len()
    }

    /// The node's own sizes, if there is nothing to multiply them by.
    pub(super) fn unchanged(&self) -> Option<&Sizes<W>> {
        (self.children.is_empty() && self.linked.is_empty() && self.caps.is_empty())
            .then_some(&self.node.sizes)
    }

    /// All that the product reads. Equal keys give equal products.
    pub(super) fn cache_key(&self) -> CacheKey {
        let mut cache_key = CacheKey::default();
        cache_key.add_sizes(&self.node.sizes);
        cache_key.add_number(self.children.len());
        cache_key.add_number(self.linked.len());
        for (_, range_join) in &self.linked {
            cache_key.add_number(range_join.link.child);
            cache_key.add_source(&self.node.index);
        }
        for (child, columns) in &self.children {
            cache_key.add_sizes(&child.sizes);
            cache_key.add_number(columns.len());
            for (theirs, &ours) in columns.iter().enumerate() {
                cache_key.add_source(child.index.shared_column(theirs));
                cache_key.add_source(self.node.index.shared_column(ours));
            }
        }
        for &(caps, ours) in &self.caps {
            cache_key.add_source(caps);
            cache_key.add_source(self.node.index.shared_column(ours));
        }
        cache_key
    }

    pub(super) fn of(&self, tuple: u32) -> W {
        let mut size = [W::ZERO];
        self.read(tuple as usize, &mut size);
        size[0]
    }

    /// Writes the products for the tuples from `first` on. Those too large for `W` stick at its top.
    pub(super) fn read(&self, first: usize, sizes: &mut [W]) {
        let codes = |column: usize| &self.node.index.column(column)[first..];
        self.node.sizes.read(first, sizes);
        for (child, columns) in &self.children {
            if let [column] = columns[..] {
                let (range, codes) = (child.index.by_first(), codes(column));
                child.index.prefetch_ranges(&codes[..sizes.len()]);
                match &child.sizes {
                    Sizes::Ones => multiply(sizes, codes, |code| (range(code).len() as u32).into()),
                    other => multiply(sizes, codes, |code| other.within(range(code))),
                }
            } else {
                for (lane, size) in sizes.iter_mut().enumerate() {
                    let range = child.index.range(child.key, |c| codes(columns[c])[lane]);
                    *size = size.times(child.sizes.within(range));
                }
            }
        }
        let (mut cursors, mut slots) = (Cursors::default(), Vec::new());
        for (child, range_join) in &self.linked {
            range_join.seek(child, sizes.len(), |variable| codes(self.column_of(variable)), &mut cursors);
            cursors.measure(&child.sizes, &mut slots);
            for (size, &slots) in sizes.iter_mut().zip(&slots) {
                *size = size.times(range_join.weight(slots));
            }
        }
        for &(caps, column) in &self.caps {
            multiply(sizes, codes(column), |code| cap_of(caps, code));
        }
    }
}

#[inline]
fn multiply<W: Word>(sizes: &mut [W], codes: &[u32], factor: impl Fn(u32) -> W) {
    for (size, &code) in sizes.iter_mut().zip(codes) {
        *size = size.times(factor(code));
    }
}
