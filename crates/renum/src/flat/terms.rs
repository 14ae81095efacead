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
//! takes time in proportion to that segment, and to any base that lies between two segments. A term stands for as long as its segments do.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use super::layout::Layout;
use super::shape::{EarShape, cores};
use super::union::{Term, Union};
use crate::join::{TermOf, address_of};
use crate::{Atom, Error, Join, Moves, Result, Sampler, Table, Workers};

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
    /// By the addresses of their tables.
    known: HashMap<Vec<usize>, LaidOut>,
}

#[derive(Debug)]
struct LaidOut {
    layout: Arc<Layout<u64>>,
    /// They keep the tables alive.
    _atoms: Vec<Atom>,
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
    ///
    /// It fails with [`Error::TermsTooCostly`] if it would pass over more old rows than the join has, or sort any
    /// unless it `may_sort`.
    pub fn sampler(&mut self, growth: &[Growth], may_sort: bool, workers: &Workers) -> Result<Sampler> {
        let joins: Vec<_> = choices(growth)[1..].iter().map(|own| self.term(own, growth, may_sort)).collect();
        let old_rows: u64 = self.base.atoms().iter().map(|atom| u64::from(atom.table.rows())).sum();
        if self.rows_to_weigh(joins.iter().map(|(join, _)| join)) > old_rows {
            return Err(Error::TermsTooCostly);
        }

        let mut needed = HashMap::new();
        let mut terms = vec![Term::new(&self.layout, vec![0; growth.len()])];
        for (join, firsts) in joins {
            let tables: Vec<usize> = join.atoms().iter().map(|atom| address_of(&atom.table)).collect();
            let layout = match self.known.get(&tables) {
                Some(known) => Arc::clone(&known.layout),
                None => Arc::new(Layout::new(&join, workers)?),
            };
            terms.push(Term::new(&layout, firsts));
            needed.insert(tables, LaidOut { layout, _atoms: join.atoms().to_vec() });
        }
        self.known = needed;
        self.base.memo().prune();
        let moves = growth.iter().map(|own| Arc::clone(&own.moves)).collect();
        Sampler::of_union(Union::new(terms, moves)?, &self.base, workers)
    }

    /// The join for a `choice`, and the number of the first row of each of its atoms.
    fn term(&self, choice: &[Option<usize>], growth: &[Growth], may_sort: bool) -> (Join, Vec<u32>) {
        let chosen = |((base, growth), choice): ((&Atom, &Growth), &Option<usize>)| {
            let Some(segment) = *choice else { return (base.clone(), 0) };
            let before: u32 = growth.segments[..segment].iter().map(|table| table.rows()).sum();
            let table = Arc::clone(&growth.segments[segment]);
            (Atom::new(table, base.variables.clone(), base.needs_rows), base.table.rows() + before)
        };
        let (atoms, firsts): (Vec<Atom>, _) =
            self.base.atoms().iter().zip(growth).zip(choice).map(chosen).unzip();
        let segments = (0..atoms.len()).filter(|&atom| choice[atom].is_some());
        let root = segments.min_by_key(|&atom| atoms[atom].table.rows()).unwrap_or(0);
        (Join::term(atoms, TermOf { base: Arc::clone(&self.base), root, may_sort }), firsts)
    }

    /// The old rows whose weights some `terms` must work out again, because a segment that is new hangs from them.
    fn rows_to_weigh<'a>(&self, terms: impl Iterator<Item = &'a Join>) -> u64 {
        let mut passes = HashSet::new();
        for term in terms {
            for member in cores(term).iter().flatten() {
                segments_from(member.atom, &member.ears, term, &mut passes);
            }
        }
        let known: HashSet<usize> = self.known.keys().flatten().copied().collect();
        passes.retain(|(_, segments)| segments.iter().any(|(_, table)| !known.contains(table)));
        passes.iter().map(|&(atom, _)| u64::from(self.base.atoms()[atom].table.rows())).sum()
    }
}

/// Atoms of a term that are segments, each with the address of its table.
type Segments = Vec<(usize, usize)>;

/// The segments among an `atom` and all that hangs from it. Each base goes into `passes`, with those below it.
fn segments_from(
    atom: usize,
    ears: &[EarShape],
    term: &Join,
    passes: &mut HashSet<(usize, Segments)>,
) -> Segments {
    let mut segments: Segments =
        ears.iter().flat_map(|ear| segments_from(ear.atom, &ear.ears, term, passes)).collect();
    if term.is_old(atom) {
        passes.insert((atom, segments.clone()));
    } else {
        segments.push((atom, address_of(&term.atoms()[atom].table)));
    }
    segments
}

/// Each way to choose a segment for every atom, or `None` for its base. The first has only bases.
fn choices(growth: &[Growth]) -> Vec<Vec<Option<usize>>> {
    growth.iter().fold(vec![Vec::new()], |choices, own| {
        let options = std::iter::once(None).chain((0..own.segments.len()).map(Some));
        options.flat_map(|option| choices.iter().map(move |start| [&start[..], &[option]].concat())).collect()
    })
}
