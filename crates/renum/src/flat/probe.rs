//! Reads slots: from a slot's number to the row that it holds, if any.

use std::mem::{swap, take};
use std::ops::Range;

use super::lanes::{Columns, Cursors, LANES, gather, select, set, split};
use super::layout::{Ear, Factor, Layout, Member, Node, Part, Skeleton, Step, cap_of};
use super::stretch::Stretches;
use crate::rows::Outputs;
use crate::word::Word;
use crate::{Pick, Rows};

/// The column of `Batch::places` with each lane's root tuple.
const ROOTS: usize = 0;
/// The column with each lane's tuple of the current step.
const TUPLES: usize = 1;
/// The column with the lanes that a group has in the whole batch.
const ORIGINS: usize = 2;
/// The column with the place of each lane's slot among those that are being read.
const SOURCES: usize = 3;

/// What is known of each slot of a batch.
struct Batch<W> {
    /// By variable.
    codes: Columns<u32>,
    places: Columns<u32>,
    /// By atom.
    picks: Columns<Pick>,
    /// By step: the offset among the slots under the tuples that match its key. The last column
    /// has the digits of the slot that later parts will take.
    offsets: Columns<W>,
    /// By member: the offset within its weight.
    digits: Columns<W>,
    cursors: Cursors,
    /// The lanes to keep.
    kept: Vec<u32>,
    spare_codes: Vec<u32>,
    spare_numbers: Vec<W>,
}

/// One thread's room for reading batches of slots.
pub(super) struct Prober<'a, W> {
    layout: &'a Layout<W>,
    whole: Batch<W>,
    /// The lanes whose root tuples chose one skeleton.
    group: Batch<W>,
    members: usize,
    choices: Vec<u8>,
    held: Vec<bool>,
    /// If it is not `None`: the places of the last slots read that held rows.
    pub hits: Option<Vec<u32>>,
}

impl<W: Word> Layout<W> {
    /// The rows that `slots` hold.
    pub(super) fn read(&self, slots: &[u128]) -> Rows {
        let mut rows = self.outputs.rows(slots.len());
        let slots: Vec<W> = slots.iter().map(|&slot| W::of(slot)).collect();
        Prober::new(self).read(&slots, false, &mut rows);
        rows
    }
}

impl<'a, W: Word> Prober<'a, W> {
    pub(super) fn new(layout: &'a Layout<W>) -> Self {
        let members = layout.parts.iter().map(|part| part.members.len()).max().unwrap_or(0);
        let [whole, group] = [(); 2].map(|()| Batch::new(&layout.outputs, members));
        Self { layout, whole, group, members, choices: Vec::new(), held: Vec::new(), hits: None }
    }

    /// Appends the rows in `slots`, which are below the bound, in order. If `known`, none is empty, which saves the checks.
    pub(super) fn read(&mut self, slots: &[W], known: bool, rows: &mut Rows) {
        let (layout, later) = (self.layout, self.members);
        self.hits.iter_mut().for_each(Vec::clear);
        for (first, slots) in (0..).step_by(LANES).zip(slots.chunks(LANES)) {
            self.whole.clear();
            if self.hits.is_some() {
                set(&mut self.whole.places[SOURCES], (first..).take(slots.len()));
            }
            slots.clone_into(&mut self.whole.offsets[later]);
            let mut len = 0;
            for (number, part) in layout.parts.iter().enumerate() {
                let (mut rest, digits) = (take(&mut self.whole.offsets[later]), &mut self.whole.offsets[0]);
                take_digit(&mut rest, digits, number + 1 == layout.parts.len(), |radices, len| {
                    set(radices, std::iter::repeat_n(part.radix(), len));
                });
                if let Some(listed) = &part.listed {
                    for digit in digits {
                        *digit = listed[digit.index()];
                    }
                }
                self.whole.offsets[later] = rest;
                self.read_core(part, known);
                len = self.whole.places[ROOTS].len();
                for (number, member) in part.members.iter().enumerate() {
                    self.whole.read_member(member, number, number == part.root().member, &layout.outputs);
                }
            }
            self.hits.iter_mut().for_each(|hits| hits.extend(&self.whole.places[SOURCES]));
            rows.len += len;
            rows.codes
                .iter_mut()
                .zip(self.whole.codes.iter())
                .for_each(|(all, new)| all.extend_from_slice(new));
            rows.picks
                .iter_mut()
                .zip(self.whole.picks.iter())
                .for_each(|(all, new)| all.extend_from_slice(new));
        }
    }

    /// Binds the core's variables and its members' digits, and drops the lanes of empty slots.
    fn read_core(&mut self, part: &Part<W>, known: bool) {
        let Self { whole, group, choices, held, .. } = self;
        let root = &part.root().node;
        whole.cursors.set(whole.offsets[0].iter().copied().map(part.guide.around()));
        whole.cursors.locate(&root.sizes, &mut whole.offsets[0], false);
        swap(&mut whole.places[ROOTS], &mut whole.cursors.starts);
        whole.bind(root, 0..root.variables.len(), ROOTS);
        if let [skeleton] = &part.skeletons[..] {
            return whole.walk(skeleton, known);
        }
        gather(&part.choices, &whole.places[ROOTS], choices);
        set(held, std::iter::repeat_n(false, choices.len()));
        let weighted = part.members.iter().any(|member| !member.home.sizes.are_ones());
        for (number, skeleton) in (0..).zip(&part.skeletons) {
            group.clear();
            select(&mut group.kept, choices.iter().map(|&choice| choice == number));
            gather(&whole.offsets[0], &group.kept, &mut group.offsets[0]);
            if weighted {
                gather(&whole.places[ROOTS], &group.kept, &mut group.places[ROOTS]);
            }
            for &variable in &root.variables {
                gather(&whole.codes[variable], &group.kept, &mut group.codes[variable]);
            }
            swap(&mut group.places[ORIGINS], &mut group.kept);
            group.walk(skeleton, known);
            let origins = &group.places[ORIGINS];
            whole.codes.scatter(&group.codes, &root.variables, origins, choices.len());
            whole.digits.scatter(&group.digits, &[], origins, choices.len());
            if !known {
                for &lane in origins {
                    held[lane as usize] = true;
                }
            }
        }
        whole.offsets[0].clear();
        if !known {
            select(&mut whole.kept, held.iter().copied());
            whole.keep(held.len());
        }
    }
}

impl<W: Word> Batch<W> {
    fn new(outputs: &Outputs, members: usize) -> Self {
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

    fn clear(&mut self) {
        self.codes.clear();
        self.places.clear();
        self.picks.clear();
        self.offsets.clear();
        self.digits.clear();
    }

    /// Squeezes out those of the `len` lanes that are not in `self.kept`.
    fn keep(&mut self, len: usize) {
        if self.kept.len() < len {
            self.codes.keep(&self.kept, &mut self.spare_codes);
            self.places.keep(&self.kept, &mut self.spare_codes);
            self.picks.keep(&self.kept, &mut Vec::new());
            self.offsets.keep(&self.kept, &mut self.spare_numbers);
            self.digits.keep(&self.kept, &mut self.spare_numbers);
        }
    }

    /// Gives the variables of some columns of `node` the codes of the tuples in `self.places[tuples]`.
    fn bind(&mut self, node: &Node<W>, columns: Range<usize>, tuples: usize) {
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

    fn walk(&mut self, skeleton: &Skeleton<W>, known: bool) {
        for (number, step) in skeleton.steps.iter().enumerate() {
            let node = &step.node;
            if number > 0 {
                let mut offsets = take(&mut self.offsets[number]);
                self.cursors.seek(node, &self.codes);
                self.descend(node, &mut offsets, step.fresh);
                self.offsets[number] = offsets;
                for column in node.key + step.fresh..node.variables.len() {
                    let (own, bound) = (node.index.column(column), &self.codes[node.variables[column]]);
                    let agrees = |(&tuple, &code): (&u32, &u32)| own[tuple as usize] == code;
                    select(&mut self.kept, self.places[TUPLES].iter().zip(bound).map(agrees));
                    self.keep(self.places[TUPLES].len());
                }
            }
            self.split_factors(&skeleton.steps, number);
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
    fn read_member(&mut self, member: &Member<W>, number: usize, is_root: bool, outputs: &Outputs) {
        let needs_rows = &outputs.needs_rows;
        let mut rest = take(&mut self.digits[number]);
        if !member.ears.is_empty() || member.atom.is_some_and(|atom| needs_rows[atom]) {
            // An unweighted member has no digit.
            rest.resize(self.places[ROOTS].len(), W::ZERO);
            if let Some(atom) = member.atom {
                if !is_root {
                    self.cursors.seek(&member.home, &self.codes);
                    swap(&mut self.places[TUPLES], &mut self.cursors.starts);
                }
                let tuples = if is_root { ROOTS } else { TUPLES };
                self.pick(
                    needs_rows[atom].then_some(atom),
                    &member.home,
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
            if let Some(stretches) = &ear.stretches {
                let mut slots = Vec::new();
                stretches.seek(node, lanes, |variable| &self.codes[variable], &mut self.cursors);
                self.cursors.measure(&node.sizes, &mut slots);
                take_digit(rest, &mut offsets, last, |radices, _| {
                    set(radices, slots.iter().map(|&slots| stretches.weight(slots)));
                });
                self.read_stretches(ear, stretches, &offsets, &slots, outputs);
            } else {
                self.cursors.seek(node, &self.codes);
                take_digit(rest, &mut offsets, last, |radices, _| self.cursors.measure(&node.sizes, radices));
                self.read_ear(ear, &mut offsets, outputs);
            }
        }
    }

    /// Reads the tuples of `ear` that are at some `offsets` under the cursors, and its own ears.
    fn read_ear(&mut self, ear: &Ear<W>, offsets: &mut Vec<W>, outputs: &Outputs) {
        let Ear { atom, node, ears, stretches } = ear;
        self.descend(node, offsets, node.variables.len() - node.key);
        if stretches.is_some() {
            self.bind(node, 0..node.key, TUPLES);
        }
        self.pick(outputs.needs_rows[*atom].then_some(*atom), node, TUPLES, offsets, ears.is_empty());
        self.read_ears(ears, offsets, outputs);
    }

    /// Reads a linked ear in the lanes whose stretches have any `slots`. It is absent from the others.
    fn read_stretches(
        &mut self,
        ear: &Ear<W>,
        stretches: &Stretches,
        offsets: &[W],
        slots: &[W],
        outputs: &Outputs,
    ) {
        if !stretches.link.kind.gives_rows() {
            return;
        }
        select(&mut self.kept, slots.iter().map(|&slots| slots > W::ZERO));
        let (mut present, mut own_offsets) = (Self::new(outputs, 0), Vec::new());
        gather(&self.cursors.starts, &self.kept, &mut present.cursors.starts);
        gather(&self.cursors.lens, &self.kept, &mut present.cursors.lens);
        gather(offsets, &self.kept, &mut own_offsets);
        present.read_ear(ear, &mut own_offsets, outputs);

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
fn take_digit<W: Word>(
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
