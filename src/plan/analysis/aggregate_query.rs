//! Reads the query of an estimate: its rows, its groups, its aggregates, and what it makes of those.

use std::collections::HashSet;
use std::sync::Arc;

use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode, TreeNodeRecursion};
use datafusion::common::{DFSchema, plan_err};
use datafusion::config::ConfigOptions;
use datafusion::error::Result;
use datafusion::functions::math::expr_fn::trunc;
use datafusion::logical_expr::{
    BinaryExpr, Expr, ExprSchemable, LogicalPlan, Operator, SortExpr, ident, lit,
};

use super::aggregate_calls::AggregateCall;
use super::comparisons::is_movable;
use crate::support::arrays::decoded_type;
use crate::support::logical::{any_own_expr, as_float, coerced};

/// What follows the name of a column that has an interval, in each of its three columns.
const ENDS: [&str; 3] = ["", "_low", "_high"];

const NO_AGGREGATE: &str =
    "the query must end in aggregates, as in 'SELECT g, count(*), avg(x) FROM ... GROUP BY g'";

#[derive(Debug, Clone)]
pub(in crate::plan) struct AggregateQuery {
    pub rows: LogicalPlan,
    pub keys: Vec<Expr>,
    pub calls: Vec<AggregateCall>,
    /// The keys and then the aggregates, of which those that are estimable are floats. All below is over these columns.
    pub grouped: DFSchema,
    pub columns: Vec<Expr>,
    pub having: Option<Expr>,
    pub order: Vec<SortExpr>,
    pub skip: usize,
    pub fetch: Option<usize>,
    /// Each of the query's columns, with its interval if it reads an aggregate, and then `exact`.
    pub schema: SchemaRef,
}

impl AggregateQuery {
    pub(in crate::plan) fn of(plan: &LogicalPlan) -> Result<Self> {
        let mut query = Self::below(plan)?;
        let mut fields = Vec::new();
        for (value, field) in query.columns.iter().zip(plan.schema().fields()) {
            let (name, own_type) = (field.name(), value.get_type(&query.grouped)?);
            let (data_type, ends) = match query.aggregates_in(value)[..] {
                [] => (own_type, &[""][..]),
                [only] if value.try_as_col().is_some() => (query.call_at(only).data_type.clone(), &ENDS[..]),
                _ if own_type.is_numeric() => (DataType::Float64, &ENDS[..]),
                _ => (own_type, &ENDS[..]),
            };
            fields.extend(ends.iter().map(|end| Field::new(format!("{name}{end}"), data_type.clone(), true)));
        }
        fields.push(Field::new("exact", DataType::Boolean, false));
        let mut names = HashSet::new();
        if let Some(field) = fields.iter().find(|field| !names.insert(field.name())) {
            return plan_err!("the result would have two columns named {}; rename one with AS", field.name());
        }
        query.schema = Arc::new(Schema::new(fields));
        Ok(query)
    }

    /// The places in `grouped` of the aggregates that `value` reads.
    pub(in crate::plan) fn aggregates_in(&self, value: &Expr) -> Vec<usize> {
        let places =
            value.column_refs().into_iter().filter_map(|column| self.grouped.maybe_index_of_column(column));
        let mut places: Vec<usize> = places.filter(|&place| place >= self.keys.len()).collect();
        places.sort_unstable();
        places
    }

    pub(in crate::plan) fn call_at(&self, place: usize) -> &AggregateCall {
        &self.calls[place - self.keys.len()]
    }

    /// The query that ends at `node`, without its schema.
    fn below(node: &LogicalPlan) -> Result<Self> {
        let input = match (node, &node.inputs()[..]) {
            (LogicalPlan::Aggregate(aggregate), &[rows]) => {
                return Self::grouping(rows, &aggregate.group_expr, &aggregate.aggr_expr);
            }
            (_, &[input]) => input,
            _ => return plan_err!("{NO_AGGREGATE}"),
        };
        let mut query = Self::below(input)?;
        let is_sliced = query.skip > 0 || query.fetch.is_some();
        let restated = |value: &Expr| query.restated(value, input.schema());
        let rows =
            |count: &Option<Box<Expr>>| Some(as_float(count.as_ref()?, &ConfigOptions::default())? as usize);
        match node {
            _ if any_own_expr(node, |value| !is_movable(value)) => {
                return plan_err!(
                    "a subquery or a volatile function cannot stand beside the aggregates; write it around the call"
                );
            }
            LogicalPlan::SubqueryAlias(_) => {}
            LogicalPlan::Projection(list) => {
                query.columns = list.expr.iter().map(restated).collect::<Result<_>>()?;
            }
            LogicalPlan::Filter(filter) if !is_sliced => {
                let condition = restated(&filter.predicate)?;
                query.having = Some(query.having.into_iter().fold(condition, Expr::and));
            }
            LogicalPlan::Sort(sort) if !is_sliced && sort.fetch.is_none() => {
                query.order = sort
                    .expr
                    .iter()
                    .map(|key| Ok(key.with_expr(restated(&key.expr)?)))
                    .collect::<Result<_>>()?;
            }
            LogicalPlan::Limit(limit) if !is_sliced => {
                (query.skip, query.fetch) = (rows(&limit.skip).unwrap_or(0), rows(&limit.fetch));
            }
            _ => {
                return plan_err!(
                    "only HAVING, ORDER BY and LIMIT may follow the aggregates; write a window or DISTINCT around the call"
                );
            }
        }
        Ok(query)
    }

    fn grouping(rows: &LogicalPlan, keys: &[Expr], calls: &[Expr]) -> Result<Self> {
        if keys.iter().any(|key| matches!(key, Expr::GroupingSet(_))) {
            return plan_err!(
                "ROLLUP, CUBE and GROUPING SETS are not supported; write a call for each set of keys"
            );
        }
        let calls: Vec<_> =
            calls.iter().map(|call| AggregateCall::of(call, rows.schema())).collect::<Result<_>>()?;
        let mut types = Vec::new();
        for key in keys {
            types.push(decoded_type(&key.get_type(rows.schema())?).clone());
        }
        types.extend(calls.iter().map(|call| {
            if call.statistic.is_estimable() { DataType::Float64 } else { call.data_type.clone() }
        }));
        let field = |(place, data_type)| Field::new(format!("#{place}"), data_type, true);
        let grouped = Schema::new(types.into_iter().enumerate().map(field).collect::<Vec<_>>());
        let (having, order, skip, fetch) = Default::default();
        Ok(Self {
            rows: rows.clone(),
            keys: keys.to_vec(),
            calls,
            columns: grouped.fields().iter().map(|field| ident(field.name())).collect(),
            grouped: grouped.try_into()?,
            having,
            order,
            skip,
            fetch,
            schema: Arc::new(Schema::empty()),
        })
    }

    /// A `value` over the present columns, which have this `schema`, as one over `grouped`. A division of integers stays one.
    fn restated(&self, value: &Expr, schema: &DFSchema) -> Result<Expr> {
        let restated = value.clone().transform_down(|term| match term {
            Expr::BinaryExpr(BinaryExpr { ref left, op: Operator::Divide, ref right })
                if term.get_type(schema)?.is_integer() =>
            {
                let quotient = self.restated(left, schema)? / self.restated(right, schema)?;
                let is_float = quotient.get_type(&self.grouped)?.is_floating();
                // Adding zero takes the sign off a zero.
                let whole = if is_float { trunc(vec![quotient]) + lit(0.0) } else { quotient };
                Ok(Transformed::new(whole, true, TreeNodeRecursion::Jump))
            }
            Expr::Column(column) => Ok(Transformed::new(
                self.columns[schema.index_of_column(&column)?].clone(),
                true,
                TreeNodeRecursion::Jump,
            )),
            Expr::Alias(_) => Ok(Transformed::no(term)),
            _ if term.get_type(schema).is_ok_and(|own| !own.is_numeric() && own != DataType::Boolean) => {
                let restated =
                    term.map_children(|operand| self.in_own_type(&operand, schema).map(Transformed::yes))?;
                Ok(Transformed::new(restated.data, true, TreeNodeRecursion::Jump))
            }
            other => Ok(Transformed::no(other)),
        });
        coerced(restated.data()?.unalias_nested().data, &self.grouped)
    }

    /// An `operand` of a function that makes text or the like, restated. That needs a count as `12`, and not as `12.0`.
    fn in_own_type(&self, operand: &Expr, schema: &DFSchema) -> Result<Expr> {
        let (restated, own_type) = (self.restated(operand, schema)?, operand.get_type(schema)?);
        if own_type.is_numeric() { restated.cast_to(&own_type, &self.grouped) } else { Ok(restated) }
    }
}
