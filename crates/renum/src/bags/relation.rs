//! A set of tuples of codes, and the few operations of relational algebra that bags need.

use std::collections::{HashMap, HashSet};
use std::hash::{BuildHasherDefault, Hasher};
use std::ops::Range;
use std::sync::Arc;

use crate::join::{VariableSet, members_of};
use crate::{Atom, Buffer, Codes, Column, Index, Result, Table, Workers};

/// Takes a key that is a hash already for its own.
#[derive(Default)]
pub(super) struct Hashed(u64);

impl Hasher for Hashed {
    fn finish(&self) -> u64 {
        self.0
    }

    fn write(&mut self, bytes: &[u8]) {
        self.0 = bytes.iter().fold(self.0, |hash, &byte| with_code(hash, byte.into()));
    }

    fn write_u64(&mut self, hash: u64) {
        self.0 = hash;
    }
}

pub(super) type Hashes = HashSet<u64, BuildHasherDefault<Hashed>>;

/// The hash of a tuple with one more `code`.
#[inline]
pub(super) fn with_code(hash: u64, code: u32) -> u64 {
    let product = u128::from(hash ^ u64::from(code) ^ 0x243f_6a88_85a3_08d3) * 0x9e37_79b9_7f4a_7c15;
    (product >> 64) as u64 ^ product as u64
}

#[derive(Debug)]
pub(super) struct Relation {
    pub variables: VariableSet,
    /// A column for each variable, in their order. No tuple comes twice.
    columns: Vec<Buffer<u32>>,
}

/// The tuples of a relation by their codes for some variables.
pub(super) struct Groups {
    numbers: HashMap<u64, u32, BuildHasherDefault<Hashed>>,
    /// The tuples, group after group, and where each group starts and the last ends.
    tuples: Vec<u32>,
    starts: Vec<u32>,
}

impl Groups {
    pub(super) fn of(hashes: &[u64]) -> Self {
        let (mut numbers, mut starts) = (HashMap::default(), vec![0]);
        let number_of = |&hash: &u64| {
            let number = *numbers.entry(hash).or_insert(starts.len() as u32 - 1);
            starts.resize(starts.len().max(number as usize + 2), 0);
            starts[number as usize] += 1;
            number
        };
        let of_tuple: Vec<u32> = hashes.iter().map(number_of).collect();
        (1..starts.len()).for_each(|group| starts[group] += starts[group - 1]);
        let mut tuples = vec![0; hashes.len()];
        for (tuple, &group) in of_tuple.iter().enumerate().rev() {
            starts[group as usize] -= 1;
            tuples[starts[group as usize] as usize] = tuple as u32;
        }
        Self { numbers, tuples, starts }
    }

    /// The places in [`Self::tuples`] of the group with this `hash`.
    pub(super) fn places(&self, hash: u64) -> Range<usize> {
        self.numbers.get(&hash).map_or(0..0, |&group| {
            self.starts[group as usize] as usize..self.starts[group as usize + 1] as usize
        })
    }

    pub(super) fn tuples(&self) -> &[u32] {
        &self.tuples
    }

    pub(super) fn all_places(&self) -> impl Iterator<Item = Range<usize>> {
        self.starts.windows(2).map(|ends| ends[0] as usize..ends[1] as usize)
    }
}

/// A relation with further variables, whose size is known before it is made.
pub(super) struct Extension {
    base: Arc<Relation>,
    added: Relation,
    groups: Groups,
    /// For each tuple of the base, the places of its matches.
    matches: Vec<Range<usize>>,
    pub len: usize,
}

impl Relation {
    /// The tuples of an `index` over these `variables`, in their order.
    pub(super) fn of_index(index: &Index, variables: VariableSet, workers: &Workers) -> Result<Self> {
        let column =
            |place: usize| collected(index.len() as usize, index.column(place).iter().copied(), workers);
        Ok(Self {
            variables,
            columns: (0..variables.count_ones() as usize).map(column).collect::<Result<_>>()?,
        })
    }

    pub(super) fn len(&self) -> usize {
        self.columns[0].len()
    }

    pub(super) fn column(&self, variable: usize) -> &[u32] {
        &self.columns[(self.variables & ((1 << variable) - 1)).count_ones() as usize]
    }

    /// The hash of each tuple's codes for some `variables`.
    pub(super) fn hashes(&self, variables: VariableSet) -> Vec<u64> {
        let mut hashes = vec![0; self.len()];
        for variable in members_of(variables) {
            hashes
                .iter_mut()
                .zip(self.column(variable))
                .for_each(|(hash, &code)| *hash = with_code(*hash, code));
        }
        hashes
    }

    /// The tuples that `keeps` is true for. `None` if those are all.
    pub(super) fn filtered(
        &self,
        keeps: impl Iterator<Item = bool>,
        workers: &Workers,
    ) -> Result<Option<Self>> {
        let kept: Vec<u32> = (0..).zip(keeps).filter_map(|(tuple, keeps)| keeps.then_some(tuple)).collect();
        (kept.len() < self.len()).then(|| self.taken(&kept, self.variables, workers)).transpose()
    }

    /// The tuples whose hashes for some `variables` are `known`. `None` if those are all.
    pub(super) fn semi_joined(
        &self,
        variables: VariableSet,
        known: &Hashes,
        workers: &Workers,
    ) -> Result<Option<Self>> {
        self.filtered(self.hashes(variables).iter().map(|hash| known.contains(hash)), workers)
    }

    /// The distinct codes for some `variables`. Two tuples count as one only if they are equal.
    pub(super) fn projected(&self, variables: VariableSet, workers: &Workers) -> Result<Self> {
        let (groups, mut kept) = (Groups::of(&self.hashes(variables)), Vec::new());
        let columns: Vec<&[u32]> = members_of(variables).map(|variable| self.column(variable)).collect();
        for places in groups.all_places() {
            let first = kept.len();
            for &tuple in &groups.tuples[places] {
                let is_same =
                    |&other: &u32| columns.iter().all(|codes| codes[tuple as usize] == codes[other as usize]);
                if !kept[first..].iter().any(is_same) {
                    kept.push(tuple);
                }
            }
        }
        self.taken(&kept, variables, workers)
    }

    fn taken(&self, tuples: &[u32], variables: VariableSet, workers: &Workers) -> Result<Self> {
        let columns = members_of(variables).map(|variable| self.column_at(variable, tuples, workers));
        Ok(Self { variables, columns: columns.collect::<Result<_>>()? })
    }

    fn column_at(&self, variable: usize, tuples: &[u32], workers: &Workers) -> Result<Buffer<u32>> {
        let codes = self.column(variable);
        collected(tuples.len(), tuples.iter().map(|&tuple| codes[tuple as usize]), workers)
    }

    /// This relation with the codes that `other` has for some further `variables`.
    pub(super) fn extended(
        self: &Arc<Self>,
        other: &Self,
        variables: VariableSet,
        workers: &Workers,
    ) -> Result<Extension> {
        let key = self.variables & other.variables;
        let added = other.projected(key | variables, workers)?;
        let groups = Groups::of(&added.hashes(key));
        let matches: Vec<_> = self.hashes(key).into_iter().map(|hash| groups.places(hash)).collect();
        let len = matches.iter().map(ExactSizeIterator::len).sum();
        Ok(Extension { base: Arc::clone(self), added, groups, matches, len })
    }

    pub(super) fn to_atom(&self, needs_rows: bool, workers: &Workers) -> Result<Atom> {
        let column = |codes: &Buffer<u32>| -> Result<Arc<dyn Column>> {
            let domain = codes.iter().max().map_or(0, |&code| code + 1);
            Ok(Arc::new(Codes { codes: collected(codes.len(), codes.iter().copied(), workers)?, domain }))
        };
        let table = Table::new(self.len() as u32, self.columns.iter().map(column).collect::<Result<_>>()?);
        Ok(Atom::new(Arc::new(table), members_of(self.variables).collect(), needs_rows))
    }
}

impl Extension {
    /// Keys are compared here, since a collision could make one tuple come twice.
    pub(super) fn made(self, workers: &Workers) -> Result<Relation> {
        let Self { base, added, groups, matches, len } = self;
        let _lease = workers.lease(2 * len * size_of::<u32>())?;
        let keys: Vec<_> = members_of(base.variables & added.variables)
            .map(|key| (base.column(key), added.column(key)))
            .collect();
        let (mut of_base, mut of_added) = (Vec::with_capacity(len), Vec::with_capacity(len));
        for (tuple, places) in (0..).zip(matches) {
            let others = groups.tuples[places].iter();
            of_added.extend(
                others.filter(|&&other| keys.iter().all(|(a, b)| a[tuple as usize] == b[other as usize])),
            );
            of_base.resize(of_added.len(), tuple);
        }
        let column = |variable: usize| {
            let is_old = base.variables >> variable & 1 == 1;
            if is_old {
                base.column_at(variable, &of_base, workers)
            } else {
                added.column_at(variable, &of_added, workers)
            }
        };
        let variables = base.variables | added.variables;
        Ok(Relation { variables, columns: members_of(variables).map(column).collect::<Result<_>>()? })
    }
}

fn collected(len: usize, codes: impl Iterator<Item = u32>, workers: &Workers) -> Result<Buffer<u32>> {
    let lease = workers.lease(len * size_of::<u32>())?;
    Ok(Buffer::new(codes.collect(), lease))
}
