//! The slots of a join whose tables have grown since it was laid out.
//!
//! A table is then its *base* and a few *segments* of later rows. The join is the union of its *terms*, which are the
//! joins for each choice of one of those for every atom:
//!
//! ```text
//!  (R + r)(S + s)  =  R S  +  r S  +  R s  +  r s
//! ```
//!
//! The first term is the old layout. Each other is rooted in its smallest segment and reads the old indexes, so it
//! takes time in proportion to that segment. A term stands for as long as its segments do.

use std::collections::HashMap;
use std::sync::Arc;

use super::layout::Layout;
use super::union::{Term, Union};
use crate::join::address_of;
use crate::{Atom, Join, Moves, Result, Sampler, Table, Workers};

/// The rows that an atom has gained.
#[derive(Debug, Clone)]
pub struct Growth {
    /// Under the codes that the join shares, or under further ones for new values.
    pub segments: Vec<Arc<Table>>,
    /// Where its rows are now, if they are numbered through the base and then through each segment.
    pub moves: Arc<Moves>,
}

/// A join that has been laid out, and the terms that it has needed since.
#[derive(Debug)]
pub struct Terms {
    base: Arc<Join>,
    layout: Arc<Layout<u64>>,
    /// By the addresses of their tables, which they keep alive.
    known: HashMap<Vec<usize>, (Vec<Atom>, Arc<Layout<u64>>)>,
}

impl Terms {
    /// For the `sampler` of a `base`. `None` unless that is a connected join with no links or groups, laid out by the `flat` method.
    pub fn new(base: &Arc<Join>, sampler: &Sampler) -> Option<Self> {
        let layout = sampler.narrow_layout().filter(|layout| layout.parts.len() == 1)?;
        let is_plain = base.links().is_empty() && (0..base.atoms().len()).all(|atom| !base.has_groups(atom));
        is_plain.then(|| Self { base: Arc::clone(base), layout: Arc::clone(layout), known: HashMap::new() })
    }

    /// A sampler of the join with the `growth` of each atom. It only probes, and its picks are row numbers.
    /// Its slots depend on how the tables grew, so it is not for a join that must be repeatable.
    pub fn sampler(&mut self, growth: &[Growth], workers: &Workers) -> Result<Sampler> {
        let mut needed = HashMap::new();
        let mut terms = vec![Term::new(&self.layout, vec![0; growth.len()])];
        for choice in choices(growth).into_iter().skip(1) {
            let (atoms, firsts) = self.atoms(&choice, growth);
            let tables: Vec<usize> = atoms.iter().map(|atom| address_of(&atom.table)).collect();
            let layout = match self.known.get(&tables) {
                Some((_, layout)) => Arc::clone(layout),
                None => self.lay_out(&choice, &atoms, workers)?,
            };
            terms.push(Term::new(&layout, firsts));
            needed.insert(tables, (atoms, layout));
        }
        self.known = needed;
        self.base.memo().prune();
        let moves = growth.iter().map(|own| Arc::clone(&own.moves)).collect();
        Sampler::of_union(Union::new(terms, moves)?, &self.base, workers)
    }

    /// The atoms of a term, and the number of the first row of each.
    fn atoms(&self, choice: &[Option<usize>], growth: &[Growth]) -> (Vec<Atom>, Vec<u32>) {
        let chosen = |((base, growth), choice): ((&Atom, &Growth), &Option<usize>)| {
            let Some(segment) = *choice else { return (base.clone(), 0) };
            let before: u32 = growth.segments[..segment].iter().map(|table| table.rows()).sum();
            let table = Arc::clone(&growth.segments[segment]);
            (Atom::new(table, base.variables.clone(), base.needs_rows), base.table.rows() + before)
        };
        self.base.atoms().iter().zip(growth).zip(choice).map(chosen).unzip()
    }

    fn lay_out(
        &self,
        choice: &[Option<usize>],
        atoms: &[Atom],
        workers: &Workers,
    ) -> Result<Arc<Layout<u64>>> {
        let segments = (0..atoms.len()).filter(|&atom| choice[atom].is_some());
        let root = segments.min_by_key(|&atom| atoms[atom].table.rows()).unwrap_or(0);
        Ok(Arc::new(Layout::new(&Join::term(&self.base, atoms.to_vec(), root), workers)?))
    }
}

/// Each way to choose a segment for every atom, or `None` for its base. The first has only bases.
fn choices(growth: &[Growth]) -> Vec<Vec<Option<usize>>> {
    growth.iter().fold(vec![Vec::new()], |choices, own| {
        let options = std::iter::once(None).chain((0..own.segments.len()).map(Some));
        options.flat_map(|option| choices.iter().map(move |start| [&start[..], &[option]].concat())).collect()
    })
}
