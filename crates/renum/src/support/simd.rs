//! Run-time choice of vector instructions for loops that the compiler can vectorise.
//!
//! All sets give the same order, and the tests run each that the processor has.

use std::sync::LazyLock;
use std::sync::atomic::AtomicU8;
use std::sync::atomic::Ordering::Relaxed;

/// A set of instructions that there is code for. Which is used has no effect on any result.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Vectors {
    /// The instructions that the program was compiled for.
    Portable,
    /// 256 bits at a time.
    Avx2,
    /// 512 bits at a time.
    Avx512,
}

static IN_USE: LazyLock<AtomicU8> = LazyLock::new(|| AtomicU8::new(Vectors::widest() as u8));

impl Vectors {
    /// The sets that this processor has, the widest last.
    pub fn offered() -> impl Iterator<Item = Self> {
        [Self::Portable, Self::Avx2, Self::Avx512].into_iter().filter(|&vectors| vectors <= Self::widest())
    }

    /// Makes the whole process use this set from now on, as far as the processor has it. That is for tests.
    pub fn select(self) {
        IN_USE.store(self.min(Self::widest()) as u8, Relaxed);
    }

    /// The set that is selected. The processor is sure to have it.
    #[inline]
    pub(crate) fn in_use() -> Self {
        match IN_USE.load(Relaxed) {
            0 => Self::Portable,
            1 => Self::Avx2,
            _ => Self::Avx512,
        }
    }

    fn widest() -> Self {
        #[cfg(target_arch = "x86_64")]
        if is_x86_feature_detected!("avx2")
            && is_x86_feature_detected!("bmi1")
            && is_x86_feature_detected!("bmi2")
            && is_x86_feature_detected!("popcnt")
        {
            let has_avx512 = is_x86_feature_detected!("avx512f")
                && is_x86_feature_detected!("avx512bw")
                && is_x86_feature_detected!("avx512dq")
                && is_x86_feature_detected!("avx512vl");
            return if has_avx512 { Self::Avx512 } else { Self::Avx2 };
        }
        Self::Portable
    }
}

/// Runs `work`, compiled for the widest vectors that this processor has.
///
/// Only code that is inlined into `work` gains, so mark the closure `#[inline(always)]`.
#[inline]
pub fn vectorised<T>(work: impl FnOnce() -> T) -> T {
    #[cfg(target_arch = "x86_64")]
    {
        #[target_feature(enable = "avx512f,avx512bw,avx512dq,avx512vl,bmi2")]
        fn avx512<T>(work: impl FnOnce() -> T) -> T {
            work()
        }
        #[target_feature(enable = "avx2,bmi2")]
        fn avx2<T>(work: impl FnOnce() -> T) -> T {
            work()
        }
        match Vectors::in_use() {
            // SAFETY: the processor has the features that the function is compiled for.
            Vectors::Avx512 => return unsafe { avx512(work) },
            // SAFETY: as above.
            Vectors::Avx2 => return unsafe { avx2(work) },
            Vectors::Portable => {}
        }
    }
    work()
}

/// Asks for the cache line of `item`, without waiting for it.
#[inline]
#[cfg_attr(not(target_arch = "x86_64"), expect(unused_variables))]
pub fn prefetch<T>(item: &T) {
    #[cfg(target_arch = "x86_64")]
    {
        use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
        // SAFETY: every x86-64 processor has the instruction, and it changes nothing.
        unsafe { _mm_prefetch::<_MM_HINT_T0>(std::ptr::from_ref(item).cast()) };
    }
}

/// Asks for the first few cache lines of `items`.
#[inline]
pub(crate) fn prefetch_front<T>(items: &[T]) {
    items.iter().step_by(64 / size_of::<T>()).take(8).for_each(prefetch);
}
