//! Flattens filters and projections over one table.

use datafusion::common::DFSchema;
use datafusion::error::Result;
use datafusion::logical_expr::utils::split_conjunction_owned;
use datafusion::logical_expr::{Expr, LogicalPlan, TableScan};

use crate::support::logical::{has_subquery, substitute};

/// A plan as expressions over all columns of one table.
pub(super) struct RowWise<'a> {
    pub scan: &'a TableScan,
    pub schema: DFSchema,
    pub predicates: Vec<Expr>,
    pub columns: Vec<Expr>,
}

impl<'a> RowWise<'a> {
    /// `None` if `plan` does anything else.
    pub(super) fn of(plan: &'a LogicalPlan) -> Result<Option<Self>> {
        let input = match plan {
            LogicalPlan::TableScan(scan) if scan.fetch.is_none() => return Self::of_scan(scan).map(Some),
            LogicalPlan::SubqueryAlias(named) => return Self::of(&named.input),
            _ if plan.expressions().iter().any(has_subquery) => return Ok(None),
            LogicalPlan::Projection(projection) => &projection.input,
            LogicalPlan::Filter(filter) => &filter.input,
            _ => return Ok(None),
        };
        let Some(mut below) = Self::of(input)? else {
            return Ok(None);
        };
        let values =
            plan.expressions().into_iter().map(|expr| substitute(expr, input.schema(), &below.columns));
        let values = values.collect::<Result<Vec<_>>>()?;
        match plan {
            LogicalPlan::Filter(_) => below.require(values),
            _ => below.columns = values,
        }
        Ok(Some(below))
    }

    fn of_scan(scan: &'a TableScan) -> Result<Self> {
        let schema = DFSchema::try_from_qualified_schema(scan.table_name.clone(), &scan.source.schema())?;
        let all: Vec<Expr> = schema.columns().into_iter().map(Expr::Column).collect();
        let filters = scan.filters.iter().map(|filter| substitute(filter.clone(), &schema, &all));
        let filters = filters.collect::<Result<_>>()?;
        let columns = match &scan.projection {
            Some(projection) => projection.iter().map(|&column| all[column].clone()).collect(),
            None => all,
        };
        let mut rows = Self { scan, schema, predicates: Vec::new(), columns };
        rows.require(filters);
        Ok(rows)
    }

    /// A scan may repeat a predicate of the filter above it.
    fn require(&mut self, predicates: Vec<Expr>) {
        for predicate in predicates.into_iter().flat_map(split_conjunction_owned) {
            if !self.predicates.contains(&predicate) {
                self.predicates.push(predicate);
            }
        }
    }
}
