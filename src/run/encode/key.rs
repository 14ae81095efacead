//! The forms in which a dictionary hashes and compares values.

use std::hash::Hash;

use renum::prefetch;

/// A value whose order is that of its bytes.
pub(super) trait Key: Hash + Ord + Copy + Default + Send + Sync {
    /// Whether its bytes lie elsewhere in memory.
    const IS_FAR: bool = false;

    fn bytes(self) -> impl AsRef<[u8]>;

    /// Asks for its bytes, without waiting for them.
    fn prefetch(self) {}
}

impl Key for u64 {
    fn bytes(self) -> impl AsRef<[u8]> {
        self.to_be_bytes()
    }
}

impl Key for u128 {
    fn bytes(self) -> impl AsRef<[u8]> {
        self.to_be_bytes()
    }
}

impl Key for &[u8] {
    const IS_FAR: bool = true;

    fn bytes(self) -> impl AsRef<[u8]> {
        self
    }

    #[inline]
    fn prefetch(self) {
        self.first().into_iter().chain(self.last()).for_each(prefetch);
    }
}
