//! Binary searches for a batch of targets at once.
//!
//! One search waits for each load before it can issue the next. Here the whole batch takes each
//! step together, so its cache misses overlap and no branch depends on the data.

use std::hint::select_unpredictable;

use crate::word::Word;

/// Moves each start to the last place in its range where `sorted` is at most the target, if there
/// is one. Each length ends as 1, or stays 0. Every range lies within `sorted`.
pub(super) fn last_at_most<T: Word>(sorted: &[T], targets: &[T], starts: &mut [u32], lens: &mut [u32]) {
    let Some(last) = sorted.len().checked_sub(1) else {
        return;
    };
    let mut longest = lens.iter().copied().fold(0, u32::max);
    while longest > 1 {
        for ((start, len), &target) in starts.iter_mut().zip(&mut *lens).zip(targets) {
            let half = *len / 2;
            let middle = *start + half;
            *start = select_unpredictable(sorted[last.min(middle as usize)] <= target, middle, *start);
            *len -= half;
        }
        longest -= longest / 2;
    }
}

/// [`last_at_most`] for codes, sixteen at a time where the processor can.
pub(super) fn last_code_at_most(sorted: &[u32], targets: &[u32], starts: &mut [u32], lens: &mut [u32]) {
    #[cfg(target_arch = "x86_64")]
    if crate::simd::has_avx512() {
        // SAFETY: the processor has the features that the function is compiled for.
        let done = unsafe { avx512::last_at_most(sorted, targets, starts, lens) };
        return last_at_most(sorted, &targets[done..], &mut starts[done..], &mut lens[done..]);
    }
    last_at_most(sorted, targets, starts, lens);
}

#[cfg(target_arch = "x86_64")]
mod avx512 {
    use std::arch::x86_64::{
        __m512i, _mm512_add_epi32, _mm512_cmple_epu32_mask, _mm512_i32gather_epi32, _mm512_mask_mov_epi32,
        _mm512_min_epu32, _mm512_set1_epi32, _mm512_srli_epi32, _mm512_sub_epi32, _mm512_test_epi32_mask,
    };
    use std::mem::transmute;

    #[inline]
    fn vector(lanes: &[u32; 16]) -> __m512i {
        // SAFETY: both types are 64 bytes that may hold any bits.
        unsafe { transmute(*lanes) }
    }

    #[inline]
    fn lanes(vector: __m512i) -> [u32; 16] {
        // SAFETY: as above.
        unsafe { transmute(vector) }
    }

    /// Searches for a prefix of the targets, and returns its length.
    #[target_feature(enable = "avx512f")]
    pub(super) fn last_at_most(
        sorted: &[u32],
        targets: &[u32],
        starts: &mut [u32],
        lens: &mut [u32],
    ) -> usize {
        // A gather takes signed subscripts.
        let Ok(last @ 0..) = i32::try_from(sorted.len()).map(|len| len - 1) else {
            return 0;
        };
        let (starts, lens, targets) =
            (starts.as_chunks_mut().0, lens.as_chunks_mut().0, targets.as_chunks().0);
        let mut open: [u8; 64] = std::array::from_fn(|group| group as u8);
        let groups = starts.len().min(open.len());
        let mut len = groups;
        while len > 0 {
            let mut kept = 0;
            for rank in 0..len {
                let group = usize::from(open[rank]);
                let (start, size) = (vector(&starts[group]), vector(&lens[group]));
                let half = _mm512_srli_epi32::<1>(size);
                let middle = _mm512_add_epi32(start, half);
                let places = _mm512_min_epu32(middle, _mm512_set1_epi32(last));
                // SAFETY: every place is between 0 and the last of `sorted`.
                let found = unsafe { _mm512_i32gather_epi32::<4>(places, sorted.as_ptr().cast()) };
                let reached = _mm512_cmple_epu32_mask(found, vector(&targets[group]));
                let size = _mm512_sub_epi32(size, half);
                (starts[group], lens[group]) =
                    (lanes(_mm512_mask_mov_epi32(start, reached, middle)), lanes(size));
                open[kept] = group as u8;
                kept += usize::from(_mm512_test_epi32_mask(size, _mm512_set1_epi32(!1)) != 0);
            }
            len = kept;
        }
        16 * groups
    }
}

#[cfg(test)]
mod tests {
    use rand::prelude::*;

    use super::*;

    #[test]
    fn both_searches_agree_with_the_standard_one() {
        let mut rng = StdRng::seed_from_u64(1);
        for (len, count) in [(0, 40), (1, 16), (9, 3), (1000, 100), (1000, 1100)] {
            let mut sorted: Vec<u32> = (0..len).map(|_| rng.random_range(0..500) << 23).collect();
            sorted.sort_unstable();
            let targets: Vec<u32> = (0..count).map(|_| rng.random_range(0..500) << 23).collect();
            let starts: Vec<u32> = (0..count).map(|_| rng.random_range(0..=len)).collect();
            let lens: Vec<u32> = starts.iter().map(|start| rng.random_range(0..=len - start)).collect();
            for search in [last_at_most, last_code_at_most] {
                let (mut found, mut left) = (starts.clone(), lens.clone());
                search(&sorted, &targets, &mut found, &mut left);
                for lane in 0..count {
                    let range = &sorted[starts[lane] as usize..][..lens[lane] as usize];
                    let steps = range.partition_point(|&code| code <= targets[lane]).saturating_sub(1);
                    assert_eq!((found[lane], left[lane]), (starts[lane] + steps as u32, lens[lane].min(1)));
                }
            }
        }
    }
}
