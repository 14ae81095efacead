//! Reads slots: from a slot's number to the row that it holds, if any.

use std::mem::take;

use super::lanes::{Cursors, LANES, Lane, Lanes, retain};
use super::layout::{Ear, Factor, Layout, Member, Node, Part, Skeleton, Step, cap_of};
use crate::word::Word;
use crate::{Pick, Rows};

/// One thread's room for reading batches of slots.
pub(super) struct Prober<'a, W> {
    layout: &'a Layout<W>,
    cursors: Box<Cursors<W>>,
    /// By variable.
    codes: Vec<Lanes<u32>>,
    /// By atom.
    picks: Vec<Lanes<Pick>>,
    /// By step: the offset among the slots under the tuples that match its key.
    offsets: Vec<Lanes<W>>,
    /// By member: the offset within its weight.
    digits: Vec<Lanes<W>>,
    /// Lanes for the offsets of ears, which nest.
    spare: Vec<Lanes<W>>,
    slots: Lanes<W>,
    roots: Lanes<u32>,
    tuples: Lanes<u32>,
    held: Lanes<bool>,
}

impl<'a, W: Word> Prober<'a, W> {
    pub(super) fn new(layout: &'a Layout<W>) -> Self {
        let members = layout.parts.iter().map(|part| part.members.len()).max();
        let by_member = vec![Lanes::default(); members.unwrap_or(0)];
        Self {
            layout,
            cursors: Cursors::new(),
            codes: vec![Lanes::default(); layout.outputs.variables],
            picks: vec![Lanes::default(); layout.outputs.needs_rows.len()],
            offsets: by_member.clone(),
            digits: by_member,
            spare: Vec::new(),
            slots: Lanes::default(),
            roots: Lanes::default(),
            tuples: Lanes::default(),
            held: Lanes::default(),
        }
    }

    /// Appends the rows that `slots` hold, in order. If `known`, none is empty, which saves the checks.
    pub(super) fn read(&mut self, slots: &[W], known: bool, rows: &mut Rows) {
        let layout = self.layout;
        let mut live: Vec<Lane> = Vec::with_capacity(LANES);
        for slots in slots.chunks(LANES) {
            live.clear();
            live.extend(0..slots.len() as Lane);
            retain(&mut live, |rank, lane| {
                self.slots[lane] = slots[rank];
                slots[rank] < layout.slots
            });
            for (number, part) in layout.parts.iter().enumerate() {
                let last = number + 1 == layout.parts.len();
                split(&mut self.slots, &mut self.offsets[0], &live, last, |_, _| part.slots);
                self.read_core(part, known, &mut live);
                for (number, member) in part.members.iter().enumerate() {
                    self.read_member(member, number, number == part.root().member, &live);
                }
            }
            rows.len += live.len();
            for (column, codes) in rows.codes.iter_mut().zip(&self.codes) {
                column.extend(live.iter().map(|&lane| codes[lane]));
            }
            for (atom, (column, picks)) in rows.picks.iter_mut().zip(&self.picks).enumerate() {
                if layout.outputs.needs_rows[atom] {
                    column.extend(live.iter().map(|&lane| picks[lane]));
                }
            }
        }
    }

    /// Binds the core's variables and its members' digits, and drops the lanes of empty slots.
    fn read_core(&mut self, part: &Part<W>, known: bool, live: &mut Vec<Lane>) {
        let (root, offsets) = (&part.root().node, &mut self.offsets[0]);
        if !root.sizes.are_ones() {
            self.cursors.set(live, |lane| part.guide.around(offsets[lane]));
        }
        self.cursors.locate(&root.sizes, offsets, &mut self.roots, live);
        bind(root, 0..root.variables.len(), &self.roots, &mut self.codes, live);
        if let [skeleton] = &part.skeletons[..] {
            return self.walk(skeleton, known, live);
        }
        let mut choices = [0; LANES];
        for (choice, &lane) in choices.iter_mut().zip(&*live) {
            *choice = part.choice(self.roots[lane]) as u8;
            self.held[lane] = false;
        }
        let mut group = Vec::with_capacity(LANES);
        for (number, skeleton) in (0..).zip(&part.skeletons) {
            group.clone_from(live);
            retain(&mut group, |rank, _| choices[rank % LANES] == number);
            self.walk(skeleton, known, &mut group);
            for &lane in &group {
                self.held[lane] = true;
            }
        }
        retain(live, |_, lane| self.held[lane]);
    }

    fn walk(&mut self, skeleton: &Skeleton<W>, known: bool, live: &mut Vec<Lane>) {
        for (number, step) in skeleton.steps.iter().enumerate() {
            let node = &step.node;
            if number > 0 {
                let offsets = &mut self.offsets[number];
                self.cursors.seek(node, &self.codes, live);
                self.cursors.rebase(&node.sizes, offsets, live);
                self.cursors.locate(&node.sizes, offsets, &mut self.tuples, live);
                let fresh = node.key..node.key + step.fresh;
                bind(node, fresh.clone(), &self.tuples, &mut self.codes, live);
                for column in fresh.end..node.variables.len() {
                    let (own, bound) = (node.index.column(column), &self.codes[node.variables[column]]);
                    retain(live, |_, lane| own[self.tuples[lane] as usize] == bound[lane]);
                }
            }
            self.split_factors(&skeleton.steps, number, live);
            for check in step.checks.iter().filter(|_| !known) {
                self.cursors.seek(&check.node, &self.codes, live);
                let (cursors, weights) = (&self.cursors, &check.node.sizes);
                if weights.are_ones() {
                    retain(live, |rank, _| !cursors.range(rank).is_empty());
                } else {
                    let digits = &self.digits[check.member];
                    retain(live, |rank, lane| digits[lane] < weights.within(cursors.range(rank)));
                }
            }
        }
    }

    /// Deals the offset under a step's tuple out to its factors.
    fn split_factors(&mut self, steps: &[Step<W>], number: usize, live: &[Lane]) {
        let step = &steps[number];
        let tuples = if number == 0 { &self.roots } else { &self.tuples };
        let (rest, children) = self.offsets.split_at_mut(number + 1);
        let rest = &mut rest[number];
        for (place, factor) in step.factors.iter().enumerate() {
            let last = place + 1 == step.factors.len();
            match factor {
                Factor::Weight(weights) => {
                    let radix = |_, lane| weights.of(tuples[lane]);
                    split(rest, &mut self.digits[step.member], live, last, radix);
                }
                Factor::Cap { member, variable, caps } => {
                    let radix = |_, lane| cap_of(caps, self.codes[*variable][lane]);
                    split(rest, &mut self.digits[*member], live, last, radix);
                }
                Factor::Child(child) => {
                    let node = &steps[*child].node;
                    if !last {
                        self.cursors.seek(node, &self.codes, live);
                    }
                    let radix = |rank, _| node.sizes.within(self.cursors.range(rank));
                    split(rest, &mut children[child - number - 1], live, last, radix);
                }
            }
        }
    }

    /// Turns a member's digit into one of its rows and one row of each of its ears.
    fn read_member(&mut self, member: &Member<W>, number: usize, is_root: bool, live: &[Lane]) {
        let needs_rows = |atom: usize| self.layout.outputs.needs_rows[atom];
        if member.ears.is_empty() && !member.atom.is_some_and(needs_rows) {
            return;
        }
        let mut rest = self.spare.pop().unwrap_or_default();
        let weighted = !member.home.sizes.are_ones();
        for &lane in live {
            rest[lane] = if weighted { self.digits[number][lane] } else { W::ZERO };
        }
        if let Some(atom) = member.atom {
            if !is_root {
                self.cursors.seek(&member.home, &self.codes, live);
            }
            for (rank, &lane) in live.iter().enumerate() {
                let found = self.cursors.range(rank).start;
                self.tuples[lane] = if is_root { self.roots[lane] } else { found };
            }
            self.pick(atom, &member.home, &mut rest, member.ears.is_empty(), live);
        }
        self.read_ears(&member.ears, &mut rest, live);
        self.spare.push(rest);
    }

    fn read_ears(&mut self, ears: &[Ear<W>], rest: &mut Lanes<W>, live: &[Lane]) {
        for (place, ear) in ears.iter().enumerate() {
            let (node, mut offsets) = (&ear.node, self.spare.pop().unwrap_or_default());
            self.cursors.seek(node, &self.codes, live);
            let radix = |rank, _| node.sizes.within(self.cursors.range(rank));
            split(rest, &mut offsets, live, place + 1 == ears.len(), radix);
            self.cursors.rebase(&node.sizes, &mut offsets, live);
            self.cursors.locate(&node.sizes, &mut offsets, &mut self.tuples, live);
            bind(node, node.key..node.variables.len(), &self.tuples, &mut self.codes, live);
            self.pick(ear.atom, node, &mut offsets, ear.ears.is_empty(), live);
            self.read_ears(&ear.ears, &mut offsets, live);
            self.spare.push(offsets);
        }
    }

    /// Takes the digit that chooses among the rows of each lane's tuple.
    fn pick(&mut self, atom: usize, node: &Node<W>, rest: &mut Lanes<W>, last: bool, live: &[Lane]) {
        let picks = &mut self.picks[atom];
        for &lane in live {
            let tuple = self.tuples[lane];
            let copy = if last {
                take(&mut rest[lane])
            } else {
                let copies = W::from(node.index.run(tuple).len() as u32);
                let copy = rest[lane] % copies;
                rest[lane] = rest[lane] / copies;
                copy
            };
            picks[lane] = Pick { tuple, copy: copy.to() };
        }
    }
}

/// Takes the least significant digit off `rest`. The last digit is all that is left.
#[inline]
fn split<W: Word>(
    rest: &mut Lanes<W>,
    digits: &mut Lanes<W>,
    live: &[Lane],
    last: bool,
    radix: impl Fn(usize, Lane) -> W,
) {
    if last {
        for &lane in live {
            digits[lane] = rest[lane];
        }
        return;
    }
    for (rank, &lane) in live.iter().enumerate() {
        let radix = radix(rank, lane);
        (digits[lane], rest[lane]) = (rest[lane] % radix, rest[lane] / radix);
    }
}

#[inline]
fn bind<W>(
    node: &Node<W>,
    columns: std::ops::Range<usize>,
    tuples: &Lanes<u32>,
    codes: &mut [Lanes<u32>],
    live: &[Lane],
) {
    for column in columns {
        let (from, to) = (node.index.column(column), &mut codes[node.variables[column]]);
        for &lane in live {
            to[lane] = from[tuples[lane] as usize];
        }
    }
}
