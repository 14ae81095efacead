//! The values that some expressions need of each input of a branch, and the distinct rows of those.

use arrow::datatypes::DataType;
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::error::Result;
use datafusion::logical_expr::{BinaryExpr, Expr, LogicalPlan, LogicalPlanBuilder, Operator, lit};
use renum::Relation;

use crate::plan::analysis::{is_movable, type_to_compare_in};
use crate::plan::decompose::conditions::InputExpr;
use crate::plan::decompose::partial::PartialBranch;
use crate::plan::decompose::sources::Sources;
use crate::spec::hides_floats;
use crate::support::grouping::canonical;

#[derive(Default)]
pub(super) struct Projections {
    pub values: Vec<InputExpr>,
    /// Whether the values meet in an operation that may tell -0.0 from 0.0, as a division does. Their distinct rows do not.
    tells_zeros_apart: bool,
}

fn may_tell_zeros_apart(operation: &Expr) -> bool {
    match operation {
        Expr::BinaryExpr(BinaryExpr { op, .. }) => matches!(op, Operator::Divide | Operator::StringConcat),
        Expr::Cast(cast) => !cast.field.data_type().is_numeric(),
        Expr::ScalarFunction(call) => call.name() != "abs",
        _ => matches!(operation, Expr::TryCast(_)),
    }
}

/// The name of the column of values at this `place`.
pub(super) fn name_of(place: usize) -> String {
    format!("value#{place}")
}

impl Projections {
    /// Adds the largest subexpressions of `expr` that each read one input.
    pub(super) fn add(&mut self, expr: &Expr, sources: &Sources) -> Result<()> {
        let visited = expr.apply(|subexpr| {
            let Some(value) = InputExpr::of(subexpr, sources) else {
                self.tells_zeros_apart |= may_tell_zeros_apart(subexpr);
                return Ok(TreeNodeRecursion::Continue);
            };
            if !self.values.contains(&value) {
                self.values.push(value);
            }
            Ok(TreeNodeRecursion::Jump)
        });
        visited.map(drop)
    }

    /// The type of each value. `None` if one of them has no order, or cannot do with one zero.
    pub(super) fn types(&self, sources: &Sources) -> Option<Vec<DataType>> {
        let is_ordered =
            |data_type: &DataType| type_to_compare_in(data_type, Relation::Below, data_type).is_some();
        self.values
            .iter()
            .map(|value| {
                value
                    .data_type(sources)
                    .filter(is_ordered)
                    .filter(|data_type| !(self.tells_zeros_apart && hides_floats(data_type)))
            })
            .collect()
    }

    /// The places of the values of `input`.
    pub(super) fn places_of(&self, input: usize) -> impl Iterator<Item = usize> {
        (0..self.values.len()).filter(move |&place| self.values[place].input == input)
    }

    /// The distinct values of those rows of `input` that pass its own conditions in `branch`.
    pub(super) fn rows(
        &self,
        input: usize,
        types: &[DataType],
        branch: &PartialBranch,
        sources: &Sources,
    ) -> Result<LogicalPlan> {
        let is_local =
            |condition: &&Expr| sources.sole_input(condition) == Some(input) && is_movable(condition);
        let filters: Vec<Expr> = branch.conditions.iter().filter(is_local).cloned().collect();
        let value = |(number, place): (usize, usize)| {
            canonical(self.values[place].value.clone(), &types[place]).alias(name_of(number))
        };
        let mut columns: Vec<Expr> = self.places_of(input).enumerate().map(value).collect();
        if columns.is_empty() {
            columns.push(lit(true).alias("present"));
        }
        LogicalPlanBuilder::new(sources.selected(input, &columns, &filters)?).distinct()?.build()
    }

    /// An `expr` that has been added, over these `columns` in place of the values.
    pub(super) fn restated(&self, expr: &Expr, columns: &[Expr]) -> Result<Expr> {
        let restated = expr.clone().transform_down(|subexpr| {
            Ok(match self.values.iter().position(|known| known.value == subexpr) {
                Some(place) => Transformed::new(columns[place].clone(), true, TreeNodeRecursion::Jump),
                None => Transformed::no(subexpr),
            })
        });
        Ok(restated?.data)
    }
}
