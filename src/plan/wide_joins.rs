//! Puts an inner join of many tables in order. DataFusion's optimizer takes time for that which grows with their cube.
//!
//! All that a random join needs of it is that each condition stands at the first join that has its columns.

use std::collections::HashMap;
use std::sync::Arc;

use datafusion::common::{Column, NullEquality};
use datafusion::error::Result;
use datafusion::logical_expr::utils::conjunction;
use datafusion::logical_expr::{BinaryExpr, Expr, Join, JoinConstraint, JoinType, LogicalPlan, Operator};

use super::analysis::is_movable;
use crate::costs::order::{MOST_RELEASED_INPUTS, WIDE_JOIN_TABLES};
use crate::support::logical::{all_columns, any_own_expr, has_subquery, is_row_wise, project};

pub(super) struct WideJoin<'a> {
    /// The filters and joins that it stands for.
    pub node: &'a LogicalPlan,
    pub tables: Vec<&'a LogicalPlan>,
    pub conditions: Vec<Expr>,
}

impl<'a> WideJoin<'a> {
    /// The join that `plan` only selects from, if that is an inner one of many plain tables.
    pub(super) fn under(plan: &'a LogicalPlan) -> Option<Self> {
        let mut row_wise =
            std::iter::successors(Some(plan), |node| is_row_wise(node).then(|| node.inputs()[0]));
        let node = row_wise.find(|node| is_join(node))?;
        let (mut wide, mut open) = (Self { node, tables: Vec::new(), conditions: Vec::new() }, vec![node]);
        while let Some(node) = open.pop() {
            match node {
                LogicalPlan::Filter(filter) if is_join(node) => {
                    wide.conditions.push(filter.predicate.clone());
                }
                LogicalPlan::Join(join) if is_join(node) => {
                    wide.conditions.extend(
                        join.on.iter().map(|(a, b)| a.clone().eq(b.clone())).chain(join.filter.clone()),
                    );
                }
                table => {
                    wide.tables.push(Some(table).filter(|table| is_table(table))?);
                    continue;
                }
            }
            open.extend(node.inputs().into_iter().rev());
        }
        let is_plain = |condition: &Expr| is_movable(condition) && !condition.contains_outer();
        (wide.tables.len() >= WIDE_JOIN_TABLES && wide.conditions.iter().all(is_plain)).then_some(wide)
    }

    /// The join of some `tables` under some `conditions`, which are those of this join once they have been optimized. Each table
    /// comes after one that an equality ties it to, if there is one.
    pub(super) fn joined(&self, tables: &[LogicalPlan], conditions: Vec<Expr>) -> Result<LogicalPlan> {
        let columns = |(place, table): (usize, &LogicalPlan)| {
            table.schema().columns().into_iter().map(move |column| (column, place))
        };
        let table_of: HashMap<Column, usize> = tables.iter().enumerate().flat_map(columns).collect();
        let with_tables = |condition: Expr| {
            (
                condition.column_refs().iter().filter_map(|column| table_of.get(column).copied()).collect(),
                condition,
            )
        };
        let mut open: Vec<(Vec<usize>, Expr)> = conditions.into_iter().map(with_tables).collect();

        let (mut is_joined, mut rows) = (vec![false; tables.len()], tables[0].clone());
        is_joined[0] = true;
        while let Some(first) = is_joined.iter().position(|&is_joined| !is_joined) {
            let tied = open.iter().filter(|(_, condition)| {
                matches!(condition, Expr::BinaryExpr(BinaryExpr { op: Operator::Eq, .. }))
            });
            let next = tied.filter_map(|(read, _)| match read[..] {
                [a, b] if is_joined[a] != is_joined[b] => Some(if is_joined[a] { b } else { a }),
                _ => None,
            });
            let next = next.min().unwrap_or(first);
            is_joined[next] = true;
            let due = open
                .extract_if(.., |(read, _)| read.iter().all(|&table| is_joined[table]))
                .map(|(_, condition)| condition);
            let (left, right, on) = (Arc::new(rows), Arc::new(tables[next].clone()), conjunction(due));
            let nulls = NullEquality::NullEqualsNothing;
            rows = LogicalPlan::Join(Join::try_new(
                left,
                right,
                Vec::new(),
                on,
                JoinType::Inner,
                JoinConstraint::On,
                nulls,
                false,
            )?);
        }
        if rows.schema().columns() == self.node.schema().columns() {
            Ok(rows)
        } else {
            project(rows, all_columns(self.node))
        }
    }
}

/// Whether `node` ends a chain of very many joins that all have conditions, and so are in order as they are.
pub(super) fn is_long_chain(node: &LogicalPlan) -> bool {
    let chain = std::iter::successors(Some(node), |node| node.inputs().first().copied());
    let joins = chain.map_while(|node| if let LogicalPlan::Join(join) = node { Some(join) } else { None });
    let are_tied: Vec<bool> = joins.map(|join| !join.on.is_empty() || join.filter.is_some()).collect();
    are_tied.len() >= MOST_RELEASED_INPUTS && !are_tied.contains(&false)
}

/// Whether `node` is an inner join, or filters one.
fn is_join(node: &LogicalPlan) -> bool {
    match node {
        LogicalPlan::Filter(filter) => is_join(&filter.input),
        LogicalPlan::Join(join) => {
            join.join_type == JoinType::Inner && join.null_equality == NullEquality::NullEqualsNothing
        }
        _ => false,
    }
}

fn is_table(node: &LogicalPlan) -> bool {
    if is_row_wise(node) {
        !any_own_expr(node, has_subquery) && is_table(node.inputs()[0])
    } else {
        node.inputs().is_empty()
    }
}
