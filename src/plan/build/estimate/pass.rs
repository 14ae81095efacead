//! What one branch adds to the exact aggregates of each group.

use std::sync::Arc;

use arrow::datatypes::DataType;
use datafusion::common::DFSchema;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode, TreeNodeRecursion};
use datafusion::error::Result;
use datafusion::functions::core::expr_fn::coalesce;
use datafusion::logical_expr::{Expr, ExprSchemable, LogicalPlan, cast, ident, lit};

use super::join_tree::{JoinTree, Pass, group_name, measure_name};
use super::measures::{Fold, Measure, Measures};
use super::rows::{AggregatedRows, in_one_input};
use crate::plan::analysis::AggregateCall;
use crate::plan::decompose::Branch;
use crate::spec::Statistic;
use crate::support::grouping::canonical;
use crate::support::logical::{filtered, has_join, null_of, only_if, project};

/// The most digits after the point of an exact sum. It has 28 digits in all.
const MOST_SCALE: i8 = 12;

/// What one branch adds to an aggregate: the measures for its value, and for a mean those for its number of values.
pub(super) type Contribution = [Vec<Measure>; 2];

/// A pass up the join tree of one branch.
pub(super) struct BranchPass<'a> {
    branch: &'a Branch,
    tree: JoinTree<'a>,
    /// The values of single inputs that the keys read, and the keys in terms of those.
    groups: Vec<(usize, Expr)>,
    keys: Vec<Expr>,
}

impl<'a> BranchPass<'a> {
    /// The root is the input that the most `keys` read, and among those that of the last.
    pub(super) fn of(branch: &'a Branch, keys: &[Expr]) -> Result<Option<Self>> {
        let has_key = |input: usize, key: &Expr| {
            key.any_column_refs() && branch.join.where_present(input, key).is_some()
        };
        let merit = |&input: &usize| {
            (
                keys.iter().filter(|key| has_key(input, key)).count(),
                keys.iter().rposition(|key| has_key(input, key)),
            )
        };
        let Some(tree) =
            JoinTree::of(branch, (0..branch.join.inputs.len()).rev().max_by_key(merit).unwrap_or(0))?
        else {
            return Ok(None);
        };
        let (schema, mut groups) = (DFSchema::try_from(Arc::clone(&branch.join.schema))?, Vec::new());
        let mut restated = |key: &Expr| {
            let over_groups = key.clone().transform_down(|term| {
                let Some(group) = in_one_input(&term, branch, tree.root).filter(|_| term.any_column_refs())
                else {
                    return Ok(Transformed::no(term));
                };
                groups.push(group);
                Ok(Transformed::new(ident(group_name(groups.len() - 1)), true, TreeNodeRecursion::Jump))
            });
            Ok(canonical(over_groups.data()?, &key.get_type(&schema)?))
        };
        let keys = keys.iter().map(&mut restated).collect::<Result<_>>()?;
        Ok(Some(Self { branch, tree, groups, keys }))
    }

    /// Whether one of its joins may have more rows than any table.
    pub(super) fn may_be_large(&self) -> bool {
        self.groups.iter().any(|group| group.0 != self.tree.root) || self.branch.plans().any(has_join)
    }

    pub(super) fn contribution(&self, call: &AggregateCall, rows: &AggregatedRows) -> Option<Contribution> {
        let schema = DFSchema::try_from(Arc::clone(&self.branch.join.schema)).ok()?;
        let value = rows.in_branch(&call.value, self.branch).ok()?;
        let filter =
            call.filter.as_ref().map(|filter| rows.in_branch(filter, self.branch)).transpose().ok()?;
        let (measures, filter) =
            (Measures { branch: self.branch, schema, root: self.tree.root }, filter.as_ref());
        let fold = if matches!(call.data_type, DataType::Decimal128(_, 0..=MOST_SCALE)) {
            Fold::Decimals
        } else {
            Fold::Floats
        };
        Some(match call.statistic {
            Statistic::Count => [measures.of_count(&value, filter, fold)?, Vec::new()],
            Statistic::Sum => [measures.of_sum(&value, filter, fold)?, Vec::new()],
            Statistic::Mean => {
                // Several terms may cancel, so they are added without rounding where their types allow.
                let has_many_places = |term: &Expr| {
                    Ok(
                        matches!(term.get_type(&measures.schema), Ok(DataType::Decimal128(_, scale)) if scale > MOST_SCALE),
                    )
                };
                let unrounded = measures.of_sum(&value, filter, Fold::Decimals).filter(|terms| {
                    terms.len() > 1 && value.exists(has_many_places).is_ok_and(|found| !found)
                });
                [
                    unrounded.or_else(|| measures.of_sum(&value, filter, fold))?,
                    measures.of_count(&value, filter, fold)?,
                ]
            }
            Statistic::Min => [vec![measures.of_extreme(&value, filter, Fold::Min)?], Vec::new()],
            Statistic::Max => [vec![measures.of_extreme(&value, filter, Fold::Max)?], Vec::new()],
            _ => return None,
        })
    }

    /// Rows with the keys, and with a value and a number of values for each of the `calls`. Keys may repeat.
    pub(super) fn plan(&self, calls: &[(&AggregateCall, &Contribution)]) -> Result<LogicalPlan> {
        let (root, mut measures) = (self.tree.root, Vec::new());
        let mut total = |terms: &[Measure], data_type: &DataType| {
            // A mean of decimals is rounded only once its terms are added.
            let are_decimals = data_type.is_floating() && terms.len() > 1 && terms[0].fold == Fold::Decimals;
            let zero = if are_decimals { lit(0) } else { cast(lit(0), data_type.clone()) };
            let mut column = |measure: &Measure| {
                if !measures.contains(measure) {
                    measures.push(measure.clone());
                }
                let place = measures
                    .iter()
                    .position(|known| known == measure)
                    .filter(|_| !measure.factors.is_empty());
                let column = ident(measure_name(root, place));
                if are_decimals { column } else { cast(column, data_type.clone()) }
            };
            let columns: Vec<Expr> = terms.iter().map(&mut column).collect();
            match &columns[..] {
                [] => null_of(data_type),
                [only] => only.clone(),
                _ => {
                    let is_any = columns.iter().cloned().map(Expr::is_not_null).fold(lit(false), Expr::or);
                    let or_zero = columns.into_iter().map(|column| coalesce(vec![column, zero.clone()]));
                    cast(only_if(is_any, or_zero.reduce(|a, b| a + b).unwrap_or(lit(0))), data_type.clone())
                }
            }
        };
        let mut columns = self.keys.clone();
        for (call, [values, counts]) in calls {
            columns.extend([total(values, &call.data_type), total(counts, &DataType::Float64)]);
        }
        let message = self.tree.message(root, &Pass { groups: &self.groups, measures: &measures })?;
        // A message with no keys has a row even if the join has none.
        let message = filtered(message, &[ident(measure_name(root, None)).gt(lit(0))])?;
        project(
            message,
            columns.into_iter().enumerate().map(|(place, value)| value.alias(format!("#{place}"))),
        )
    }
}
