//! An index as a layout uses it.

use std::ops::Range;
use std::sync::Arc;

use crate::Index;
use crate::index::Sizes;
use crate::support::Word;

/// An index that is entered by a prefix of its variables, with slots under each of its tuples.
#[derive(Debug, Clone)]
pub(crate) struct Node<W> {
    pub index: Arc<Index>,
    pub variables: Vec<usize>,
    pub key: usize,
    pub sizes: Sizes<W>,
}

impl<W: Word> Node<W> {
    /// The tuples that match the key, given each variable's code.
    #[inline]
    pub(crate) fn range(&self, codes: &[u32]) -> Range<u32> {
        self.index.range(self.key, |column| codes[self.variables[column]])
    }
}
