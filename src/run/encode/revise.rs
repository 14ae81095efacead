//! The dictionary and codes of a column that has changed, from those that it had.
//!
//! Only new batches are hashed, and values that no row has any more leave the dictionary.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef};
use arrow::datatypes::DataType;
use renum::{Buffer, Codes, Column, GONE, Move, NULL, Workers, recoded};

use super::dictionary::{self, Dictionary};
use crate::run::read::{Chunking, Pairing};
use crate::run::resources::RunResult;

/// The rows whose codes are read at a time.
const BLOCK: usize = 1 << 13;

/// What a column was encoded as, and which of its batches it had then.
pub(crate) struct Revision<'a> {
    pub codes: &'a dyn Column,
    pub dictionary: &'a Arc<Dictionary>,
    pub pairing: Pairing,
}

impl Revision<'_> {
    /// What [`dictionary::encode`] would give for `arrays`.
    pub(super) fn encode(
        &self,
        arrays: &[ArrayRef],
        chunking: &Chunking,
        data_type: &DataType,
        workers: &Workers,
    ) -> RunResult<(Codes, Arc<Dictionary>)> {
        let batches = &self.pairing.new_batches;
        let new_arrays: Vec<ArrayRef> = batches.iter().map(|&batch| Arc::clone(&arrays[batch])).collect();
        let (new_codes, new_dictionary) = dictionary::encode(&new_arrays, data_type, workers)?;
        let merged = self.merge(&new_dictionary, data_type, workers)?;

        let mut codes = workers.buffer::<u32>(chunking.rows() as usize)?;
        let mut moves: Vec<(Move, &dyn Column, &[u32])> = Vec::new();
        moves.extend(self.pairing.moves.iter().map(|&moved| (moved, self.codes, &merged.old_codes[..])));
        for moved in self.pairing.new_moves(chunking, 0) {
            moves.push((moved, &new_codes, &merged.new_codes));
        }
        moves.sort_unstable_by_key(|(moved, ..)| moved.to);
        let mut rest = &mut codes[..];
        let shares = moves
            .into_iter()
            .map(|task| (task, rest.split_off_mut(..task.0.len as usize).unwrap_or_default()));
        workers.map(shares, |((moved, column, mapping), codes)| -> RunResult<()> {
            column.read(moved.from as usize, codes);
            for code in codes {
                *code = recoded(mapping, *code);
            }
            Ok(())
        })?;
        Ok((Codes { codes, domain: merged.dictionary.values.len() as u32 }, merged.dictionary))
    }

    /// The earlier values that some row still has, together with the `new` ones.
    fn merge(&self, new: &Dictionary, data_type: &DataType, workers: &Workers) -> RunResult<Merged> {
        let (old, is_used) = (self.dictionary, self.used_codes(workers)?);
        let mut old_codes = workers.buffer::<u32>(old.values.len())?;
        let mut new_codes = workers.buffer::<u32>(new.values.len())?;
        let _lease = workers.lease((old_codes.len() + new_codes.len()) * size_of::<(usize, usize)>())?;
        let mut places = Vec::with_capacity(old_codes.len() + new_codes.len());
        dictionary::zip_sorted(&old.values, &new.values, workers, |old, new| {
            let place = match (old, new) {
                (Some(old), _) if is_used[old] || new.is_some() => Some((0, old)),
                _ => new.map(|new| (1, new)),
            };
            let code = place.map_or(GONE, |_| places.len() as u32);
            if let Some(old) = old {
                old_codes[old] = code;
            }
            if let Some(new) = new {
                new_codes[new] = code;
            }
            places.extend(place);
        })?;
        let is_unchanged = places.len() == old_codes.len() && !old_codes.contains(&GONE);
        let dictionary = if is_unchanged {
            Arc::clone(old)
        } else {
            Arc::new(Dictionary::of_places(&[&*old.values, &*new.values], &places, data_type, workers)?)
        };
        Ok(Merged { dictionary, old_codes, new_codes })
    }

    /// For each earlier code, whether a batch that has stayed has it.
    fn used_codes(&self, workers: &Workers) -> RunResult<Buffer<bool>> {
        let mut is_used = workers.buffer(self.dictionary.values.len())?;
        if self.pairing.keeps_all {
            is_used.fill(true);
            return Ok(is_used);
        }
        let mut block = vec![0; BLOCK];
        for moved in &self.pairing.moves {
            let end = (moved.from + moved.len) as usize;
            for first in (moved.from as usize..end).step_by(BLOCK) {
                workers.check()?;
                let codes = &mut block[..BLOCK.min(end - first)];
                self.codes.read(first, codes);
                codes.iter().filter(|&&code| code != NULL).for_each(|&code| is_used[code as usize] = true);
            }
        }
        Ok(is_used)
    }
}

/// One dictionary for two, and the code that it has for each of theirs.
struct Merged {
    dictionary: Arc<Dictionary>,
    old_codes: Buffer<u32>,
    new_codes: Buffer<u32>,
}
