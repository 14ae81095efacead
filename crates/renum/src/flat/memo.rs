//! Finds sums again that were computed from the same arrays, in a self-join or in another term of a join.
//!
//! It keeps nothing alive. An entry serves for as long as some layout uses its result.

use std::any::Any;
use std::collections::HashMap;
use std::sync::{Arc, Mutex, Weak};

use crate::join::address_of;
use crate::sizes::Sizes;
use crate::word::Word;
use crate::{Buffer, lock};

type Anything = Weak<dyn Any + Send + Sync>;

/// All that a result depends on.
#[derive(Default)]
pub(super) struct Identity {
    numbers: Vec<usize>,
    /// While these are held, no other value gets their addresses.
    sources: Vec<Anything>,
}

impl Identity {
    pub(super) fn add_number(&mut self, number: usize) {
        self.numbers.push(number);
    }

    pub(super) fn add_source<T: Any + Send + Sync>(&mut self, source: &Arc<T>) {
        self.numbers.push(address_of(source));
        self.sources.push(Arc::downgrade(source) as _);
    }

    pub(super) fn add_sizes<W: Word>(&mut self, sizes: &Sizes<W>) {
        match sizes {
            Sizes::Ones => self.add_number(0),
            Sizes::Narrow(sums) => self.add_source(sums),
            Sizes::Wide(sums) => self.add_source(sums),
        }
    }
}

#[derive(Debug, Default)]
pub(crate) struct Memo(Mutex<HashMap<Vec<usize>, Entry>>);

#[derive(Debug)]
struct Entry {
    sources: Vec<Anything>,
    /// `None` for sizes that are all 1.
    result: Option<Anything>,
}

impl Memo {
    pub(super) fn sizes<W: Word>(&self, identity: &Identity) -> Option<Sizes<W>> {
        let Some(sums) = lock(&self.0).get(&identity.numbers)?.result.clone() else {
            return Some(Sizes::Ones);
        };
        match sums.upgrade()?.downcast() {
            Ok(narrow) => Some(Sizes::Narrow(narrow)),
            Err(other) => other.downcast().ok().map(Sizes::Wide),
        }
    }

    pub(super) fn caps<W: Word>(&self, identity: &Identity) -> Option<Arc<Buffer<W>>> {
        lock(&self.0).get(&identity.numbers)?.result.as_ref()?.upgrade()?.downcast().ok()
    }

    pub(super) fn insert_sizes<W: Word>(&self, identity: Identity, sizes: &Sizes<W>) {
        let result: Option<Anything> = match sizes {
            Sizes::Ones => None,
            Sizes::Narrow(sums) => Some(Arc::downgrade(sums) as _),
            Sizes::Wide(sums) => Some(Arc::downgrade(sums) as _),
        };
        lock(&self.0).insert(identity.numbers, Entry { sources: identity.sources, result });
    }

    /// The `identity` of caps is shorter than that of any sizes.
    pub(super) fn insert_caps<W: Word>(&self, identity: Identity, caps: &Arc<Buffer<W>>) {
        let result = Some(Arc::downgrade(caps) as _);
        lock(&self.0).insert(identity.numbers, Entry { sources: identity.sources, result });
    }

    /// Drops the entries that can no longer serve.
    pub(super) fn prune(&self) {
        let is_alive = |value: &Anything| value.strong_count() > 0;
        lock(&self.0).retain(|_, entry| entry.sources.iter().chain(&entry.result).all(is_alive));
    }
}
