//! Multi-head binary search: one binary search over several sorted arrays at once.

use std::hint::select_unpredictable;
use std::ops::Range;

/// One array, and where the search stands in it.
#[derive(Debug, Clone, Copy)]
pub(super) struct Head<'a> {
    pub codes: &'a [u32],
    /// The elements that count for the next question. At the end, those before the answer.
    pub taken: usize,
    low: usize,
    high: usize,
}

impl<'a> Head<'a> {
    pub(super) fn new(codes: &'a [u32]) -> Self {
        Self { codes, taken: 0, low: 0, high: codes.len() }
    }

    /// The places of the code that the search returned. They surround where it ended.
    #[inline]
    pub(super) fn run_of(&self, code: u32) -> Range<usize> {
        let (before, after) = self.codes.split_at(self.taken);
        let start = match before.last() {
            Some(&last) if last == code => before.partition_point(|&other| other < code),
            _ => self.taken,
        };
        let more = match after.get(1) {
            Some(&second) if second == code => after.partition_point(|&other| other == code),
            _ => usize::from(after.first() == Some(&code)),
        };
        start..self.taken + more
    }
}

/// The largest code `p` for which `fits` holds when each head has taken its codes below `p`, or
/// `None` if it holds with all codes taken. `fits` must hold with none taken, and once it fails it
/// must fail for more.
///
/// Merge the arrays, with ties in the order of the heads, and call the first element that does not
/// fit *decisive*. Each question takes every unfinished head up to and including its middle. If that
/// fits, the least middle is before the decisive element; if not, the greatest is not before it.
/// Either way one head is halved, so there are at most Σ log |head| questions.
///
/// A finished head no longer counts a decisive element of its own. So a middle that is past an
/// element known not to fit is dropped whatever the answer, which could be wrong.
#[inline]
pub(super) fn multi_head_search(
    heads: &mut [Head<'_>],
    mut fits: impl FnMut(&[Head<'_>]) -> bool,
) -> Option<u32> {
    // An element is its code above its head's number.
    let mut ceiling = u64::MAX;
    loop {
        let (mut least, mut greatest) = (u64::MAX, 0);
        for (number, head) in (0..).zip(&mut *heads) {
            head.taken = head.low;
            if head.low < head.high {
                let middle = head.low.midpoint(head.high);
                let element = u64::from(head.codes[middle]) << 32 | number;
                (least, greatest) = (least.min(element), greatest.max(element));
                head.taken = middle + 1;
            }
        }
        if least == u64::MAX {
            return (ceiling != u64::MAX).then_some((ceiling >> 32) as u32);
        }
        // The answer is a coin toss, so it selects values and takes no branch.
        let fitted = (greatest <= ceiling) & fits(heads);
        let head = &mut heads[select_unpredictable(fitted, least, greatest) as u32 as usize];
        head.low = select_unpredictable(fitted, head.taken, head.low);
        head.high = select_unpredictable(fitted, head.high, head.taken - 1);
        ceiling = select_unpredictable(fitted, ceiling, ceiling.min(greatest));
    }
}

#[cfg(test)]
mod tests {
    use rand::prelude::*;

    use super::*;

    #[test]
    fn agrees_with_a_plain_search_over_values() {
        let mut rng = StdRng::seed_from_u64(1);
        for case in 0..20_000 {
            let (domain, count) = (rng.random_range(1..30), rng.random_range(1..5));
            let array = |_| {
                let mut codes: Vec<u32> =
                    (0..rng.random_range(0..20)).map(|_| rng.random_range(0..domain)).collect();
                codes.sort_unstable();
                codes
            };
            let arrays: Vec<Vec<u32>> = (0..count).map(array).collect();
            let size = |counts: Vec<usize>| match case % 3 {
                0 => counts.iter().sum(),
                1 => counts.iter().product(),
                _ => counts.into_iter().min().unwrap(),
            };
            let most = rng.random_range(0..=size(arrays.iter().map(Vec::len).collect()));
            let up_to =
                |p: u32| arrays.iter().map(|codes| codes.partition_point(|&code| code <= p)).collect();
            let wanted = (0..domain).find(|&p| size(up_to(p)) > most);

            let (mut heads, mut questions): (Vec<_>, _) =
                (arrays.iter().map(|codes| Head::new(codes)).collect(), 0);
            let found = multi_head_search(&mut heads, |heads| {
                questions += 1;
                size(heads.iter().map(|head| head.taken).collect()) <= most
            });
            assert_eq!(found, wanted, "{arrays:?} {most}");
            for (head, p) in heads.iter().zip(found.into_iter().cycle()) {
                let below = |p| head.codes.partition_point(|&code| code < p);
                assert_eq!(head.run_of(p), below(p)..below(p + 1));
            }
            assert!(questions <= 5 * count);
        }
    }
}
