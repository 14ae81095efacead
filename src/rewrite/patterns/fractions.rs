//! `random()` in a `WHERE` or an `ON`: Bernoulli sampling, or Poisson sampling where each row has its own
//! chance.
//!
//! DataFusion would push such a condition into one input of a join, whose rows then come in clusters. So it
//! becomes a request first. A condition that bounds `random()` by constants is solved for those bounds, and
//! the request gives only the rows that arrive between them.
//!
//! With a seed, `random() < chance` keeps rows by their numbers. The order by number over chance is then
//! uniform on any join, and a row is held back only until the stream has reached that quotient.

use std::sync::Arc;

use arrow::datatypes::DataType;
use datafusion::config::ConfigOptions;
use datafusion::error::Result;
use datafusion::functions::core::expr_fn::least;
use datafusion::functions::math::expr_fn::random;
use datafusion::logical_expr::utils::{conjunction, split_conjunction};
use datafusion::logical_expr::{BinaryExpr, Expr, Filter, Join, JoinType, LogicalPlan, Operator, cast, lit};

use crate::plan::{Bounds, InternalFunction, has_request};
use crate::rewrite::builder::RequestBuilder;
use crate::rewrite::lineage::ColumnLineage;
use crate::rewrite::numbers::{RandomNumbers, draws_in, refuse_copies, with_columns_of, with_values};
use crate::rewrite::order::{becomes_join, has_weights};
use crate::spec::{Design, Draw, Fraction, Slice};
use crate::support::logical::{
    all_columns, as_float, filtered, has_join, has_random, has_subquery, is_random, last_column, only_if,
    project,
};

/// Rewrites `filter` so that each `random()` is drawn once for a row. Returns `None` if it has no `random()`.
pub(in crate::rewrite) fn filter(
    filter: &Filter,
    builder: &RequestBuilder<'_>,
) -> Result<Option<LogicalPlan>> {
    let (random, others): (Vec<Expr>, _) =
        split_conjunction(&filter.predicate).into_iter().cloned().partition(has_random);
    if random.is_empty() {
        return Ok(None);
    }
    let from = LogicalPlan::clone(&filter.input);
    let is_seeded = builder.is_seeded(&from);
    if random.iter().any(Expr::contains_outer) {
        builder.refuse_a_seed()?;
        return for_each_outer_row(filter).map(Some);
    }
    // DataFusion can run a subquery with an outer row only where it stands.
    if builder.reads_an_outer_row(&LogicalPlan::Filter(filter.clone())) && !is_seeded {
        let numbers = RandomNumbers::fresh(from, draws_in(&random))?;
        return numbers.for_node(&LogicalPlan::Filter(filter.clone())).map(Some);
    }
    let (before, after) =
        if builder.numbers_before_where(&from) { (Vec::new(), others) } else { (others, Vec::new()) };
    let rows = filtered(from, &before)?;
    let fractions: Option<Vec<Fraction>> =
        random.iter().map(|condition| exact_fraction(condition, builder.config)).collect();
    let drawn = match fractions.as_deref() {
        // A fraction would replace an order by weight.
        _ if has_weights(&rows, builder.config) => filter_by_numbers(
            &rows,
            random,
            builder.numbers_in_order(rows.clone(), draws_in([&filter.predicate]))?,
        )?,
        Some(&[only]) if is_seeded => builder.slice(rows, Slice::of_fraction(only))?,
        _ if is_seeded => seeded_filter(&rows, random, &after, builder)?,
        Some(all) => {
            let chance = all.iter().map(|fraction| fraction.chance()).product();
            builder.slice(rows, Slice::of_fraction(Fraction::first(chance)))?
        }
        None => unseeded_filter(rows, random, builder)?,
    };
    filtered(drawn, &after).map(Some)
}

/// Whether `rows` may be far more than their tables have, and can be drawn by a request.
fn may_be_a_join(rows: &LogicalPlan, builder: &RequestBuilder<'_>) -> bool {
    (has_join(rows) || has_request(rows)) && !builder.must_stay_in_place(rows)
}

/// The chance of a row of a join, if `condition` says no more than that its one `random()` is below that.
fn chance_of_row(condition: &Expr, rows: &LogicalPlan, builder: &RequestBuilder<'_>) -> Option<Expr> {
    let is_of_the_row = |chance: &Expr| !chance.is_volatile() && !becomes_join(chance, builder.config);
    chance_in(condition, &is_random, builder.config)
        .filter(|chance| is_of_the_row(chance) && may_be_a_join(rows, builder))
}

/// Draws `rows` that each have this `chance`.
fn by_chance(
    rows: LogicalPlan,
    chance: Expr,
    draw: Draw,
    builder: &RequestBuilder<'_>,
) -> Result<LogicalPlan> {
    builder.draw_with_design(rows, draw, Design { has_chance: true, ..Design::default() }, vec![chance])
}

/// Filters `rows` by numbers that follow no seed.
fn unseeded_filter(
    mut rows: LogicalPlan,
    mut conditions: Vec<Expr>,
    builder: &RequestBuilder<'_>,
) -> Result<LogicalPlan> {
    let mut chances = conditions.iter().enumerate();
    if let Some((place, chance)) =
        chances.find_map(|(place, condition)| Some((place, chance_of_row(condition, &rows, builder)?)))
    {
        conditions.remove(place);
        rows = by_chance(rows, chance, Draw::Shuffle, builder)?;
    }
    let numbers = RandomNumbers::fresh(rows.clone(), draws_in(&conditions))?;
    filter_by_numbers(&rows, conditions, numbers)
}

/// Draws only the rows of a join that can pass `filter`, if that bounds a column that selects `random()` with no seed.
/// Those rows are a fraction, and their numbers are uniform between the bounds.
pub(in crate::rewrite) fn of_selected_number(
    filter: &Filter,
    builder: &RequestBuilder<'_>,
) -> Result<Option<Filter>> {
    let mut columns = Vec::from_iter(filter.predicate.column_refs());
    columns.sort();
    for column in columns {
        let Some(lineage) =
            ColumnLineage::of(column, &filter.input).filter(|lineage| lineage.value().is_some_and(is_random))
        else {
            continue;
        };
        let passing =
            Bounds::of(&filter.predicate, &|value| value.try_as_col() == Some(column), builder.config)
                .fraction();
        let rows = lineage.input();
        if passing != Fraction::ALL
            && may_be_a_join(&rows, builder)
            && !builder.is_seeded(&rows)
            && !has_weights(&rows, builder.config)
        {
            let drawn = builder.slice(rows, Slice::of_fraction(Fraction::first(passing.chance())))?;
            let numbered = lineage.with_value(lit(passing.from) + random() * lit(passing.chance()), drawn)?;
            return Filter::try_new(filter.predicate.clone(), Arc::new(numbered)).map(Some);
        }
    }
    Ok(None)
}

/// Rewrites a correlated `filter` so that each `random()` is drawn for each pair of an outer and an inner
/// row. The value is hashed with a column of the inner row, or DataFusion would move its condition to the
/// outer rows, and copy it to the inner ones.
fn for_each_outer_row(filter: &Filter) -> Result<LogicalPlan> {
    refuse_copies(&filter.predicate, filter.input.schema())?;
    let RandomNumbers { rows, values } = RandomNumbers::fresh(LogicalPlan::clone(&filter.input), 1)?;
    let value = InternalFunction::Scrambled.call(values.into_iter().chain([random()]).collect());
    let values = vec![value; draws_in([&filter.predicate])];
    RandomNumbers { rows, values }.for_node(&LogicalPlan::Filter(filter.clone()))
}

/// Returns the fraction that `condition` keeps, if it only bounds one `random()` by constants.
pub(super) fn exact_fraction(condition: &Expr, config: &ConfigOptions) -> Option<Fraction> {
    Some(Bounds::of(condition, &is_random, config)).filter(|bounds| bounds.is_exact).map(Bounds::fraction)
}

/// Keeps the `rows` whose `numbers` satisfy all `conditions`.
fn filter_by_numbers(
    rows: &LogicalPlan,
    conditions: Vec<Expr>,
    numbers: RandomNumbers,
) -> Result<LogicalPlan> {
    with_columns_of(rows, filter_keeping_numbers(conditions, numbers)?)
}

/// Like [`filter_by_numbers`], but the columns of the `numbers` stay in the result.
fn filter_keeping_numbers(conditions: Vec<Expr>, numbers: RandomNumbers) -> Result<LogicalPlan> {
    let predicate =
        with_values(conjunction(conditions).unwrap_or(lit(true)), &mut numbers.values.into_iter())?;
    filtered(numbers.rows, &[predicate])
}

/// Filters `rows` by the numbers that a seed gives. No condition is evaluated on a row that fails the `guards`.
///
/// The rows come by ascending number. That is a uniform order of those that pass if the first condition, which has the
/// number, reads no column. If it is a chance of each row's own, the first rows would all pass. Their order by number
/// over chance is uniform then, and takes no more draws. Any other rows must be shuffled by whatever takes the first.
fn seeded_filter(
    rows: &LogicalPlan,
    conditions: Vec<Expr>,
    guards: &[Expr],
    builder: &RequestBuilder<'_>,
) -> Result<LogicalPlan> {
    let (first, config) = (conditions[0].clone(), builder.config);
    let reads_the_row = |condition: &Expr| condition.any_column_refs() || becomes_join(condition, config);
    let is_by_row = !conditions.iter().any(|condition| becomes_join(condition, config));
    let has_chance = reads_the_row(&first) && is_by_row && chance_in(&first, &is_random, config).is_some();
    let draw = if reads_the_row(&first) && !has_chance { Draw::Numbered } else { Draw::TimedShuffle };
    let timed = match chance_of_row(&first, rows, builder).filter(|_| has_chance) {
        Some(chance) => by_chance(rows.clone(), chance, draw, builder)?,
        None => builder.draw_timed(rows.clone(), draw)?,
    };
    let numbers = RandomNumbers::of_times(timed, draws_in(&conditions));

    let can_guard = |guard: &&Expr| !has_subquery(guard) && !guard.contains_outer() && !guard.is_volatile();
    let guard = conjunction(guards.iter().filter(can_guard).cloned());
    let guarded = |condition: Expr| match &guard {
        Some(guard) if reads_the_row(&condition) => {
            // A `CASE` that gives a boolean would be simplified to an `AND`, which may evaluate both sides.
            only_if(guard.clone(), cast(condition, DataType::Int8)).eq(lit(1_i8))
        }
        _ => condition,
    };
    let conditions = conditions.into_iter().map(guarded).collect();

    let number = numbers.values[0].clone();
    let first = with_values(first, &mut numbers.values.iter().cloned())?;
    let Some(chance) = chance_in(&first, &|subexpr| *subexpr == number, config).filter(|_| has_chance) else {
        return filter_by_numbers(rows, conditions, numbers);
    };
    let due = number.clone() / least(vec![chance, lit(1.0)]);
    let mut columns = all_columns(rows);
    columns.extend([number.alias("random_join#number"), due.alias("random_join#due")]);
    let keyed = project(filter_keeping_numbers(conditions, numbers)?, columns)?;
    with_columns_of(rows, builder.draw_timed(keyed, Draw::Postponed)?)
}

/// Returns a row's chance, if `condition` says that its number is below that and has no `random()` before the
/// number.
fn chance_in(condition: &Expr, is_number: &dyn Fn(&Expr) -> bool, config: &ConfigOptions) -> Option<Expr> {
    let (comparison, is_negated) =
        if let Expr::Not(negated) = condition { (&**negated, true) } else { (condition, false) };
    let Expr::BinaryExpr(BinaryExpr { left, op, right }) = comparison else {
        return None;
    };
    let (mut scaled, mut chance) = match if is_negated { op.negate()? } else { *op } {
        Operator::Lt | Operator::LtEq => (&**left, (**right).clone()),
        Operator::Gt | Operator::GtEq if !has_random(left) => (&**right, (**left).clone()),
        _ => return None,
    };
    let is_positive = |factor: &Expr| {
        is_random(factor)
            || InternalFunction::Scrambled.arguments_in(factor).is_some()
            || as_float(factor, config).is_some_and(|constant| constant > 0.0)
    };
    while !is_number(scaled) {
        let Expr::BinaryExpr(BinaryExpr { left, op: Operator::Multiply, right }) = scaled else {
            return None;
        };
        let (rest, factor) = if as_float(left, config).is_some() { (right, left) } else { (left, right) };
        (scaled, chance) = (rest, is_positive(factor).then(|| chance / (**factor).clone())?);
    }
    Some(chance)
}

/// If `join` is an inner join with `random()` in its `ON`, those conditions become a filter above it.
pub(in crate::rewrite) fn above_inner_join(join: &Join) -> Result<Option<LogicalPlan>> {
    let conditions = join.filter.iter().flat_map(split_conjunction).cloned();
    let (random, others): (Vec<Expr>, _) = conditions.partition(has_random);
    let Some(predicate) = conjunction(random).filter(|_| join.join_type == JoinType::Inner) else {
        return Ok(None);
    };
    let rest = LogicalPlan::Join(Join { filter: conjunction(others), ..join.clone() });
    Ok(Some(LogicalPlan::Filter(Filter::try_new(predicate, Arc::new(rest))?)))
}

/// Makes each `random()` in the `ON` of any other `join` a hash of two numbers, one from each row of a pair.
pub(in crate::rewrite) fn for_each_pair(
    join: &Join,
    builder: &RequestBuilder<'_>,
) -> Result<Option<LogicalPlan>> {
    let Some(condition) = join.filter.clone().filter(has_random) else {
        return Ok(None);
    };
    let numbered = |side: &LogicalPlan, name: &str| {
        let is_seeded = builder.is_seeded(side) && !builder.must_stay_in_place(side);
        let drawn = if is_seeded {
            builder.draw_timed(side.clone(), Draw::Times)?
        } else {
            RandomNumbers::fresh(side.clone(), 1)?.rows
        };
        let mut columns = all_columns(side);
        columns.push(last_column(&drawn).alias(name));
        project(drawn, columns).map(Arc::new)
    };
    let (left, right) =
        (numbered(&join.left, "random_join#left")?, numbered(&join.right, "random_join#right")?);
    let value = |draw: u64| {
        InternalFunction::Scrambled.call(vec![last_column(&left), last_column(&right), lit(draw)])
    };
    let mut values = (0..).map(value);
    let filter = Some(with_values(condition, &mut values)?);
    let paired = LogicalPlan::Join(Join { left, right, filter, ..join.clone() });
    with_columns_of(&LogicalPlan::Join(join.clone()), paired.recompute_schema()?).map(Some)
}
