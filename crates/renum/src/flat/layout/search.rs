//! Binary searches for a batch of targets at once.
//!
//! One search waits for each load before it can issue the next. Here the whole batch takes each
//! step together, so its cache misses overlap and no branch depends on the data.

use std::hint::select_unpredictable;

use crate::index::BLOCK;
use crate::support::Word;

/// The slots in a batch. A block of tuples goes through the same steps.
pub(crate) const LANES: usize = BLOCK;

/// Moves each start to the last place in its range where `sorted` is at most the target, if there
/// is one. Each length ends as 1, or stays 0. Every range lies within `sorted`, and there are
/// at most [`LANES`].
pub(super) fn last_at_most<T: Word>(sorted: &[T], targets: &[T], starts: &mut [u32], lens: &mut [u32]) {
    let Some(last) = sorted.len().checked_sub(1) else {
        return;
    };
    let step = |start: &mut u32, len: &mut u32, target: T| {
        let half = *len / 2;
        let middle = *start + half;
        *start = select_unpredictable(sorted[last.min(middle as usize)] <= target, middle, *start);
        *len -= half;
    };
    let (mut open, mut count) = ([0; LANES], 0);
    // All lanes step together while most of them must, and then only those that are listed.
    while 2 * lens.iter().map(|&len| u32::from(len > 1)).sum::<u32>() as usize > lens.len() {
        starts
            .iter_mut()
            .zip(&mut *lens)
            .zip(targets)
            .for_each(|((start, len), &target)| step(start, len, target));
    }
    for (lane, &len) in (0u16..).zip(&*lens) {
        open[count] = lane;
        count += usize::from(len > 1);
    }
    while count > 0 {
        for rank in 0..std::mem::take(&mut count) {
            let lane = usize::from(open[rank]);
            step(&mut starts[lane], &mut lens[lane], targets[lane]);
            open[count] = lane as u16;
            count += usize::from(lens[lane] > 1);
        }
    }
}

/// [`last_at_most`] for codes, a vector at a time where the processor can.
pub(super) fn last_code_at_most(sorted: &[u32], targets: &[u32], starts: &mut [u32], lens: &mut [u32]) {
    #[cfg(target_arch = "x86_64")]
    match crate::Vectors::in_use() {
        crate::Vectors::Avx512 if avx512::can_search(sorted) => {
            // SAFETY: the processor has the features that the function is compiled for.
            return unsafe { avx512::last_at_most(sorted, targets, starts, lens) };
        }
        // SAFETY: as above.
        crate::Vectors::Avx2 => return unsafe { avx2::last_at_most(sorted, targets, starts, lens) },
        _ => {}
    }
    last_at_most(sorted, targets, starts, lens);
}

#[cfg(target_arch = "x86_64")]
mod avx2 {
    use std::arch::x86_64::{
        __m256i, _mm256_add_epi32, _mm256_blendv_epi8, _mm256_cmpeq_epi32, _mm256_min_epu32,
        _mm256_set1_epi32, _mm256_srli_epi32, _mm256_sub_epi32, _mm256_testz_si256,
    };
    use std::mem::transmute;

    use super::LANES;

    const GROUP: usize = 8;

    #[inline]
    fn vector(lanes: [u32; GROUP]) -> __m256i {
        // SAFETY: both types are 32 bytes that may hold any bits.
        unsafe { transmute(lanes) }
    }

    #[inline]
    fn lanes(vector: __m256i) -> [u32; GROUP] {
        // SAFETY: as above.
        unsafe { transmute(vector) }
    }

    /// Each group of lanes steps on until all of them are done. Plain loads measured faster than a gather.
    #[target_feature(enable = "avx2")]
    pub(super) fn last_at_most(sorted: &[u32], targets: &[u32], starts: &mut [u32], lens: &mut [u32]) {
        let Some(last) = sorted.len().checked_sub(1) else {
            return;
        };
        let last = vector([u32::try_from(last).unwrap_or(u32::MAX); GROUP]);
        let (targets, other_targets) = targets.as_chunks::<GROUP>();
        let (starts, other_starts) = starts.as_chunks_mut::<GROUP>();
        let (lens, other_lens) = lens.as_chunks_mut::<GROUP>();
        let mut open: [u16; LANES / GROUP] = std::array::from_fn(|group| group as u16);
        let mut count = starts.len();
        while count > 0 {
            for rank in 0..std::mem::take(&mut count) {
                let group = usize::from(open[rank]);
                let (start, len) = (vector(starts[group]), vector(lens[group]));
                let half = _mm256_srli_epi32::<1>(len);
                let middle = _mm256_add_epi32(start, half);
                let places = lanes(_mm256_min_epu32(middle, last));
                // SAFETY: every place is between 0 and the last of `sorted`.
                let found = vector(places.map(|place| unsafe { *sorted.get_unchecked(place as usize) }));
                let reached = _mm256_cmpeq_epi32(_mm256_min_epu32(found, vector(targets[group])), found);
                let len = _mm256_sub_epi32(len, half);
                (starts[group], lens[group]) =
                    (lanes(_mm256_blendv_epi8(start, middle, reached)), lanes(len));
                open[count] = group as u16;
                count += usize::from(_mm256_testz_si256(len, _mm256_set1_epi32(!1)) == 0);
            }
        }
        super::last_at_most(sorted, other_targets, other_starts, other_lens);
    }
}

#[cfg(target_arch = "x86_64")]
mod avx512 {
    use std::arch::x86_64::{
        __m512i, _mm512_add_epi32, _mm512_cmple_epu32_mask, _mm512_i32gather_epi32, _mm512_mask_mov_epi32,
        _mm512_mask_storeu_epi32, _mm512_maskz_loadu_epi32, _mm512_min_epu32, _mm512_set1_epi32,
        _mm512_srli_epi32, _mm512_sub_epi32, _mm512_test_epi32_mask,
    };
    use std::mem::transmute;

    use super::LANES;

    /// A gather takes signed subscripts.
    pub(super) fn can_search(sorted: &[u32]) -> bool {
        (1..=i32::MAX as usize).contains(&sorted.len())
    }

    /// The first sixteen `lanes`, padded with zeros.
    #[target_feature(enable = "avx512f")]
    fn load(lanes: &[u32]) -> __m512i {
        match lanes.first_chunk::<16>() {
            // SAFETY: both types are 64 bytes that may hold any bits.
            Some(&lanes) => unsafe { transmute::<[u32; 16], __m512i>(lanes) },
            // SAFETY: the mask limits the load to `lanes`.
            None => unsafe { _mm512_maskz_loadu_epi32((1 << lanes.len()) - 1, lanes.as_ptr().cast()) },
        }
    }

    #[target_feature(enable = "avx512f")]
    fn store(vector: __m512i, lanes: &mut [u32]) {
        match lanes.first_chunk_mut::<16>() {
            // SAFETY: both types are 64 bytes that may hold any bits.
            Some(lanes) => *lanes = unsafe { transmute::<__m512i, [u32; 16]>(vector) },
            // SAFETY: the mask limits the store to `lanes`.
            None => unsafe {
                _mm512_mask_storeu_epi32(lanes.as_mut_ptr().cast(), (1 << lanes.len()) - 1, vector);
            },
        }
    }

    /// Each group of sixteen lanes steps on until all of them are done.
    #[target_feature(enable = "avx512f")]
    pub(super) fn last_at_most(sorted: &[u32], targets: &[u32], starts: &mut [u32], lens: &mut [u32]) {
        assert!(can_search(sorted));
        let last = _mm512_set1_epi32(sorted.len() as i32 - 1);
        let mut open: [u16; LANES / 16] = std::array::from_fn(|group| 16 * group as u16);
        let mut count = starts.len().div_ceil(16);
        while count > 0 {
            for rank in 0..std::mem::take(&mut count) {
                let first = usize::from(open[rank]);
                let (start, len) = (load(&starts[first..]), load(&lens[first..]));
                let half = _mm512_srli_epi32::<1>(len);
                let middle = _mm512_add_epi32(start, half);
                // SAFETY: every place is between 0 and the last of `sorted`.
                let found = unsafe {
                    _mm512_i32gather_epi32::<4>(_mm512_min_epu32(middle, last), sorted.as_ptr().cast())
                };
                let reached = _mm512_cmple_epu32_mask(found, load(&targets[first..]));
                let len = _mm512_sub_epi32(len, half);
                store(_mm512_mask_mov_epi32(start, reached, middle), &mut starts[first..]);
                store(len, &mut lens[first..]);
                open[count] = first as u16;
                count += usize::from(_mm512_test_epi32_mask(len, _mm512_set1_epi32(!1)) != 0);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use rand::prelude::*;

    use super::*;

    #[test]
    fn every_path_agrees_with_the_standard_one() {
        let mut rng = StdRng::seed_from_u64(1);
        for (len, count) in [(0, 40), (1, 16), (9, 3), (1000, 100), (1000, LANES)] {
            let mut sorted: Vec<u32> = (0..len).map(|_| rng.random_range(0..500) << 23).collect();
            sorted.sort_unstable();
            let targets: Vec<u32> = (0..count).map(|_| rng.random_range(0..500) << 23).collect();
            let starts: Vec<u32> = (0..count).map(|_| rng.random_range(0..=len)).collect();
            let lens: Vec<u32> = starts.iter().map(|start| rng.random_range(0..=len - start)).collect();
            for vectors in crate::Vectors::offered() {
                vectors.select();
                let (mut found, mut left) = (starts.clone(), lens.clone());
                last_code_at_most(&sorted, &targets, &mut found, &mut left);
                for lane in 0..count {
                    let range = &sorted[starts[lane] as usize..][..lens[lane] as usize];
                    let steps = range.partition_point(|&code| code <= targets[lane]).saturating_sub(1);
                    assert_eq!((found[lane], left[lane]), (starts[lane] + steps as u32, lens[lane].min(1)));
                }
            }
        }
    }
}
