//! What each stage does to its rows.
//!
//! Ballista replaces a stage that had no rows by an empty plan, which the next stage's requirements
//! would make into a stage again, without end. So a partition with no rows has one *blank*, all NULL.
//!
//! A failed stage ends its query. So shards that meet an irregular weight give a blank that has a shard, and the merge
//! raises the failure in their place, where its task can fall back.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, RecordBatch, UInt32Array, new_null_array};
use arrow::datatypes::{DataType, Field, Schema, SchemaRef, UInt32Type};
use datafusion::error::Result;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_expr::{LexOrdering, PhysicalExpr, PhysicalSortExpr};
use datafusion::physical_plan::metrics::{ExecutionPlanMetricsSet, Time};
use datafusion::physical_plan::repartition::BatchPartitioner;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use futures::{Stream, StreamExt, TryStreamExt, stream};
use serde::{Deserialize, Serialize};

use crate::run::{Failure, Job, NO_ROWS, Router, add_counts, count_in, count_row};
use crate::spec::{PhysicalJoin, count_schema};
use crate::support::batch::batch_of;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(super) enum Step {
    /// Sends the rows of one scan to their shards.
    Route(usize),
    Shards,
    Merge,
}

/// A join, and all that its stages must agree on.
#[derive(Debug, Clone)]
pub(super) struct Split {
    /// The join of one shard.
    pub join: Arc<PhysicalJoin>,
    pub fetch: Option<usize>,
    /// The rows of each input. Empty if there is one shard.
    pub sizes: Vec<usize>,
    /// The number of partitions of the shuffle.
    pub partitions: usize,
}

/// `fields`, which may be blank, and some more after them.
fn widened(fields: &Schema, more: [(&str, DataType); 2]) -> SchemaRef {
    let nullable = fields.fields().iter().map(|field| (**field).clone().with_nullable(true));
    let more = more.map(|(name, data_type)| Field::new(format!("random_join#{name}"), data_type, true));
    Arc::new(Schema::new(nullable.chain(more).collect::<Vec<_>>()))
}

fn nulls(schema: &Schema) -> Vec<ArrayRef> {
    schema.fields().iter().map(|field| new_null_array(field.data_type(), 1)).collect()
}

/// `rows`, or a blank if there are none.
fn or_blank(
    schema: SchemaRef,
    rows: impl Stream<Item = Result<RecordBatch>> + Send + 'static,
) -> SendableRecordBatchStream {
    let blank = batch_of(&schema, nulls(&schema), 1);
    let rows = async move {
        let mut rows = rows.boxed().fuse();
        let first = rows.next().await.unwrap_or_else(|| Ok(blank?));
        stream::iter([first]).chain(rows)
    };
    Box::pin(RecordBatchStreamAdapter::new(schema, stream::once(rows).flatten()))
}

/// For each partition, a number that a hash shuffle sends there. Shards' own numbers would collide.
fn routes(partitions: usize) -> Result<Vec<u32>> {
    let key = Arc::new(Column::new("route", 0));
    let mut shuffle = BatchPartitioner::new_hash_partitioner(vec![key], partitions, Time::new())?;
    let (mut routes, mut tried) = (vec![None; partitions], 0);
    while routes.contains(&None) {
        let numbers = Arc::new(UInt32Array::from_iter_values(tried..tried + 1024)) as ArrayRef;
        shuffle.partition(RecordBatch::try_from_iter([("route", numbers)])?, |partition, numbers| {
            routes[partition].get_or_insert(numbers.column(0).as_primitive::<UInt32Type>().value(0));
            Ok(())
        })?;
        tried += 1024;
    }
    Ok(routes.into_iter().flatten().collect())
}

/// A column of `schema`, counted from its last.
pub(super) fn from_end(schema: &Schema, place: usize) -> Arc<dyn PhysicalExpr> {
    let place = schema.fields().len() - 1 - place;
    Arc::new(Column::new(schema.field(place).name(), place))
}

impl Split {
    /// The order of drawn rows: by time, and then by shard. `None` for a count.
    pub(super) fn arrival_order(&self) -> Option<LexOrdering> {
        let key = |place| PhysicalSortExpr::new_default(from_end(&self.drawn_schema(), place));
        (!self.join.counts()).then(|| LexOrdering::new([key(1), key(0)])).flatten()
    }

    pub(super) fn routed_schema(input: &Schema) -> SchemaRef {
        widened(input, [("shard", DataType::UInt32), ("route", DataType::UInt32)])
    }

    pub(super) fn drawn_schema(&self) -> SchemaRef {
        if self.join.counts() {
            return count_schema();
        }
        widened(&self.join.output.schema, [("arrival", DataType::Float64), ("shard", DataType::UInt32)])
    }

    /// Rows carry their shard, since a task's partitions are renumbered.
    pub(super) fn route(
        &self,
        scan: usize,
        rows: SendableRecordBatchStream,
    ) -> Result<SendableRecordBatchStream> {
        let schema = Self::routed_schema(&rows.schema());
        let router = Router::new(&self.join, &self.sizes);
        let routes = routes(self.partitions)?;
        let input = self.join.inputs.iter().take_while(|input| input.scan != scan).count();
        let grid = &router.grid;
        let mut takers = vec![Vec::new(); grid.shards()];
        (0..grid.shards()).for_each(|shard| takers[grid.cell(input, shard)].push(shard));
        let routed = Arc::clone(&schema);
        let copies = rows.map(move |batch| -> Result<_> {
            let mut copies = Vec::new();
            for (cell, rows) in router.cells(input, &batch?)? {
                for &shard in &takers[cell] {
                    let marks = [shard as u32, routes[shard % routes.len()]];
                    let marks = marks
                        .map(|mark| Arc::new(UInt32Array::from_value(mark, rows.num_rows())) as ArrayRef);
                    copies.push(Ok(batch_of(&routed, [rows.columns(), &marks].concat(), rows.num_rows())?));
                }
            }
            Ok(stream::iter(copies))
        });
        Ok(or_blank(schema, copies.try_flatten()))
    }

    pub(super) fn sample(
        &self,
        inputs: Vec<SendableRecordBatchStream>,
        metrics: &ExecutionPlanMetricsSet,
        context: Arc<TaskContext>,
    ) -> SendableRecordBatchStream {
        let job = Job::new(Arc::clone(&self.join), self.fetch, metrics, context);
        let rows = job.stream_routed(inputs, &self.sizes, self.drawn_schema());
        let schema = self.drawn_schema();
        if self.join.counts() {
            return Box::pin(RecordBatchStreamAdapter::new(schema, rows));
        }
        let rows = rows.map(move |batch| match batch {
            Err(error) if Failure::of(&error) == Some(Failure::Weight) => {
                let mut columns = nulls(&schema);
                columns[schema.fields().len() - 1] = Arc::new(UInt32Array::from(vec![0]));
                Ok(batch_of(&schema, columns, 1)?)
            }
            other => other,
        });
        or_blank(self.drawn_schema(), rows)
    }

    /// The rows that the query sees.
    pub(super) fn finish(&self, merged: SendableRecordBatchStream) -> SendableRecordBatchStream {
        let (schema, mut left) = (Arc::clone(&self.join.output.schema), self.fetch.unwrap_or(usize::MAX));
        let output = Arc::clone(&schema);
        if self.join.counts() {
            let add = async |total, batch: RecordBatch| {
                (0..batch.num_rows()).try_fold(total, |total, row| add_counts(total, count_in(&batch, row)))
            };
            let total = async move { count_row(&output, merged.try_fold(NO_ROWS, add).await?) };
            return Box::pin(RecordBatchStreamAdapter::new(schema, stream::once(total)));
        }
        let rows = merged.map(move |batch| {
            let (batch, width) = (batch?, output.fields().len());
            // Blanks sort first.
            let blanks = batch.column(width).null_count();
            if batch.column(width + 1).null_count() < blanks {
                return Err(Failure::irregular_weight());
            }
            let rows = batch.slice(blanks, left.min(batch.num_rows() - blanks));
            let is_past_the_limit = left == 0;
            left -= rows.num_rows();
            Ok((!is_past_the_limit).then_some(batch_of(
                &output,
                rows.columns()[..width].to_vec(),
                rows.num_rows(),
            )?))
        });
        let rows = rows.map(Result::transpose).take_while(|batch| std::future::ready(batch.is_some()));
        Box::pin(RecordBatchStreamAdapter::new(schema, rows.filter_map(std::future::ready)))
    }
}
