//! A range join: finds the tuples of a linked atom that match a row of its parent.
//!
//! The child is sorted by the variables of the link's equalities, and then by the one with an upper bound. Codes
//! are in the order of their values, so the matches are one range of tuples:
//!
//! ```text
//!  b.start <= 6 AND b.end >= 5      start   1  2  3  4  6  7
//!                                   end     2  5  4  7  8  9
//!                                   reach   2  5  5  7  8  9
//!                                             |----------|
//! ```
//!
//! The range ends where the upper bound fails. It begins where the *reach*, the running maximum of the variable
//! with a lower bound, first passes that bound. So its first tuple always matches. For a band, in which both
//! bounds are on one variable, all of them do.

use std::sync::Arc;

use super::columns::set;
use super::cursors::Cursors;
use super::node::Node;
use super::search::last_code_at_most;
use crate::index::Shared;
use crate::support::Word;
use crate::{Comparison, Index, Link, LinkKind, NULL, Relation, Result, Workers};

#[derive(Debug, Clone)]
pub(crate) struct RangeJoin {
    pub link: Link,
    /// The reach of each tuple of the child, if the lower bound is not on the variable that it is sorted by.
    reach: Option<Shared>,
}

/// The order in which to sort the child of `link`, which has these `variables`.
pub(crate) fn sort_order(link: &Link, variables: &[usize]) -> Vec<usize> {
    let compared =
        link.equalities().chain(link.upper()).chain(link.lower()).map(|comparison| comparison.child);
    let mut order = Vec::new();
    for variable in compared.chain(variables.iter().copied()) {
        if !order.contains(&variable) {
            order.push(variable);
        }
    }
    order
}

impl RangeJoin {
    /// `child` is in the [`sort_order`], and its key is that of the equalities.
    pub(crate) fn new<W: Word>(link: &Link, child: &Node<W>, workers: &Workers) -> Result<Self> {
        let is_sorted = link.lower().is_none_or(|lower| lower.child == child.variables[child.key]);
        let reach = if is_sorted { None } else { Some(reach(child, workers)?) };
        Ok(Self { link: link.clone(), reach })
    }

    /// Sets a cursor to the range of `child` for each of so many `lanes`, given the `codes` of each of the
    /// parent's variables.
    pub(crate) fn seek<'a, W>(
        &self,
        child: &Node<W>,
        lanes: usize,
        codes: impl Fn(usize) -> &'a [u32],
        cursors: &mut Cursors,
    ) {
        let index = &child.index;
        let keys: Vec<&[u32]> = self.link.equalities().map(|comparison| codes(comparison.parent)).collect();
        match keys[..] {
            [only] => cursors.set(only[..lanes].iter().copied().map(index.by_first())),
            _ => cursors.set((0..lanes).map(|lane| index.range(keys.len(), |column| keys[column][lane]))),
        }
        let edges = |bound: Comparison| -> Vec<u32> {
            codes(bound.parent)[..lanes].iter().map(|&code| edge(bound.relation, code)).collect()
        };
        if let Some(upper) = self.link.upper() {
            let ends = first_in_column(index, child.key, &edges(upper), cursors);
            set(&mut cursors.lens, ends.iter().zip(&cursors.starts).map(|(end, start)| end - start));
        }
        if let Some(lower) = self.link.lower() {
            let firsts = match &self.reach {
                Some(reach) => first_at_least(reach, &edges(lower), cursors),
                None => first_in_column(index, child.key, &edges(lower), cursors),
            };
            for ((start, len), first) in cursors.starts.iter_mut().zip(&mut cursors.lens).zip(firsts) {
                (*start, *len) = (first, *start + *len - first);
            }
        }
    }

    /// The slots that a parent's row gets from a range that has so many.
    #[inline]
    pub(crate) fn weight<W: Word>(&self, slots: W) -> W {
        match self.link.kind {
            LinkKind::Inner => slots,
            LinkKind::Optional => slots.max(W::ONE),
            LinkKind::Semi => slots.min(W::ONE),
            LinkKind::Anti => u32::from(slots == W::ZERO).into(),
        }
    }
}

/// The least code that fails an upper bound at `code`, or that passes a lower one.
#[inline]
fn edge(relation: Relation, code: u32) -> u32 {
    match relation {
        Relation::Below | Relation::AtMost if code == NULL => 0,
        Relation::AtMost | Relation::Above => code.saturating_add(1),
        Relation::Below | Relation::AtLeast | Relation::Equal => code,
    }
}

/// [`first_at_least`] in a column of an index. The first column needs no search.
fn first_in_column(index: &Index, column: usize, targets: &[u32], cursors: &Cursors) -> Vec<u32> {
    if column > 0 {
        return first_at_least(index.column(column), targets, cursors);
    }
    let tuples = index.by_first();
    targets.iter().zip(&cursors.lens).map(|(&target, &len)| tuples(target).start.min(len)).collect()
}

/// The first place under each cursor where `sorted` is at least its target, or else the cursor's end.
fn first_at_least(sorted: &[u32], targets: &[u32], cursors: &Cursors) -> Vec<u32> {
    let mut places = cursors.starts.clone();
    // No code is below 0, so there is nothing to search.
    let mut lens: Vec<u32> =
        cursors.lens.iter().zip(targets).map(|(&len, &target)| len * target.min(1)).collect();
    let below: Vec<u32> = targets.iter().map(|target| target.saturating_sub(1)).collect();
    last_code_at_most(sorted, &below, &mut places, &mut lens);
    for ((place, &len), &target) in places.iter_mut().zip(&lens).zip(targets) {
        *place += u32::from(len > 0 && sorted[*place as usize] < target);
    }
    places
}

/// The running maximum, within each key, of the second column after the key. Tuples with no slots do not count.
fn reach<W: Word>(child: &Node<W>, workers: &Workers) -> Result<Shared> {
    const CHECK_EVERY: usize = 1 << 20;
    let index = &child.index;
    let mut reach = workers.buffer::<u32>(index.len() as usize)?;
    let mut highest = 0;
    for (tuple, &code) in index.column(child.key + 1).iter().enumerate() {
        if tuple.is_multiple_of(CHECK_EVERY) {
            workers.check()?;
        }
        let changes = |column: usize| index.column(column)[tuple] != index.column(column)[tuple - 1];
        if tuple > 0 && (0..child.key).any(changes) {
            highest = 0;
        }
        if child.sizes.of(tuple as u32) > W::ZERO {
            highest = highest.max(code);
        }
        reach[tuple] = highest;
    }
    Ok(Arc::new(reach))
}
