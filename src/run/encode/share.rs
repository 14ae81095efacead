//! Numbers the values of one thread's share of a column, in the order in which they first come.

use std::hash::{BuildHasher, Hash};

use hashbrown::{DefaultHashBuilder, HashTable};
use renum::Lease;

/// Values are listed, which needs no hashing, until they have gone down this often. Sorted files
/// and dictionaries that are merged go down once for each piece.
const DESCENTS: usize = 8;

#[derive(Clone, Copy, Default)]
pub(super) struct Seen<K> {
    pub value: K,
    pub number: u32,
    /// A row that has it.
    pub row: u32,
}

/// A value may get several numbers, but no more than one for each descent and one for the table.
pub(super) struct Share<K> {
    listed: Vec<Seen<K>>,
    descents: usize,
    hashed: HashTable<Seen<K>>,
    hasher: DefaultHashBuilder,
    lease: Lease,
}

impl<K: Hash + Ord + Copy> Share<K> {
    pub(super) fn new(lease: Lease) -> Self {
        Self {
            listed: Vec::new(),
            descents: 0,
            hashed: HashTable::new(),
            hasher: DefaultHashBuilder::default(),
            lease,
        }
    }

    pub(super) fn len(&self) -> usize {
        self.listed.len() + self.hashed.len()
    }

    pub(super) fn values(&self) -> impl Iterator<Item = &Seen<K>> {
        self.listed.iter().chain(&self.hashed)
    }

    /// Nearly every row has a value that is known, so only that case is inlined.
    #[inline]
    pub(super) fn number(&mut self, value: K, row: u32) -> renum::Result<u32> {
        if self.descents < DESCENTS {
            return self.list(Seen { value, number: self.len() as u32, row });
        }
        let hash = self.hasher.hash_one(value);
        match self.hashed.find(hash, |known| known.value == value) {
            Some(known) => Ok(known.number),
            None => self.insert(hash, value, row),
        }
    }

    #[inline]
    fn list(&mut self, new: Seen<K>) -> renum::Result<u32> {
        match self.listed.last() {
            Some(last) if last.value == new.value => return Ok(last.number),
            Some(last) if last.value > new.value => self.descents += 1,
            _ => {}
        }
        if self.listed.len() == self.listed.capacity() {
            self.grow(self.listed_bytes(), |own| own.listed.reserve(1))?;
        }
        self.listed.push(new);
        Ok(new.number)
    }

    #[inline(never)]
    fn insert(&mut self, hash: u64, value: K, row: u32) -> renum::Result<u32> {
        let new = Seen { value, number: self.len() as u32, row };
        if self.hashed.len() == self.hashed.capacity() {
            let reserve = |own: &mut Self| own.hashed.reserve(1, |seen| own.hasher.hash_one(seen.value));
            self.grow(self.hashed.allocation_size(), reserve)?;
        }
        self.hashed.insert_unique(hash, new, |seen| self.hasher.hash_one(seen.value));
        Ok(new.number)
    }

    /// Runs `double` on the list or the table, which has so many `bytes`. The old one lives until it is copied.
    fn grow(&mut self, bytes: usize, double: impl FnOnce(&mut Self)) -> renum::Result<()> {
        self.lease.resize(self.lease.bytes() + 2 * bytes + 16 * size_of::<Seen<K>>())?;
        double(self);
        self.lease.shrink(self.listed_bytes() + self.hashed.allocation_size());
        Ok(())
    }

    fn listed_bytes(&self) -> usize {
        self.listed.capacity() * size_of::<Seen<K>>()
    }
}
