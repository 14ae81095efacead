//! Has a part that differs from run to run computed once, where several joins of one sample read it.
//!
//! The two branches of a full join must agree on which rows match. They would not if each had an `any_value` of its own,
//! or a mean that is rounded in another way.

use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use async_trait::async_trait;
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::tree_node::{Transformed, TreeNodeRecursion};
use datafusion::datasource::source_as_provider;
use datafusion::error::Result;
use datafusion::logical_expr::{Expr, LogicalPlan, TableScan, TableType};
use datafusion::physical_plan::ExecutionPlan;

use super::apart::Pieces;
use super::children::ChildPlanner;
use super::provenance::provenance_of;
use super::scan::{Wanted, unique_scan};
use super::varying::has_varying_result;
use crate::exec::{ComputedOnce, HeldRows, operator_for};
use crate::spec::Provenance;
use crate::support::logical::{all_columns, project, renamed};

#[derive(Default)]
pub(super) struct SharedParts(Vec<SharedPart>);

struct SharedPart {
    plan: LogicalPlan,
    /// Plans that compare equal may still read different tables.
    provenance: Provenance,
    readers: usize,
    rows: Arc<HeldRows>,
}

impl SharedParts {
    /// Shares the parts that `branches` read twice, or all if they are `read_again` by another plan.
    pub(super) fn among(branches: &mut [Pieces], read_again: bool) -> Result<Self> {
        let mut parts = Self::default();
        for Pieces { join, matches, .. } in &*branches {
            let others = matches.iter().map(|wanted| &wanted.other);
            join.inputs
                .iter()
                .map(|input| &input.plan)
                .chain(others)
                .try_for_each(|plan| parts.count_in(plan))?;
        }
        parts.0.retain(|part| read_again || part.readers > 1);
        for Pieces { join, unlinked, matches, .. } in branches.iter_mut().filter(|_| !parts.0.is_empty()) {
            let unlinked = unlinked.iter_mut().flat_map(|unlinked| &mut unlinked.join.inputs);
            let inputs = join.inputs.iter_mut().chain(unlinked).map(|input| &mut input.plan);
            for plan in inputs.chain(matches.iter_mut().map(|wanted| &mut wanted.other)) {
                *plan = parts.read_by(plan.clone())?;
            }
        }
        Ok(parts)
    }

    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// `plan`, reading the shared rows of these parts.
    pub(super) fn read_by(&self, plan: LogicalPlan) -> Result<LogicalPlan> {
        let replaced = plan.transform_down_with_subqueries(|node| {
            let Some(part) = self.place_of(&node).map(|place| &self.0[place]) else {
                return Ok(Transformed::no(node));
            };
            // A table's columns need names that differ without their qualifiers.
            let columns = all_columns(&node)
                .into_iter()
                .enumerate()
                .map(|(place, value)| value.alias(format!("#{place}")));
            let table = PartTable { plan: project(node.clone(), columns)?, rows: Arc::clone(&part.rows) };
            let scan = unique_scan(Arc::new(table))?;
            Ok(Transformed::yes(project(scan.clone(), renamed(&scan, node.schema().columns()))?))
        });
        Ok(replaced?.data)
    }

    fn count_in(&mut self, plan: &LogicalPlan) -> Result<()> {
        plan.apply_with_subqueries(|node| {
            let varies = matches!(node, LogicalPlan::Aggregate(aggregate) if has_varying_result(aggregate));
            let Some(provenance) = varies
                .then(|| provenance_of(node, &[]))
                .flatten()
                .filter(|_| node.all_out_ref_exprs().is_empty())
            else {
                return Ok(TreeNodeRecursion::Continue);
            };
            match self.place_of(node) {
                Some(place) => self.0[place].readers += 1,
                None => self.0.push(SharedPart {
                    plan: node.clone(),
                    provenance,
                    readers: 1,
                    rows: Arc::default(),
                }),
            }
            Ok(TreeNodeRecursion::Jump)
        })?;
        Ok(())
    }

    fn place_of(&self, node: &LogicalPlan) -> Option<usize> {
        self.0.iter().position(|part| {
            part.plan == *node && provenance_of(node, &[]).as_ref() == Some(&part.provenance)
        })
    }
}

/// The plan of the shared part that `scan` reads, if it reads one.
pub(super) fn part_of(scan: &TableScan) -> Option<LogicalPlan> {
    Some(source_as_provider(&scan.source).ok()?.downcast_ref::<PartTable>()?.plan.clone())
}

#[derive(Debug)]
struct PartTable {
    plan: LogicalPlan,
    rows: Arc<HeldRows>,
}

#[async_trait]
impl TableProvider for PartTable {
    fn schema(&self) -> SchemaRef {
        Arc::clone(self.plan.schema().inner())
    }

    fn table_type(&self) -> TableType {
        TableType::Temporary
    }

    async fn scan(
        &self,
        session: &dyn Session,
        projection: Option<&Vec<usize>>,
        filters: &[Expr],
        limit: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let columns = Wanted::new(projection, filters, limit).columns(&self.schema());
        let schema = Arc::new(self.schema().project(&columns)?);
        let child = ChildPlanner::new(session)?.plan_child(&self.plan).await?;
        Ok(operator_for(ComputedOnce { rows: Arc::clone(&self.rows), columns }, vec![child], schema, 1))
    }
}
