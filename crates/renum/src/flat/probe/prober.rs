//! Reads slots: from a slot's number to the row that it holds, if any.

use std::mem::{swap, take};

use super::batch::{Batch, ORIGINS, ROOTS, SOURCES, take_digit};
use crate::flat::layout::{Component, DegreePartition, Factor, LANES, Layout, gather, select, set};
use crate::join::Outputs;
use crate::support::{DIGIT_BITS, Word, bits_below, sort_on_digit};
use crate::{Result, Rows, Workers};

/// One thread's room for reading batches of slots.
pub(crate) struct Prober<'a, W> {
    layout: &'a Layout<W>,
    whole: Batch<W>,
    cores: CoreReader<W>,
    members: usize,
    /// If this is `Some`, each read leaves in it the places of the slots that held rows.
    pub hits: Option<Vec<u32>>,
}

impl<W: Word> Layout<W> {
    /// The rows that `slots` hold.
    pub(crate) fn read(&self, slots: &[u128]) -> Rows {
        let mut rows = self.outputs.rows(slots.len());
        let slots: Vec<W> = slots.iter().map(|&slot| W::of(slot)).collect();
        Prober::new(self).read(&slots, false, &mut rows);
        rows
    }
}

impl<W: Word> Component<W> {
    /// How many of `slots` hold rows.
    pub(crate) fn hits(&self, slots: &[W], outputs: &Outputs) -> usize {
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
    pub(crate) fn new(layout: &'a Layout<W>) -> Self {
        let members = layout.components.iter().map(|component| component.members.len()).max().unwrap_or(0);
        let (whole, cores) =
            (Batch::new(&layout.outputs, members), CoreReader::new(&layout.outputs, members));
        Self { layout, whole, cores, members, hits: None }
    }

    /// The rows in up to 2^16 `slots` of which few hold one, and the places of those. The slots are read in nearly ascending
    /// order, so that neighbours look up the same cache lines, and only the rows must be put back in order.
    pub(crate) fn read_sparse(&mut self, slots: &[W], workers: &Workers) -> Result<(Rows, Vec<u32>)> {
        assert!(slots.len() <= 1 << u16::BITS, "a place has 16 bits");
        let shift = bits_below(self.layout.slots()).saturating_sub(DIGIT_BITS);
        let items: Vec<u32> =
            (0..).zip(slots).map(|(place, &slot)| (slot >> shift).to::<u32>() << u16::BITS | place).collect();
        let mut sorted = vec![0; items.len()];
        sort_on_digit(&items, &mut sorted, u16::BITS, DIGIT_BITS, workers)?;
        let place_of = |item: u32| item & u32::from(u16::MAX);

        let (mut rows, mut places, mut ascending) = (self.layout.outputs.rows(0), Vec::new(), Vec::new());
        self.hits = Some(Vec::new());
        for items in sorted.chunks(LANES) {
            set(&mut ascending, items.iter().map(|&item| slots[place_of(item) as usize]));
            self.read(&ascending, false, &mut rows);
            places.extend(self.hits.iter().flatten().map(|&lane| place_of(items[lane as usize])));
        }
        let mut order: Vec<u32> = (0..rows.len as u32).collect();
        order.sort_unstable_by_key(|&row| places[row as usize]);
        Ok((rows.take(&order), order.iter().map(|&row| places[row as usize]).collect()))
    }

    /// Appends the rows in `slots`, which are below the bound, in order. If `known`, none is empty, which saves the
    /// checks.
    pub(crate) fn read(&mut self, slots: &[W], known: bool, rows: &mut Rows) {
        let (layout, later) = (self.layout, self.members);
        self.hits.iter_mut().for_each(Vec::clear);
        for (first, slots) in (0..).step_by(LANES).zip(slots.chunks(LANES)) {
            self.whole.clear();
            if self.hits.is_some() {
                set(&mut self.whole.places[SOURCES], (first..).take(slots.len()));
            }
            slots.clone_into(&mut self.whole.offsets[later]);
            let mut len = 0;
            for (number, component) in layout.components.iter().enumerate() {
                let (mut rest, digits) = (take(&mut self.whole.offsets[later]), &mut self.whole.offsets[0]);
                take_digit(&mut rest, digits, number + 1 == layout.components.len(), |radices, len| {
                    set(radices, std::iter::repeat_n(component.radix(), len));
                });
                if let Some(listed) = &component.listed {
                    for digit in digits {
                        *digit = listed[digit.index()];
                    }
                }
                self.whole.offsets[later] = rest;
                self.cores.read(&mut self.whole, component, known);
                len = self.whole.places[ROOTS].len();
                let root = component.primary_root().map(|root| root.member);
                for (number, member) in component.members.iter().enumerate() {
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

/// Sends each lane through the partition and the spanning tree that have its slot.
struct CoreReader<W> {
    /// The lanes of one partition.
    partition: Batch<W>,
    held: Vec<bool>,
    partitions: PartitionReader<W>,
}

impl<W: Word> CoreReader<W> {
    fn new(outputs: &Outputs, members: usize) -> Self {
        let [partition, subset] = [(); 2].map(|()| Batch::new(outputs, members));
        Self {
            partition,
            held: Vec::new(),
            partitions: PartitionReader { subset, choices: Vec::new(), held: Vec::new() },
        }
    }

    /// Binds the core's variables and its members' digits, and drops the lanes of empty slots.
    fn read(&mut self, whole: &mut Batch<W>, component: &Component<W>, known: bool) {
        let Self { partition: batch, held, partitions } = self;
        let has_all = |&(first, partition): &(W, &DegreePartition<W>)| {
            component.partitions.len() == 1
                || whole.offsets[0].iter().all(|slot| (first..first + partition.slots).contains(slot))
        };
        if let Some((first, partition)) = component.placed_partitions().find(has_all) {
            whole.offsets[0].iter_mut().for_each(|slot| *slot = *slot - first);
            return partitions.read(whole, partition, known);
        }
        let lanes = whole.offsets[0].len();
        set(held, std::iter::repeat_n(false, lanes));
        for (first, partition) in component.placed_partitions() {
            let (slots, end) = (&whole.offsets[0], first + partition.slots);
            batch.clear();
            select(&mut batch.places[SOURCES], slots.iter().map(|&slot| (first <= slot) & (slot < end)));
            set(
                &mut batch.offsets[0],
                batch.places[SOURCES].iter().map(|&lane| slots[lane as usize] - first),
            );
            partitions.read(batch, partition, known);
            whole.codes.scatter(&batch.codes, &[], &batch.places[SOURCES], lanes);
            whole.digits.scatter(&batch.digits, &[], &batch.places[SOURCES], lanes);
            batch.places[SOURCES].iter().for_each(|&lane| held[lane as usize] = true);
        }
        whole.offsets[0].clear();
        // No member is found by these, but they count the lanes.
        set(&mut whole.places[ROOTS], std::iter::repeat_n(0, lanes));
        select(&mut whole.kept, held.iter().copied());
        whole.keep(lanes);
    }
}

struct PartitionReader<W> {
    /// The lanes whose root tuples chose one spanning tree.
    subset: Batch<W>,
    choices: Vec<u8>,
    held: Vec<bool>,
}

impl<W: Word> PartitionReader<W> {
    /// Does what [`CoreReader::read`] does, for slots that count from the first of `partition`.
    fn read(&mut self, whole: &mut Batch<W>, partition: &DegreePartition<W>, known: bool) {
        let Self { subset, choices, held } = self;
        let root = &partition.root().node;
        whole.cursors.set(whole.offsets[0].iter().copied().map(partition.guide.around()));
        whole.cursors.locate(&root.sizes, &mut whole.offsets[0], false);
        swap(&mut whole.places[ROOTS], &mut whole.cursors.starts);
        whole.bind(root, 0..root.variables.len(), ROOTS);
        if let [tree] = &partition.trees[..] {
            return whole.walk(tree, known);
        }
        gather(&partition.choices, &whole.places[ROOTS], choices);
        set(held, std::iter::repeat_n(false, choices.len()));
        let is_weighted = partition.root().factors.iter().any(|factor| matches!(factor, Factor::Weight(_)));
        for (number, tree) in (0..).zip(&partition.trees) {
            subset.clear();
            select(&mut subset.kept, choices.iter().map(|&choice| choice == number));
            gather(&whole.offsets[0], &subset.kept, &mut subset.offsets[0]);
            if is_weighted {
                gather(&whole.places[ROOTS], &subset.kept, &mut subset.places[ROOTS]);
            }
            for &variable in &root.variables {
                gather(&whole.codes[variable], &subset.kept, &mut subset.codes[variable]);
            }
            swap(&mut subset.places[ORIGINS], &mut subset.kept);
            subset.walk(tree, known);
            let origins = &subset.places[ORIGINS];
            whole.codes.scatter(&subset.codes, &root.variables, origins, choices.len());
            whole.digits.scatter(&subset.digits, &[], origins, choices.len());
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
