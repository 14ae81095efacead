//! Finds the slots that hold rows by joining, one root tuple at a time.
//!
//! The walk follows the root tuple's own skeleton, so it meets each result with the digits of its
//! slot in hand. Where a step binds one variable, the candidates are the intersection of every
//! member that the variable completes, as in Generic Join. Each member's list joins that
//! intersection as soon as its key is bound, so work is shared by all that is bound later and an
//! empty list cuts the walk short. From a dead end it jumps back to the last step that had a part in it.

use std::mem::{replace, take};
use std::ops::Range;

use super::dead_ends::DeadEnds;
use super::intersect::{self, intersect};
use super::layout::{Case, Factor, Node, Part, Skeleton, Step, cap_of};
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
    /// If not, a visit that finds nothing does not prove a dead end.
    const FOLLOWS_ALL: bool = true;

    /// Rows at `first + stride * place`, for each of the `places`.
    fn spaced(&mut self, first: W, stride: W, places: impl ExactSizeIterator<Item = u32>) -> Result<()>;
    /// Rows at `first` plus every combination of the `digits`.
    fn block(&mut self, first: W, digits: &[Digit<W>]) -> Result<()>;
    /// Told of `work` done. May narrow the next `candidates` to follow, by their ranks.
    fn follow(&mut self, _work: usize, candidates: usize) -> Range<usize> {
        0..candidates
    }
    /// Unless it follows all, it is told where a walk would remember all of at most so many `dead_ends`.
    fn could_remember(&mut self, _dead_ends: usize) {}
}

/// How a visit ends.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Outcome {
    /// There are no rows until the step at this depth, or an earlier one, has another tuple.
    DeadEnd(usize),
    Rows,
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
    /// Its place among the routes of all cases.
    number: usize,
    steps: &'a [Step<W>],
    opens: Vec<Vec<List<'a, W>>>,
    /// By step: the number of its lists, and the rank of its own.
    ranks: Vec<(usize, usize)>,
    /// Whether the last step's candidates are one row each.
    plain: bool,
}

impl<'a, W: Word> Route<'a, W> {
    fn new(number: usize, skeleton: &'a Skeleton<W>) -> Self {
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
        Self { number, steps, opens, ranks, plain }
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

/// A case's first slot, the case, and its routes.
type RoutedCase<'a, W> = (W, &'a Case<W>, Vec<Route<'a, W>>);

/// One thread's walk over root tuples of a cyclic part.
pub(super) struct Walker<'a, W> {
    cases: Vec<RoutedCase<'a, W>>,
    /// That of the last walk.
    case: usize,
    state: State<'a, W>,
}

struct State<'a, W> {
    workers: &'a Workers,
    codes: Vec<u32>,
    levels: Vec<Level<'a, W>>,
    /// By member. Unweighted members keep a count of one.
    digits: Vec<Digit<W>>,
    /// By route and by step.
    dead_ends: Vec<Vec<DeadEnds>>,
    lease: Lease,
    work: usize,
    unchecked: usize,
}

impl<'a, W: Word> Walker<'a, W> {
    pub(super) fn new(part: &'a Part<W>, variables: usize, workers: &'a Workers) -> Result<Self> {
        let members = part.members.len();
        let stages = vec![Stage::default(); members];
        let (mut cases, mut dead_ends) = (Vec::new(), Vec::new());
        for (first, case) in part.placed_cases() {
            let mut routes = Vec::new();
            for skeleton in &case.skeletons {
                let after = |depth| DeadEnds::after(depth, &skeleton.steps, &part.domains);
                routes.push(Route::new(dead_ends.len(), skeleton));
                dead_ends.push((0..skeleton.steps.len()).map(after).collect());
            }
            cases.push((first, case, routes));
        }
        let state = State {
            workers,
            codes: vec![0; variables],
            levels: vec![Level { stages, stride: W::ONE, ..Level::default() }; members],
            digits: vec![Digit { stride: W::ZERO, count: W::ONE }; members],
            dead_ends,
            lease: workers.lease(0)?,
            work: 0,
            unchecked: 0,
        };
        Ok(Self { cases, case: 0, state })
    }

    /// Reports the rows in the block of a root `tuple` of a `case`.
    #[inline]
    pub(super) fn walk(&mut self, case: usize, tuple: u32, finds: &mut impl Finds<W>) -> Result<()> {
        // A member may be weighted in only some cases.
        if replace(&mut self.case, case) != case {
            self.state.digits.iter_mut().for_each(|digit| digit.count = W::ONE);
        }
        let (first, case, routes) = &self.cases[case];
        let route = &routes[case.choice(tuple)];
        self.state.visit(route, 0, tuple, *first + route.steps[0].node.sizes.before(tuple), finds)?;
        self.state.report(0, finds)?;
        Ok(())
    }
}

impl<'a, W: Word> State<'a, W> {
    /// Binds a step to `tuple`, whose first slot is `slot`, and goes on to the next step.
    fn visit<F: Finds<W>>(
        &mut self,
        route: &Route<'a, W>,
        depth: usize,
        tuple: u32,
        slot: W,
        finds: &mut F,
    ) -> Result<Outcome> {
        let step = &route.steps[depth];
        self.work += VISIT_COST;
        if step.node.sizes.of(tuple) == W::ZERO || !self.bind(step, tuple) {
            return Ok(Outcome::DeadEnd(depth));
        }
        let known = &self.dead_ends[route.number][depth];
        let dead_end = Outcome::DeadEnd(known.depth);
        if known.contains(&self.codes) {
            return Ok(dead_end);
        }
        if !F::FOLLOWS_ALL
            && let Some(most) = known.most()
        {
            finds.could_remember(most);
        }
        let outcome = self.go_on(route, depth, tuple, slot, finds)?;
        if outcome == Outcome::Rows || !F::FOLLOWS_ALL {
            return Ok(Outcome::Rows);
        }
        self.dead_ends[route.number][depth].insert(&self.codes, self.workers);
        Ok(outcome.min(dead_end))
    }

    /// Joins all that comes after a step which is bound to `tuple`.
    #[inline(always)]
    fn go_on(
        &mut self,
        route: &Route<'a, W>,
        depth: usize,
        tuple: u32,
        slot: W,
        finds: &mut impl Finds<W>,
    ) -> Result<Outcome> {
        for list in &route.opens[depth] {
            if !self.open(list, route.ranks[list.step].1)? {
                return Ok(Outcome::DeadEnd(depth));
            }
        }
        self.set_strides(route, depth, tuple);
        let Some(next) = route.steps.get(depth + 1) else {
            self.weigh_checks(route);
            return finds.block(slot, &self.digits).map(|()| Outcome::Rows);
        };

        let (level, last) = (&mut self.levels[depth + 1], route.ranks[depth + 1].0 - 1);
        let (range, stride) = (level.range.clone(), level.stride);
        let count = if last == 0 { range.len() } else { level.stages[last].len };
        if route.plain && depth + 2 == route.steps.len() {
            self.work += count;
            match last {
                0 => finds.spaced(slot, stride, 0..count as u32)?,
                _ => finds.spaced(slot, stride, level.stages[last].places[..count].iter().copied())?,
            }
            return Ok(Outcome::Rows);
        }
        let (places, mut outcome) = (take(&mut level.stages[last].places), Outcome::DeadEnd(depth));
        for rank in self.report(count, finds)? {
            let tuple = range.start + if last == 0 { rank as u32 } else { places[rank] };
            let slot = slot + stride * next.node.sizes.within(range.start..tuple);
            let own = self.visit(route, depth + 1, tuple, slot, finds)?;
            if self.work > CHECK_EVERY {
                self.report(0, finds)?;
            }
            if own == Outcome::Rows {
                outcome = own;
            } else if own <= Outcome::DeadEnd(depth) {
                outcome = own;
                break;
            }
        }
        self.levels[depth + 1].stages[last].places = places;
        Ok(outcome)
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
