//! One choice on the way to a row.

use std::ops::Range;
use std::sync::Arc;

use rand::prelude::*;

use super::sum_tree::SumTree;
use crate::flat::layout::{Cursors, Node, RangeJoin};
use crate::join::Outputs;
use crate::support::Word;
use crate::{Buffer, Index, Pick};

/// What has been chosen so far.
pub(super) struct Chosen {
    /// By variable.
    pub codes: Vec<u32>,
    /// By atom.
    pub picks: Vec<Pick>,
    cursors: Cursors,
}

impl Chosen {
    pub(super) fn new(outputs: &Outputs) -> Self {
        let picks = vec![Pick::ABSENT; outputs.needs_rows.len()];
        Self { codes: vec![0; outputs.variables], picks, cursors: Cursors::default() }
    }

    /// Takes the codes of a `tuple` in some `columns` of `node`.
    pub(super) fn bind<W>(&mut self, node: &Node<W>, columns: Range<usize>, tuple: u32) {
        for column in columns {
            self.codes[node.variables[column]] = node.index.column(column)[tuple as usize];
        }
    }
}

/// The number of a level. `None` stands for the end, where a row is complete.
pub(super) type Next = Option<usize>;

pub(super) struct Level<W> {
    pub options: Options<W>,
    pub after: After,
}

/// What a level chooses among.
pub(super) enum Options<W> {
    Tuples(Tuples<W>),
    /// The partitions of a component, or the terms of a weight.
    Parts {
        len: u32,
        masses: SumTree,
    },
    /// The rows of the tuple that `atom` has, which weigh the same.
    Copies {
        atom: usize,
        index: Arc<Index>,
    },
}

pub(super) enum After {
    Always(Next),
    ByOption(Vec<Next>),
    /// Each tuple goes on to the first level of its own spanning tree.
    ByTuple {
        trees: Buffer<u8>,
        firsts: Vec<Next>,
    },
}

/// The tuples of a node that match what has been chosen.
pub(super) struct Tuples<W> {
    pub node: Node<W>,
    /// The columns that a choice binds. Any after them must agree with their variables.
    pub fresh: Range<usize>,
    pub masses: Arc<SumTree>,
    /// The atom whose picks refer to these tuples.
    pub atom: Option<usize>,
    pub access: Access,
}

/// How the tuples are found, and what earlier levels count on them for.
pub(super) enum Access {
    /// By the node's key, for their mass.
    Keyed,
    /// By the node's key, which was not known in time. So they count for the most that any can have, given the code
    /// of one variable.
    Capped { variable: usize, caps: Buffer<f64> },
    /// By a link, for their mass. If there are none they count as `absent`, and the way goes on at `without`.
    Linked { range_join: RangeJoin, absent: f64, without: Next },
}

/// What a level has on offer, given the earlier choices.
pub(super) enum Offer {
    /// Some options, their mass, and the mass that was counted on, which is no less.
    Options { options: Range<u32>, mass: f64, expected: f64 },
    /// The level's atom is absent.
    Nothing { expected: f64, next: Next },
}

impl<W: Word> Level<W> {
    pub(super) fn offer(&self, chosen: &mut Chosen) -> Offer {
        let tuples = match &self.options {
            Options::Tuples(tuples) => tuples,
            Options::Parts { len, masses } => {
                let mass = masses.within(0..*len);
                return Offer::Options { options: 0..*len, mass, expected: mass };
            }
            Options::Copies { atom, index } => {
                let copies = index.run(chosen.picks[*atom].tuple).len() as u32;
                return Offer::Options { options: 0..copies, mass: copies.into(), expected: copies.into() };
            }
        };
        let options = if let Access::Linked { range_join, absent, without } = &tuples.access {
            let Chosen { codes, cursors, .. } = chosen;
            range_join.seek(&tuples.node, 1, |variable| &codes[variable..], cursors);
            let range = cursors.starts[0]..cursors.starts[0] + cursors.lens[0];
            if tuples.node.sizes.within(range.clone()) == W::ZERO {
                return Offer::Nothing { expected: *absent, next: *without };
            }
            range
        } else {
            tuples.node.range(&chosen.codes)
        };
        let mass = tuples.masses.within(options.clone());
        Offer::Options { options, mass, expected: tuples.cap(chosen).unwrap_or(mass) }
    }

    /// The factor that this level adds to the mass of a tuple of an earlier level.
    pub(super) fn expected(&self, chosen: &mut Chosen) -> f64 {
        if let Options::Tuples(tuples) = &self.options
            && let Some(cap) = tuples.cap(chosen)
        {
            return cap;
        }
        let (Offer::Options { expected, .. } | Offer::Nothing { expected, .. }) = self.offer(chosen);
        expected
    }

    pub(super) fn mass_of(&self, options: Range<u32>) -> f64 {
        match &self.options {
            Options::Tuples(tuples) => tuples.masses.within(options),
            Options::Parts { masses, .. } => masses.within(options),
            Options::Copies { .. } => options.len() as f64,
        }
    }

    /// Draws one of `options`, which have this `mass` between them, in proportion to its mass.
    pub(super) fn draw(&self, options: Range<u32>, mass: f64, rng: &mut StdRng) -> u32 {
        match &self.options {
            _ if options.len() == 1 => options.start,
            Options::Tuples(tuples) => tuples.masses.holder(options, mass * rng.random::<f64>()),
            Options::Parts { masses, .. } => masses.holder(options, mass * rng.random::<f64>()),
            Options::Copies { .. } => rng.random_range(options),
        }
    }

    /// Chooses `option`, and tells whether it agrees with the earlier choices.
    pub(super) fn choose(&self, option: u32, chosen: &mut Chosen) -> bool {
        match &self.options {
            Options::Parts { .. } => true,
            Options::Copies { atom, .. } => {
                chosen.picks[*atom].copy = option;
                true
            }
            Options::Tuples(Tuples { node, fresh, atom, .. }) => {
                chosen.bind(node, fresh.clone(), option);
                if let Some(atom) = *atom {
                    chosen.picks[atom] = Pick { tuple: option, copy: 0 };
                }
                let agrees = |column| {
                    node.index.column(column)[option as usize] == chosen.codes[node.variables[column]]
                };
                (fresh.end..node.variables.len()).all(agrees)
            }
        }
    }

    pub(super) fn next(&self, option: u32) -> Next {
        match &self.after {
            After::Always(next) => *next,
            After::ByOption(nexts) => nexts[option as usize],
            After::ByTuple { trees, firsts } => firsts[usize::from(trees[option as usize])],
        }
    }
}

impl<W> Tuples<W> {
    fn cap(&self, chosen: &Chosen) -> Option<f64> {
        let Access::Capped { variable, caps } = &self.access else {
            return None;
        };
        Some(caps.get(chosen.codes[*variable] as usize).copied().unwrap_or(0.0))
    }
}
