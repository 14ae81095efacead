//! Memory that is asked for before it is allocated, and given back when it is dropped.

use std::fmt::Debug;
use std::ops::{Deref, DerefMut};
use std::sync::Arc;

use super::error::{Error, Result};

/// An identity that holds for as long as the value is kept alive.
pub(crate) fn address_of<T>(value: &Arc<T>) -> usize {
    Arc::as_ptr(value).addr()
}

/// Whoever decides how much memory the work may hold.
pub trait Budget: Debug + Send + Sync {
    /// Sets `bytes` aside, or returns false and sets nothing aside.
    fn reserve(&self, bytes: usize) -> bool;
    /// Takes back bytes that `reserve` set aside.
    fn release(&self, bytes: usize);
}

/// A budget that grants everything.
#[derive(Debug)]
pub struct Unlimited;

impl Budget for Unlimited {
    fn reserve(&self, _bytes: usize) -> bool {
        true
    }

    fn release(&self, _bytes: usize) {}
}

/// Bytes set aside in a [`Budget`] until this is dropped.
#[derive(Debug)]
pub struct Lease {
    budget: Arc<dyn Budget>,
    bytes: usize,
}

impl Lease {
    /// A lease of nothing yet.
    pub fn empty(budget: Arc<dyn Budget>) -> Self {
        Self { budget, bytes: 0 }
    }

    /// The bytes held.
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// Holds `bytes` from now on. Shrinking never fails.
    pub fn resize(&mut self, bytes: usize) -> Result<()> {
        if bytes <= self.bytes {
            self.shrink(bytes);
        } else if self.budget.reserve(bytes - self.bytes) {
            self.bytes = bytes;
        } else {
            let bytes = bytes - self.bytes;
            return Err(Error::OutOfMemory { bytes });
        }
        Ok(())
    }

    /// Holds at most `bytes` from now on.
    pub fn shrink(&mut self, bytes: usize) {
        if bytes < self.bytes {
            self.budget.release(self.bytes - bytes);
            self.bytes = bytes;
        }
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        self.shrink(0);
    }
}

/// A slice that holds a [`Lease`] for its own size.
#[derive(Debug)]
pub struct Buffer<T> {
    items: Vec<T>,
    lease: Lease,
}

impl<T> Buffer<T> {
    /// Ties `items` to the lease that was taken for them.
    pub fn new(items: Vec<T>, lease: Lease) -> Self {
        Self { items, lease }
    }

    /// Keeps the first `len` items. The rest of the allocation is returned if it is worth a copy.
    pub fn truncate(&mut self, len: usize) {
        self.items.truncate(len);
        if len < self.items.capacity() / 8 * 7 {
            self.items.shrink_to_fit();
            self.lease.shrink(self.items.capacity() * size_of::<T>());
        }
    }
}

impl<T> Deref for Buffer<T> {
    type Target = [T];

    fn deref(&self) -> &[T] {
        &self.items
    }
}

impl<T> DerefMut for Buffer<T> {
    fn deref_mut(&mut self) -> &mut [T] {
        &mut self.items
    }
}
