//! Each shard gives a full quota of each stratum. Of the merged rows only the first quota is kept, so that the others are not
//! fetched from files or sorted.

use std::collections::HashMap;
use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use renum::{Lease, Workers};

use super::keys::{BYTES_PER_KEY, LongHash, long_hashes};
use crate::run::resources::{Portion, RunResult};
use crate::spec::{ColumnSource, JoinProjection, PhysicalJoin};
use crate::support::batch::{batch_of, copy_rows, own_size};

pub(crate) struct Quotas {
    quota: u64,
    /// The columns that have the keys of the strata, each with its working type. They are the last before the time.
    keys: Vec<(usize, DataType)>,
    /// The rows that each stratum has given.
    given: HashMap<LongHash, u64>,
    lease: Lease,
}

impl Quotas {
    /// Adds the keys of its strata to the output of `join`, if it has a quota.
    pub(crate) fn for_join(join: &mut PhysicalJoin, workers: &Workers) -> RunResult<Option<Self>> {
        let Some(strata) =
            join.strata.as_ref().filter(|strata| !strata.gives_sizes && join.options.is_sharded())
        else {
            return Ok(None);
        };
        let JoinProjection { schema, columns } = &mut join.output;
        let (mut fields, mut keys) = (schema.fields().to_vec(), Vec::new());
        for &variable in &strata.variables {
            let working = join.variables[variable].working_type();
            keys.push((columns.len(), working.clone()));
            columns.push(ColumnSource::Decoded { variable });
            fields.push(Arc::new(Field::new(format!("random_join#stratum{variable}"), working, true)));
        }
        *schema = Arc::new(Schema::new(fields));
        Ok(Some(Self { quota: strata.quota.rows, keys, given: HashMap::new(), lease: workers.lease(0)? }))
    }

    /// The columns that a merge must give, for [`Self::keep`] to make rows of `schema`. `join` has the keys.
    pub(crate) fn merged_schema(&self, join: &PhysicalJoin, schema: &Schema) -> SchemaRef {
        let width = join.output.columns.len() - 1 - self.keys.len();
        let keys = &join.output.schema.fields()[width..width + self.keys.len()];
        Arc::new(Schema::new([&schema.fields()[..width], keys, &schema.fields()[width..]].concat()))
    }

    /// Those of the next merged rows whose strata are not yet full. If there is no room to note a stratum, all of its rows are.
    pub(crate) fn keep(&mut self, (batches, mut lease): Portion, schema: &SchemaRef) -> RunResult<Portion> {
        let mut kept: Vec<RecordBatch> = Vec::new();
        for batch in batches {
            let has_room = self.lease.resize((self.given.len() + batch.num_rows()) * BYTES_PER_KEY).is_ok();
            let mut is_kept = |key: LongHash| {
                let given = if has_room {
                    Some(self.given.entry(key).or_default())
                } else {
                    self.given.get_mut(&key)
                };
                given.is_none_or(|given| {
                    *given += 1;
                    *given <= self.quota
                })
            };
            let places = (0..).zip(long_hashes(&batch, &self.keys)?);
            let places = places.filter_map(|(place, key)| is_kept(key).then_some(place)).collect();
            let rows = copy_rows(&batch, places)?;
            let is_key = |column: usize| self.keys.iter().any(|key| key.0 == column);
            let columns = (0..rows.num_columns()).filter(|&column| !is_key(column));
            let columns = columns.map(|column| Arc::clone(rows.column(column))).collect();
            kept.extend((rows.num_rows() > 0).then_some(batch_of(schema, columns, rows.num_rows())?));
        }
        lease.shrink(lease.bytes().min(kept.iter().map(own_size).sum()));
        Ok((kept, lease))
    }
}
