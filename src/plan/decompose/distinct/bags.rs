//! Gives the groups of a join one input, if their keys come from several.
//!
//! That input is a *bag*, as in a tree decomposition. It has a row for each combination of the values that the keys read
//! and of the join keys between their inputs. Each row of the join matches one of those, so the join keeps its rows, and
//! gains no cycle.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::ops::Range;

use datafusion::common::Column;
use datafusion::error::Result;
use datafusion::functions_aggregate::count::count_all_window;
use datafusion::logical_expr::{JoinType, LogicalPlan, LogicalPlanBuilder, ident, lit};

use super::projections::{Projections, name_of};
use crate::costs::order::MOST_GROUP_COMBINATIONS;
use crate::plan::decompose::conditions::{InputExpr, equal_classes};
use crate::plan::decompose::partial::PartialBranch;
use crate::plan::decompose::ranges::bands;
use crate::plan::decompose::sources::Sources;
use crate::plan::functions::InternalFunction;
use crate::spec::hides_floats;
use crate::spec::obstacle::SPREAD_GROUPS;
use crate::support::grouping::null_safe_equalities;
use crate::support::logical::{filtered, last_column, project, renamed};

/// Has the columns of `branch` at the places `keys` read a bag, if they need one and it can be made.
pub(in crate::plan::decompose) fn add_bag(
    branch: &mut PartialBranch,
    keys: Range<usize>,
    sources: &mut Sources,
) -> Result<()> {
    let read: BTreeSet<usize> =
        branch.columns[keys.clone()].iter().flat_map(|key| sources.inputs_of(key)).collect();
    let are_free = read.iter().all(|input| branch.inputs.contains(input));
    // With a bag, a band would close a cycle, and no link could follow it.
    if read.len() < 2 || !are_free || !branch.is_repeatable(sources) || !bands(branch, sources).is_empty() {
        return Ok(());
    }
    let mut classes = equal_classes(&branch.equalities);
    let inputs = connecting(&read, &classes);
    for class in &mut classes {
        class.retain(|side| inputs.contains(&side.input));
    }
    classes.retain(|class| class.iter().any(|side| side.input != class[0].input));
    let mut projections = Projections::default();
    classes.iter().flatten().try_for_each(|side| projections.add(&side.value, sources))?;
    let joined_on = projections.values.len();
    branch.columns[keys.clone()].iter().try_for_each(|key| projections.add(key, sources))?;
    let types = projections.types(sources);
    let Some(types) = types.filter(|types| !types[..joined_on].iter().any(hides_floats)) else {
        return Ok(());
    };

    let place_of = |side: &InputExpr| projections.values.iter().position(|value| value == side).unwrap_or(0);
    let rows_of = |input: usize| {
        let rows = projections.rows(input, &types, branch, sources)?;
        let names = projections.places_of(input).map(|place| Column::from_name(name_of(place))).collect();
        project(rows.clone(), renamed(&rows, names))
    };
    let mut combinations = LogicalPlanBuilder::new(rows_of(inputs[0])?);
    for (number, &input) in inputs.iter().enumerate().skip(1) {
        let equality = |class: &Vec<InputExpr>| {
            let column_in =
                |inputs: &[usize]| class.iter().find(|side| inputs.contains(&side.input)).map(place_of);
            Some(ident(name_of(column_in(&inputs[..number])?)).eq(ident(name_of(column_in(&[input])?))))
        };
        combinations = combinations.join_on(
            rows_of(input)?,
            JoinType::Inner,
            classes.iter().filter_map(equality).chain([lit(true)]),
        )?;
    }
    let rows = project(if_few(combinations)?, (0..types.len()).map(|place| ident(name_of(place))))?;
    let bag = PartialBranch::whole(&rows, "groups", Some(SPREAD_GROUPS), sources);

    let mut equalities = Vec::new();
    for (place, (value, column)) in projections.values.iter().zip(&bag.columns).enumerate() {
        let (a, b) = (value.value.clone(), column.clone());
        let is_plain = place < joined_on || !sources.is_nullable(value.input, &a);
        let Some(of_value) =
            (if is_plain { Some(vec![a.eq(b)]) } else { null_safe_equalities(a, b, &types[place]) })
        else {
            return Ok(());
        };
        equalities.extend(of_value);
    }
    for key in &mut branch.columns[keys] {
        *key = projections.restated(key, &bag.columns)?;
    }
    branch.inputs.extend(bag.inputs);
    for equality in equalities {
        branch.require(equality, sources);
    }
    Ok(())
}

/// The inputs that are `read`, and those on the shortest ways between them. Each comes after one that it joins, if any.
fn connecting(read: &BTreeSet<usize>, classes: &[Vec<InputExpr>]) -> Vec<usize> {
    let mut inputs = Vec::new();
    for &start in read {
        let (mut earlier, mut queue) = (BTreeMap::from([(start, None)]), VecDeque::from([start]));
        while let Some(input) = queue.pop_front_if(|input| !inputs.contains(input)) {
            let neighbours =
                classes.iter().filter(|class| class.iter().any(|side| side.input == input)).flatten();
            for next in neighbours.map(|side| side.input) {
                earlier.entry(next).or_insert_with(|| {
                    queue.push_back(next);
                    Some(input)
                });
            }
        }
        let way = std::iter::successors(queue.front().copied().or(Some(start)), |input| earlier[input]);
        inputs.extend(way.filter(|input| !inputs.contains(input)).collect::<Vec<_>>());
    }
    inputs
}

/// These `combinations`, or a failure if there are too many.
fn if_few(combinations: LogicalPlanBuilder) -> Result<LogicalPlan> {
    let first = combinations.limit(0, Some(MOST_GROUP_COMBINATIONS + 1))?;
    let counted = first.window([count_all_window().unalias().alias("random_join#combinations")])?.build()?;
    filtered(counted.clone(), &[InternalFunction::FewGroups.call(vec![last_column(&counted)])])
}
