//! Calls a table function on a query. No option and no name goes through the text of a statement.

use std::collections::HashSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, UNIX_EPOCH};

use datafusion::arrow::datatypes::Field;
use datafusion::catalog::TableFunctionArgs;
use datafusion::common::scalar::ScalarStructBuilder;
use datafusion::common::{Column, ScalarValue, TableReference, plan_err};
use datafusion::datasource::ViewTable;
use datafusion::error::{DataFusionError, Result};
use datafusion::functions_aggregate::count::count_all;
use datafusion::logical_expr::{Expr, LogicalPlan, Projection, lit};
use datafusion::prelude::{DataFrame, SQLOptions, SessionContext};
use pyo3::FromPyObject;

use super::origins::origins;
use super::rows::Rows;
use super::statement::Statement;

/// The value of an option.
#[derive(FromPyObject)]
enum Value {
    Text(String),
    /// Each is the name of a column, or else an expression.
    Expressions(Vec<String>),
}

/// A table function whose one input is a query. Python's `Call` has these fields.
#[derive(FromPyObject)]
pub(super) struct Call {
    function: String,
    query: Statement,
    options: Vec<(String, Value)>,
    offset: usize,
    limit: Option<usize>,
    /// Whether it gives only the number of those rows.
    counts: bool,
    /// The seed of the samples in the query, if that is not the call's.
    query_seed: Option<i64>,
    /// What `now()` gives, in nanoseconds since 1970, if not the present.
    now: Option<u64>,
}

impl Call {
    pub(super) async fn start(mut self, context: &SessionContext) -> Result<Rows> {
        static CALLS: AtomicU64 = AtomicU64::new(0);
        let mut state = context.state();
        if let Some(seed) = self.query_seed {
            state.config_mut().options_mut().set("random_join.#seed_for_inputs", &seed.to_string())?;
        }
        if let Some(now) = self.now {
            state.execution_props_mut().query_execution_start_time =
                Some((UNIX_EPOCH + Duration::from_nanos(now)).into());
        }
        self.query.parameters.get_or_insert_default();
        let query = self.query.plan(&mut state).await?;
        let read_only =
            SQLOptions::new().with_allow_ddl(false).with_allow_dml(false).with_allow_statements(false);
        if read_only.verify_plan(&query).is_err()
            || matches!(query, LogicalPlan::Explain(_) | LogicalPlan::Analyze(_))
        {
            return plan_err!(
                "only a query can be sampled, counted or estimated; run other statements with Session.sql"
            );
        }
        let query = with_distinct_names(query)?;
        let origins = if self.function == "random_join" { origins(&query) } else { Vec::new() };

        let input = format!("random_join_query_{}", CALLS.fetch_add(1, Ordering::Relaxed));
        let mut options = ScalarStructBuilder::new();
        let has_options = !self.options.is_empty();
        for (name, value) in self.options {
            let value = ScalarValue::from(value.into_text(&query));
            options = options.with_scalar(Field::new(name, value.data_type(), false), value);
        }
        let mut arguments = vec![lit(&input)];
        arguments.extend(has_options.then(|| options.build()).transpose()?.map(lit));
        let (function, input) = (context.table_function(&self.function)?, TableReference::bare(input));
        context.register_table(input.clone(), Arc::new(ViewTable::new(query, None)))?;
        let table = function.create_table_provider_with_args(TableFunctionArgs::new(&arguments, &state));
        context.deregister_table(input)?;
        // The caller wrote no arguments, so their numbers would mean nothing.
        let rows = context.read_table(table.map_err(|error| match error {
            DataFusionError::Plan(message) => {
                DataFusionError::Plan(message.replace("argument 1: ", "").replace("argument 2: ", ""))
            }
            other => other,
        })?)?;
        let page = DataFrame::new(state, rows.into_unoptimized_plan()).limit(self.offset, self.limit)?;
        if self.counts {
            return Rows::start(Vec::new(), page.aggregate(Vec::new(), vec![count_all()])?).await;
        }
        Rows::start(origins, page).await
    }
}

impl Value {
    fn into_text(self, query: &LogicalPlan) -> String {
        let quoted = |text: String| {
            let is_column = query.schema().has_column_with_unqualified_name(&text);
            if is_column { format!("\"{}\"", text.replace('"', "\"\"")) } else { text }
        };
        match self {
            Self::Text(text) => text,
            Self::Expressions(texts) => texts.into_iter().map(quoted).collect::<Vec<_>>().join(", "),
        }
    }
}

/// A name that comes again gets `_1`, `_2` and so on, as `SELECT *` over a join needs.
fn with_distinct_names(query: LogicalPlan) -> Result<LogicalPlan> {
    let columns = query.schema().columns();
    let mut taken: HashSet<String> = columns.iter().map(|column| column.name.clone()).collect();
    if taken.len() == columns.len() {
        return Ok(query);
    }
    let mut seen = HashSet::new();
    let renamed = |column: Column| {
        let (mut name, mut copies) = (column.name.clone(), 0);
        if !seen.insert(name.clone()) {
            while !taken.insert(name.clone()) {
                copies += 1;
                name = format!("{}_{copies}", column.name);
            }
        }
        Expr::Column(column).alias(name)
    };
    Ok(LogicalPlan::Projection(Projection::try_new(
        columns.into_iter().map(renamed).collect(),
        Arc::new(query),
    )?))
}
