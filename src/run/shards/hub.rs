//! Splits the other side of an outer, semi or anti join, where one key has filled a shard with it.
//!
//! One row of each key tells whether there is a match. That is all that a semi or anti join needs. For an outer join that row
//! goes to the first part, which keeps the link as it is. The other rows are spread over all parts, and in the later ones
//! the link is an inner one.

use std::collections::HashMap;
use std::sync::Mutex;

use arrow::array::RecordBatch;
use arrow::datatypes::DataType;
use datafusion::error::Result;
use renum::{Lease, LinkKind, Relation, lock};

use super::keys::{BYTES_PER_KEY, LongHash, long_hashes};
use super::route::fingerprints_of;
use crate::run::resources::RunResult;
use crate::spec::{FingerprintSource, PhysicalJoin};
use crate::support::fingerprint::mix;

pub(crate) struct Hub {
    pub parts: usize,
    /// The columns that the link compares, each with its working type.
    keys: Vec<(usize, DataType)>,
    /// `None` for a semi or anti join.
    fingerprints: Option<FingerprintSource>,
    /// By the hash of each key, the least fingerprint of its rows. A semi or anti join takes a key out with its first row.
    least: Mutex<HashMap<LongHash, u64>>,
    lease: Lease,
}

impl Hub {
    /// Prepares to split `input` into so many `parts`, unless its link is one for which a key does not decide on a match.
    pub(super) fn of(join: &PhysicalJoin, input: usize, parts: usize, lease: Lease) -> Option<Self> {
        let link = join.link_to(input)?;
        let has_only_keys = link.comparisons.iter().all(|compared| compared.relation == Relation::Equal);
        let keeps_its_rows =
            join.links.iter().all(|below| below.parent != input || below.kind == LinkKind::Optional);
        let (parts, fingerprints) = match link.kind {
            LinkKind::Semi | LinkKind::Anti => (1, None),
            // The lookups of a stratified join are read once, for one kind of link.
            LinkKind::Optional if join.is_required(link.parent) && join.row_checks().is_none() => {
                (parts, Some(join.inputs[input].fingerprint_source.clone()?))
            }
            LinkKind::Optional | LinkKind::Inner => return None,
        };
        let is_compared =
            |key: &&(usize, usize)| link.comparisons.iter().any(|compared| compared.child == key.1);
        let keys = join.inputs[input].keys.iter().filter(is_compared);
        let keys =
            keys.map(|&(column, variable)| (column, join.variables[variable].working_type())).collect();
        (has_only_keys && keeps_its_rows).then(|| Self {
            parts,
            keys,
            fingerprints,
            least: Mutex::default(),
            lease,
        })
    }

    /// Takes note of a `batch`. All rows must have been seen before any is given its part.
    pub(super) fn see(&mut self, batch: &RecordBatch) -> RunResult<()> {
        let (rows, mut least) = (self.rows_of(batch)?, lock(&self.least));
        self.lease.resize((least.len() + rows.len()) * BYTES_PER_KEY)?;
        for (key, fingerprint) in rows {
            least.entry(key).and_modify(|least| *least = fingerprint.min(*least)).or_insert(fingerprint);
        }
        Ok(())
    }

    /// The part of each row of `batch`, if it is needed.
    pub(super) fn parts_of(&self, batch: &RecordBatch) -> Result<Vec<Option<usize>>> {
        let (rows, mut least) = (self.rows_of(batch)?, lock(&self.least));
        let part = |(key, fingerprint): (LongHash, u64)| match self.fingerprints {
            None => least.remove(&key).map(|_| 0),
            Some(_) if least.get(&key) == Some(&fingerprint) => Some(0),
            Some(_) => Some((mix(!fingerprint) % self.parts as u64) as usize),
        };
        Ok(rows.into_iter().map(part).collect())
    }

    /// The key and the fingerprint of each row.
    fn rows_of(&self, batch: &RecordBatch) -> Result<Vec<(LongHash, u64)>> {
        let fingerprints =
            self.fingerprints.as_ref().map(|source| fingerprints_of(source, batch)).transpose()?;
        let with_fingerprint = |(row, key)| (key, fingerprints.as_ref().map_or(0, |all| all[row]));
        Ok(long_hashes(batch, &self.keys)?.into_iter().enumerate().map(with_fingerprint).collect())
    }
}
