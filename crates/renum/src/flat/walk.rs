//! Finds the slots that hold rows by joining, one root tuple at a time.
//!
//! The walk follows the root tuple's own skeleton, so it meets each result with the digits of its
//! slot in hand. Where a step binds one variable, the candidates are the intersection of every
//! member that the variable completes, as in Generic Join. Each member's list joins that
//! intersection as soon as its key is bound, so work is shared by all that is bound later and an
//! empty list cuts the walk short.

use std::mem::take;
use std::ops::Range;

use super::intersect::{self, intersect};
use super::layout::{Factor, Node, Part, Skeleton, Step, cap_of};
use crate::word::Word;
use crate::{Lease, Result, Workers};

/// Roughly the nanoseconds that it takes to bind a tuple.
pub(super) const VISIT_COST: usize = 15;
/// The work between two looks at the cancellation flag.
const CHECK_EVERY: usize = 1 << 20;

/// A digit that takes every value below `count`, each step of it worth `stride` slots.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Digit<W> {
    pub stride: W,
    pub count: W,
}

/// Receives what a walk finds.
pub(super) trait Finds<W> {
    /// Rows at `first + stride * place`, for each of the `places`.
    fn spaced(&mut self, first: W, stride: W, places: impl ExactSizeIterator<Item = u32>) -> Result<()>;
    /// Rows at `first` plus every combination of the `digits`.
    fn block(&mut self, first: W, digits: &[Digit<W>]) -> Result<()>;
    /// Told of `work` done. May narrow the next `candidates` to follow, by their ranks.
    fn follow(&mut self, _work: usize, candidates: usize) -> Range<usize> {
        0..candidates
    }
}

/// One member's tuples for a step's variable.
struct List<'a, W> {
    node: &'a Node<W>,
    /// The columns before the step's variable.
    key: usize,
    step: usize,
    /// Its turn in the step's intersection.
    rank: usize,
    /// Whether it is the step's own member, whose tuples are what a slot counts.
    own: bool,
}

/// The intersection of a step's lists up to some rank.
#[derive(Default, Clone)]
struct Stage {
    len: usize,
    codes: Vec<u32>,
    /// Offsets in the range of the step's own list, once that has had its turn.
    places: Vec<u32>,
}

/// A skeleton, with the lists that can be opened after each step.
struct Route<'a, W> {
    steps: &'a [Step<W>],
    opens: Vec<Vec<List<'a, W>>>,
    /// By step: the number of its lists, and the rank of its own.
    ranks: Vec<(usize, usize)>,
    /// Whether the last step's candidates are one row each.
    plain: bool,
}

impl<'a, W: Word> Route<'a, W> {
    fn new(skeleton: &'a Skeleton<W>) -> Self {
        let steps = &skeleton.steps[..];
        let binder = |v: &usize| steps.iter().take_while(|s| !s.node.variables.contains(v)).count();
        let ready = |list: &List<W>| list.node.variables[..list.key].iter().map(binder).max();
        let mut opens: Vec<Vec<List<W>>> = steps.iter().map(|_| Vec::new()).collect();
        let mut ranks = vec![(0, 0)];
        for (number, step) in steps.iter().enumerate().skip(1) {
            let list = |node, key, own| List { node, key, step: number, rank: 0, own };
            let mut lists = vec![list(&step.node, step.node.key, true)];
            if step.intersects() {
                lists.extend(step.checks.iter().map(|c| list(&c.node, c.node.key - 1, false)));
            }
            lists.sort_by_key(ready);
            ranks.push((lists.len(), lists.iter().take_while(|list| !list.own).count()));
            for (rank, list) in lists.into_iter().enumerate() {
                opens[ready(&list).unwrap_or(0)].push(List { rank, ..list });
            }
        }
        let factors = steps.iter().flat_map(|step| &step.factors);
        let unweighted = factors.clone().all(|factor| matches!(factor, Factor::Child(_)));
        let plain = unweighted && steps.last().is_some_and(Step::intersects);
        Self { steps, opens, ranks, plain }
    }
}

impl<W> Step<W> {
    /// Whether the step binds exactly one variable, in its index's last column.
    fn intersects(&self) -> bool {
        self.node.key + 1 == self.node.variables.len()
    }
}

/// The state of one step.
#[derive(Default, Clone)]
struct Level<'a, W> {
    /// The tuples of its own list.
    range: Range<u32>,
    /// The codes of its first list.
    first: &'a [u32],
    /// By rank. The first is unused, since the first list needs no copy.
    stages: Vec<Stage>,
    /// The slots that one unit of its offset is worth.
    stride: W,
}

/// One thread's walk over root tuples of a cyclic part.
pub(super) struct Walker<'a, W> {
    part: &'a Part<W>,
    routes: Vec<Route<'a, W>>,
    state: State<'a, W>,
}

struct State<'a, W> {
    workers: &'a Workers,
    codes: Vec<u32>,
    levels: Vec<Level<'a, W>>,
    /// By member. Unweighted members keep a count of one.
    digits: Vec<Digit<W>>,
    lease: Lease,
    work: usize,
    unchecked: usize,
}

impl<'a, W: Word> Walker<'a, W> {
    pub(super) fn new(part: &'a Part<W>, variables: usize, workers: &'a Workers) -> Result<Self> {
        let members = part.members.len();
        let stages = vec![Stage::default(); members];
        let state = State {
            workers,
            codes: vec![0; variables],
            levels: vec![Level { stages, stride: W::ONE, ..Level::default() }; members],
            digits: vec![Digit { stride: W::ZERO, count: W::ONE }; members],
            lease: workers.lease(0)?,
            work: 0,
            unchecked: 0,
        };
        let routes = part.skeletons.iter().map(Route::new).collect();
        Ok(Self { part, routes, state })
    }

    /// Reports the rows in the block of a root tuple.
    #[inline]
    pub(super) fn walk(&mut self, tuple: u32, finds: &mut impl Finds<W>) -> Result<()> {
        let route = &self.routes[self.part.choice(tuple)];
        let first = route.steps[0].node.sizes.before(tuple);
        self.state.visit(route, 0, tuple, first, finds)?;
        self.state.report(0, finds)?;
        Ok(())
    }
}

impl<'a, W: Word> State<'a, W> {
    /// Binds a step to `tuple`, whose first slot is `slot`, and goes on to the next step.
    fn visit(
        &mut self,
        route: &Route<'a, W>,
        depth: usize,
        tuple: u32,
        slot: W,
        finds: &mut impl Finds<W>,
    ) -> Result<()> {
        let step = &route.steps[depth];
        self.work += VISIT_COST;
        if step.node.sizes.of(tuple) == W::ZERO || !self.bind(step, tuple) {
            return Ok(());
        }
        for list in &route.opens[depth] {
            if !self.open(list, route.ranks[list.step].1)? {
                return Ok(());
            }
        }
        self.set_strides(route, depth, tuple);
        let Some(next) = route.steps.get(depth + 1) else {
            self.weigh_checks(route);
            return finds.block(slot, &self.digits);
        };

        let (level, last) = (&mut self.levels[depth + 1], route.ranks[depth + 1].0 - 1);
        let (range, stride) = (level.range.clone(), level.stride);
        let count = if last == 0 { range.len() } else { level.stages[last].len };
        let places = take(&mut level.stages[last].places);
        let place = |rank: usize| if last == 0 { rank as u32 } else { places[rank] };
        if route.plain && depth + 2 == route.steps.len() {
            self.work += count;
            finds.spaced(slot, stride, (0..count).map(place))?;
        } else {
            let (sizes, ranks) = (&next.node.sizes, self.report(count, finds)?);
            for tuple in ranks.map(|rank| range.start + place(rank)) {
                let slot = slot + stride * sizes.within(range.start..tuple);
                self.visit(route, depth + 1, tuple, slot, finds)?;
                if self.work > CHECK_EVERY {
                    self.report(0, finds)?;
                }
            }
        }
        self.levels[depth + 1].stages[last].places = places;
        Ok(())
    }

    /// Passes on the work done since the last report, and notices cancellation.
    #[inline]
    fn report(&mut self, candidates: usize, finds: &mut impl Finds<W>) -> Result<Range<usize>> {
        self.unchecked += self.work;
        if self.unchecked > CHECK_EVERY {
            self.unchecked = 0;
            self.workers.check()?;
        }
        Ok(finds.follow(take(&mut self.work), candidates))
    }

    /// Takes the tuple's codes, and tells whether they agree with everything else so far.
    #[inline]
    fn bind(&mut self, step: &Step<W>, tuple: u32) -> bool {
        let node = &step.node;
        for (column, &variable) in node.variables.iter().enumerate().skip(node.key) {
            let code = node.index.column(column)[tuple as usize];
            if column < node.key + step.fresh {
                self.codes[variable] = code;
            } else if self.codes[variable] != code {
                return false;
            }
        }
        step.intersects() || step.checks.iter().all(|c| !c.node.range(&self.codes).is_empty())
    }

    /// Adds a list to its step's intersection, and tells whether any candidate is left.
    #[inline]
    fn open(&mut self, list: &List<'a, W>, own_rank: usize) -> Result<bool> {
        let node = list.node;
        let range = node.index.range(list.key, |column| self.codes[node.variables[column]]);
        let codes = &node.index.column(list.key)[range.start as usize..range.end as usize];
        let level = &mut self.levels[list.step];
        if list.own {
            level.range = range;
        }
        if list.rank == 0 || codes.is_empty() {
            if list.rank == 0 {
                level.first = codes;
            }
            return Ok(!codes.is_empty());
        }
        let (earlier, stage) = level.stages.split_at_mut(list.rank);
        let (earlier, stage) = (&earlier[list.rank - 1], &mut stage[0]);
        let so_far = if list.rank == 1 { level.first } else { &earlier.codes[..earlier.len] };
        let (kept, other) = if list.own { (codes, so_far) } else { (so_far, codes) };
        let room = intersect::room(kept.len(), other.len());
        if room > stage.places.len() {
            let more = 2 * room - stage.places.len();
            self.lease.resize(self.lease.bytes() + 2 * more * size_of::<u32>())?;
            (stage.places, stage.codes) = (vec![0; 2 * room], vec![0; 2 * room]);
        }
        self.work += intersect::cost(kept.len(), other.len());
        stage.len = intersect(kept, other, &mut stage.places);
        let places = &mut stage.places[..stage.len];
        for (code, &place) in stage.codes.iter_mut().zip(&*places) {
            *code = kept[place as usize];
        }
        if list.rank > own_rank.max(1) {
            for place in places {
                *place = earlier.places[*place as usize];
            }
        }
        Ok(stage.len > 0)
    }

    /// Works out what a unit of each of the step's factors is worth.
    #[inline]
    fn set_strides(&mut self, route: &Route<'a, W>, depth: usize, tuple: u32) {
        let (step, mut stride) = (&route.steps[depth], self.levels[depth].stride);
        for factor in &step.factors {
            let radix = match factor {
                Factor::Weight(weights) => {
                    let count = weights.of(tuple);
                    self.digits[step.member] = Digit { stride, count };
                    count
                }
                Factor::Cap { member, variable, caps } => {
                    self.digits[*member].stride = stride;
                    cap_of(caps, self.codes[*variable])
                }
                Factor::Child(child) => {
                    let level = &mut self.levels[*child];
                    level.stride = stride;
                    route.steps[*child].node.sizes.within(level.range.clone())
                }
            };
            stride = stride * radix;
        }
    }

    fn weigh_checks(&mut self, route: &Route<'a, W>) {
        let checks = route.steps.iter().flat_map(|step| &step.checks);
        for check in checks.filter(|check| !check.node.sizes.are_ones()) {
            let weight = check.node.sizes.within(check.node.range(&self.codes));
            self.digits[check.member].count = weight;
            self.work += VISIT_COST;
        }
    }
}
