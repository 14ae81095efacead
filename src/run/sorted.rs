//! The seeded order of one input, by two sorts that can spill.
//!
//! In memory, slot `s` of a single input holds the row that comes `s`th by content, and a permutation
//! gives each slot its position. The same steps work on a stream:
//!
//! ```text
//!  rows --sort by content--> the row's slot --permutation--> its position --sort by position--> rows
//! ```

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex};

use arrow::array::{Array, ArrayRef, AsArray, Float64Array, LargeBinaryArray, RecordBatch, UInt64Array};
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
use futures::StreamExt;
use futures::stream::{self, BoxStream};
use renum::{Shuffle, lock};

use super::half::with_half_the_pool;
use crate::arrays::{row_converter, to_rows};
use crate::batch::batch_of;
use crate::spec::{Origin, Recipe};

/// The first `fetch` rows of a recipe whose one input is `scan`.
pub(crate) fn draw_by_sorting(
    recipe: &Arc<Recipe>,
    scan: Arc<dyn ExecutionPlan>,
    seed: u64,
    fetch: Option<usize>,
    context: &Arc<TaskContext>,
) -> Result<SendableRecordBatchStream> {
    let mut gathered: Vec<usize> = Vec::new();
    for origin in &recipe.output.columns {
        if let Origin::Gathered { column, .. } = origin {
            gathered.push(*column);
        }
    }
    let carried = scan.schema().project(&gathered)?;
    let rows = Arc::new(AtomicU64::new(0));

    let (counter, tiebreak) = (Arc::clone(&rows), recipe.inputs[0].tiebreak.clone());
    let by_content = Step::new(&carried, DataType::LargeBinary, None, &with_half_the_pool(context)?);
    let by_content = by_content.sort(execute_stream(scan, Arc::clone(context))?, move |batch| {
        counter.fetch_add(batch.num_rows() as u64, Ordering::Relaxed);
        Ok((batch.project(&gathered)?.columns().to_vec(), content(&batch.project(&tiebreak)?)?))
    })?;

    // The first sort has counted all rows by the time that it gives any.
    let shuffle = move || Shuffle::new(rows.load(Ordering::Relaxed), seed);
    let (new_shuffle, mut placing, mut next_slot) = (shuffle.clone(), None, 0);
    let by_position =
        Step::new(&carried, DataType::UInt64, fetch, context).sort(by_content, move |batch| {
            let mut numbers: Vec<u64> = (next_slot..).take(batch.num_rows()).collect();
            next_slot += batch.num_rows() as u64;
            placing.get_or_insert_with(&new_shuffle).to_positions(&mut numbers);
            Ok((
                batch.columns()[..batch.num_columns() - 1].to_vec(),
                Arc::new(UInt64Array::from(numbers)) as _,
            ))
        })?;

    let (recipe, schema, mut timing) = (Arc::clone(recipe), Arc::clone(&recipe.output.schema), None);
    let output = by_position.map(move |batch| output(&recipe, &batch?, timing.get_or_insert_with(&shuffle)));
    Ok(Box::pin(RecordBatchStreamAdapter::new(schema, output)))
}

/// Bytes that compare as the rows do. Rows with no columns are all alike.
fn content(rows: &RecordBatch) -> Result<ArrayRef> {
    if rows.num_columns() == 0 {
        return Ok(Arc::new(LargeBinaryArray::from_iter_values(vec![b""; rows.num_rows()])));
    }
    let converter = row_converter(rows.columns().iter().map(Array::data_type))?;
    Ok(Arc::new(LargeBinaryArray::from_iter_values(&to_rows(&converter, rows.columns())?)))
}

/// The recipe's columns, from the gathered ones and the positions after them.
fn output(recipe: &Recipe, batch: &RecordBatch, shuffle: &mut Shuffle) -> Result<RecordBatch> {
    let mut columns = batch.columns().to_vec();
    let positions = columns.pop().ok_or_else(|| internal_datafusion_err!("the positions are missing"))?;
    if let Some(place) = recipe.output.columns.iter().position(|origin| *origin == Origin::Arrival) {
        let positions = positions.as_primitive::<UInt64Type>().values().iter();
        let times = Float64Array::from_iter_values(positions.map(|&position| shuffle.arrival(position)));
        columns.insert(place, Arc::new(times));
    }
    Ok(batch_of(&recipe.output.schema, columns, batch.num_rows())?)
}

/// One of DataFusion's sorts, by a key that is added to each batch.
struct Step {
    schema: SchemaRef,
    fetch: Option<usize>,
    context: Arc<TaskContext>,
}

impl Step {
    fn new(carried: &Schema, key: DataType, fetch: Option<usize>, context: &Arc<TaskContext>) -> Self {
        let key = Arc::new(Field::new("random_join#key", key, false));
        let fields: Vec<_> = carried.fields().iter().cloned().chain([key]).collect();
        Self { schema: Arc::new(Schema::new(fields)), fetch, context: Arc::clone(context) }
    }

    /// `split` gives the columns to carry, and the key.
    fn sort(
        self,
        rows: SendableRecordBatchStream,
        mut split: impl FnMut(&RecordBatch) -> Result<(Vec<ArrayRef>, ArrayRef)> + Send + 'static,
    ) -> Result<SendableRecordBatchStream> {
        let schema = Arc::clone(&self.schema);
        let keyed = rows.map(move |batch| {
            let (mut columns, key) = split(&batch?)?;
            columns.push(key);
            Ok(RecordBatch::try_new(Arc::clone(&schema), columns)?)
        });
        let once = Arc::new(Once { schema: Arc::clone(&self.schema), rows: Mutex::new(keyed.boxed()) });
        let input = StreamingTableExec::try_new(Arc::clone(&self.schema), vec![once], None, [], false, None)?;
        let place = self.schema.fields().len() - 1;
        let key =
            PhysicalSortExpr::new_default(Arc::new(Column::new(self.schema.field(place).name(), place)));
        SortExec::new([key].into(), Arc::new(input)).with_fetch(self.fetch).execute(0, self.context)
    }
}

/// A stream as the input of an operator that is executed once.
struct Once {
    schema: SchemaRef,
    rows: Mutex<BoxStream<'static, Result<RecordBatch>>>,
}

impl std::fmt::Debug for Once {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("Once")
    }
}

impl PartitionStream for Once {
    fn schema(&self) -> &SchemaRef {
        &self.schema
    }

    fn execute(&self, _: Arc<TaskContext>) -> SendableRecordBatchStream {
        let rows = std::mem::replace(&mut *lock(&self.rows), stream::empty().boxed());
        Box::pin(RecordBatchStreamAdapter::new(Arc::clone(&self.schema), rows))
    }
}
