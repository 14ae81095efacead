//! Sorts keys by eight bytes at a time, as a radix sort from the first digit does, so that long ones are seldom compared.

use renum::{Buffer, Result, Workers};

use super::key::Key;

/// Keys that agree in their bytes so far are compared whole, unless there are more than this.
const FEW: usize = 1 << 11;
/// The keys that one task compares.
const TASK_KEYS: usize = 1 << 14;

#[derive(Clone, Copy, Default)]
struct Item {
    /// The bytes of its key that it is being sorted by.
    word: u64,
    number: u32,
    /// Whether its key equals that of the item before it.
    repeats: bool,
}

/// For each of `keys`, the number of distinct ones below it. Then, for each such rank, one of the keys that have it.
pub(super) fn ranks<K: Key>(keys: &[K], workers: &Workers) -> Result<(Buffer<u32>, Buffer<u32>)> {
    let mut items = workers.buffer::<Item>(keys.len())?;
    (0..).zip(&mut items[..]).for_each(|(number, item)| item.number = number);
    let mut open = vec![(&mut items[..], 0)];
    while let Some((items, depth)) = open.pop() {
        let (shared, longest) = shared_and_longest(items, keys, workers)?;
        let depth = shared.max(depth);
        workers.fill(items, |_, items| {
            for item in items {
                item.word = word(keys[item.number as usize].bytes().as_ref(), depth);
            }
        })?;
        workers.sort_by(items, |a, b| a.word.cmp(&b.word))?;
        let (next, mut tasks) = (depth + size_of::<u64>(), Vec::new());
        let mut rest = items;
        while !rest.is_empty() {
            let (len, is_one_tie) = next_task(rest);
            let items = rest.split_off_mut(..len).unwrap_or_default();
            if is_one_tie && next < longest {
                open.push((items, next));
            } else {
                tasks.push(items);
            }
        }
        workers.map(tasks, |items| sort_ties(items, keys, workers))?;
    }

    let (mut ranks, mut examples) = (workers.buffer(keys.len())?, workers.buffer(keys.len())?);
    let mut distinct = 0;
    for items in items.chunks(TASK_KEYS) {
        workers.check()?;
        for item in items {
            distinct += usize::from(!item.repeats);
            (ranks[item.number as usize], examples[distinct - 1]) = (distinct as u32 - 1, item.number);
        }
    }
    examples.truncate(distinct);
    Ok((ranks, examples))
}

/// The number of leading bytes that the keys of all `items` share, and the most that one has.
fn shared_and_longest<K: Key>(items: &[Item], keys: &[K], workers: &Workers) -> Result<(usize, usize)> {
    let first = items.first().map_or_else(K::default, |item| keys[item.number as usize]);
    let found = workers.map(items.chunks(TASK_KEYS), |items| -> Result<_> {
        let first = first.bytes();
        let (mut shared, mut longest) = (first.as_ref(), 0);
        for item in items {
            let bytes = keys[item.number as usize].bytes();
            let bytes = bytes.as_ref();
            if !shared.is_empty() && !bytes.starts_with(shared) {
                shared = &shared[..shared.iter().zip(bytes).take_while(|(a, b)| a == b).count()];
            }
            longest = bytes.len().max(longest);
        }
        Ok((shared.len(), longest))
    })?;
    Ok(found.into_iter().reduce(|all, task| (all.0.min(task.0), all.1.max(task.1))).unwrap_or_default())
}

/// Eight of `bytes` from `depth` on, with zeros past their end.
#[inline]
fn word(bytes: &[u8], depth: usize) -> u64 {
    let bytes = bytes.get(depth..).unwrap_or_default();
    let short =
        || (1..).zip(bytes).fold(0, |word, (place, &byte)| word | u64::from(byte) << (64 - 8 * place));
    bytes.first_chunk().map_or_else(short, |&first| u64::from_be_bytes(first))
}

/// The length of a front of the sorted `items` that cuts no tie, and whether it is one tie of more than a few.
fn next_task(items: &[Item]) -> (usize, bool) {
    let mut len = 0;
    for tie in items.chunk_by(|a, b| a.word == b.word) {
        if tie.len() > FEW && len == 0 {
            return (tie.len(), true);
        }
        if tie.len() > FEW || len >= TASK_KEYS {
            break;
        }
        len += tie.len();
    }
    (len, false)
}

fn sort_ties<K: Key>(items: &mut [Item], keys: &[K], workers: &Workers) -> Result<()> {
    if !K::IS_FAR && size_of::<K>() <= size_of::<u64>() {
        // Such a key is all in its word.
        (1..items.len()).for_each(|place| items[place].repeats = items[place].word == items[place - 1].word);
        return Ok(());
    }
    let key = |item: &Item| keys[item.number as usize];
    for tie in items.chunk_by_mut(|a, b| a.word == b.word).filter(|tie| tie.len() > 1) {
        workers.sort_by(tie, |a, b| key(a).cmp(&key(b)))?;
        for place in 1..tie.len() {
            tie[place].repeats = key(&tie[place]) == key(&tie[place - 1]);
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use rand::prelude::*;

    use super::*;

    #[test]
    fn texts_with_long_shared_starts_and_zero_bytes_get_the_ranks_of_a_plain_sort() {
        let mut rng = StdRng::seed_from_u64(1);
        let starts: [&[u8]; 5] =
            [b"", b"https://example.org/", b"https://example.org/a/long/way/", &[0; 20], &[0; 3]];
        for (len, kinds) in [(0, 1), (1, 1), (500, 5), (30_000, 5), (30_000, 1), (9000, 2)] {
            let mut text = |_| {
                let mut text = [b"all of ", starts[rng.random_range(5 - kinds..5)]].concat();
                text.extend((0..rng.random_range(0..12)).map(|_| [0, 0, 0, 1, 255][rng.random_range(0..5)]));
                text
            };
            let texts: Vec<Vec<u8>> = (0..len).map(&mut text).collect();
            let keys: Vec<&[u8]> = texts.iter().map(Vec::as_slice).collect();
            let mut distinct = keys.clone();
            distinct.sort_unstable();
            distinct.dedup();
            let (ranks, examples) = ranks(&keys, &Workers::unlimited(2)).unwrap();
            assert!(ranks.iter().map(|&rank| distinct[rank as usize]).eq(keys.iter().copied()));
            assert!(examples.iter().map(|&number| keys[number as usize]).eq(distinct));
        }
    }
}
