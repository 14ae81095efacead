//! A Python function over Arrow arrays, as a scalar function of SQL.

use std::hash::{Hash, Hasher};

use datafusion::arrow::array::{ArrayRef, RecordBatch, new_empty_array};
use datafusion::arrow::compute::cast;
use datafusion::arrow::datatypes::DataType;
use datafusion::common::exec_err;
use datafusion::error::{DataFusionError, Result};
use datafusion::logical_expr::{
    ColumnarValue, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, Volatility,
};
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;

use super::exchange::{self, Exported};
use super::wait::Raised;
use crate::exit::in_python;

#[derive(Debug)]
pub(super) struct PythonFunction {
    name: String,
    signature: Signature,
    returns: DataType,
    /// Python's `Function`, which takes a table of arguments and gives a table of one column.
    function: Py<PyAny>,
}

impl PythonFunction {
    pub(super) fn named(name: String, function: &Bound<'_, PyAny>) -> PyResult<ScalarUDF> {
        let (schema, _) = exchange::import(&function.getattr("types")?)?;
        let mut types: Vec<DataType> =
            schema.fields().iter().map(|field| field.data_type().clone()).collect();
        let returns = types.pop().ok_or_else(|| PyValueError::new_err("a function needs a return type"))?;
        let signature = Signature::exact(types, Volatility::Immutable);
        Ok(Self { name, signature, returns, function: function.clone().unbind() }.into())
    }

    fn call(&self, arguments: RecordBatch) -> Result<Vec<RecordBatch>> {
        let arguments = Exported { schema: arguments.schema(), batches: vec![arguments] };
        let call = |py: Python<'_>| Ok(exchange::import(&self.function.bind(py).call1((arguments,))?)?.1);
        // The runtime must go on meanwhile, since its timer wakes the thread that looks for Ctrl-C.
        let called: PyResult<_> = tokio::task::block_in_place(|| in_python(call))?;
        called.map_err(|raised| DataFusionError::External(Box::new(Raised(raised, self.name.clone()))))
    }
}

impl PartialEq for PythonFunction {
    fn eq(&self, other: &Self) -> bool {
        self.name == other.name && self.function.is(&other.function)
    }
}

impl Eq for PythonFunction {}

impl Hash for PythonFunction {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.name.hash(state);
    }
}

impl ScalarUDFImpl for PythonFunction {
    fn name(&self) -> &str {
        &self.name
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        Ok(self.returns.clone())
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> Result<ColumnarValue> {
        if call.number_rows == 0 {
            return Ok(new_empty_array(&self.returns).into());
        }
        let named = |(place, value): (usize, &ColumnarValue)| {
            Ok((place.to_string(), value.to_array(call.number_rows)?))
        };
        let columns = call.args.iter().enumerate().map(named).collect::<Result<Vec<(String, ArrayRef)>>>()?;
        let [result] = &self.call(RecordBatch::try_from_iter(columns)?)?[..] else {
            return exec_err!("the function {} has not given one array", self.name);
        };
        // The fields of a nested type may have other names.
        Ok(cast(result.column(0), &self.returns)?.into())
    }
}
