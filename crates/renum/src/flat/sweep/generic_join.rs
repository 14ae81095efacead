//! Finds the slots that hold rows by joining, one root tuple at a time.
//!
//! The walk follows the root tuple's own spanning tree, so it meets each result with the digits of its
//! slot in hand. Where a step binds one variable, the candidates are the intersection of every
//! member that the variable completes, as in Generic Join. Each member's list joins that
//! intersection as soon as its key is bound, so work is shared by all that is bound later and an
//! empty list cuts the walk short. A step that binds several variables is an index nested-loop join. From a dead end
//! the walk jumps back to the last step that bound a variable of it.

use std::mem::{replace, take};
use std::ops::Range;

use super::dead_ends::DeadEnds;
use super::intersect::{self, intersect};
use crate::costs::order::TUPLE_VISIT_NS;
use crate::flat::layout::{Component, DegreePartition, Factor, Node, SpanningTree, Step, cap_of};
use crate::support::Word;
use crate::{Lease, Result, Workers};

/// The work between two looks at the cancellation flag.
const CHECK_EVERY: usize = 1 << 20;

/// A digit that takes every value below `count`, each step of it worth `stride` slots.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Digit<W> {
    pub stride: W,
    pub count: W,
}

/// Receives what a walk finds.
pub(super) trait WalkSink<W> {
    /// Whether the sink follows every candidate. If not, a visit that finds nothing does not prove a dead end.
    const FOLLOWS_ALL: bool = true;

    /// Rows at `first + stride * place`, for each of the `places`.
    fn spaced(&mut self, first: W, stride: W, places: impl ExactSizeIterator<Item = u32>) -> Result<()>;
    /// Rows at `first` plus every combination of the `digits`.
    fn block(&mut self, first: W, digits: &[Digit<W>]) -> Result<()>;
    /// Tells the sink of `work` done. It may narrow the next `candidates` to follow, by their ranks.
    fn follow(&mut self, _work: usize, candidates: usize) -> Range<usize> {
        0..candidates
    }
    /// Tells a sink that does not follow all that a walk would remember all of at most so many `dead_ends` here.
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
    /// The list's turn in the step's intersection.
    rank: usize,
    /// Whether the list is of the step's own member, whose tuples are what a slot counts.
    is_step_member: bool,
}

/// The intersection of a step's lists up to some rank.
#[derive(Default, Clone)]
struct Stage {
    len: usize,
    codes: Vec<u32>,
    /// Offsets in the range of the step's own list, once that has had its turn.
    places: Vec<u32>,
}

/// A spanning tree, with the lists that can be opened after each step.
struct WalkPlan<'a, W> {
    /// The plan's place among those of all partitions.
    number: usize,
    steps: &'a [Step<W>],
    opens: Vec<Vec<List<'a, W>>>,
    /// By step: the number of its lists, and the rank of its own member's list.
    ranks: Vec<(usize, usize)>,
    /// Whether the last step's candidates are one row each.
    plain: bool,
}

impl<'a, W: Word> WalkPlan<'a, W> {
    fn new(number: usize, tree: &'a SpanningTree<W>) -> Self {
        let steps = &tree.steps[..];
        let binder = |v: &usize| steps.iter().take_while(|s| !s.node.variables.contains(v)).count();
        let ready = |list: &List<W>| list.node.variables[..list.key].iter().map(binder).max();
        let mut opens: Vec<Vec<List<W>>> = steps.iter().map(|_| Vec::new()).collect();
        let mut ranks = vec![(0, 0)];
        for (number, step) in steps.iter().enumerate().skip(1) {
            let list = |node, key, is_step_member| List { node, key, step: number, rank: 0, is_step_member };
            let mut lists = vec![list(&step.node, step.node.key, true)];
            if step.intersects() {
                lists.extend(step.checks.iter().map(|c| list(&c.node, c.node.key - 1, false)));
            }
            lists.sort_by_key(ready);
            ranks.push((lists.len(), lists.iter().take_while(|list| !list.is_step_member).count()));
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
    /// The tuples of the step's own member's list.
    range: Range<u32>,
    /// The codes of the step's first list.
    first: &'a [u32],
    /// The intersections so far, by rank. The first is unused, since the first list needs no copy.
    stages: Vec<Stage>,
    /// The slots that one unit of the step's offset is worth.
    stride: W,
}

/// A partition's first slot, the partition, and the plan for each of its spanning trees.
type PlannedPartition<'a, W> = (W, &'a DegreePartition<W>, Vec<WalkPlan<'a, W>>);

/// One thread's walk over root tuples of a cyclic component.
pub(super) struct Walker<'a, W> {
    partitions: Vec<PlannedPartition<'a, W>>,
    /// The partition of the last walk.
    partition: usize,
    state: State<'a, W>,
}

struct State<'a, W> {
    workers: &'a Workers,
    codes: Vec<u32>,
    levels: Vec<Level<'a, W>>,
    /// By member. Unweighted members keep a count of one.
    digits: Vec<Digit<W>>,
    /// By plan and by step.
    dead_ends: Vec<Vec<DeadEnds>>,
    lease: Lease,
    work: usize,
    unchecked: usize,
}

impl<'a, W: Word> Walker<'a, W> {
    pub(super) fn new(component: &'a Component<W>, variables: usize, workers: &'a Workers) -> Result<Self> {
        let members = component.members.len();
        let stages = vec![Stage::default(); members];
        let (mut partitions, mut dead_ends) = (Vec::new(), Vec::new());
        for (first, partition) in component.placed_partitions() {
            let mut plans = Vec::new();
            for tree in &partition.trees {
                let after = |depth| DeadEnds::after(depth, &tree.steps, &component.domains);
                plans.push(WalkPlan::new(dead_ends.len(), tree));
                dead_ends.push((0..tree.steps.len()).map(after).collect());
            }
            partitions.push((first, partition, plans));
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
        Ok(Self { partitions, partition: 0, state })
    }

    /// Reports the rows in the block of a root `tuple` of a `partition`.
    #[inline]
    pub(super) fn walk(&mut self, partition: usize, tuple: u32, sink: &mut impl WalkSink<W>) -> Result<()> {
        // A member may be weighted in only some partitions.
        if replace(&mut self.partition, partition) != partition {
            self.state.digits.iter_mut().for_each(|digit| digit.count = W::ONE);
        }
        let (first, partition, plans) = &self.partitions[partition];
        let plan = &plans[partition.choice(tuple)];
        self.state.visit(plan, 0, tuple, *first + plan.steps[0].node.sizes.before(tuple), sink)?;
        self.state.report(0, sink)?;
        Ok(())
    }
}

impl<'a, W: Word> State<'a, W> {
    /// Binds a step to `tuple`, whose first slot is `slot`, and goes on to the next step.
    fn visit<F: WalkSink<W>>(
        &mut self,
        plan: &WalkPlan<'a, W>,
        depth: usize,
        tuple: u32,
        slot: W,
        sink: &mut F,
    ) -> Result<Outcome> {
        let step = &plan.steps[depth];
        self.work += TUPLE_VISIT_NS;
        if step.node.sizes.of(tuple) == W::ZERO || !self.bind(step, tuple) {
            return Ok(Outcome::DeadEnd(depth));
        }
        let known = &self.dead_ends[plan.number][depth];
        let dead_end = Outcome::DeadEnd(known.depth);
        if known.contains(&self.codes) {
            return Ok(dead_end);
        }
        if !F::FOLLOWS_ALL
            && let Some(most) = known.most()
        {
            sink.could_remember(most);
        }
        let outcome = self.go_on(plan, depth, tuple, slot, sink)?;
        if outcome == Outcome::Rows || !F::FOLLOWS_ALL {
            return Ok(Outcome::Rows);
        }
        self.dead_ends[plan.number][depth].insert(&self.codes, self.workers);
        Ok(outcome.min(dead_end))
    }

    /// Joins all that comes after a step which is bound to `tuple`.
    #[inline(always)]
    fn go_on(
        &mut self,
        plan: &WalkPlan<'a, W>,
        depth: usize,
        tuple: u32,
        slot: W,
        sink: &mut impl WalkSink<W>,
    ) -> Result<Outcome> {
        for list in &plan.opens[depth] {
            if !self.open(list, plan.ranks[list.step].1)? {
                return Ok(Outcome::DeadEnd(depth));
            }
        }
        self.set_strides(plan, depth, tuple);
        let Some(next) = plan.steps.get(depth + 1) else {
            self.weigh_checks(plan);
            return sink.block(slot, &self.digits).map(|()| Outcome::Rows);
        };

        let (level, last) = (&mut self.levels[depth + 1], plan.ranks[depth + 1].0 - 1);
        let (range, stride) = (level.range.clone(), level.stride);
        let count = if last == 0 { range.len() } else { level.stages[last].len };
        if plan.plain && depth + 2 == plan.steps.len() {
            self.work += count;
            match last {
                0 => sink.spaced(slot, stride, 0..count as u32)?,
                _ => sink.spaced(slot, stride, level.stages[last].places[..count].iter().copied())?,
            }
            return Ok(Outcome::Rows);
        }
        let (places, mut outcome) = (take(&mut level.stages[last].places), Outcome::DeadEnd(depth));
        for rank in self.report(count, sink)? {
            let tuple = range.start + if last == 0 { rank as u32 } else { places[rank] };
            let slot = slot + stride * next.node.sizes.within(range.start..tuple);
            let visited = self.visit(plan, depth + 1, tuple, slot, sink)?;
            if self.work > CHECK_EVERY {
                self.report(0, sink)?;
            }
            if visited == Outcome::Rows {
                outcome = visited;
            } else if visited <= Outcome::DeadEnd(depth) {
                outcome = visited;
                break;
            }
        }
        self.levels[depth + 1].stages[last].places = places;
        Ok(outcome)
    }

    /// Passes on the work done since the last report, and notices cancellation.
    #[inline]
    fn report(&mut self, candidates: usize, sink: &mut impl WalkSink<W>) -> Result<Range<usize>> {
        self.unchecked += self.work;
        if self.unchecked > CHECK_EVERY {
            self.unchecked = 0;
            self.workers.check()?;
        }
        Ok(sink.follow(take(&mut self.work), candidates))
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
    fn open(&mut self, list: &List<'a, W>, member_rank: usize) -> Result<bool> {
        let node = list.node;
        let range = node.index.range(list.key, |column| self.codes[node.variables[column]]);
        let codes = &node.index.column(list.key)[range.start as usize..range.end as usize];
        let level = &mut self.levels[list.step];
        if list.is_step_member {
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
        let (kept, other) = if list.is_step_member { (codes, so_far) } else { (so_far, codes) };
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
        if list.rank > member_rank.max(1) {
            for place in places {
                *place = earlier.places[*place as usize];
            }
        }
        Ok(stage.len > 0)
    }

    /// Works out what a unit of each of the step's factors is worth.
    #[inline]
    fn set_strides(&mut self, plan: &WalkPlan<'a, W>, depth: usize, tuple: u32) {
        let (step, mut stride) = (&plan.steps[depth], self.levels[depth].stride);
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
                    plan.steps[*child].node.sizes.within(level.range.clone())
                }
            };
            stride = stride * radix;
        }
    }

    fn weigh_checks(&mut self, plan: &WalkPlan<'a, W>) {
        let checks = plan.steps.iter().flat_map(|step| &step.checks);
        for check in checks.filter(|check| !check.node.sizes.are_ones()) {
            let weight = check.node.sizes.within(check.node.range(&self.codes));
            self.digits[check.member].count = weight;
            self.work += TUPLE_VISIT_NS;
        }
    }
}
