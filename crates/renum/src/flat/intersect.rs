//! Intersection of two sorted sets of codes, in time that follows the smaller set.

/// When one set is this many times the other, searching it beats reading it.
const LOPSIDED: usize = 48;

/// Writes the places in `kept` of the codes that `other` has too, and returns how many there are.
/// `places` has room for [`room`] of them.
#[inline]
pub(super) fn intersect(kept: &[u32], other: &[u32], places: &mut [u32]) -> usize {
    if kept.len() > other.len() * LOPSIDED {
        return search(other, kept, places, |_, in_kept| in_kept);
    }
    if other.len() > kept.len() * LOPSIDED {
        return search(kept, other, places, |in_kept, _| in_kept);
    }
    #[cfg(target_arch = "x86_64")]
    if crate::simd::has_avx512() {
        // SAFETY: the processor has the features that the function is compiled for.
        return unsafe { avx512::merge(kept, other, places) };
    } else if avx2::is_available() {
        // SAFETY: as above.
        return unsafe { avx2::merge(kept, other, places) };
    }
    merge(kept, other, places)
}

/// The room that [`intersect`] needs, which writes a little past its last result.
#[inline]
pub(super) fn room(kept: usize, other: usize) -> usize {
    kept.min(other) + 16
}

/// Roughly the nanoseconds that [`intersect`] takes.
#[inline]
pub(super) fn cost(kept: usize, other: usize) -> usize {
    let (small, large) = (kept.min(other), kept.max(other));
    10 + ((small + large) / 4).min(small * LOPSIDED / 4)
}

fn search(small: &[u32], large: &[u32], places: &mut [u32], place: impl Fn(usize, usize) -> usize) -> usize {
    let mut found = 0;
    for (in_small, &code) in small.iter().enumerate() {
        let in_large = large.partition_point(|&other| other < code);
        places[found] = place(in_small, in_large) as u32;
        found += usize::from(large.get(in_large) == Some(&code));
    }
    found
}

fn merge(kept: &[u32], other: &[u32], places: &mut [u32]) -> usize {
    let (mut in_kept, mut in_other, mut found) = (0, 0, 0);
    while let (Some(a), Some(b)) = (kept.get(in_kept), other.get(in_other)) {
        places[found] = in_kept as u32;
        found += usize::from(a == b);
        in_kept += usize::from(a <= b);
        in_other += usize::from(b <= a);
    }
    found
}

#[cfg(target_arch = "x86_64")]
mod avx512 {
    use std::arch::x86_64::{
        __m512i, _mm512_add_epi32, _mm512_cmpeq_epi32_mask, _mm512_cmplt_epu32_mask, _mm512_mask_add_epi32,
        _mm512_mask_loadu_epi32, _mm512_maskz_compress_epi32, _mm512_permutex2var_epi32, _mm512_set1_epi32,
        _mm512_setr_epi32, _mm512_setzero_si512, _mm512_storeu_si512,
    };

    /// Up to sixteen codes from `start` on, padded with `filler`.
    #[target_feature(enable = "avx512f,bmi2")]
    fn load(codes: &[u32], start: usize, filler: u32) -> __m512i {
        let codes = &codes[start.min(codes.len())..];
        let present = ((1u32 << codes.len().min(16)) - 1) as u16;
        // SAFETY: the mask limits the load to `codes`.
        unsafe { _mm512_mask_loadu_epi32(_mm512_set1_epi32(filler as i32), present, codes.as_ptr().cast()) }
    }

    /// Looks for sixteen codes of one set among 32 of the other, by a binary search within the
    /// registers, and steps past the block that ends first. No code is `u32::MAX` or one below it.
    #[target_feature(enable = "avx512f,bmi2,popcnt")]
    pub(super) fn merge(kept: &[u32], other: &[u32], places: &mut [u32]) -> usize {
        let (mut in_kept, mut in_other, mut found) = (0, 0, 0);
        let lanes = _mm512_setr_epi32(0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15);
        while in_kept < kept.len() && in_other < other.len() {
            let ours = load(kept, in_kept, u32::MAX - 1);
            let (low, high) = (load(other, in_other, u32::MAX), load(other, in_other + 16, u32::MAX));
            let mut smaller = _mm512_setzero_si512();
            for step in [16, 8, 4, 2, 1] {
                let probed = _mm512_permutex2var_epi32(
                    low,
                    _mm512_add_epi32(smaller, _mm512_set1_epi32(step - 1)),
                    high,
                );
                smaller = _mm512_mask_add_epi32(
                    smaller,
                    _mm512_cmplt_epu32_mask(probed, ours),
                    smaller,
                    _mm512_set1_epi32(step),
                );
            }
            let equal = _mm512_cmpeq_epi32_mask(_mm512_permutex2var_epi32(low, smaller, high), ours);
            let shared = _mm512_maskz_compress_epi32(
                equal,
                _mm512_add_epi32(lanes, _mm512_set1_epi32(in_kept as i32)),
            );
            let target = &mut places[found..found + 16];
            // SAFETY: `target` is sixteen codes long.
            unsafe { _mm512_storeu_si512(target.as_mut_ptr().cast(), shared) };
            found += equal.count_ones() as usize;
            let (our_last, their_last) =
                (kept[kept.len().min(in_kept + 16) - 1], other[other.len().min(in_other + 32) - 1]);
            in_kept += 16 * usize::from(our_last <= their_last);
            in_other += 32 * usize::from(their_last <= our_last);
        }
        found
    }
}

#[cfg(target_arch = "x86_64")]
mod avx2 {
    use std::arch::x86_64::{
        __m256i, _mm_cvtsi64_si128, _mm256_add_epi32, _mm256_and_si256, _mm256_castsi256_ps,
        _mm256_cmpeq_epi32, _mm256_cmpgt_epi32, _mm256_cvtepu8_epi32, _mm256_maskload_epi32,
        _mm256_movemask_ps, _mm256_or_si256, _mm256_set1_epi32, _mm256_setr_epi32, _mm256_setzero_si256,
        _mm256_storeu_si256,
    };

    pub(super) fn is_available() -> bool {
        is_x86_feature_detected!("avx2") && is_x86_feature_detected!("popcnt")
    }

    /// For each mask of eight lanes, the numbers of its set lanes, one to a byte.
    static SET_LANES: [u64; 256] = {
        let mut table = [0; 256];
        let mut mask = 1usize;
        while mask < 256 {
            table[mask] = table[mask & (mask - 1)] << 8 | mask.trailing_zeros() as u64;
            mask += 1;
        }
        table
    };

    /// Compares eight codes of one set with eight of the other, and steps past the block that
    /// ends first.
    #[target_feature(enable = "avx2,popcnt")]
    pub(super) fn merge(kept: &[u32], other: &[u32], places: &mut [u32]) -> usize {
        let (mut in_kept, mut in_other, mut found) = (0, 0, 0);
        while in_kept < kept.len() && in_other < other.len() {
            let ours = &kept[in_kept..kept.len().min(in_kept + 8)];
            let theirs = &other[in_other..other.len().min(in_other + 8)];
            let lanes = _mm256_setr_epi32(0, 1, 2, 3, 4, 5, 6, 7);
            let present = _mm256_cmpgt_epi32(_mm256_set1_epi32(ours.len() as i32), lanes);
            // SAFETY: the mask limits the load to the codes of `ours`.
            let codes = unsafe { _mm256_maskload_epi32(ours.as_ptr().cast(), present) };
            let mut equal = _mm256_setzero_si256();
            let mut compare = |code: u32| {
                let same = _mm256_cmpeq_epi32(codes, _mm256_set1_epi32(code as i32));
                equal = _mm256_or_si256(equal, same);
            };
            if let Some(block) = theirs.first_chunk::<8>() {
                block.iter().copied().for_each(&mut compare);
            } else {
                (0..8).for_each(|lane| compare(theirs[lane.min(theirs.len() - 1)]));
            }
            let mask = _mm256_movemask_ps(_mm256_castsi256_ps(_mm256_and_si256(equal, present)));
            let set = _mm256_cvtepu8_epi32(_mm_cvtsi64_si128(SET_LANES[mask as usize % 256] as i64));
            let set = _mm256_add_epi32(set, _mm256_set1_epi32(in_kept as i32));
            let target = &mut places[found..found + 8];
            #[expect(clippy::cast_ptr_alignment, reason = "the store is unaligned")]
            // SAFETY: `target` is eight codes long.
            unsafe {
                _mm256_storeu_si256(target.as_mut_ptr().cast::<__m256i>(), set);
            }
            found += mask.count_ones() as usize;
            let (our_last, their_last) = (ours[ours.len() - 1], theirs[theirs.len() - 1]);
            in_kept += 8 * usize::from(our_last <= their_last);
            in_other += 8 * usize::from(their_last <= our_last);
        }
        found
    }
}

#[cfg(test)]
mod tests {
    use rand::prelude::*;

    use super::*;

    type Method = fn(&[u32], &[u32], &mut [u32]) -> usize;

    fn methods() -> Vec<Method> {
        let portable: Vec<Method> = vec![intersect, merge];
        #[cfg(target_arch = "x86_64")]
        if avx2::is_available() {
            // SAFETY: the processor has the features.
            let narrow: Method = |kept, other, places| unsafe { avx2::merge(kept, other, places) };
            return [portable, vec![narrow]].concat();
        }
        portable
    }

    #[test]
    fn every_path_agrees_with_a_plain_filter() {
        let mut rng = StdRng::seed_from_u64(1);
        for _ in 0..3000 {
            let domain = rng.random_range(1..400);
            let mut set = || {
                let share = rng.random::<f64>().powi(3);
                (0..domain).filter(|_| rng.random_bool(share)).collect::<Vec<u32>>()
            };
            let (kept, other) = (set(), set());
            let shared = |&place: &u32| other.contains(&kept[place as usize]);
            let wanted: Vec<u32> = (0..kept.len() as u32).filter(shared).collect();
            for method in methods() {
                let mut places = vec![0; room(kept.len(), other.len())];
                let found = method(&kept, &other, &mut places);
                assert_eq!(places[..found], wanted);
            }
        }
    }
}
