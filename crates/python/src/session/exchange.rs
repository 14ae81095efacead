//! Passes record batches in and out, by Arrow's C stream interface.

use std::ffi::CStr;
use std::sync::Arc;

use datafusion::arrow::array::{RecordBatch, RecordBatchIterator, RecordBatchReader};
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::arrow::error::ArrowError;
use datafusion::arrow::ffi_stream::{ArrowArrayStreamReader, FFI_ArrowArrayStream};
use pyo3::prelude::*;
use pyo3::types::PyCapsule;

use super::wait::exception;

const STREAM: &CStr = c"arrow_array_stream";

/// All batches of `rows`, which must have them at hand. They share its memory.
pub(super) fn import(rows: &Bound<'_, PyAny>) -> PyResult<(SchemaRef, Vec<RecordBatch>)> {
    let capsule = rows.call_method0("__arrow_c_stream__")?;
    let pointer = capsule.cast::<PyCapsule>()?.pointer_checked(Some(STREAM))?;
    let failure = |error: ArrowError| exception(error.into());
    // SAFETY: a capsule of this name holds a stream, which its reader may move out.
    let reader = unsafe { ArrowArrayStreamReader::from_raw(pointer.cast().as_ptr()) }.map_err(failure)?;
    Ok((reader.schema(), reader.collect::<Result<_, _>>().map_err(failure)?))
}

#[pyclass(frozen)]
pub(super) struct Exported {
    pub schema: SchemaRef,
    pub batches: Vec<RecordBatch>,
}

#[pymethods]
impl Exported {
    #[pyo3(signature = (requested_schema = None))]
    fn __arrow_c_stream__<'py>(
        &self,
        py: Python<'py>,
        requested_schema: Option<&Bound<'py, PyAny>>,
    ) -> PyResult<Bound<'py, PyCapsule>> {
        // The protocol lets a producer leave the cast to its consumer.
        let _ = requested_schema;
        let reader =
            RecordBatchIterator::new(self.batches.clone().into_iter().map(Ok), Arc::clone(&self.schema));
        PyCapsule::new_with_value(py, FFI_ArrowArrayStream::new(Box::new(reader)), STREAM)
    }
}
