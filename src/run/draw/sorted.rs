//! The seeded order of one input, by two sorts that can spill. A seeded shuffle so keeps its order when memory is short.
//!
//! In memory, slot `s` of a single input holds the row that comes `s`th by fingerprint, and a permutation
//! gives each slot its position. The same steps work on a stream:
//!
//! ```text
//!  rows --sort by fingerprint--> the row's slot --permutation--> its position --sort by position--> rows
//! ```

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex};

use arrow::array::{ArrayRef, AsArray, BooleanArray, Float64Array, RecordBatch, UInt64Array};
use arrow::compute::filter;
use arrow::datatypes::{DataType, Field, Schema, SchemaRef, UInt64Type};
use datafusion::common::internal_datafusion_err;
use datafusion::error::Result;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::PhysicalSortExpr;
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_plan::sorts::sort::SortExec;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::streaming::{PartitionStream, StreamingTableExec};
use datafusion::physical_plan::{ExecutionPlan, execute_stream};
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
use renum::{Shuffle, lock};

use super::seed::digest;
use crate::run::resources::with_half_the_pool;
use crate::spec::{ColumnSource, PhysicalJoin, Role};
use crate::support::arrays::detach;
use crate::support::batch::{batch_of, first_rows};
use crate::support::fingerprint::mix;

/// The first `fetch` rows of a join whose one input is `scan`.
pub(crate) fn draw_by_sorting(
    join: &Arc<PhysicalJoin>,
    scan: Arc<dyn ExecutionPlan>,
    seed: u64,
    fetch: Option<usize>,
    context: &Arc<TaskContext>,
) -> Result<SendableRecordBatchStream> {
    let gathered: Vec<usize> = join.output.gathered_from(0).map(|(_, column)| column).collect();
    let carried = scan.schema().project(&gathered)?;
    let tally = Arc::new(Tally { rows: 0.into(), seed: seed.into() });

    let source = FingerprintKeys { gathered, join: Arc::clone(join), tally: Arc::clone(&tally) };
    let first_sort = KeyedSort::new(&carried, &with_half_the_pool(context)?);
    let rows = execute_stream(scan, Arc::clone(context))?;
    let by_fingerprint = first_sort.run(rows, move |batch| source.key(batch))?;

    let end = fetch.filter(|_| join.slice.start().is_none());
    let mut positions = PositionKeys { tally: Arc::clone(&tally), fetch: end, order: None, next_slot: 0 };
    let second_sort = KeyedSort::new(&carried, context);
    let by_position = second_sort.run(by_fingerprint, move |batch| positions.key(batch))?;

    let schema = Arc::clone(&join.output.schema);
    let join = Arc::clone(join);
    let mut shuffle = None;
    let output = by_position
        .map(move |batch| output(&join, &batch?, shuffle.get_or_insert_with(|| tally.shuffle())))
        .try_take_while(|batch| std::future::ready(Ok(batch.is_some())))
        .try_filter_map(|batch| std::future::ready(Ok(batch)));
    let output = first_rows(output.boxed(), fetch);
    Ok(Box::pin(RecordBatchStreamAdapter::new(schema, output)))
}

/// The columns that a sort carries, and then its key.
type KeyedColumns = Vec<ArrayRef>;

/// What the order depends on. It is complete by the time that the first sort gives a row.
struct Tally {
    rows: AtomicU64,
    seed: AtomicU64,
}

impl Tally {
    fn shuffle(&self) -> Shuffle {
        Shuffle::new(self.rows.load(Ordering::Relaxed), self.seed.load(Ordering::Relaxed))
    }
}

/// Keys the rows of the scan by their fingerprints, and tallies them.
struct FingerprintKeys {
    gathered: Vec<usize>,
    join: Arc<PhysicalJoin>,
    tally: Arc<Tally>,
}

impl FingerprintKeys {
    fn key(&self, batch: &RecordBatch) -> Result<KeyedColumns> {
        let fingerprints = match &self.join.inputs[0].fingerprint_source {
            Some(source) => source.of(batch)?,
            None => vec![0; batch.num_rows()].into(),
        };
        self.tally.rows.fetch_add(batch.num_rows() as u64, Ordering::Relaxed);
        if self.join.role == Role::WholeQuery {
            self.tally.seed.fetch_add(digest(&fingerprints), Ordering::Relaxed);
        }
        let keys = UInt64Array::from_iter_values(fingerprints.iter().copied().map(mix));
        Ok([batch.project(&self.gathered)?.columns(), &[Arc::new(keys)]].concat())
    }
}

/// Keys the rows of the first sort by their positions, and drops all but the first `fetch`. A top-k sort
/// would keep whole batches alive for a few rows of each.
struct PositionKeys {
    tally: Arc<Tally>,
    fetch: Option<usize>,
    order: Option<Shuffle>,
    next_slot: u64,
}

impl PositionKeys {
    fn key(&mut self, batch: &RecordBatch) -> Result<KeyedColumns> {
        let shuffle = self.order.get_or_insert_with(|| self.tally.shuffle());
        let end = self.fetch.map_or(u64::MAX, |fetch| fetch as u64);
        let mut numbers: Vec<u64> = (self.next_slot..).take(batch.num_rows()).collect();
        self.next_slot += batch.num_rows() as u64;
        shuffle.to_positions(&mut numbers);
        let wanted: BooleanArray = numbers.iter().map(|&position| Some(position < end)).collect();

        let mut columns = batch.columns()[..batch.num_columns() - 1].to_vec();
        columns.push(Arc::new(UInt64Array::from(numbers)));
        columns.iter().map(|column| Ok(detach(&filter(column, &wanted)?)?)).collect()
    }
}

/// The join's columns, from the gathered ones and the positions after them. `None` once a fraction has ended.
fn output(join: &PhysicalJoin, batch: &RecordBatch, shuffle: &mut Shuffle) -> Result<Option<RecordBatch>> {
    let mut columns = batch.columns().to_vec();
    let positions = columns.pop().ok_or_else(|| internal_datafusion_err!("the positions are missing"))?;
    let place = join.output.columns.iter().position(|source| *source == ColumnSource::Arrival);
    let mut rows = 0..batch.num_rows();
    if place.is_some() || join.slice.fraction.is_some() {
        let positions = positions.as_primitive::<UInt64Type>().values().iter();
        let times = Float64Array::from_iter_values(positions.map(|&position| shuffle.arrival(position)));
        let arrived_by = |end: f64| times.values().partition_point(|&time| time <= end);
        rows = join.slice.start().map_or(0, arrived_by)..arrived_by(join.slice.deadline());
        if let Some(place) = place {
            columns.insert(place, Arc::new(times));
        }
    }
    let all = batch_of(&join.output.schema, columns, batch.num_rows())?;
    Ok((rows.end > 0).then(|| all.slice(rows.start, rows.len())))
}

/// One of DataFusion's sorts, by a key that is added to each batch.
struct KeyedSort {
    schema: SchemaRef,
    context: Arc<TaskContext>,
}

impl KeyedSort {
    fn new(carried: &Schema, context: &Arc<TaskContext>) -> Self {
        let key = Arc::new(Field::new("random_join#key", DataType::UInt64, false));
        let fields: Vec<_> = carried.fields().iter().cloned().chain([key]).collect();
        Self { schema: Arc::new(Schema::new(fields)), context: Arc::clone(context) }
    }

    fn run(
        self,
        rows: SendableRecordBatchStream,
        mut key: impl FnMut(&RecordBatch) -> Result<KeyedColumns> + Send + 'static,
    ) -> Result<SendableRecordBatchStream> {
        let schema = Arc::clone(&self.schema);
        let keyed = rows.map(move |batch| Ok(RecordBatch::try_new(Arc::clone(&schema), key(&batch?)?)?));
        let once = Arc::new(OneStream { schema: Arc::clone(&self.schema), rows: Mutex::new(keyed.boxed()) });
        let input = StreamingTableExec::try_new(Arc::clone(&self.schema), vec![once], None, [], false, None)?;
        let place = self.schema.fields().len() - 1;
        let key =
            PhysicalSortExpr::new_default(Arc::new(Column::new(self.schema.field(place).name(), place)));
        SortExec::new([key].into(), Arc::new(input)).execute(0, self.context)
    }
}

/// A stream as the input of an operator that is executed once.
struct OneStream {
    schema: SchemaRef,
    rows: Mutex<BoxStream<'static, Result<RecordBatch>>>,
}

impl std::fmt::Debug for OneStream {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("OneStream")
    }
}

impl PartitionStream for OneStream {
    fn schema(&self) -> &SchemaRef {
        &self.schema
    }

    fn execute(&self, _: Arc<TaskContext>) -> SendableRecordBatchStream {
        let rows = std::mem::replace(&mut *lock(&self.rows), stream::empty().boxed());
        Box::pin(RecordBatchStreamAdapter::new(Arc::clone(&self.schema), rows))
    }
}
