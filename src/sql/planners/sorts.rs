//! Keeps DataFusion from dropping a shuffle in a CTE, a subquery or a view.
//!
//! While it plans a `FROM`, DataFusion drops each sort that has no `LIMIT` above it yet, and no hook
//! comes before that. So `register` turns that off. Where the rewrite is off, other queries must be
//! planned as before, and this drops the other sorts in DataFusion's place.

use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::error::Result;
use datafusion::logical_expr::LogicalPlan;
use datafusion::logical_expr::planner::{
    PlannedRelation, RelationPlanner, RelationPlannerContext, RelationPlanning,
};
use datafusion::sql::sqlparser::ast::{Ident, TableAlias, TableFactor, TableWithJoins};

use crate::plan::has_request;
use crate::rewrite::is_shuffle;
use crate::spec::Settings;
use crate::support::logical::{any_own_expr, has_random};
use crate::support::stack::with_room;

/// The alias of a relation that is on its way back through the planners, and must be let through.
const PASSING: &str = "random_join#passing";

#[derive(Debug)]
pub(crate) struct DropSorts;

impl RelationPlanner for DropSorts {
    fn plan_relation(
        &self,
        relation: TableFactor,
        context: &mut dyn RelationPlannerContext,
    ) -> Result<RelationPlanning> {
        match relation {
            TableFactor::NestedJoin { table_with_joins, alias: Some(alias) }
                if alias.name.value == PASSING =>
            {
                Ok(RelationPlanning::Original(Box::new(table_with_joins.relation)))
            }
            _ if Settings::of(context.context_provider().options()).rewrite => {
                Ok(RelationPlanning::Original(Box::new(relation)))
            }
            _ => {
                let plan = with_room(|| context.plan(passing(relation)))?;
                Ok(RelationPlanning::Planned(Box::new(PlannedRelation::new(without_sorts(plan)?, None))))
            }
        }
    }
}

fn passing(relation: TableFactor) -> TableFactor {
    TableFactor::NestedJoin {
        table_with_joins: Box::new(TableWithJoins { relation, joins: Vec::new() }),
        alias: Some(TableAlias { explicit: true, name: Ident::new(PASSING), columns: Vec::new(), at: None }),
    }
}

/// Drops the sorts of `plan` that draw no sample. As DataFusion does, it stops at the first limit that it
/// meets.
fn without_sorts(plan: LogicalPlan) -> Result<LogicalPlan> {
    let dropped = plan.transform_down(|node| {
        let samples_a_call = || any_own_expr(&node, has_random) && has_request(&node);
        Ok(match &node {
            LogicalPlan::Limit(_) => Transformed::new(node, false, TreeNodeRecursion::Stop),
            LogicalPlan::Sort(sort) if !is_shuffle(sort) && !samples_a_call() => {
                Transformed::yes(Arc::unwrap_or_clone(Arc::clone(&sort.input)))
            }
            _ => Transformed::no(node),
        })
    });
    Ok(dropped?.data)
}
