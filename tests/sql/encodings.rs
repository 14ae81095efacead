//! Every Arrow encoding, as a key and as a payload, with more values than a narrow dictionary can number.

use std::sync::Arc;

use arrow::array::{
    Array, ArrayRef, DictionaryArray, FixedSizeBinaryArray, FixedSizeListArray, Int8Array, Int16Array,
    Int32Array, Int64Array, LargeListArray, ListArray, ListViewArray, MapArray, RecordBatch, RunArray,
    StringArray, StructArray, UnionArray,
};
use arrow::buffer::OffsetBuffer;
use arrow::compute::cast;
use arrow::datatypes::{DataType, Field, FieldRef, UnionFields};
use datafusion::datasource::MemTable;
use datafusion::prelude::SessionContext;

use crate::support::{Row, limited_session, session, sorted_rows, text};

const ROWS: usize = 100;
const BATCHES: usize = 4;

/// `ROWS` different values from `first` on, in each kind of storage. The fourth is NULL.
fn leaves(first: usize) -> Vec<ArrayRef> {
    let numbers = (first..first + ROWS).map(|number| (number % ROWS != 3).then_some(number));
    let word = |number: usize| if number == 0 { String::new() } else { format!("a longer word, {number}") };
    let words: ArrayRef = Arc::new(numbers.clone().map(|number| number.map(word)).collect::<StringArray>());
    let bytes = numbers.clone().map(|number| number.map(usize::to_be_bytes));
    vec![
        cast(&words, &DataType::Utf8View).unwrap(),
        cast(&words, &DataType::BinaryView).unwrap(),
        Arc::new(FixedSizeBinaryArray::try_from_sparse_iter_with_size(bytes, 8).unwrap()),
        Arc::new(numbers.map(|number| number.map(|number| number as i64)).collect::<Int64Array>()),
        words,
    ]
}

fn field(values: &ArrayRef) -> FieldRef {
    Arc::new(Field::new("item", values.data_type().clone(), true))
}

fn offsets() -> OffsetBuffer<i32> {
    OffsetBuffer::from_lengths([1; ROWS])
}

/// Each of these gives an array with one row for each of the values.
type Wrap = fn(ArrayRef) -> ArrayRef;

const ENCODINGS: [Wrap; 3] = [
    |values| Arc::new(DictionaryArray::new(Int8Array::from_iter_values(0..ROWS as i8), values)),
    |values| Arc::new(DictionaryArray::new(Int32Array::from_iter_values(0..ROWS as i32), values)),
    |values| Arc::new(RunArray::try_new(&Int16Array::from_iter_values(1..=ROWS as i16), &values).unwrap()),
];

const NESTINGS: [Wrap; 8] = [
    |values| Arc::new(ListArray::new(field(&values), offsets(), values, None)),
    |values| {
        Arc::new(LargeListArray::new(field(&values), OffsetBuffer::from_lengths([1; ROWS]), values, None))
    },
    |values| Arc::new(ListViewArray::from(ListArray::new(field(&values), offsets(), values, None))),
    |values| Arc::new(FixedSizeListArray::new(field(&values), 1, values, None)),
    |values| Arc::new(StructArray::from(vec![(field(&values), values)])),
    |values| {
        let keys: ArrayRef = Arc::new(Int32Array::from(vec![1; ROWS]));
        let key = Arc::new(Field::new("key", DataType::Int32, false));
        let entries = StructArray::from(vec![(key, keys), (field(&values), values)]);
        let entry = Arc::new(Field::new("entries", entries.data_type().clone(), false));
        Arc::new(MapArray::new(entry, offsets(), entries, None, false))
    },
    |values| union(values, None),
    |values| union(values, Some((0..ROWS as i32).collect())),
];

fn union(values: ArrayRef, offsets: Option<Vec<i32>>) -> ArrayRef {
    let fields = UnionFields::try_new([0], [field(&values)]).unwrap();
    Arc::new(
        UnionArray::try_new(fields, vec![0; ROWS].into(), offsets.map(Into::into), vec![values]).unwrap(),
    )
}

/// Each case is so many `batches` of one column, which share no value.
fn cases(batches: usize) -> Vec<Vec<ArrayRef>> {
    let column = |leaf: usize, wraps: &[Wrap]| -> Vec<ArrayRef> {
        let batch =
            |number| wraps.iter().fold(leaves(number * ROWS).remove(leaf), |values, wrap| wrap(values));
        (0..batches).map(batch).collect()
    };
    let mut cases = Vec::new();
    for encoding in ENCODINGS {
        cases.extend((0..leaves(0).len()).map(|leaf| column(leaf, &[encoding])));
    }
    for nesting in NESTINGS {
        cases.extend([ENCODINGS[0], ENCODINGS[2]].map(|encoding| column(0, &[encoding, nesting])));
        cases.push(column(4, &[nesting, ENCODINGS[0]]));
    }
    cases.push(column(0, &[ENCODINGS[0], ENCODINGS[2]]));
    cases.push(column(0, &[ENCODINGS[2], ENCODINGS[0]]));
    cases
}

/// Registers `t(id, v)`, and returns its rows, each with whether `v` is NULL.
fn register(ctx: &SessionContext, column: &[ArrayRef]) -> Vec<(Row, bool)> {
    let batch = |(number, values): (usize, &ArrayRef)| {
        let ids: ArrayRef =
            Arc::new(Int64Array::from_iter_values((0..ROWS).map(|row| (number * ROWS + row) as i64)));
        RecordBatch::try_from_iter_with_nullable([("id", ids, false), ("v", Arc::clone(values), true)])
            .unwrap()
    };
    let batches: Vec<RecordBatch> = column.iter().enumerate().map(batch).collect();
    ctx.deregister_table("t").unwrap();
    ctx.register_table("t", Arc::new(MemTable::try_new(batches[0].schema(), vec![batches.clone()]).unwrap()))
        .unwrap();
    let nulls = column.iter().flat_map(|values| {
        let nulls = values.logical_nulls();
        (0..ROWS).map(move |row| nulls.as_ref().is_some_and(|nulls| nulls.is_null(row)))
    });
    let mut rows: Vec<_> = text(&batches).into_iter().zip(nulls).collect();
    rows.sort();
    rows
}

const OPTIONS: [&str; 4] = ["", ", seed => 1", ", shards => 3", ", seed => 1, shards => 3"];

#[tokio::test]
async fn payloads_come_through() {
    let ctx = session(2, 8192);
    for column in cases(BATCHES) {
        let wanted: Vec<Row> = register(&ctx, &column).into_iter().map(|(row, _)| row).collect();
        for options in OPTIONS {
            for inputs in ["t", "t, 't(id, _)'"] {
                let sample =
                    sorted_rows(&ctx, &format!("SELECT * FROM random_join({inputs}{options})")).await;
                assert!(sample == wanted, "{inputs}{options}: {}", column[0].data_type());
            }
        }
    }
}

#[tokio::test]
async fn payloads_come_through_a_spill() {
    let ctx = limited_session(1 << 20);
    for column in cases(BATCHES) {
        let wanted: Vec<Row> = register(&ctx, &column).into_iter().map(|(row, _)| row).collect();
        let ballast = "'SELECT value AS id FROM range(20000)'";
        let query = format!("SELECT * FROM random_join(t, {ballast}, seed => 1, shards => 8) LIMIT 1000");
        assert!(sorted_rows(&ctx, &query).await == wanted, "{}", column[0].data_type());
    }
}

#[tokio::test]
async fn a_key_matches_itself_and_a_null_matches_nothing() {
    let ctx = session(2, 8192);
    for column in cases(BATCHES) {
        let rows = register(&ctx, &column);
        // A NULL inside a list or a struct equals another, so the four such rows all match each other.
        let mut wanted = Vec::new();
        for (a, _) in rows.iter().filter(|(_, is_null)| !is_null) {
            let matches = rows.iter().filter(|(b, _)| b[1] == a[1]);
            wanted.extend(matches.map(|(b, _)| vec![a[0].clone(), a[1].clone(), b[0].clone()]));
        }
        for options in OPTIONS {
            let query = format!("SELECT * FROM random_join('t(a, v)', 't(b, v)'{options})");
            assert!(sorted_rows(&ctx, &query).await == wanted, "{options}: {}", column[0].data_type());
        }
    }
}

#[tokio::test]
async fn a_small_input_narrows_a_large_one() {
    let ctx = session(2, 8192);
    // With this many batches, the table has enough rows to be narrowed.
    for column in cases(90) {
        let mut wanted: Vec<Row> = register(&ctx, &column).into_iter().map(|(row, _)| row).collect();
        let key = wanted.iter().find(|row| row[0] == "5").unwrap()[1].clone();
        wanted.retain(|row| row[1] == key);
        let one = RecordBatch::try_from_iter([("v", column[0].slice(5, 1))]).unwrap();
        ctx.deregister_table("one").unwrap();
        ctx.register_batch("one", one).unwrap();
        let sample = sorted_rows(&ctx, "SELECT id, v FROM random_join(one, t)").await;
        assert_eq!(sample, wanted, "{}", column[0].data_type());
    }
}

#[tokio::test]
async fn more_rows_are_drawn_than_short_run_ends_can_count() {
    let ctx = session(2, 100_000);
    register(&ctx, &[ENCODINGS[2](leaves(0).remove(3))]);
    let query = "SELECT * FROM random_join('t(_, v)', 'SELECT * FROM range(1000)')";
    let batches = ctx.sql(query).await.unwrap().collect().await.unwrap();
    assert_eq!(batches.iter().map(RecordBatch::num_rows).sum::<usize>(), 1000 * ROWS);
}
