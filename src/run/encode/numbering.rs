//! Numbers the values of one thread's share of a column, in the order in which they first come.
//!
//! A lookup in a large table is up to three cache misses in a row. So each step is taken for a block of values at
//! once, and their misses overlap. No hash table in a library allows that.

use std::cmp::Ordering;
use std::hash::BuildHasher;

use hashbrown::DefaultHashBuilder;
use renum::{Lease, prefetch};

use super::key::Key;

/// The most values that are numbered at a time.
pub(super) const BLOCK: usize = 256;
/// Values are listed, which needs no hashing, until they have gone down this often. Sorted files
/// and dictionaries that are merged go down once for each piece.
const DESCENTS: usize = 8;
/// So many values stay in the processor's cache.
const CACHED: usize = 1 << 13;

/// A value may get several numbers, but no more than one for each descent.
pub(super) struct Numbering<K> {
    /// The value of each number.
    pub values: Vec<K>,
    /// A row that has each value.
    pub rows: Vec<u32>,
    descents: usize,
    /// An open-addressed table. An entry's low bits are one more than a number, and the others are from its hash.
    entries: Vec<u32>,
    hasher: DefaultHashBuilder,
    lease: Lease,
}

impl<K: Key> Numbering<K> {
    pub(super) fn new(lease: Lease) -> Self {
        let hasher = DefaultHashBuilder::default();
        Self { values: Vec::new(), rows: Vec::new(), descents: 0, entries: Vec::new(), hasher, lease }
    }

    /// Replaces each of some `rows` by the number of its value. They are at most a block.
    pub(super) fn number(&mut self, values: &[K], rows: &mut [u32]) -> renum::Result<()> {
        self.make_room()?;
        let mut listed = 0;
        while listed < values.len() && self.descents < DESCENTS {
            rows[listed] = self.list(values[listed], rows[listed]);
            listed += 1;
        }
        if listed == values.len() {
            return Ok(());
        }
        self.make_room()?;
        let (values, rows) = (&values[listed..], &mut rows[listed..]);
        let hashes = &mut [0; BLOCK][..values.len()];
        hashes.iter_mut().zip(values).for_each(|(hash, value)| *hash = self.hasher.hash_one(value));
        if self.values.len() > CACHED {
            self.prefetch(hashes);
        }
        for ((row, &value), &hash) in rows.iter_mut().zip(values).zip(&*hashes) {
            *row = self.find(hash, value).unwrap_or_else(|place| {
                let number = self.push(value, *row);
                self.entries[place] = self.tag(hash) | (number + 1);
                number
            });
        }
        Ok(())
    }

    /// Lets go of what only [`Self::number`] needs.
    pub(super) fn close(&mut self) {
        self.entries = Vec::new();
        self.lease.shrink(Self::bytes(self.values.capacity(), 0));
    }

    fn list(&mut self, value: K, row: u32) -> u32 {
        match self.values.last().map(|last| last.cmp(&value)) {
            Some(Ordering::Equal) => return self.values.len() as u32 - 1,
            Some(Ordering::Greater) => self.descents += 1,
            _ => {}
        }
        self.push(value, row)
    }

    fn push(&mut self, value: K, row: u32) -> u32 {
        self.values.push(value);
        self.rows.push(row);
        self.values.len() as u32 - 1
    }

    fn prefetch(&self, hashes: &[u64]) {
        let entry = |&hash: &u64| &self.entries[self.home(hash)];
        let likely = |hash: &u64| &self.values[(entry(hash) & self.number_bits()).saturating_sub(1) as usize];
        hashes.iter().map(entry).for_each(prefetch);
        hashes.iter().map(likely).for_each(prefetch);
        if K::IS_FAR {
            hashes.iter().map(likely).for_each(|key| key.prefetch());
        }
    }

    /// The number of `value`, or the free place for its entry.
    #[inline]
    fn find(&self, hash: u64, value: K) -> Result<u32, usize> {
        let (mut place, tag, bits) = (self.home(hash), self.tag(hash), self.number_bits());
        loop {
            let entry = self.entries[place];
            let number = (entry & bits).checked_sub(1).ok_or(place)?;
            if entry & !bits == tag && self.values[number as usize] == value {
                return Ok(number);
            }
            place = self.home(place as u64 + 1);
        }
    }

    fn home(&self, hash: u64) -> usize {
        hash as usize & (self.entries.len() - 1)
    }

    fn number_bits(&self) -> u32 {
        (self.entries.len() - 1) as u32
    }

    fn tag(&self, hash: u64) -> u32 {
        (hash >> u32::BITS) as u32 & !self.number_bits()
    }

    /// Makes room for a block of new values. The table is at most half full, and a quarter while it is small.
    fn make_room(&mut self) -> renum::Result<()> {
        let (len, capacity) = (self.values.len() + BLOCK, self.values.capacity());
        if len > capacity {
            // The old vectors live until they are copied.
            self.lease.resize(Self::bytes(capacity + 2 * len, self.entries.len()))?;
            self.values.reserve_exact(len + BLOCK);
            self.rows.reserve_exact(len + BLOCK);
            self.lease.shrink(Self::bytes(2 * len, self.entries.len()));
        }
        let entries = 2 * (len + len.min(CACHED));
        if self.descents == DESCENTS && entries > self.entries.len() {
            self.entries = Vec::new();
            self.lease.resize(Self::bytes(self.values.capacity(), entries.next_power_of_two()))?;
            self.rehash(entries.next_power_of_two());
        }
        Ok(())
    }

    fn rehash(&mut self, entries: usize) {
        // Fresh pages that are read before they are written fault twice, so these are not left to the system to clear.
        self.entries.resize(entries, 0);
        let mut hashes = Vec::with_capacity(BLOCK);
        for first in (0..self.values.len()).step_by(BLOCK) {
            hashes.clear();
            hashes.extend(self.values[first..].iter().take(BLOCK).map(|value| self.hasher.hash_one(value)));
            hashes.iter().map(|&hash| &self.entries[self.home(hash)]).for_each(prefetch);
            for (number, &hash) in (first..).zip(&hashes) {
                if let Err(place) = self.find(hash, self.values[number]) {
                    self.entries[place] = self.tag(hash) | (number as u32 + 1);
                }
            }
        }
    }

    fn bytes(values: usize, entries: usize) -> usize {
        values * (size_of::<K>() + size_of::<u32>()) + entries * size_of::<u32>()
    }
}
