//! Rejection sampling: draws with replacement, skips what it has seen, and bans what comes up too often.
//!
//! Each row comes up again and again, as a Poisson process whose rate is its weight. What has not been banned is a set
//! of disjoint *spaces*, each of which comes up at the rate of its mass. To ban a row or an empty slot, its space is
//! split along the choices that led to it:
//!
//! ```text
//!  root     [ left | chosen | right ]                 each side is a new space
//!  an ear           [ left | chosen | right ]         so is each of these, under the chosen root tuple
//! ```
//!
//! Nothing is ever subtracted, so a light row keeps its chance however heavy the banned ones were.

use std::cmp::{Ordering, Reverse};
use std::collections::{BinaryHeap, HashSet};
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::ops::Range;
use std::sync::Arc;

use rand::prelude::*;
use rand_distr::Exp1;

use super::decision_tree::DecisionTree;
use super::level::{Chosen, Next, Offer};
use crate::Pick;
use crate::join::Outputs;
use crate::support::Word;

/// The rows that have been drawn, by a 128-bit hash of their picks.
#[derive(Default)]
pub(super) struct Seen(HashSet<u128>);

impl Seen {
    fn key(picks: &[Pick]) -> u128 {
        let half = |half: u8| BuildHasherDefault::<DefaultHasher>::default().hash_one((half, picks));
        u128::from(half(0)) << 64 | u128::from(half(1))
    }

    pub(super) fn contains(&self, picks: &[Pick]) -> bool {
        self.0.contains(&Self::key(picks))
    }

    /// The memory of the set, with room to grow once.
    pub(super) fn bytes(&self) -> usize {
        3 * self.0.capacity() * size_of::<u128>()
    }
}

/// Some options of one level, after the choices before it.
#[derive(Clone)]
struct Fork {
    level: usize,
    options: Range<u32>,
    mass: f64,
    /// The weight of those choices, times what they expect of the later levels that are not below this one.
    factor: f64,
}

/// A level, and the option that was chosen there.
type Choice = (usize, u32);

struct Space {
    next_time: f64,
    /// The choices before its fork are the first `depth` of these.
    path: Arc<[Choice]>,
    depth: usize,
    fork: Fork,
}

/// Where a draw ends.
enum End {
    /// At a row of this weight.
    Row(f64),
    /// At no row. So much mass was counted on for nothing, and there may be a fork that had less than expected.
    Empty(f64, Option<Fork>),
}

pub(super) struct RejectionSampler<W> {
    levels: Arc<DecisionTree<W>>,
    spaces: BinaryHeap<Reverse<Space>>,
    rng: StdRng,
    pub now: f64,
    pub seen: Seen,
    /// The row of the last draw.
    pub chosen: Chosen,
    /// The forks of the last draw, and the option that it took at each.
    trail: Vec<(Fork, u32)>,
}

impl<W: Word> RejectionSampler<W> {
    /// A sampler of the whole join.
    pub(super) fn new(levels: &Arc<DecisionTree<W>>, outputs: &Outputs, rng: StdRng) -> Self {
        let mut sampler = Self::without_spaces(levels, outputs, rng);
        if let Some((fork, _)) = sampler.fork(levels.first, levels.mass) {
            sampler.enter(&Arc::from([]), 0, fork);
        }
        sampler
    }

    /// A sampler of the rows under some root `tuples` of the last component.
    pub(super) fn within(
        levels: &Arc<DecisionTree<W>>,
        tuples: Range<u32>,
        outputs: &Outputs,
        rng: StdRng,
    ) -> Self {
        let (mut sampler, start) = (Self::without_spaces(levels, outputs, rng), Arc::from([]));
        for (level, factor) in levels.roots() {
            let mass = levels.all[level].mass_of(tuples.clone());
            sampler.enter(&start, 0, Fork { level, options: tuples.clone(), mass, factor });
        }
        sampler
    }

    fn without_spaces(levels: &Arc<DecisionTree<W>>, outputs: &Outputs, rng: StdRng) -> Self {
        let (levels, spaces, chosen) = (Arc::clone(levels), BinaryHeap::new(), Chosen::new(outputs));
        Self { levels, spaces, rng, now: 0.0, seen: Seen::default(), chosen, trail: Vec::new() }
    }

    /// The time of the next draw, which is infinite after the last.
    pub(super) fn next_time(&self) -> f64 {
        self.spaces.peek().map_or(f64::INFINITY, |space| space.0.next_time)
    }

    pub(super) fn is_over(&self) -> bool {
        self.spaces.is_empty()
    }

    pub(super) fn bytes(&self) -> usize {
        let path = self.levels.all.len().min(8) * size_of::<Choice>();
        self.seen.bytes() + 2 * self.spaces.capacity() * size_of::<Space>() + self.spaces.len() * path
    }

    /// Makes the next draw, and tells whether it gave a row for the first time.
    pub(super) fn draw(&mut self) -> bool {
        let Some(Reverse(space)) = self.spaces.pop() else {
            return false;
        };
        self.now = space.next_time;
        self.chosen.picks.fill(Pick::ABSENT);
        for &(level, option) in &space.path[..space.depth] {
            self.levels.all[level].choose(option, &mut self.chosen);
        }
        let (is_new, wasted, rest) = match self.descend(space.fork.clone()) {
            End::Row(weight) => (self.seen.0.insert(Seen::key(&self.chosen.picks)), weight, None),
            End::Empty(wasted, rest) => (false, wasted, rest),
        };
        // What should have come up by now will come up again soon. Most empty slots never do, and so take no memory.
        if !is_new && wasted * self.now >= 1.0 {
            self.split(&space, rest);
        } else {
            self.enter(&space.path, space.depth, space.fork);
        }
        is_new
    }

    fn descend(&mut self, mut fork: Fork) -> End {
        self.trail.clear();
        loop {
            let level = &self.levels.all[fork.level];
            let option = level.draw(fork.options.clone(), fork.mass, &mut self.rng);
            let mass = fork.factor * level.mass_of(option..option + 1);
            self.trail.push((fork, option));
            if !level.choose(option, &mut self.chosen) {
                return End::Empty(mass, None);
            }
            let Some((next, expected)) = self.fork(level.next(option), mass) else {
                return End::Row(mass);
            };
            if next.mass < expected && self.rng.random::<f64>() * expected >= next.mass {
                return End::Empty(next.factor * (expected - next.mass), Some(next));
            }
            fork = next;
        }
    }

    /// The first fork from the `next` level on, after choices of this `mass`, and what they expected of it.
    fn fork(&mut self, mut next: Next, mass: f64) -> Option<(Fork, f64)> {
        loop {
            let level = next?;
            match self.levels.all[level].offer(&mut self.chosen) {
                Offer::Nothing { next: later, .. } => next = later,
                Offer::Options { options, mass: offered, expected } => {
                    return Some((Fork { level, options, mass: offered, factor: mass / expected }, expected));
                }
            }
        }
    }

    /// Replaces `space` by all of it that is off the trail, and by the `rest` at the trail's end.
    fn split(&mut self, space: &Space, rest: Option<Fork>) {
        let trail = std::mem::take(&mut self.trail);
        let choices = trail.iter().map(|(fork, option)| (fork.level, *option));
        let path: Arc<[Choice]> = space.path[..space.depth].iter().copied().chain(choices).collect();
        for (depth, (fork, option)) in (space.depth..).zip(trail) {
            for options in [fork.options.start..option, option + 1..fork.options.end] {
                let mass = self.levels.all[fork.level].mass_of(options.clone());
                self.enter(&path, depth, Fork { options, mass, ..fork });
            }
        }
        if let Some(rest) = rest {
            self.enter(&path, path.len(), rest);
        }
    }

    /// Lets a space come up next after an exponential time, unless it has no mass.
    fn enter(&mut self, path: &Arc<[Choice]>, depth: usize, fork: Fork) {
        let rate = fork.factor * fork.mass;
        if rate > 0.0 {
            let next_time = self.now + self.rng.sample::<f64, _>(Exp1) / rate;
            self.spaces.push(Reverse(Space { next_time, path: Arc::clone(path), depth, fork }));
        }
    }
}

impl Ord for Space {
    fn cmp(&self, other: &Self) -> Ordering {
        self.next_time.total_cmp(&other.next_time)
    }
}

impl PartialOrd for Space {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Space {
    fn eq(&self, other: &Self) -> bool {
        self.cmp(other).is_eq()
    }
}

impl Eq for Space {}
