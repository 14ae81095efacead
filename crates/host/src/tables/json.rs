//! JSON files that are one array of objects. DataFusion reads those, but finds their columns only if each object is on
//! one line.

use datafusion::arrow::datatypes::SchemaRef;
use datafusion::arrow::json::reader::infer_json_schema_from_iterator;
use datafusion::common::exec_err;
use datafusion::error::Result;
use datafusion::object_store::{ObjectStore, ObjectStoreExt};
use futures::{StreamExt, TryStreamExt};
use serde_json::{Deserializer, Value};

use super::kind::compression_of;
use super::location::Listed;

/// Columns are found in so many objects, as they are in JSON Lines.
const OBJECTS: usize = 1000;
/// Or in those that start within so much text.
const HEAD_BYTES: usize = 4 << 20;
const TAIL_BYTES: u64 = 64;

/// Finds the columns of a JSON `file`. Returns `None` if it is no array.
pub(super) async fn columns_of_array(file: &Listed, store: &dyn ObjectStore) -> Result<Option<SchemaRef>> {
    let bytes = store.get(&file.meta.location).await?.into_stream().err_into().boxed();
    let (mut chunks, mut head) = (compression_of(file).convert_stream(bytes)?, Vec::new());
    while head.len() < HEAD_BYTES
        && let Some(chunk) = chunks.try_next().await?
    {
        head.extend_from_slice(&chunk);
        match head.trim_ascii_start().first() {
            None | Some(b'[') => {}
            Some(0xef | 0xfe | 0xff) => {
                return exec_err!("it has a byte-order mark; save JSON as UTF-8 without one");
            }
            Some(_) => return Ok(None),
        }
    }
    let Some(mut rest) = head.trim_ascii_start().strip_prefix(b"[") else {
        return Ok(None);
    };
    let size = file.meta.size;
    let tail = store.get_range(&file.meta.location, size.saturating_sub(TAIL_BYTES)..size).await?;
    if !compression_of(file).is_compressed() && tail.trim_ascii_end().last().is_some_and(|&last| last != b']')
    {
        return exec_err!("its array is never closed, so the file may have been cut short");
    }
    let mut objects = Vec::new();
    while objects.len() < OBJECTS && !rest.trim_ascii_start().starts_with(b"]") {
        let mut values = Deserializer::from_slice(rest).into_iter::<Value>();
        match values.next() {
            Some(Ok(object)) => objects.push(Ok(object)),
            Some(Err(error)) if objects.is_empty() => {
                return exec_err!("its first object cannot be read: {error}");
            }
            // The head has ended. The reader reports anything else.
            _ => break,
        }
        rest = rest[values.byte_offset()..].trim_ascii_start();
        rest = rest.strip_prefix(b",").unwrap_or(rest);
    }
    if rest.trim_ascii_start().strip_prefix(b"]").is_some_and(|after| !after.trim_ascii().is_empty()) {
        return exec_err!(
            "it has more after its array; save it as one array, or with one object on each line"
        );
    }
    Ok(Some(infer_json_schema_from_iterator(objects.into_iter())?.into()))
}
