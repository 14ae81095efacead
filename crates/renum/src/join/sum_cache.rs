//! Caches prefix sums by the arrays that they were computed from, for self-joins and delta joins.
//!
//! The cache keeps nothing alive. An entry serves for as long as some layout uses its result.

use std::any::Any;
use std::collections::HashMap;
use std::sync::{Arc, Mutex, Weak};

use crate::index::Sizes;
use crate::support::{Word, address_of};
use crate::{Buffer, lock};

type Anything = Weak<dyn Any + Send + Sync>;

/// All that a cached result depends on.
#[derive(Default)]
pub(crate) struct CacheKey {
    numbers: Vec<usize>,
    /// While these are held, no other value gets their addresses.
    sources: Vec<Anything>,
}

impl CacheKey {
    pub(crate) fn add_number(&mut self, number: usize) {
        self.numbers.push(number);
    }

    pub(crate) fn add_source<T: Any + Send + Sync>(&mut self, source: &Arc<T>) {
        self.numbers.push(address_of(source));
        self.sources.push(Arc::downgrade(source) as _);
    }

    pub(crate) fn add_sizes<W: Word>(&mut self, sizes: &Sizes<W>) {
        match sizes {
            Sizes::Ones => self.add_number(0),
            Sizes::Narrow(sums) => self.add_source(sums),
            Sizes::Wide(sums) => self.add_source(sums),
        }
    }
}

#[derive(Debug, Default)]
pub(crate) struct SumCache(Mutex<HashMap<Vec<usize>, Entry>>);

#[derive(Debug)]
struct Entry {
    sources: Vec<Anything>,
    /// `None` for sizes that are all 1.
    result: Option<Anything>,
}

impl SumCache {
    pub(crate) fn sizes<W: Word>(&self, key: &CacheKey) -> Option<Sizes<W>> {
        let Some(sums) = lock(&self.0).get(&key.numbers)?.result.clone() else {
            return Some(Sizes::Ones);
        };
        match sums.upgrade()?.downcast() {
            Ok(narrow) => Some(Sizes::Narrow(narrow)),
            Err(other) => other.downcast().ok().map(Sizes::Wide),
        }
    }

    pub(crate) fn caps<W: Word>(&self, key: &CacheKey) -> Option<Arc<Buffer<W>>> {
        lock(&self.0).get(&key.numbers)?.result.as_ref()?.upgrade()?.downcast().ok()
    }

    pub(crate) fn insert_sizes<W: Word>(&self, key: CacheKey, sizes: &Sizes<W>) {
        let result: Option<Anything> = match sizes {
            Sizes::Ones => None,
            Sizes::Narrow(sums) => Some(Arc::downgrade(sums) as _),
            Sizes::Wide(sums) => Some(Arc::downgrade(sums) as _),
        };
        lock(&self.0).insert(key.numbers, Entry { sources: key.sources, result });
    }

    /// Caps cannot be mistaken for sizes, since their `key` is shorter than that of any sizes.
    pub(crate) fn insert_caps<W: Word>(&self, key: CacheKey, caps: &Arc<Buffer<W>>) {
        let result = Some(Arc::downgrade(caps) as _);
        lock(&self.0).insert(key.numbers, Entry { sources: key.sources, result });
    }

    /// Drops the entries that can no longer serve.
    pub(crate) fn prune(&self) {
        let is_alive = |value: &Anything| value.strong_count() > 0;
        lock(&self.0).retain(|_, entry| entry.sources.iter().chain(&entry.result).all(is_alive));
    }
}
