//! Delta joins: the slots of a join whose tables have grown since it was laid out.
//!
//! A table is then its *base* and a few *segments* of later rows. As in incremental view maintenance, the join is the
//! union of one join for each choice of the base or a segment for every atom:
//!
//! ```text
//!  (R + r)(S + s)  =  R S  +  r S  +  R s  +  r s
//! ```
//!
//! The first is the old layout. Each other is rooted in its smallest segment and reads the old indexes, so it takes
//! time in proportion to that segment, and to any base that lies between two segments. A delta join stands for as long
//! as its segments do. The slots of all lie end to end under one permutation, so every row has one slot.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use crate::flat::{DeltaJoin, EarShape, Layout, Union, cores};
use crate::join::DeltaOf;
use crate::support::address_of;
use crate::{Atom, Error, Join, Moves, Result, Sampler, Table, Workers};

/// The rows that an atom has gained.
#[derive(Debug, Clone)]
pub struct Growth {
    /// The new rows, under the codes that the join shares, or under further ones for new values.
    pub segments: Vec<Arc<Table>>,
    /// Where the atom's rows are now, if they are numbered through the base and then through each segment.
    pub moves: Arc<Moves>,
}

/// A join that has been laid out, and the delta joins that it has needed since. They are the terms of its union.
#[derive(Debug)]
pub struct DeltaJoins {
    base: Arc<Join>,
    layout: Arc<Layout<u64>>,
    /// The delta joins that have been laid out, by the addresses of their tables.
    known: HashMap<Vec<usize>, LaidOut>,
}

#[derive(Debug)]
struct LaidOut {
    layout: Arc<Layout<u64>>,
    /// Held to keep the tables, and so their addresses, alive.
    _atoms: Vec<Atom>,
}

impl DeltaJoins {
    /// Starts from the `sampler` of a `base`. Returns `None` unless that is a connected join with no links, strata or unequal variables,
    /// laid out by the `flat` method.
    pub fn new(base: &Arc<Join>, sampler: &Sampler) -> Option<Self> {
        let layout = sampler.narrow_layout().filter(|layout| layout.components.len() == 1)?;
        let is_plain = base.links().is_empty()
            && base.unequal_pairs().is_empty()
            && (0..base.atoms().len()).all(|atom| !base.has_strata(atom));
        is_plain.then(|| Self { base: Arc::clone(base), layout: Arc::clone(layout), known: HashMap::new() })
    }

    /// A sampler of the join with the `growth` of each atom. It only probes, and its picks are row numbers.
    /// Its slots depend on how the tables grew, so it is not for a join that must be repeatable.
    ///
    /// It fails with [`Error::TermsTooCostly`] if it would pass over more old rows than the join has, or sort any
    /// unless it `may_sort`.
    pub fn sampler(&mut self, growth: &[Growth], may_sort: bool, workers: &Workers) -> Result<Sampler> {
        let joins: Vec<_> =
            choices(growth)[1..].iter().map(|choice| self.delta(choice, growth, may_sort)).collect();
        let old_rows: u64 = self.base.atoms().iter().map(|atom| u64::from(atom.table.rows())).sum();
        if self.rows_to_weigh(joins.iter().map(|(join, _)| join)) > old_rows {
            return Err(Error::TermsTooCostly);
        }

        let mut needed = HashMap::new();
        let mut deltas = vec![DeltaJoin::new(&self.layout, vec![0; growth.len()])];
        for (join, firsts) in joins {
            let tables: Vec<usize> = join.atoms().iter().map(|atom| address_of(&atom.table)).collect();
            let layout = match self.known.get(&tables) {
                Some(known) => Arc::clone(&known.layout),
                None => Arc::new(Layout::new(&join, workers)?),
            };
            deltas.push(DeltaJoin::new(&layout, firsts));
            needed.insert(tables, LaidOut { layout, _atoms: join.atoms().to_vec() });
        }
        self.known = needed;
        self.base.sum_cache().prune();
        let moves = growth.iter().map(|growth| Arc::clone(&growth.moves)).collect();
        Sampler::of_union(Union::new(deltas, moves)?, &self.base, workers)
    }

    /// The join for a `choice`, and the number of the first row of each of its atoms.
    fn delta(&self, choice: &[Option<usize>], growth: &[Growth], may_sort: bool) -> (Join, Vec<u32>) {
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
        (Join::delta(atoms, DeltaOf { base: Arc::clone(&self.base), root, may_sort }), firsts)
    }

    /// The old rows whose weights some `deltas` must work out again, because a segment that is new is below them.
    fn rows_to_weigh<'a>(&self, deltas: impl Iterator<Item = &'a Join>) -> u64 {
        let mut passes = HashSet::new();
        for delta in deltas {
            for member in cores(delta).iter().flatten() {
                segments_from(member.atom, &member.ears, delta, &mut passes);
            }
        }
        let known: HashSet<usize> = self.known.keys().flatten().copied().collect();
        passes.retain(|(_, segments)| segments.iter().any(|(_, table)| !known.contains(table)));
        passes.iter().map(|&(atom, _)| u64::from(self.base.atoms()[atom].table.rows())).sum()
    }
}

/// Atoms of a delta join that are segments, each with the address of its table.
type Segments = Vec<(usize, usize)>;

/// The segments among an `atom` and all its `ears`. Each base goes into `passes`, with the segments below it.
fn segments_from(
    atom: usize,
    ears: &[EarShape],
    delta: &Join,
    passes: &mut HashSet<(usize, Segments)>,
) -> Segments {
    let mut segments: Segments =
        ears.iter().flat_map(|ear| segments_from(ear.atom, &ear.ears, delta, passes)).collect();
    if delta.is_old(atom) {
        passes.insert((atom, segments.clone()));
    } else {
        segments.push((atom, address_of(&delta.atoms()[atom].table)));
    }
    segments
}

/// Each way to choose a segment for every atom, or `None` for its base. The first has only bases.
fn choices(growth: &[Growth]) -> Vec<Vec<Option<usize>>> {
    growth.iter().fold(vec![Vec::new()], |choices, growth| {
        let options = std::iter::once(None).chain((0..growth.segments.len()).map(Some));
        options.flat_map(|option| choices.iter().map(move |start| [&start[..], &[option]].concat())).collect()
    })
}
