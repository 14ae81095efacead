//! One choice on the way to a row.

use std::ops::Range;
use std::sync::Arc;

use rand::prelude::*;

use super::masses::Masses;
use crate::flat::lanes::Cursors;
use crate::flat::layout::Node;
use crate::flat::stretch::Stretches;
use crate::rows::Outputs;
use crate::word::Word;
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
    /// The cases of a part.
    Cases {
        len: u32,
        masses: Masses,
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
    /// Each tuple goes on to the first level of its own skeleton.
    ByTuple {
        skeletons: Buffer<u8>,
        firsts: Vec<Next>,
    },
}

/// The tuples of a node that match what has been chosen.
pub(super) struct Tuples<W> {
    pub node: Node<W>,
    /// The columns that a choice binds. Any after them must agree with their variables.
    pub fresh: Range<usize>,
    pub masses: Arc<Masses>,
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
    Linked { stretches: Stretches, absent: f64, without: Next },
}

/// What a level has on offer, given the earlier choices.
pub(super) enum Offer {
    /// Some options, their mass, and the mass that was counted on, which is no less.
    Options { options: Range<u32>, mass: f64, expected: f64 },
    /// Its atom is absent.
    Nothing { expected: f64, next: Next },
}

impl<W: Word> Level<W> {
    pub(super) fn offer(&self, chosen: &mut Chosen) -> Offer {
        let tuples = match &self.options {
            Options::Tuples(tuples) => tuples,
            Options::Cases { len, masses } => {
                let mass = masses.within(0..*len);
                return Offer::Options { options: 0..*len, mass, expected: mass };
            }
            Options::Copies { atom, index } => {
                let copies = index.run(chosen.picks[*atom].tuple).len() as u32;
                return Offer::Options { options: 0..copies, mass: copies.into(), expected: copies.into() };
            }
        };
        let options = if let Access::Linked { stretches, absent, without } = &tuples.access {
            let Chosen { codes, cursors, .. } = chosen;
            stretches.seek(&tuples.node, 1, |variable| &codes[variable..], cursors);
            let stretch = cursors.starts[0]..cursors.starts[0] + cursors.lens[0];
            if tuples.node.sizes.within(stretch.clone()) == W::ZERO {
                return Offer::Nothing { expected: *absent, next: *without };
            }
            stretch
        } else {
            tuples.node.range(&chosen.codes)
        };
        let mass = tuples.masses.within(options.clone());
        Offer::Options { options, mass, expected: tuples.cap(chosen).unwrap_or(mass) }
    }

    /// What it adds to the mass of a tuple of an earlier level.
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
            Options::Cases { masses, .. } => masses.within(options),
            Options::Copies { .. } => options.len() as f64,
        }
    }

    /// One of `options`, which have this `mass` between them, in proportion to its own.
    pub(super) fn draw(&self, options: Range<u32>, mass: f64, rng: &mut StdRng) -> u32 {
        match &self.options {
            _ if options.len() == 1 => options.start,
            Options::Tuples(tuples) => tuples.masses.holder(options, mass * rng.random::<f64>()),
            Options::Cases { masses, .. } => masses.holder(options, mass * rng.random::<f64>()),
            Options::Copies { .. } => rng.random_range(options),
        }
    }

    /// Chooses `option`, and tells whether it agrees with the earlier choices.
    pub(super) fn choose(&self, option: u32, chosen: &mut Chosen) -> bool {
        match &self.options {
            Options::Cases { .. } => true,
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
            After::ByTuple { skeletons, firsts } => firsts[usize::from(skeletons[option as usize])],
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
