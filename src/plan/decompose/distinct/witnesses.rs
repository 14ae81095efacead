//! The distinct rows of a union of inner joins.
//!
//! Each input is cut down to its distinct values. The rows of a join that still show the same values are the *witnesses*
//! of those, and differ in values that are joined on and not shown. A drawn row is kept only if it is the first witness:
//! a lookup finds none in an earlier branch, and none in its own whose hidden values sort before its own. So each distinct
//! row has one arrival time.

use arrow::datatypes::DataType;
use datafusion::error::Result;
use datafusion::logical_expr::{Expr, LogicalPlan, lit};

use super::projections::Projections;
use crate::plan::analysis::is_movable;
use crate::plan::decompose::conditions::{InputExpr, equal_classes};
use crate::plan::decompose::partial::PartialBranch;
use crate::plan::decompose::sources::Sources;
use crate::support::grouping::{null_safe_equalities, without_nulls};

/// Branches that give each distinct row of these `branches` once. Their columns have these `types`. `None` if a branch is
/// more than an inner join, or shows a value that several inputs make together and hides one of its parts.
pub(in crate::plan::decompose) fn distinct_rows(
    branches: &[PartialBranch],
    types: &[DataType],
    sources: &mut Sources,
) -> Result<Option<Vec<PartialBranch>>> {
    let (mut earlier, mut distinct): (Vec<Deduplicated<'_>>, _) = (Vec::new(), Vec::new());
    for branch in branches {
        let Some(join) = Deduplicated::of(branch, sources)? else {
            return Ok(None);
        };
        let (mut drawn, values) = join.copy(sources)?;
        let mut witnesses = Vec::new();
        if !join.hidden.is_empty() {
            let (twin, twin_values) = join.copy(sources)?;
            witnesses.push((twin, join.precedes(&twin_values, &values)));
        }
        for other in &earlier {
            witnesses.push((other.copy(sources)?.0, Some(lit(true))));
        }
        for (witness, precedes) in witnesses {
            let pairs = witness.columns.iter().zip(&drawn.columns).zip(types);
            let equalities =
                pairs.map(|((a, b), data_type)| null_safe_equalities(a.clone(), b.clone(), data_type));
            let Some(conditions) =
                equalities.chain([precedes.map(|precedes| vec![precedes])]).collect::<Option<Vec<_>>>()
            else {
                return Ok(None);
            };
            let found = drawn.look_up(&witness, conditions.concat(), sources)?;
            drawn.conditions.push(!found);
        }
        distinct.push(drawn);
        earlier.push(join);
    }
    Ok(Some(distinct))
}

/// An inner join whose inputs have only their distinct values.
struct Deduplicated<'a> {
    branch: &'a PartialBranch,
    projections: Projections,
    types: Vec<DataType>,
    /// The distinct values of each of the branch's inputs.
    rows: Vec<LogicalPlan>,
    /// The conditions that no input checks by itself.
    across: Vec<Expr>,
    /// The places of the values that tell the witnesses of a row apart.
    hidden: Vec<usize>,
}

impl<'a> Deduplicated<'a> {
    fn of(branch: &'a PartialBranch, sources: &Sources) -> Result<Option<Self>> {
        if !branch.is_inner_join()
            || !branch.is_repeatable(sources)
            || !branch.conditions.iter().all(is_movable)
        {
            return Ok(None);
        }
        let mut projections = Projections::default();
        let (single, mixed): (Vec<&Expr>, Vec<&Expr>) =
            branch.columns.iter().partition(|column| sources.sole_input(column).is_some());
        single.into_iter().try_for_each(|column| projections.add(column, sources))?;
        let shown = projections.values.len();
        let is_shown = |column| branch.columns.iter().any(|shown| shown.try_as_col() == Some(column));
        if !mixed.iter().flat_map(|column| column.column_refs()).all(is_shown) {
            return Ok(None);
        }
        let mut across = branch.all_conditions();
        across.retain(|condition| sources.sole_input(condition).is_none());
        across.iter().chain(mixed).try_for_each(|value| projections.add(value, sources))?;
        let Some(types) = projections.types(sources) else {
            return Ok(None);
        };
        let (classes, values) = (equal_classes(&branch.equalities), &projections.values);
        let are_equal =
            |a: &InputExpr, b: &InputExpr| classes.iter().any(|class| class.contains(a) && class.contains(b));
        let is_new =
            |&place: &usize| !values[..place].iter().any(|earlier| are_equal(earlier, &values[place]));
        let hidden = (shown..values.len()).filter(is_new).collect();
        let rows = branch.inputs.iter().map(|&input| projections.rows(input, &types, branch, sources));
        let rows = rows.collect::<Result<_>>()?;
        Ok(Some(Self { branch, projections, types, rows, across, hidden }))
    }

    /// This join over inputs of its own, and the column of each value there.
    fn copy(&self, sources: &mut Sources) -> Result<(PartialBranch, Vec<Expr>)> {
        let (mut copy, mut values) = (PartialBranch::default(), vec![lit(true); self.types.len()]);
        for (&input, rows) in self.branch.inputs.iter().zip(&self.rows) {
            let label = sources.described(input).label.clone();
            let added = PartialBranch::whole(rows, &label, None, sources);
            self.projections
                .places_of(input)
                .zip(&added.columns)
                .for_each(|(place, column)| values[place] = column.clone());
            copy = copy.beside(added);
        }
        let restated = |expr| self.projections.restated(expr, &values);
        copy.columns = self.branch.columns.iter().map(restated).collect::<Result<_>>()?;
        for condition in &self.across {
            copy.require(restated(condition)?, sources);
        }
        Ok((copy, values))
    }

    /// The condition that the hidden ones of some `first` values sort before those of the `second`.
    fn precedes(&self, first: &[Expr], second: &[Expr]) -> Option<Expr> {
        let mut precedes = lit(false);
        for &place in self.hidden.iter().rev() {
            let parts = |values: &[Expr]| without_nulls(values[place].clone(), &self.types[place]);
            for (a, b) in parts(first)?.into_iter().zip(parts(second)?).rev() {
                precedes = a.clone().lt(b.clone()).or(a.eq(b).and(precedes));
            }
        }
        Some(precedes)
    }
}
