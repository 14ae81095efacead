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

use crate::run::resources::with_half_the_pool;
use crate::spec::{Origin, Recipe};
use crate::support::arrays::{row_converter, to_rows};
use crate::support::batch::batch_of;

/// The first `fetch` rows of a recipe whose one input is `scan`.
pub(crate) fn draw_by_sorting(
    recipe: &Arc<Recipe>,
    scan: Arc<dyn ExecutionPlan>,
    seed: u64,
    fetch: Option<usize>,
    context: &Arc<TaskContext>,
) -> Result<SendableRecordBatchStream> {
    let gathered: Vec<usize> = recipe.output.gathered_from(0).map(|(_, column)| column).collect();
    let carried = scan.schema().project(&gathered)?;
    let counted = Arc::new(AtomicU64::new(0));

    let content =
        ContentKeys { gathered, tiebreak: recipe.inputs[0].tiebreak.clone(), rows: Arc::clone(&counted) };
    let first_sort = KeyedSort::new(&carried, DataType::LargeBinary, None, &with_half_the_pool(context)?);
    let by_content =
        first_sort.run(execute_stream(scan, Arc::clone(context))?, move |batch| content.split(batch))?;

    let mut order = Order { rows: counted, seed, shuffle: None, next_slot: 0 };
    let mut clock = Order { rows: Arc::clone(&order.rows), seed, shuffle: None, next_slot: 0 };
    let second_sort = KeyedSort::new(&carried, DataType::UInt64, fetch, context);
    let by_position = second_sort.run(by_content, move |batch| Ok(order.split(batch)))?;

    let schema = Arc::clone(&recipe.output.schema);
    let recipe = Arc::clone(recipe);
    let output = by_position.map(move |batch| output(&recipe, &batch?, clock.shuffle()));
    Ok(Box::pin(RecordBatchStreamAdapter::new(schema, output)))
}

/// The columns that a sort carries, and its key.
type KeyedColumns = (Vec<ArrayRef>, ArrayRef);

/// Keys the rows of the scan by their content, and counts them.
struct ContentKeys {
    gathered: Vec<usize>,
    tiebreak: Vec<usize>,
    rows: Arc<AtomicU64>,
}

impl ContentKeys {
    fn split(&self, batch: &RecordBatch) -> Result<KeyedColumns> {
        self.rows.fetch_add(batch.num_rows() as u64, Ordering::Relaxed);
        Ok((batch.project(&self.gathered)?.columns().to_vec(), content(&batch.project(&self.tiebreak)?)?))
    }
}

/// The order of the rows, which is known once the first sort has counted them.
struct Order {
    rows: Arc<AtomicU64>,
    seed: u64,
    shuffle: Option<Shuffle>,
    next_slot: u64,
}

impl Order {
    fn shuffle(&mut self) -> &mut Shuffle {
        self.shuffle.get_or_insert_with(|| Shuffle::new(self.rows.load(Ordering::Relaxed), self.seed))
    }

    /// Keys the next rows of the first sort by their positions.
    fn split(&mut self, batch: &RecordBatch) -> KeyedColumns {
        let mut numbers: Vec<u64> = (self.next_slot..).take(batch.num_rows()).collect();
        self.next_slot += batch.num_rows() as u64;
        self.shuffle().to_positions(&mut numbers);
        (batch.columns()[..batch.num_columns() - 1].to_vec(), Arc::new(UInt64Array::from(numbers)))
    }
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
struct KeyedSort {
    schema: SchemaRef,
    fetch: Option<usize>,
    context: Arc<TaskContext>,
}

impl KeyedSort {
    fn new(carried: &Schema, key: DataType, fetch: Option<usize>, context: &Arc<TaskContext>) -> Self {
        let key = Arc::new(Field::new("random_join#key", key, false));
        let fields: Vec<_> = carried.fields().iter().cloned().chain([key]).collect();
        Self { schema: Arc::new(Schema::new(fields)), fetch, context: Arc::clone(context) }
    }

    fn run(
        self,
        rows: SendableRecordBatchStream,
        mut split: impl FnMut(&RecordBatch) -> Result<KeyedColumns> + Send + 'static,
    ) -> Result<SendableRecordBatchStream> {
        let schema = Arc::clone(&self.schema);
        let keyed = rows.map(move |batch| {
            let (mut columns, key) = split(&batch?)?;
            columns.push(key);
            Ok(RecordBatch::try_new(Arc::clone(&schema), columns)?)
        });
        let once = Arc::new(OneStream { schema: Arc::clone(&self.schema), rows: Mutex::new(keyed.boxed()) });
        let input = StreamingTableExec::try_new(Arc::clone(&self.schema), vec![once], None, [], false, None)?;
        let place = self.schema.fields().len() - 1;
        let key =
            PhysicalSortExpr::new_default(Arc::new(Column::new(self.schema.field(place).name(), place)));
        SortExec::new([key].into(), Arc::new(input)).with_fetch(self.fetch).execute(0, self.context)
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
