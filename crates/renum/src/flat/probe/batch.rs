//! A batch of slots on its way through one spanning tree, and then through the members and their ears.

use std::mem::{swap, take};
use std::ops::Range;

use crate::Pick;
use crate::flat::layout::{
    Columns, Cursors, Ear, Factor, Member, Node, RangeJoin, SpanningTree, Step, cap_of, gather, select, set,
    split,
};
use crate::join::Outputs;
use crate::support::Word;

/// The column of `Batch::places` with each lane's root tuple.
pub(super) const ROOTS: usize = 0;
/// The column with each lane's tuple of the current step.
const TUPLES: usize = 1;
/// The column with each lane's place in the whole batch, for a batch that has the lanes of one spanning tree.
pub(super) const ORIGINS: usize = 2;
/// The column with the place of each lane's slot among those that are being read.
pub(super) const SOURCES: usize = 3;

/// What is known of each slot of a batch.
pub(super) struct Batch<W> {
    /// By variable.
    pub codes: Columns<u32>,
    pub places: Columns<u32>,
    /// By atom.
    pub picks: Columns<Pick>,
    /// By step: the offset among the slots under the tuples that match its key. The last column
    /// has the digits of the slot that later components will take.
    pub offsets: Columns<W>,
    /// By member: the offset within its weight.
    pub digits: Columns<W>,
    pub cursors: Cursors,
    /// The lanes to keep.
    pub kept: Vec<u32>,
    spare_codes: Vec<u32>,
    spare_numbers: Vec<W>,
}

impl<W: Word> Batch<W> {
    pub(super) fn new(outputs: &Outputs, members: usize) -> Self {
        Self {
            codes: Columns::new(outputs.variables),
            places: Columns::new(4),
            picks: Columns::new(outputs.needs_rows.len()),
            offsets: Columns::new(members + 1),
            digits: Columns::new(members),
            cursors: Cursors::default(),
            kept: Vec::new(),
            spare_codes: Vec::new(),
            spare_numbers: Vec::new(),
        }
    }

    pub(super) fn clear(&mut self) {
        self.codes.clear();
        self.places.clear();
        self.picks.clear();
        self.offsets.clear();
        self.digits.clear();
    }

    /// Squeezes out those of the `len` lanes that are not in `self.kept`.
    pub(super) fn keep(&mut self, len: usize) {
        if self.kept.len() < len {
            self.codes.keep(&self.kept, &mut self.spare_codes);
            self.places.keep(&self.kept, &mut self.spare_codes);
            self.picks.keep(&self.kept, &mut Vec::new());
            self.offsets.keep(&self.kept, &mut self.spare_numbers);
            self.digits.keep(&self.kept, &mut self.spare_numbers);
        }
    }

    /// Gives the variables of some columns of `node` the codes of the tuples in `self.places[tuples]`.
    pub(super) fn bind(&mut self, node: &Node<W>, columns: Range<usize>, tuples: usize) {
        for column in columns {
            gather(node.index.column(column), &self.places[tuples], &mut self.codes[node.variables[column]]);
        }
    }

    /// Moves to the tuple under each cursor that holds the lane's offset.
    fn descend(&mut self, node: &Node<W>, offsets: &mut [W], fresh: usize) {
        self.cursors.locate(&node.sizes, offsets, true);
        swap(&mut self.places[TUPLES], &mut self.cursors.starts);
        self.bind(node, node.key..node.key + fresh, TUPLES);
    }

    pub(super) fn walk(&mut self, tree: &SpanningTree<W>, known: bool) {
        for (number, step) in tree.steps.iter().enumerate() {
            let node = &step.node;
            if number > 0 {
                let mut offsets = take(&mut self.offsets[number]);
                self.cursors.seek(node, &self.codes);
                self.descend(node, &mut offsets, step.fresh);
                self.offsets[number] = offsets;
                for column in node.key + step.fresh..node.variables.len() {
                    let (column_codes, bound) =
                        (node.index.column(column), &self.codes[node.variables[column]]);
                    let agrees = |(&tuple, &code): (&u32, &u32)| column_codes[tuple as usize] == code;
                    select(&mut self.kept, self.places[TUPLES].iter().zip(bound).map(agrees));
                    self.keep(self.places[TUPLES].len());
                }
            }
            self.split_factors(&tree.steps, number);
            self.places[TUPLES].clear();
            for check in step.checks.iter().filter(|_| !known) {
                self.cursors.seek(&check.node, &self.codes);
                if check.node.sizes.are_ones() {
                    select(&mut self.kept, self.cursors.lens.iter().map(|&len| len > 0));
                } else {
                    self.cursors.measure(&check.node.sizes, &mut self.spare_numbers);
                    let weights = self.digits[check.member].iter().zip(&self.spare_numbers);
                    select(&mut self.kept, weights.map(|(digit, weight)| digit < weight));
                }
                self.keep(self.cursors.lens.len());
            }
        }
    }

    /// Deals the offset under a step's tuple out to its factors.
    fn split_factors(&mut self, steps: &[Step<W>], number: usize) {
        let (step, mut rest) = (&steps[number], take(&mut self.offsets[number]));
        let tuples = &self.places[if number == 0 { ROOTS } else { TUPLES }];
        for (place, factor) in step.factors.iter().enumerate() {
            let last = place + 1 == step.factors.len();
            match factor {
                Factor::Weight(weights) => {
                    take_digit(&mut rest, &mut self.digits[step.member], last, |radices, _| {
                        set(radices, tuples.iter().map(|&tuple| weights.of(tuple)));
                    });
                }
                Factor::Cap { member, variable, caps } => {
                    take_digit(&mut rest, &mut self.digits[*member], last, |radices, _| {
                        set(radices, self.codes[*variable].iter().map(|&code| cap_of(caps, code)));
                    });
                }
                Factor::Child(child) => {
                    take_digit(&mut rest, &mut self.offsets[*child], last, |radices, _| {
                        self.cursors.seek(&steps[*child].node, &self.codes);
                        self.cursors.measure(&steps[*child].node.sizes, radices);
                    });
                }
            }
        }
        rest.clear();
        self.offsets[number] = rest;
    }

    /// Turns a member's digit into one of its rows and one row of each of its ears.
    pub(super) fn read_member(
        &mut self,
        member: &Member<W>,
        number: usize,
        is_root: bool,
        outputs: &Outputs,
    ) {
        let needs_rows = &outputs.needs_rows;
        let mut rest = take(&mut self.digits[number]);
        if !member.ears.is_empty() || member.atom.is_some_and(|atom| needs_rows[atom]) {
            // An unweighted member has no digit.
            rest.resize(self.places[ROOTS].len(), W::ZERO);
            if let Some(atom) = member.atom {
                if !is_root {
                    self.cursors.seek(&member.primary, &self.codes);
                    swap(&mut self.places[TUPLES], &mut self.cursors.starts);
                }
                let tuples = if is_root { ROOTS } else { TUPLES };
                self.pick(
                    needs_rows[atom].then_some(atom),
                    &member.primary,
                    tuples,
                    &mut rest,
                    member.ears.is_empty(),
                );
            }
            self.read_ears(&member.ears, &mut rest, outputs);
            self.places[TUPLES].clear();
        }
        rest.clear();
        self.digits[number] = rest;
    }

    fn read_ears(&mut self, ears: &[Ear<W>], rest: &mut Vec<W>, outputs: &Outputs) {
        let lanes = rest.len();
        for (place, ear) in ears.iter().enumerate() {
            let (node, last) = (&ear.node, place + 1 == ears.len());
            let mut offsets = Vec::new();
            if let Some(range_join) = &ear.range_join {
                let mut slots = Vec::new();
                range_join.seek(node, lanes, |variable| &self.codes[variable], &mut self.cursors);
                self.cursors.measure(&node.sizes, &mut slots);
                take_digit(rest, &mut offsets, last, |radices, _| {
                    set(radices, slots.iter().map(|&slots| range_join.weight(slots)));
                });
                self.read_linked_ear(ear, range_join, &offsets, &slots, outputs);
            } else {
                self.cursors.seek(node, &self.codes);
                take_digit(rest, &mut offsets, last, |radices, _| self.cursors.measure(&node.sizes, radices));
                self.read_ear(ear, &mut offsets, outputs);
            }
        }
    }

    /// Reads the tuples of `ear` that are at some `offsets` under the cursors, and its own ears.
    fn read_ear(&mut self, ear: &Ear<W>, offsets: &mut Vec<W>, outputs: &Outputs) {
        let Ear { atom, node, ears, range_join } = ear;
        self.descend(node, offsets, node.variables.len() - node.key);
        if range_join.is_some() {
            self.bind(node, 0..node.key, TUPLES);
        }
        self.pick(outputs.needs_rows[*atom].then_some(*atom), node, TUPLES, offsets, ears.is_empty());
        self.read_ears(ears, offsets, outputs);
    }

    /// Reads a linked ear in the lanes whose ranges have any `slots`. It is absent from the others.
    fn read_linked_ear(
        &mut self,
        ear: &Ear<W>,
        range_join: &RangeJoin,
        offsets: &[W],
        slots: &[W],
        outputs: &Outputs,
    ) {
        if !range_join.link.kind.gives_rows() {
            return;
        }
        select(&mut self.kept, slots.iter().map(|&slots| slots > W::ZERO));
        let (mut present, mut present_offsets) = (Self::new(outputs, 0), Vec::new());
        gather(&self.cursors.starts, &self.kept, &mut present.cursors.starts);
        gather(&self.cursors.lens, &self.kept, &mut present.cursors.lens);
        gather(offsets, &self.kept, &mut present_offsets);
        present.read_ear(ear, &mut present_offsets, outputs);

        let mut below = vec![ear];
        while let Some(Ear { atom, ears, .. }) = below.pop() {
            below.extend(ears);
            if outputs.needs_rows[*atom] {
                let picks = &mut self.picks[*atom];
                set(picks, std::iter::repeat_n(Pick::ABSENT, slots.len()));
                for (&lane, &pick) in self.kept.iter().zip(&present.picks[*atom]) {
                    picks[lane as usize] = pick;
                }
            }
        }
    }

    /// Takes the digit that chooses among the rows of each lane's tuple, and notes it for `atom`.
    fn pick(&mut self, atom: Option<usize>, node: &Node<W>, tuples: usize, rest: &mut Vec<W>, last: bool) {
        let (tuples, copies) = (&self.places[tuples], &mut self.spare_numbers);
        if node.index.has_repeats() {
            take_digit(rest, copies, last, |radices, _| {
                set(radices, tuples.iter().map(|&tuple| (node.index.run(tuple).len() as u32).into()));
            });
        } else {
            set(copies, std::iter::repeat_n(W::ZERO, tuples.len()));
        }
        if let Some(atom) = atom {
            set(
                &mut self.picks[atom],
                tuples.iter().zip(&*copies).map(|(&tuple, copy)| Pick { tuple, copy: copy.to() }),
            );
        }
    }
}

/// Moves the least significant digit of `rest` to `digits`. `radices` gets a column to set and the
/// number of lanes. The `last` digit is all that is left, and leaves `rest` empty.
#[inline]
pub(super) fn take_digit<W: Word>(
    rest: &mut Vec<W>,
    digits: &mut Vec<W>,
    last: bool,
    radices: impl FnOnce(&mut Vec<W>, usize),
) {
    if last {
        swap(rest, digits);
        rest.clear();
    } else {
        radices(digits, rest.len());
        split(rest, digits);
    }
}
