//! Reads slots: from a slot's number to the row that it holds, if any.

use std::mem::{swap, take};

use super::batch::{Batch, ORIGINS, ROOTS, SOURCES, take_digit};
use super::lanes::{LANES, gather, select, set};
use super::layout::{Case, Factor, Layout, Part};
use crate::Rows;
use crate::rows::Outputs;
use crate::word::Word;

/// One thread's room for reading batches of slots.
pub(super) struct Prober<'a, W> {
    layout: &'a Layout<W>,
    whole: Batch<W>,
    cores: CoreReader<W>,
    members: usize,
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

impl<W: Word> Part<W> {
    /// How many of `slots` hold rows.
    pub(super) fn hits(&self, slots: &[W], outputs: &Outputs) -> usize {
        let mut cores = CoreReader::new(outputs, self.members.len());
        let mut batch = Batch::new(outputs, self.members.len());
        let read = |slots: &[W]| {
            batch.clear();
            slots.clone_into(&mut batch.offsets[0]);
            cores.read(&mut batch, self, false);
            batch.places[ROOTS].len()
        };
        slots.chunks(LANES).map(read).sum()
    }
}

impl<'a, W: Word> Prober<'a, W> {
    pub(super) fn new(layout: &'a Layout<W>) -> Self {
        let members = layout.parts.iter().map(|part| part.members.len()).max().unwrap_or(0);
        let (whole, cores) =
            (Batch::new(&layout.outputs, members), CoreReader::new(&layout.outputs, members));
        Self { layout, whole, cores, members, hits: None }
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
                self.cores.read(&mut self.whole, part, known);
                len = self.whole.places[ROOTS].len();
                let root = part.root_at_home().map(|root| root.member);
                for (number, member) in part.members.iter().enumerate() {
                    self.whole.read_member(member, number, root == Some(number), &layout.outputs);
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
}

/// Sends each lane through the case and the skeleton that have its slot.
struct CoreReader<W> {
    /// The lanes of one case.
    case: Batch<W>,
    held: Vec<bool>,
    cases: CaseReader<W>,
}

impl<W: Word> CoreReader<W> {
    fn new(outputs: &Outputs, members: usize) -> Self {
        let [case, group] = [(); 2].map(|()| Batch::new(outputs, members));
        Self { case, held: Vec::new(), cases: CaseReader { group, choices: Vec::new(), held: Vec::new() } }
    }

    /// Binds the core's variables and its members' digits, and drops the lanes of empty slots.
    fn read(&mut self, whole: &mut Batch<W>, part: &Part<W>, known: bool) {
        let Self { case: own, held, cases } = self;
        if let [case] = &part.cases[..] {
            return cases.read(whole, case, known);
        }
        let lanes = whole.offsets[0].len();
        set(held, std::iter::repeat_n(false, lanes));
        for (first, case) in part.placed_cases() {
            let (slots, end) = (&whole.offsets[0], first + case.slots);
            own.clear();
            select(&mut own.places[SOURCES], slots.iter().map(|&slot| (first <= slot) & (slot < end)));
            set(&mut own.offsets[0], own.places[SOURCES].iter().map(|&lane| slots[lane as usize] - first));
            cases.read(own, case, known);
            whole.codes.scatter(&own.codes, &[], &own.places[SOURCES], lanes);
            whole.digits.scatter(&own.digits, &[], &own.places[SOURCES], lanes);
            own.places[SOURCES].iter().for_each(|&lane| held[lane as usize] = true);
        }
        whole.offsets[0].clear();
        // No member is found by these, but they count the lanes.
        set(&mut whole.places[ROOTS], std::iter::repeat_n(0, lanes));
        select(&mut whole.kept, held.iter().copied());
        whole.keep(lanes);
    }
}

struct CaseReader<W> {
    /// The lanes whose root tuples chose one skeleton.
    group: Batch<W>,
    choices: Vec<u8>,
    held: Vec<bool>,
}

impl<W: Word> CaseReader<W> {
    /// As [`CoreReader::read`], for slots that count from the first of `case`.
    fn read(&mut self, whole: &mut Batch<W>, case: &Case<W>, known: bool) {
        let Self { group, choices, held } = self;
        let root = &case.root().node;
        whole.cursors.set(whole.offsets[0].iter().copied().map(case.guide.around()));
        whole.cursors.locate(&root.sizes, &mut whole.offsets[0], false);
        swap(&mut whole.places[ROOTS], &mut whole.cursors.starts);
        whole.bind(root, 0..root.variables.len(), ROOTS);
        if let [skeleton] = &case.skeletons[..] {
            return whole.walk(skeleton, known);
        }
        gather(&case.choices, &whole.places[ROOTS], choices);
        set(held, std::iter::repeat_n(false, choices.len()));
        let is_weighted = case.root().factors.iter().any(|factor| matches!(factor, Factor::Weight(_)));
        for (number, skeleton) in (0..).zip(&case.skeletons) {
            group.clear();
            select(&mut group.kept, choices.iter().map(|&choice| choice == number));
            gather(&whole.offsets[0], &group.kept, &mut group.offsets[0]);
            if is_weighted {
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
