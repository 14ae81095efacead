//! Looks for better slots for a cyclic part whose first ones are nearly all empty.
//!
//! It tries the same root without dead codes, then a case for each variable of a clique, then the other roots. Each
//! attempt costs about as much as the first layout, so it stops once the part is cheap to draw from. All of that
//! depends on the data alone.

use std::mem::replace;

use rand::prelude::*;

use super::build::{Builder, Core};
use super::layout::{Case, Part, Skeleton};
use super::product::Product;
use super::shape::{MemberShape, clique};
use super::sieve::{Lead, Sieve};
use super::skeleton::skeletons_from;
use super::survey::Survey;
use super::switch::part_probe_cost;
use crate::join::members_of;
use crate::rows::Outputs;
use crate::word::Word;
use crate::{Error, Result};

/// The slots that are probed to see how full a part is.
const TRIAL: usize = 2048;
/// With more slots for each row than this, a part is sparse.
const SLOTS_PER_ROW: usize = 128;
/// Roughly the nanoseconds that an attempt takes for each row of each member.
const ATTEMPT_COST: f64 = 15.0;
/// Attempts are compared by the cost of a sample of this size, which a count to within 1% takes.
const SAMPLE_ROWS: f64 = 40_000.0;
/// The slots at which a further skeleton is tried, and the share of all that it must save.
const SKELETON_TRIAL: u32 = 256;
const SKELETON_GAIN: f64 = 0.05;

/// Whether a cyclic part is laid out anew. Each choice gives another order for the same seed.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub enum Refinement {
    /// If it is sparse, and for as long as that pays.
    #[default]
    Cheapest,
    /// It keeps its first slots.
    Never,
    /// By the attempt with this number, counted in a circle, whatever it costs. Small joins need this to get there.
    Attempt(usize),
}

/// A root, and the lead of its case.
type Start = (usize, Option<Lead>);

impl<W: Word> Builder<'_, W> {
    /// A `part` with few `enough` slots is left as it is.
    pub(super) fn refined(
        &mut self,
        mut part: Part<W>,
        shapes: &[MemberShape],
        enough: f64,
    ) -> Result<Part<W>> {
        if !part.is_cyclic() || shapes.iter().any(|shape| self.join.has_groups(shape.atom)) {
            return Ok(part);
        }
        let outcome = match self.join.refinement() {
            Refinement::Cheapest if part.slots.float() > enough && self.is_sparse(&part) => {
                self.refine(&mut part, shapes)
            }
            Refinement::Attempt(number) => self.force(number, &mut part, shapes),
            _ => return Ok(part),
        };
        self.forget();
        match outcome {
            // A seed's order must not depend on the memory.
            Err(Error::OutOfMemory { .. }) if !self.join.is_repeatable() => Ok(part),
            outcome => outcome.map(|()| part),
        }
    }

    fn refine(&mut self, part: &mut Part<W>, shapes: &[MemberShape]) -> Result<()> {
        let rows = |shape: &MemberShape| f64::from(self.join.atoms()[shape.atom].table.rows());
        let price = shapes.iter().map(rows).sum::<f64>() * ATTEMPT_COST;
        let mut best = self.appraise(part)?;
        if best.cost(best.walk.rows) <= price {
            return Ok(());
        }
        let mut sieve = Sieve::new(&part.members, &part.domains, self.workers)?;
        let mut spent = 0.0;
        for starts in self.attempts(part.cases[0].root().member, sieve.drops_many, shapes) {
            spent += price;
            let cases = match self.cases(&starts, part, shapes, &mut sieve) {
                Err(Error::TooManySlots) => continue,
                cases => cases?,
            };
            let before = part.replace_cases(cases);
            match self.appraise(part) {
                Ok(own) if own.beats(&best) => best = own,
                outcome => {
                    part.replace_cases(before);
                    outcome?;
                }
            }
            if best.cost(best.walk.rows) <= spent + price || !self.is_sparse(part) {
                break;
            }
        }
        Ok(())
    }

    fn force(&mut self, attempt: usize, part: &mut Part<W>, shapes: &[MemberShape]) -> Result<()> {
        let mut sieve = Sieve::new(&part.members, &part.domains, self.workers)?;
        let attempts = self.attempts(part.cases[0].root().member, sieve.drops_many, shapes);
        let cases = self.cases(&attempts[attempt % attempts.len()], part, shapes, &mut sieve)?;
        part.replace_cases(cases);
        Ok(())
    }

    /// The cases of each attempt, for a core whose first layout has this `root`.
    fn attempts(&self, root: usize, drops_many: bool, shapes: &[MemberShape]) -> Vec<Vec<Start>> {
        let clique = clique(shapes);
        let start = |variable: usize| {
            let is_cut = |shape: &MemberShape| {
                shape.variables >> variable & 1 == 1 && (shape.variables & clique).count_ones() > 1
            };
            let cut = (0..shapes.len()).filter(|&member| is_cut(&shapes[member]));
            let root = cut.min_by_key(|&member| self.join.atoms()[shapes[member].atom].table.rows())?;
            Some((root, Some(Lead { variable, clique })))
        };
        let same = drops_many.then(|| vec![(root, None)]);
        let split =
            members_of(clique).map(start).collect::<Option<Vec<_>>>().filter(|starts| starts.len() > 2);
        let others = (0..shapes.len()).filter(|&other| other != root).map(|other| vec![(other, None)]);
        same.into_iter().chain(split).chain(others).collect()
    }

    fn cases(
        &mut self,
        starts: &[Start],
        part: &Part<W>,
        shapes: &[MemberShape],
        sieve: &mut Sieve,
    ) -> Result<Vec<Case<W>>> {
        let mut cases = Vec::new();
        for &(root, lead) in starts {
            let ears = part.members.iter().map(|member| &member.ears[..]).collect();
            let core = &mut Core { shapes, ears, sieve: Some((&mut *sieve, lead)) };
            let plans = skeletons_from(root, lead.map(|lead| lead.variable), shapes, self.join);
            let first = self.skeleton(core, &plans[0], false)?;
            let all = self.skeletons(core, first, &plans)?;
            let skeletons = self.useful(all)?;
            let blocks = self.blocks(&skeletons)?;
            cases.push(self.case(skeletons, blocks)?);
        }
        if slots_of(&cases) < W::SLOT_LIMIT { Ok(cases) } else { Err(Error::TooManySlots) }
    }

    /// The first of `skeletons`, and those that shrink the blocks of evenly spaced slots of it.
    fn useful(&mut self, mut skeletons: Vec<Skeleton<W>>) -> Result<Vec<Skeleton<W>>> {
        let (sizes, _) = self.blocks(&skeletons[..1])?;
        let len = skeletons[0].steps[0].node.index.len();
        let (slots, mut kept) = (sizes.before(len), vec![skeletons.remove(0)]);
        if slots == W::ZERO {
            return Ok(kept);
        }
        let step = slots.float() / f64::from(SKELETON_TRIAL);
        let holder = |place: u32| sizes.holder(0..len, W::of((step * f64::from(place)) as u128));
        // Each root tuple, and the share of its block that is left.
        let mut trial: Vec<(u32, f64)> = (0..SKELETON_TRIAL).map(|place| (holder(place), 1.0)).collect();
        let left = |trial: &[(u32, f64)]| trial.iter().map(|&(_, share)| share).sum::<f64>();
        for skeleton in skeletons {
            let product = Product::of_step(&skeleton.steps, 0);
            let shrink = |&(tuple, share): &(u32, f64)| {
                (tuple, share.min(product.of(tuple).float() / sizes.of(tuple).float()))
            };
            let shrunk: Vec<_> = trial.iter().map(shrink).collect();
            if left(&shrunk) < left(&trial) * (1.0 - SKELETON_GAIN) {
                trial = shrunk;
                kept.push(skeleton);
            }
        }
        Ok(kept)
    }

    fn is_sparse(&self, part: &Part<W>) -> bool {
        if part.slots == W::ZERO {
            return false;
        }
        let mut rng = StdRng::seed_from_u64(0);
        let slots: Vec<W> = (0..TRIAL).map(|_| W::of(rng.random_range(0..part.slots.wide()))).collect();
        part.hits(&slots, &Outputs::of(self.join)) * SLOTS_PER_ROW < TRIAL
    }

    fn appraise(&self, part: &Part<W>) -> Result<Appraisal> {
        let walk = part.survey(self.join.variables(), self.workers)?;
        Ok(Appraisal { probing: part.slots.float() * part_probe_cost(part), walk })
    }
}

impl<W: Word> Part<W> {
    fn replace_cases(&mut self, cases: Vec<Case<W>>) -> Vec<Case<W>> {
        self.slots = slots_of(&cases);
        replace(&mut self.cases, cases)
    }
}

fn slots_of<W: Word>(cases: &[Case<W>]) -> W {
    cases.iter().fold(W::ZERO, |all, case| all.plus(case.slots))
}

/// What it costs to find all rows of a part in either way.
struct Appraisal {
    probing: f64,
    walk: Survey,
}

impl Appraisal {
    /// That of a sample, if the part has so many `rows`.
    fn cost(&self, rows: f64) -> f64 {
        self.walk.cost.min(self.probing * SAMPLE_ROWS / rows.max(SAMPLE_ROWS))
    }

    fn beats(&self, other: &Self) -> bool {
        let rows = self.walk.rows.max(other.walk.rows);
        self.cost(rows) < other.cost(rows)
    }
}
