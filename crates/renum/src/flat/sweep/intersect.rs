//! Intersection of two sorted sets of codes, in time that follows the smaller set.

use crate::costs::order::{
    INTERSECTION_CODES_PER_NS, INTERSECTION_MAX_CODES_PER_LOOKUP, INTERSECTION_SETUP_NS,
};
use crate::costs::time::{BINARY_SEARCH_RATIO, SCALAR_BINARY_SEARCH_RATIO};

/// Writes the places in `kept` of the codes that `other` has too, and returns how many there are.
/// `places` has room for [`room`] of them.
#[inline]
pub(super) fn intersect(kept: &[u32], other: &[u32], places: &mut [u32]) -> usize {
    if kept.len() > other.len() {
        search(other, kept, places, |_, in_kept| in_kept)
    } else {
        search(kept, other, places, |in_kept, _| in_kept)
    }
}

/// The room that [`intersect`] needs, which writes one past its last result.
#[inline]
pub(super) fn room(kept: usize, other: usize) -> usize {
    kept.min(other) + 1
}

/// Roughly the nanoseconds that [`intersect`] takes.
#[inline]
pub(super) fn cost(kept: usize, other: usize) -> usize {
    let (small, large) = (kept.min(other), kept.max(other));
    INTERSECTION_SETUP_NS
        + small
        + large.min(small * INTERSECTION_MAX_CODES_PER_LOOKUP) / INTERSECTION_CODES_PER_NS
}

/// Looks for each code of `small` in `large`, and writes what `place` makes of both places of those that it finds.
#[inline]
fn search(small: &[u32], large: &[u32], places: &mut [u32], place: impl Fn(usize, usize) -> usize) -> usize {
    let matches = Matches { places, len: 0, place };
    if large.len() > small.len() * BINARY_SEARCH_RATIO {
        return bisect(small, large, matches);
    }
    #[cfg(target_arch = "x86_64")]
    if crate::Vectors::in_use() >= crate::Vectors::Avx2 {
        // SAFETY: the processor has the features that the function is compiled for.
        return unsafe { avx2::search(small, large, matches) };
    }
    if large.len() > small.len() * SCALAR_BINARY_SEARCH_RATIO {
        bisect(small, large, matches)
    } else {
        merge(small, large, matches)
    }
}

struct Matches<'a, P> {
    places: &'a mut [u32],
    len: usize,
    place: P,
}

impl<P: Fn(usize, usize) -> usize> Matches<'_, P> {
    /// Records a match, with no branch that depends on `is_match`.
    #[inline(always)]
    fn note(&mut self, in_small: usize, in_large: usize, is_match: bool) {
        self.places[self.len] = (self.place)(in_small, in_large) as u32;
        self.len += usize::from(is_match);
    }
}

fn bisect(small: &[u32], large: &[u32], mut matches: Matches<'_, impl Fn(usize, usize) -> usize>) -> usize {
    for (in_small, &code) in small.iter().enumerate() {
        let in_large = large.partition_point(|&other| other < code);
        matches.note(in_small, in_large, large.get(in_large) == Some(&code));
    }
    matches.len
}

fn merge(small: &[u32], large: &[u32], mut matches: Matches<'_, impl Fn(usize, usize) -> usize>) -> usize {
    let (mut in_small, mut in_large) = (0, 0);
    while let (Some(a), Some(b)) = (small.get(in_small), large.get(in_large)) {
        matches.note(in_small, in_large, a == b);
        in_small += usize::from(a <= b);
        in_large += usize::from(b <= a);
    }
    matches.len
}

/// The search with AVX2. Wider vectors measured no faster.
#[cfg(target_arch = "x86_64")]
mod avx2 {
    use std::arch::x86_64::{
        __m256i, _mm256_castsi256_ps, _mm256_cmpeq_epi32, _mm256_cmpgt_epi32, _mm256_maskload_epi32,
        _mm256_movemask_ps, _mm256_set1_epi32, _mm256_setr_epi32,
    };
    use std::mem::transmute;

    use super::Matches;

    /// The codes of a block, and the blocks of a window.
    const BLOCK: usize = 16;
    /// Flipping this bit makes a signed comparison an unsigned one.
    const SIGN: u32 = 1 << 31;

    type Block = [__m256i; 2];

    #[inline]
    fn vectors(codes: [u32; BLOCK]) -> Block {
        // SAFETY: both types are 64 bytes that may hold any bits.
        unsafe { transmute(codes) }
    }

    /// Up to a block of `codes`, padded with zeros.
    #[target_feature(enable = "avx2")]
    fn padded(codes: &[u32]) -> Block {
        let half = |codes: &[u32]| {
            let lanes = _mm256_setr_epi32(0, 1, 2, 3, 4, 5, 6, 7);
            let present = _mm256_cmpgt_epi32(_mm256_set1_epi32(codes.len() as i32), lanes);
            // SAFETY: the mask limits the load to `codes`.
            unsafe { _mm256_maskload_epi32(codes.as_ptr().cast(), present) }
        };
        [half(codes), half(codes.get(8..).unwrap_or_default())]
    }

    /// A bit for each lane of two comparisons.
    #[target_feature(enable = "avx2")]
    fn bits(low: __m256i, high: __m256i) -> u32 {
        (_mm256_movemask_ps(_mm256_castsi256_ps(low)) | _mm256_movemask_ps(_mm256_castsi256_ps(high)) << 8)
            as u32
    }

    #[target_feature(enable = "avx2")]
    fn equal([low, high]: Block, code: u32) -> u32 {
        let code = _mm256_set1_epi32(code as i32);
        bits(_mm256_cmpeq_epi32(low, code), _mm256_cmpeq_epi32(high, code))
    }

    /// One comparison with the last codes of a window's blocks finds the block that could have a code, and one more
    /// looks in it. No lookup waits for the one before.
    #[target_feature(enable = "avx2,bmi1,popcnt")]
    pub(super) fn search(
        small: &[u32],
        large: &[u32],
        mut matches: Matches<'_, impl Fn(usize, usize) -> usize>,
    ) -> usize {
        let Some(last_start) = large.len().checked_sub(BLOCK) else {
            let (block, present) = (padded(large), (1 << large.len()) - 1);
            for (in_small, &code) in small.iter().enumerate() {
                let lanes = equal(block, code) & present;
                matches.note(in_small, lanes.trailing_zeros() as usize, lanes != 0);
            }
            return matches.len;
        };
        let mut in_small = 0;
        for (first, window) in (0..).step_by(BLOCK * BLOCK).zip(large.chunks(BLOCK * BLOCK)) {
            let last = window.len() - 1;
            let next = |in_small: usize| small.get(in_small).filter(|&&code| code <= window[last]);
            if next(in_small).is_none() {
                continue;
            }
            let [low, high] =
                vectors(std::array::from_fn(|block| window[last.min((block + 1) * BLOCK - 1)] ^ SIGN));
            while let Some(&code) = next(in_small) {
                let signed = _mm256_set1_epi32((code ^ SIGN) as i32);
                let before =
                    bits(_mm256_cmpgt_epi32(signed, low), _mm256_cmpgt_epi32(signed, high)).count_ones();
                let start = last_start.min(first + before as usize * BLOCK);
                let lanes = large[start..].first_chunk().map_or(0, |&block| equal(vectors(block), code));
                matches.note(in_small, start + lanes.trailing_zeros() as usize, lanes != 0);
                in_small += 1;
            }
        }
        matches.len
    }
}

#[cfg(test)]
mod tests {
    use rand::prelude::*;

    use super::*;

    #[test]
    fn every_path_agrees_with_a_plain_filter() {
        let mut rng = StdRng::seed_from_u64(1);
        for _ in 0..3000 {
            let (len, step) = (rng.random_range(1..900), *[1, u32::MAX / 900].choose(&mut rng).unwrap());
            let mut set = || {
                let share = rng.random::<f64>().powi(3);
                (0..len).filter(|_| rng.random_bool(share)).map(|code| code * step).collect::<Vec<u32>>()
            };
            let (kept, other) = (set(), set());
            let shared = |&place: &u32| other.contains(&kept[place as usize]);
            let wanted: Vec<u32> = (0..kept.len() as u32).filter(shared).collect();
            for vectors in crate::Vectors::offered() {
                vectors.select();
                let mut places = vec![0; room(kept.len(), other.len())];
                let found = intersect(&kept, &other, &mut places);
                assert_eq!(places[..found], wanted);
            }
        }
    }
}
