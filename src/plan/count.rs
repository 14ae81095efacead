//! Counts the rows of a query that has been taken apart.

use std::sync::Arc;

use datafusion::catalog::Session;
use datafusion::error::Result;
use datafusion::physical_plan::ExecutionPlan;

use super::apart::Pieces;
use super::assemble::Assembler;
use super::children::ChildPlanner;
use super::predicates::Predicates;
use super::scan::Wanted;
use crate::exec::{Counting, operator_for};
use crate::spec::{Task, count_schema};

/// The `wanted` columns of the count of `branches`. `None` if their inputs must be computed to count them.
///
/// Joins whose rows all count are counted by their layouts. Otherwise the first rows of a sample tell.
pub(super) async fn count(
    assembler: &Assembler,
    mut branches: Vec<Pieces>,
    wanted: Wanted<'_>,
    session: &dyn Session,
) -> Result<Option<Arc<dyn ExecutionPlan>>> {
    assembler.compute_once(&mut branches, false)?;
    let mut drops_rows = false;
    for Pieces { join, predicates, last_predicates, .. } in &branches {
        drops_rows |= !last_predicates.is_empty() || !Predicates::place(join, predicates)?.across.is_empty();
    }
    let (counting, children) = if drops_rows {
        if assembler.cluster.is_some() || assembler.options.is_sharded() {
            return Ok(None);
        }
        for branch in &mut branches {
            branch.columns.clear();
        }
        let times = Assembler { timed: true, ..assembler.clone() }.rows(branches, Vec::new())?;
        let child = ChildPlanner::new(session)?.plan_child(&times).await?;
        (Counting::ByArrivals { error: assembler.options.error }, vec![child])
    } else {
        let (is_one, mut children) = (branches.len() == 1, Vec::new());
        for (number, Pieces { join, predicates, .. }) in branches.into_iter().enumerate() {
            let own = Wanted::new(wanted.projection.filter(|_| is_one), &predicates, None);
            children
                .push(assembler.for_branch(number).table(join, Task::Count).operator(own, session).await?);
        }
        if is_one {
            return Ok(children.pop());
        }
        (Counting::Sum, children)
    };
    let schema = Arc::new(count_schema().project(&wanted.columns(&count_schema()))?);
    Ok(Some(operator_for(counting, children, schema, 1)))
}
