//! A pushed-down filter lands on a namesake of its column.
//!
//! Physical plans have no table names, so the columns `a` of two tables are both called `a` above their join. The pushdown
//! of static and dynamic filters looks each column up by name in the operator below, and takes the first that it finds.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use arrow::datatypes::Schema;
use datafusion::common::JoinType;
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_plan::aggregates::AggregateExec;
use datafusion::physical_plan::joins::HashJoinExec;
use datafusion::physical_plan::union::UnionExec;
use datafusion::physical_plan::{ExecutionPlan, PhysicalExpr};

/// The columns of `node` whose names may lead to other columns, in it or in a child.
pub(super) fn confusable_columns(node: &Arc<dyn ExecutionPlan>) -> HashSet<usize> {
    let (schema, children) = (node.schema(), node.children());
    let schemas: Vec<_> = children.iter().map(|child| child.schema()).chain([node.schema()]).collect();
    let repeated: HashSet<&str> = schemas.iter().flat_map(|schema| repeated_names(schema)).collect();
    let is_confusable = |&column: &usize| {
        let name = schema.field(column).name();
        repeated.contains(name.as_str()) || has_another_meaning_below(&**node, column, name)
    };
    (0..schema.fields().len()).filter(is_confusable).collect()
}

fn repeated_names(schema: &Schema) -> impl Iterator<Item = &str> {
    let mut counts: HashMap<&str, usize> = HashMap::new();
    for field in schema.fields() {
        *counts.entry(field.name()).or_default() += 1;
    }
    counts.into_iter().filter(|&(_, count)| count > 1).map(|(name, _)| name)
}

/// Whether a filter on a `column` of `node` could go into a child in which its `name` stands for other values.
fn has_another_meaning_below(node: &dyn ExecutionPlan, column: usize, name: &str) -> bool {
    let is_named = |value: &Arc<dyn PhysicalExpr>| {
        value.downcast_ref::<Column>().is_some_and(|column| column.name() == name)
    };
    if let Some(join) = node.downcast_ref::<HashJoinExec>() {
        // A filter on a key of a semi join goes into both sides.
        matches!(join.join_type(), JoinType::LeftSemi | JoinType::RightSemi)
            && node.children().iter().all(|side| side.schema().index_of(name).is_ok())
            && !join.on().iter().any(|(left, right)| is_named(left) && is_named(right))
    } else if let Some(aggregate) = node.downcast_ref::<AggregateExec>() {
        aggregate.group_expr().expr().get(column).is_some_and(|(key, _)| !is_named(key))
    } else {
        node.is::<UnionExec>()
            && node.children().iter().any(|branch| branch.schema().field(column).name() != name)
    }
}
