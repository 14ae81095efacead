//! Gives different rows independent orders under one seed.
//!
//! Plain SQL has one seed for a whole statement. Two shuffles of as many rows would get the same permutation
//! from it, so pairing them at random would pair the smallest with the smallest. Mixing in a hash of the rows
//! keeps them apart, and the same rows still get the same order in any statement.

use std::sync::Arc;

use renum::Workers;

use crate::run::read::LoadedScan;
use crate::run::resources::RunResult;
use crate::spec::{PhysicalJoin, Role};

/// The seed with which to draw from `scans`.
pub(crate) fn seed_for_rows(
    seed: u64,
    join: &PhysicalJoin,
    scans: &[Arc<LoadedScan>],
    workers: &Workers,
) -> RunResult<u64> {
    let input = &join.inputs[0];
    let Some(source) = input.fingerprint_source.as_ref().filter(|_| join.role == Role::WholeQuery) else {
        return Ok(seed);
    };
    let digests = workers
        .map(scans[input.scan].batches(), |batch| -> RunResult<u64> { Ok(digest(&source.of(batch)?)) })?;
    Ok(digests.into_iter().fold(seed, u64::wrapping_add))
}

/// A hash of rows, whatever their order. The wrapping sum of several is that of all their rows.
pub(super) fn digest(fingerprints: &[u64]) -> u64 {
    fingerprints.iter().copied().fold(0, u64::wrapping_add)
}
