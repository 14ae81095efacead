//! Gives values to the parameters of a statement, such as `$most`, for Python.
//!
//! DataFusion fills parameters in after planning, which is too late for the inputs and options of a call. So each is marked in
//! the syntax tree, and planned as a literal. Only its name is ever in that tree, and its value is in no text.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::ops::ControlFlow;
use std::sync::Arc;

use datafusion::catalog::Session;
use datafusion::common::{DFSchema, ScalarValue, plan_datafusion_err};
use datafusion::error::{DataFusionError, Result};
use datafusion::execution::{FunctionRegistry, SessionState};
use datafusion::logical_expr::planner::{ExprPlanner, PlannerResult, RawBinaryExpr};
use datafusion::logical_expr::{Expr, lit};
use datafusion::sql::parser::Statement;
use datafusion::sql::sqlparser::ast::{
    BinaryOperator, Expr as SqlExpr, TableFactor, Value, ValueWithSpan, VisitMut, VisitorMut,
};

use super::function::our_call;
use crate::support::stack::with_room;
use crate::support::syntax::visit;

/// The operator that stands after the name of a parameter.
const MARK: &str = "random_join#parameter";

#[derive(Debug)]
struct Parameters(BTreeMap<String, ScalarValue>);

/// Has `state` plan statements with these `values`, whose names have no `$`.
#[allow(clippy::missing_errors_doc, reason = "internal")]
pub fn set_parameters(state: &mut SessionState, values: BTreeMap<String, ScalarValue>) -> Result<()> {
    let parameters = Arc::new(Parameters(values));
    state.config_mut().set_extension(Arc::clone(&parameters));
    state.register_expr_planner(parameters)
}

/// `statement` with its parameters marked, if the `session` has values for those.
pub(super) fn with_parameters(mut statement: Statement, session: &dyn Session) -> Result<Statement> {
    mark(session, |marker| visit(&mut statement, marker)).map(|()| statement)
}

/// Does for an expression what [`with_parameters`] does for a statement.
pub(super) fn mark_parameters(value: &mut SqlExpr, session: &dyn Session) -> Result<()> {
    mark(session, |marker| _ = value.visit(marker))
}

/// `error`, or a plain one if it shows the mark of a parameter. Some clauses take only a value that is written out.
pub(super) fn without_marks(error: DataFusionError) -> DataFusionError {
    if !error.to_string().contains(MARK) {
        return error;
    }
    plan_datafusion_err!(
        "a parameter cannot stand there, as in SET or after INTERVAL; for an interval, give a timedelta"
    )
}

fn mark(session: &dyn Session, walk: impl FnOnce(&mut Marker)) -> Result<()> {
    let Some(parameters) = session.config().get_extension() else {
        return Ok(());
    };
    let mut marker = Marker { parameters, calls: 0, error: None };
    with_room(|| walk(&mut marker));
    marker.error.map_or(Ok(()), Err)
}

struct Marker {
    parameters: Arc<Parameters>,
    /// The number of our table functions whose arguments are being visited.
    calls: usize,
    error: Option<DataFusionError>,
}

impl Marker {
    fn marked(&self, written: &str) -> Result<SqlExpr> {
        let found = written.strip_prefix('$').and_then(|name| self.parameters.0.get_key_value(name));
        let (name, value) = found.ok_or_else(|| {
            plan_datafusion_err!("the parameter {written} has no value; write $name in the query, and give params={{'name': ...}}")
        })?;
        let is_plain = value.data_type().is_numeric() || matches!(value, ScalarValue::Boolean(_));
        if self.calls > 0 && !is_plain {
            return Err(plan_datafusion_err!(
                "a call would read {written} as SQL, so as an argument it must be a number or a boolean; \
                 any parameter may stand within the quotes of an input or an option"
            ));
        }
        Ok(SqlExpr::Nested(Box::new(SqlExpr::BinaryOp {
            left: Box::new(SqlExpr::value(Value::SingleQuotedString(name.clone()))),
            op: BinaryOperator::Custom(MARK.to_owned()),
            right: Box::new(SqlExpr::value(Value::Null)),
        })))
    }
}

impl VisitorMut for Marker {
    type Break = Infallible;

    fn pre_visit_table_factor(&mut self, relation: &mut TableFactor) -> ControlFlow<Infallible> {
        self.calls += usize::from(our_call(relation).is_some());
        ControlFlow::Continue(())
    }

    fn post_visit_table_factor(&mut self, relation: &mut TableFactor) -> ControlFlow<Infallible> {
        self.calls -= usize::from(our_call(relation).is_some());
        ControlFlow::Continue(())
    }

    fn post_visit_expr(&mut self, value: &mut SqlExpr) -> ControlFlow<Infallible> {
        if let SqlExpr::Value(ValueWithSpan { value: Value::Placeholder(written), .. }) = value {
            match self.marked(written) {
                Ok(marked) => *value = marked,
                Err(error) => _ = self.error.get_or_insert(error),
            }
        }
        ControlFlow::Continue(())
    }
}

impl ExprPlanner for Parameters {
    fn plan_binary_op(&self, raw: RawBinaryExpr, _: &DFSchema) -> Result<PlannerResult<RawBinaryExpr>> {
        if matches!(&raw.op, BinaryOperator::Custom(operator) if operator == MARK)
            && let Expr::Literal(name, _) = &raw.left
            && let Some(value) = name.try_as_str().flatten().and_then(|name| self.0.get(name))
        {
            return Ok(PlannerResult::Planned(lit(value.clone())));
        }
        Ok(PlannerResult::Original(raw))
    }
}
