//! Has a subplan computed once, where several joins of one sample read it.
//!
//! One that differs from run to run must be. The two branches of a full join would not agree on which rows match if each
//! had an `any_value` of its own, or a mean that is rounded in another way. An input that is made distinct is shared to
//! save time, since a join of distinct rows reads it again to look for witnesses.

use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::error::Result;
use datafusion::logical_expr::{Distinct, LogicalPlan};

use super::sample::Sample;
use crate::exec::HeldRows;
use crate::plan::analysis::{provenance_of, unique_scan};
use crate::plan::decompose::Branch;
use crate::plan::join::Unlinked;
use crate::plan::tables::SharedTable;
use crate::plan::varying::has_varying_result;
use crate::spec::Provenance;
use crate::support::logical::{numbered_columns, project, renamed};

#[derive(Default)]
pub(super) struct SharedSubplans(Vec<Subplan>);

struct Subplan {
    plan: LogicalPlan,
    /// Plans that compare equal may still read different tables.
    provenance: Provenance,
    readers: usize,
    varies: bool,
    rows: Arc<HeldRows>,
}

impl SharedSubplans {
    /// Shares the subplans that `branches` read twice, and all varying ones if another plan has them `read_again`.
    /// Shards could not spill such rows, so they share only what varies. Stages share nothing.
    pub(super) fn among(sample: &Sample<'_>, branches: &mut [Branch], read_again: bool) -> Result<Self> {
        let mut shared = Self::default();
        let is_sharded = sample.options.is_sharded();
        if sample.has_only_stages() || (is_sharded && !sample.options.has_order_version(2)) {
            return Ok(shared);
        }
        branches.iter().flat_map(Branch::plans).try_for_each(|plan| shared.count_in(plan))?;
        shared.0.retain(|subplan| {
            if subplan.varies {
                subplan.readers > 1 || read_again
            } else {
                subplan.readers > 1 && !is_sharded
            }
        });
        for Branch { join, unlinked, lookups, .. } in branches.iter_mut().filter(|_| !shared.is_empty()) {
            let others = unlinked.iter_mut().flat_map(|Unlinked { join, rivals, .. }| {
                rivals.iter_mut().flat_map(|rival| &mut rival.joins).chain([join])
            });
            let inputs = others.chain([join]).flat_map(|join| &mut join.inputs).map(|input| &mut input.plan);
            for plan in inputs.chain(lookups.iter_mut().flat_map(|lookup| &mut lookup.others)) {
                *plan = shared.read_by(plan.clone())?;
            }
        }
        Ok(shared)
    }

    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// `plan`, reading the shared rows in place of these subplans.
    pub(super) fn read_by(&self, plan: LogicalPlan) -> Result<LogicalPlan> {
        let replaced = plan.transform_down_with_subqueries(|node| {
            let Some(subplan) = self.place_of(&node).map(|place| &self.0[place]) else {
                return Ok(Transformed::no(node));
            };
            let computed = node.clone().map_children(|child| self.read_by(child).map(Transformed::yes))?.data;
            let table = SharedTable {
                plan: project(computed, numbered_columns(&node))?,
                rows: Arc::clone(&subplan.rows),
            };
            let scan = unique_scan(Arc::new(table))?;
            Ok(Transformed::yes(project(scan.clone(), renamed(&scan, node.schema().columns()))?))
        });
        Ok(replaced?.data)
    }

    fn count_in(&mut self, plan: &LogicalPlan) -> Result<()> {
        let mut rows = plan;
        while let LogicalPlan::Projection(projection) = rows {
            rows = &projection.input;
        }
        if matches!(rows, LogicalPlan::Distinct(Distinct::All(_))) {
            self.add_reader(rows, false);
        }
        plan.apply_with_subqueries(|node| {
            let varies = matches!(node, LogicalPlan::Aggregate(aggregate) if has_varying_result(aggregate));
            let is_counted = varies && self.add_reader(node, true);
            Ok(if is_counted { TreeNodeRecursion::Jump } else { TreeNodeRecursion::Continue })
        })?;
        Ok(())
    }

    /// Returns whether `node` can be shared.
    fn add_reader(&mut self, node: &LogicalPlan, varies: bool) -> bool {
        let Some(provenance) = provenance_of(node, &[]).filter(|_| node.all_out_ref_exprs().is_empty())
        else {
            return false;
        };
        match self.place_of(node) {
            Some(place) => self.0[place].readers += 1,
            None => self.0.push(Subplan {
                plan: node.clone(),
                provenance,
                readers: 1,
                varies,
                rows: HeldRows::new(varies),
            }),
        }
        true
    }

    fn place_of(&self, node: &LogicalPlan) -> Option<usize> {
        self.0.iter().position(|subplan| {
            subplan.plan == *node && provenance_of(node, &[]).as_ref() == Some(&subplan.provenance)
        })
    }
}
