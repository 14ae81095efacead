//! A keyed permutation of the slots, which can be read in both directions and keeps no state.
//!
//! Large domains use an eight-round Feistel network, keyed from the seed, over `high × 2^low_bits` numbers. That may
//! be a little more than was asked for, so a number that lands in the excess goes through the network again (cycle
//! walking). Feistel networks are measurably biased on small domains, so those get a Fisher-Yates shuffle.

use rand::prelude::*;

use super::tuning::Share;
use crate::support::{Word, bits_below};
use crate::vectorised;

/// The largest domain that is shuffled. Above it, each half of the network has 8 bits or more.
pub(crate) const SHUFFLED: u128 = 1 << 16;
/// The largest domain whose halves are so short that a 32-bit hash spreads evenly over them.
const NARROW: u128 = 1 << 52;
/// Each double round changes both halves.
const DOUBLE_ROUNDS: usize = 4;
/// Numbers that go through a round together.
const LANES: usize = 256;

#[derive(Debug)]
pub(crate) struct Permutation {
    map: Map,
    slots: u128,
    /// The positions that this permutation has. They are numbered from 0 without gaps.
    share: Share,
}

impl Permutation {
    pub(crate) fn new(slots: u128, rng: &mut impl Rng) -> Self {
        Self { map: Map::new(slots, rng), slots, share: Share::ALL }
    }

    /// This permutation with only the positions of `share`: every nth.
    pub(crate) fn only(self, share: Share) -> Self {
        Self { share, ..self }
    }

    /// The number of positions.
    pub(crate) fn len(&self) -> u128 {
        self.slots.saturating_sub(self.share.part.into()).div_ceil(self.share.parts.into())
    }

    /// Replaces each position by the slot that it holds.
    pub(crate) fn to_slots<W: Word>(&self, numbers: &mut [W]) {
        if self.share != Share::ALL {
            let (first, step) = (W::from(self.share.part), W::from(self.share.parts));
            for number in &mut *numbers {
                *number = *number * step + first;
            }
        }
        self.apply::<W, true>(numbers);
    }

    /// The positions of those `slots` that have one, in their place.
    pub(crate) fn to_positions<'a, W: Word>(&self, slots: &'a mut [W]) -> &'a mut [W] {
        self.apply::<W, false>(slots);
        if self.share == Share::ALL {
            return slots;
        }
        let (first, step, mut kept) = (u128::from(self.share.part), u128::from(self.share.parts), 0);
        for place in 0..slots.len() {
            let position = slots[place].wide();
            slots[kept] = W::of(position / step);
            kept += usize::from(position % step == first);
        }
        &mut slots[..kept]
    }

    fn apply<W: Word, const FORWARD: bool>(&self, numbers: &mut [W]) {
        self.map.apply::<W, FORWARD>(numbers);
        let end = W::of(self.slots);
        let mut excess: Vec<W> = numbers.iter().copied().filter(|&number| number >= end).collect();
        if !excess.is_empty() {
            self.apply::<W, FORWARD>(&mut excess);
            numbers.iter_mut().filter(|number| **number >= end).zip(excess).for_each(|(old, new)| *old = new);
        }
    }
}

/// A permutation of at least as many numbers as there are slots.
#[derive(Debug)]
enum Map {
    Shuffled { slots: Vec<u16>, positions: Vec<u16> },
    Narrow(Feistel<u32>),
    Wide(Feistel<u64>),
}

impl Map {
    fn new(slots: u128, rng: &mut impl Rng) -> Self {
        if slots > NARROW {
            return Self::Wide(Feistel::new(slots, rng));
        }
        if slots > SHUFFLED {
            return Self::Narrow(Feistel::new(slots, rng));
        }
        let mut slots: Vec<u16> = (0..slots).map(|slot| slot as u16).collect();
        slots.shuffle(rng);
        let mut positions = vec![0; slots.len()];
        for (position, &slot) in slots.iter().enumerate() {
            positions[usize::from(slot)] = position as u16;
        }
        Self::Shuffled { slots, positions }
    }

    fn apply<W: Word, const FORWARD: bool>(&self, numbers: &mut [W]) {
        match self {
            Self::Shuffled { slots, positions } => {
                let table = if FORWARD { slots } else { positions };
                for number in numbers {
                    *number = u32::from(table[number.index()]).into();
                }
            }
            Self::Narrow(network) => vectorised(
                #[inline(always)]
                || network.apply::<W, FORWARD>(numbers),
            ),
            Self::Wide(network) => network.apply::<W, FORWARD>(numbers),
        }
    }
}

/// Half of a number in the network.
trait Half: Word {
    /// A keyed hash, spread over `0..range`.
    fn hash(self, key: [Self; 2], range: Self) -> Self;
}

impl Half for u32 {
    #[inline(always)]
    fn hash(self, key: [Self; 2], range: Self) -> Self {
        let mut x = (self ^ key[0]).wrapping_mul(0x9e37_79b1);
        x = (x ^ (x >> 16)).wrapping_add(key[1]).wrapping_mul(0x85eb_ca6b);
        x = (x ^ (x >> 13)).wrapping_mul(0xc2b2_ae35);
        ((u64::from(x) * u64::from(range)) >> 32) as u32
    }
}

impl Half for u64 {
    #[inline(always)]
    fn hash(self, key: [Self; 2], range: Self) -> Self {
        let mut x = (self ^ key[0]).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        x = (x ^ (x >> 32)).wrapping_add(key[1]).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        x = (x ^ (x >> 29)).wrapping_mul(0x94d0_49bb_1331_11eb);
        // A range may have 63 bits, so 64 bits of hash would favour some values: append 64 more.
        let more = (x ^ (x >> 31)).wrapping_mul(0xff51_afd7_ed55_8ccd);
        let range = u128::from(range);
        ((u128::from(x) * range + ((u128::from(more) * range) >> 64)) >> 64) as u64
    }
}

#[derive(Debug)]
struct Feistel<H> {
    low_bits: u32,
    high: H,
    keys: [[[H; 2]; 2]; DOUBLE_ROUNDS],
}

impl<H: Half> Feistel<H> {
    fn new(slots: u128, rng: &mut impl Rng) -> Self {
        let low_bits = bits_below(slots) / 2;
        let keys: [[[u64; 2]; 2]; DOUBLE_ROUNDS] = rng.random();
        Self {
            low_bits,
            high: H::of(slots.div_ceil(1 << low_bits)),
            keys: keys.map(|round| round.map(|key| key.map(Word::to))),
        }
    }

    #[inline(always)]
    fn apply<W: Word, const FORWARD: bool>(&self, numbers: &mut [W]) {
        let (bits, low) = (self.low_bits, H::ONE << self.low_bits);
        let mask = W::mask(bits);
        let (mut highs, mut lows) = ([H::ZERO; LANES], [H::ZERO; LANES]);
        for numbers in numbers.chunks_mut(LANES) {
            let (highs, lows) = (&mut highs[..numbers.len()], &mut lows[..numbers.len()]);
            for ((high, low), &number) in highs.iter_mut().zip(&mut *lows).zip(&*numbers) {
                (*high, *low) = ((number >> bits).to(), (number & mask).to());
            }
            for round in 0..DOUBLE_ROUNDS {
                if FORWARD {
                    let [first, second] = self.keys[round];
                    shift::<H, true>(highs, self.high, lows, first);
                    shift::<H, true>(lows, low, highs, second);
                } else {
                    let [first, second] = self.keys[DOUBLE_ROUNDS - 1 - round];
                    shift::<H, false>(lows, low, highs, second);
                    shift::<H, false>(highs, self.high, lows, first);
                }
            }
            for ((number, high), low) in numbers.iter_mut().zip(&*highs).zip(&*lows) {
                *number = (high.to::<W>() << bits) | low.to();
            }
        }
    }
}

/// One round: adds or subtracts the hash of the other half, modulo `range`.
#[inline(always)]
fn shift<H: Half, const ADD: bool>(halves: &mut [H], range: H, others: &[H], key: [H; 2]) {
    for (half, other) in halves.iter_mut().zip(others) {
        let hash = other.hash(key, range);
        let sum = *half + if ADD { hash } else { range - hash };
        *half = sum - if sum >= range { range } else { H::ZERO };
    }
}

#[cfg(test)]
mod tests {
    use statrs::distribution::{ChiSquared, ContinuousCDF};

    use super::*;

    const SIZES: [u128; 10] = [
        7,
        1000,
        SHUFFLED,
        SHUFFLED + 1,
        1_000_003,
        (1 << 32) + 1,
        NARROW,
        NARROW + 1,
        (1 << 64) + 13,
        (1 << 126) - 1,
    ];

    fn permutation(slots: u128, seed: u64) -> Permutation {
        Permutation::new(slots, &mut StdRng::seed_from_u64(seed))
    }

    fn is_even(cells: impl Iterator<Item = usize>, count: usize) -> bool {
        let mut seen = vec![0.0; count];
        cells.for_each(|cell| seen[cell] += 1.0);
        let mean = seen.iter().sum::<f64>() / count as f64;
        let statistic: f64 = seen.iter().map(|n| (n - mean).powi(2) / mean).sum();
        ChiSquared::new(count as f64 - 1.0).unwrap().sf(statistic) > 1e-6
    }

    /// Whether slots `lag` apart are independent, in their top bits and in their low bits.
    fn neighbours_are_independent(slots: &[u128], len: u128, lag: usize) -> bool {
        let cells: [&dyn Fn(u128) -> usize; 2] =
            [&|slot| (slot as f64 / len as f64 * 8.0).min(7.0) as usize, &|slot| slot as usize % 8];
        cells.iter().all(|cell| {
            let halves = slots.chunks_exact(2 * lag).map(|block| block.split_at(lag));
            let pairs = halves.flat_map(|(a, b)| a.iter().zip(b));
            is_even(pairs.map(|(&a, &b)| cell(a) * 8 + cell(b)), 64)
        })
    }

    #[test]
    fn both_directions_agree_at_every_size() {
        for size in [0, 1, 2].into_iter().chain(SIZES) {
            let permutation = permutation(size, 1);
            let len = permutation.len();
            assert_eq!(len, size);
            let positions: Vec<u128> = (0..len.min(70_000)).flat_map(|p| [p, len - 1 - p]).collect();
            let mut numbers = positions.clone();
            permutation.to_slots(&mut numbers);
            assert!(numbers.iter().all(|&slot| slot < len));
            if size < u64::SLOT_LIMIT.into() {
                let mut narrow: Vec<u64> = positions.iter().map(|&p| p as u64).collect();
                permutation.to_slots(&mut narrow);
                assert!(narrow.iter().map(|&slot| slot.wide()).eq(numbers.iter().copied()));
            }
            permutation.to_positions(&mut numbers);
            assert_eq!(numbers, positions);
        }
    }

    #[test]
    fn the_first_two_slots_are_uniform_over_seeds() {
        for size in SIZES.into_iter().filter(|&size| size != SHUFFLED) {
            let steps = (0..4000).map(|seed| {
                let (permutation, mut slots) = (permutation(size, seed), [0u128, 1]);
                permutation.to_slots(&mut slots);
                let len = permutation.len();
                let step = (slots[1] + len - slots[0]) % len - 1;
                let cell = |n: u128, of: u128, cells| (n as f64 / of as f64 * cells) as usize;
                cell(slots[0], len, 7.0) * 6 + cell(step, len - 1, 6.0)
            });
            assert!(is_even(steps, 42), "size {size}");
        }
    }

    #[test]
    fn neighbours_are_independent_under_one_seed() {
        for size in SIZES.into_iter().filter(|&size| size >= SHUFFLED) {
            let permutation = permutation(size, 2);
            let mut slots: Vec<u128> = (0..size.min(1 << 19)).collect();
            permutation.to_slots(&mut slots);
            for lag in [1, 2, 256, 1024] {
                assert!(neighbours_are_independent(&slots, permutation.len(), lag), "{size} {lag}");
            }
        }
    }

    #[test]
    fn the_test_of_neighbours_rejects_a_multiplicative_order() {
        let slots: Vec<u128> = (0..1 << 19).map(|p| p * 618_033 % 1_000_003).collect();
        assert!(!neighbours_are_independent(&slots, 1_000_003, 1));
    }
}
