//! Finds the columns of a plan whose values may differ from run to run, although its tables do not.
//!
//! Partitions finish in any order. So a sum of floats is rounded in another way each time, and `array_agg` and
//! `any_value` meet their rows in another order.

use arrow::datatypes::DataType;
use datafusion::common::DFSchema;
use datafusion::logical_expr::{
    Aggregate, Expr, ExprSchemable, LogicalPlan, TableScan, Volatility, WindowFunctionDefinition,
};

use super::tables::{RequestTable, SharedTable};
use crate::spec::{Draw, Options, Rows};
use crate::support::logical::{any_subexpr, unaliased};
use crate::support::stack::with_room;

/// The aggregates that depend on the order of their rows, whatever their type.
const BY_ARRIVAL: [&str; 9] = [
    "any_value",
    "array_agg",
    "string_agg",
    "first_value",
    "last_value",
    "nth_value",
    "approx_median",
    "approx_percentile_cont",
    "approx_percentile_cont_with_weight",
];
/// The aggregates that give floats with no rounding that depends on that order.
const EXACT: [&str; 4] = ["min", "max", "median", "percentile_cont"];

/// Whether the aggregate function of this `name` may give another result if the same `arguments` come in another order.
fn depends_on_order(name: &str, arguments: &[Expr], result: &DataType, schema: &DFSchema) -> bool {
    // A float holds a sum of integers exactly, up to 2^53.
    let is_integer = |argument: &Expr| matches!(argument, Expr::Cast(cast) if cast.expr.get_type(schema).is_ok_and(|uncast| uncast.is_integer()));
    let is_exact =
        EXACT.contains(&name) || (["sum", "avg"].contains(&name) && arguments.iter().all(is_integer));
    BY_ARRIVAL.contains(&name) || (result.is_floating() && !is_exact)
}

/// Whether one of the results of `aggregate` depends on the order of its rows.
pub(super) fn has_varying_result(aggregate: &Aggregate) -> bool {
    let schema = aggregate.input.schema();
    aggregate.aggr_expr.iter().any(|call| match (unaliased(call), call.get_type(schema)) {
        (Expr::AggregateFunction(call), Ok(result)) => {
            depends_on_order(call.func.name(), &call.params.args, &result, schema)
        }
        _ => false,
    })
}

/// Whether a column of `plan` may differ from run to run.
pub(crate) fn has_varying_column(plan: &LogicalPlan) -> bool {
    Variation { options: Options::default() }.of_columns(plan).contains(&true)
}

pub(super) struct Variation {
    /// The order version decides what varies. Version 1 trusts an `ORDER BY` to leave no ties, and so keeps the
    /// samples that could be repeated when it was released.
    pub options: Options,
}

impl Variation {
    /// For each column of `plan`, whether it may differ from run to run.
    pub(super) fn of_columns(&self, plan: &LogicalPlan) -> Vec<bool> {
        if let LogicalPlan::TableScan(scan) = plan {
            let all = self.of_table(plan, scan);
            let places =
                scan.projection.clone().unwrap_or_else(|| (0..plan.schema().fields().len()).collect());
            return places.into_iter().map(|place| all.get(place) == Some(&true)).collect();
        }
        let inputs = plan.inputs();
        let below: Vec<Vec<bool>> = inputs.iter().map(|input| with_room(|| self.of_columns(input))).collect();
        let varies = |value: &Expr| self.varies(value, inputs[0].schema(), &below[0]);
        let places = 0..plan.schema().fields().len();
        match plan {
            LogicalPlan::Projection(projection) => projection.expr.iter().map(varies).collect(),
            LogicalPlan::Window(window) => {
                // This crate's own windows leave no ties, so they vary only with what they read.
                let of_call = |call: &Expr| {
                    if call.schema_name().to_string().starts_with("random_join#") {
                        call.column_refs().into_iter().any(|column| varies(&column.clone().into()))
                    } else {
                        varies(call)
                    }
                };
                below[0].iter().copied().chain(window.window_expr.iter().map(of_call)).collect()
            }
            LogicalPlan::Aggregate(aggregate) => {
                let has_varying_key = aggregate.group_expr.iter().any(varies);
                let keys = places.take(plan.schema().fields().len() - aggregate.aggr_expr.len());
                keys.map(|_| has_varying_key).chain(aggregate.aggr_expr.iter().map(varies)).collect()
            }
            LogicalPlan::SubqueryAlias(_) | LogicalPlan::Union(_) | LogicalPlan::Unnest(_) => {
                places.map(|place| below.iter().any(|input| input.get(place) == Some(&true))).collect()
            }
            _ => {
                let in_input = |column, (input, varying): (&&LogicalPlan, &Vec<bool>)| {
                    input.schema().maybe_index_of_column(column).is_some_and(|place| varying[place])
                };
                let columns = plan.schema().columns();
                columns
                    .iter()
                    .map(|column| inputs.iter().zip(&below).any(|input| in_input(column, input)))
                    .collect()
            }
        }
    }

    /// For each column of the table of `scan`, which is `node`, whether it varies. Columns past the result do not.
    fn of_table(&self, node: &LogicalPlan, scan: &TableScan) -> Vec<bool> {
        let Some(table) = RequestTable::scanned_by(node) else {
            return SharedTable::plan_behind(scan).map(|shared| self.of_columns(&shared)).unwrap_or_default();
        };
        let request = table.request();
        if let (Draw::Estimate(_), [query]) = (request.draw, &request.rows.plans()[..]) {
            return vec![self.of_columns(query).contains(&true); scan.source.schema().fields().len()];
        }
        match &request.rows {
            Rows::Query(query) => {
                let mut varying = self.of_columns(query);
                varying.truncate(varying.len() - request.design.hidden_columns());
                varying
            }
            Rows::Picks(picks) => {
                let varying: Vec<_> = picks.plans.iter().map(|plan| self.of_columns(plan)).collect();
                picks.sources().map(|(plan, column)| varying[plan][column]).collect()
            }
            Rows::Natural(inputs) => {
                let mut names = Vec::new();
                for input in inputs {
                    let varying = self.of_columns(&input.plan);
                    names.extend(
                        input.columns.iter().filter(|(place, _)| varying[*place]).map(|(_, name)| name),
                    );
                }
                scan.source.schema().fields().iter().map(|field| names.contains(&field.name())).collect()
            }
        }
    }

    /// Whether `value` may differ, over an input with this `schema` whose `varying` columns do.
    fn varies(&self, value: &Expr, schema: &DFSchema, varying: &[bool]) -> bool {
        let trusts_orders = !self.options.has_order_version(2);
        let is_unsteady = |term: &Expr, name: &str, arguments: &[Expr], is_ordered: bool| {
            !(is_ordered && trusts_orders)
                && term
                    .get_type(schema)
                    .is_ok_and(|result| depends_on_order(name, arguments, &result, schema))
        };
        any_subexpr(value, |term| match term {
            Expr::Column(column) => schema.maybe_index_of_column(column).is_some_and(|place| varying[place]),
            Expr::ScalarFunction(call) => call.func.signature().volatility != Volatility::Immutable,
            Expr::ScalarSubquery(query) => self.of_columns(&query.subquery).contains(&true),
            Expr::AggregateFunction(call) => {
                is_unsteady(term, call.func.name(), &call.params.args, !call.params.order_by.is_empty())
            }
            // Any window function may depend on the order of ties.
            Expr::WindowFunction(_) if !trusts_orders => true,
            Expr::WindowFunction(call) => {
                matches!(call.fun, WindowFunctionDefinition::AggregateUDF(_))
                    && is_unsteady(term, call.fun.name(), &call.params.args, !call.params.order_by.is_empty())
            }
            _ => false,
        })
    }
}
