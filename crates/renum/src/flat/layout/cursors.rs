//! A range of an index's tuples for each lane of a batch, and the searches that move all of them at once.

use super::columns::{Columns, set};
use super::node::Node;
use super::search::{last_at_most, last_code_at_most};
use crate::index::Sizes;
use crate::support::Word;

/// A range of tuples for each lane.
#[derive(Default)]
pub(crate) struct Cursors {
    pub starts: Vec<u32>,
    pub lens: Vec<u32>,
    targets: Vec<u32>,
}

impl Cursors {
    #[inline]
    pub(crate) fn set(&mut self, ranges: impl ExactSizeIterator<Item = std::ops::Range<u32>>) {
        self.starts.resize(ranges.len(), 0);
        self.lens.resize(ranges.len(), 0);
        for ((start, len), range) in self.starts.iter_mut().zip(&mut self.lens).zip(ranges) {
            (*start, *len) = (range.start, range.end - range.start);
        }
    }

    /// Sets each cursor to the tuples of `node` that match the lane's codes. The key is not empty.
    pub(crate) fn seek<W>(&mut self, node: &Node<W>, codes: &Columns<u32>) {
        let code = |column: usize| &codes[node.variables[column]];
        let whole = node.key > 1 && node.key == node.variables.len();
        let prefix = node.key - usize::from(whole);
        if prefix == 1 {
            self.set(code(0).iter().copied().map(node.index.by_first()));
        } else {
            self.set((0..code(0).len()).map(|lane| node.index.range(prefix, |column| code(column)[lane])));
        }
        if whole {
            let column = node.index.column(prefix);
            last_code_at_most(column, code(prefix), &mut self.starts, &mut self.lens);
            for ((len, &start), code) in self.lens.iter_mut().zip(&self.starts).zip(code(prefix)) {
                *len &= u32::from(column.get(start as usize) == Some(code));
            }
        }
    }

    /// Sets `within` to the slots under each cursor's tuples.
    pub(crate) fn measure<W: Word>(&self, sizes: &Sizes<W>, within: &mut Vec<W>) {
        fn from_sums<S: Word, W: Word>(sums: &[S], cursors: &Cursors, within: &mut Vec<W>) {
            let size =
                |(&start, &len): (&u32, &u32)| (sums[(start + len) as usize] - sums[start as usize]).to();
            set(within, cursors.starts.iter().zip(&cursors.lens).map(size));
        }
        match sizes {
            Sizes::Ones => set(within, self.lens.iter().map(|&len| len.into())),
            Sizes::Narrow(sums) => from_sums(sums, self, within),
            Sizes::Wide(sums) => from_sums(sums, self, within),
        }
    }

    /// Finds the tuple under each cursor that holds the lane's slot, and leaves the offset within
    /// that tuple. Offsets count from the cursor's first slot if `relative`, and otherwise from 0.
    pub(crate) fn locate<W: Word>(&mut self, sizes: &Sizes<W>, offsets: &mut [W], relative: bool) {
        let Self { starts, lens, targets } = self;
        match sizes {
            Sizes::Ones => {
                for (start, offset) in starts.iter_mut().zip(offsets) {
                    *start = if relative { *start } else { 0 } + std::mem::take(offset).to::<u32>();
                }
            }
            Sizes::Narrow(sums) => {
                let sums = &sums[..];
                let base = |start: u32| if relative { sums[start as usize] } else { 0 };
                set(
                    targets,
                    offsets.iter().zip(&*starts).map(|(offset, &start)| base(start) + offset.to::<u32>()),
                );
                last_code_at_most(sums, targets, starts, lens);
                for ((offset, &target), &tuple) in offsets.iter_mut().zip(&*targets).zip(&*starts) {
                    *offset = (target - sums[tuple as usize]).into();
                }
            }
            Sizes::Wide(sums) => {
                let sums = &sums[..];
                if relative {
                    offsets
                        .iter_mut()
                        .zip(&*starts)
                        .for_each(|(offset, &start)| *offset = *offset + sums[start as usize]);
                }
                last_at_most(sums, offsets, starts, lens);
                offsets
                    .iter_mut()
                    .zip(&*starts)
                    .for_each(|(offset, &tuple)| *offset = *offset - sums[tuple as usize]);
            }
        }
    }
}
