//! Unsigned integers of any width, so that each loop runs on the narrowest that holds its numbers.

use std::fmt::Debug;
use std::ops::{Add, BitAnd, BitOr, Div, Mul, Rem, Shl, Shr, Sub};

/// `u32`, `u64` or `u128`.
pub(crate) trait Word:
    Copy
    + Ord
    + Default
    + Debug
    + Send
    + Sync
    + 'static
    + From<u32>
    + Add<Output = Self>
    + Sub<Output = Self>
    + Mul<Output = Self>
    + Div<Output = Self>
    + Rem<Output = Self>
    + Shl<u32, Output = Self>
    + Shr<u32, Output = Self>
    + BitAnd<Output = Self>
    + BitOr<Output = Self>
{
    const BITS: u32;
    const ZERO: Self;
    const ONE: Self;
    /// Slot counts stay below this, which leaves room for the permutation's excess.
    const SLOT_LIMIT: Self;

    /// The low bits of `value`.
    fn of(value: u128) -> Self;
    fn wide(self) -> u128;
    fn float(self) -> f64;
    /// A sum that sticks at the largest value.
    fn plus(self, other: Self) -> Self;
    /// A product that sticks at the largest value.
    fn times(self, other: Self) -> Self;

    /// The low bits, in another width.
    #[inline]
    fn to<T: Word>(self) -> T {
        T::of(self.wide())
    }

    /// The value as a subscript.
    #[inline]
    fn index(self) -> usize {
        self.wide() as usize
    }

    /// The number whose low `bits` bits are set.
    #[inline]
    fn mask(bits: u32) -> Self {
        Self::of(u128::MAX.unbounded_shr(128 - bits))
    }
}

macro_rules! word {
    ($($type:ty),*) => {$(
        #[allow(clippy::cast_lossless, reason = "one body serves every width")]
        impl Word for $type {
            const BITS: u32 = <$type>::BITS;
            const ZERO: Self = 0;
            const ONE: Self = 1;
            const SLOT_LIMIT: Self = 1 << (<$type>::BITS - 2);

            #[inline]
            fn of(value: u128) -> Self {
                value as Self
            }

            #[inline]
            fn wide(self) -> u128 {
                self as u128
            }

            #[inline]
            fn float(self) -> f64 {
                self as f64
            }

            #[inline]
            fn plus(self, other: Self) -> Self {
                self.saturating_add(other)
            }

            #[inline]
            fn times(self, other: Self) -> Self {
                self.saturating_mul(other)
            }
        }
    )*};
}

word!(u32, u64, u128);

/// The bits needed to write every number below `count`.
pub(crate) fn bits_below(count: u128) -> u32 {
    u128::BITS - count.saturating_sub(1).leading_zeros()
}
