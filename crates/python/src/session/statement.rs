//! The text of a statement, and the values of its parameters.

use std::collections::BTreeMap;

use datafusion::common::ScalarValue;
use datafusion::error::Result;
use datafusion::execution::SessionState;
use datafusion::logical_expr::LogicalPlan;
use pyo3::prelude::*;
use random_join_host::{plan_sql, set_parameters};

use super::exchange;
use super::wait::exception;

type Parameters = BTreeMap<String, ScalarValue>;

/// Python's `Statement` has these fields.
#[derive(FromPyObject)]
pub(super) struct Statement {
    pub text: String,
    /// `None` leaves parameters to `PREPARE`.
    #[pyo3(from_py_with = parameters_in)]
    pub parameters: Option<Parameters>,
}

/// The values in a `table` of one row, which may be `None`.
fn parameters_in(table: &Bound<'_, PyAny>) -> PyResult<Option<Parameters>> {
    if table.is_none() {
        return Ok(None);
    }
    let mut values = Parameters::new();
    for batch in exchange::import(table)?.1 {
        for (field, column) in batch.schema().fields().iter().zip(batch.columns()) {
            values.insert(field.name().clone(), ScalarValue::try_from_array(column, 0).map_err(exception)?);
        }
    }
    Ok(Some(values))
}

impl Statement {
    /// The `state` keeps the parameters, for what it plans later.
    pub(super) async fn plan(&self, state: &mut SessionState) -> Result<LogicalPlan> {
        if let Some(values) = &self.parameters {
            set_parameters(state, values.clone())?;
        }
        plan_sql(state, &self.text).await
    }
}
