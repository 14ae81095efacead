//! Keeps the order of a sample under the joins that stand above it.
//!
//! A join that makes at most one row of each drawn row leaves a uniform order uniform. A semi or anti join always
//! does. An inner or left join does if no key of its other side repeats, which shows only when that side is read.
//! The rows are shuffled instead if one does, or if a join keeps none of the first rows that are drawn.

use datafusion::common::plan_err;
use datafusion::error::Result;
use datafusion::logical_expr::utils::disjunction;
use datafusion::logical_expr::{Expr, LogicalPlan, ident, lit};

use super::sample::Sample;
use crate::plan::analysis::{is_movable, is_repeatable};
use crate::plan::decompose::{Branch, Decomposition, JoinKind, OrientedJoin};
use crate::plan::join::Lookup;
use crate::plan::tables::{RequestTable, has_request};
use crate::plan::tree::{Operator, SamplePlan};
use crate::run::SwitchPlan;
use crate::spec::{Draw, LookupPurpose};
use crate::support::logical::{all_columns, is_row_wise, named_as, sorts, with_input};

const LOSES_WEIGHTS: &str = "random_join: a join, a union or a grouping above a call with a weight would lose its order, \
    as it would with replace or unique; \
    give the call its LIMIT in a subquery, or make the other tables inputs of the call";

/// The rule for [`Draw::Kept`] and [`Draw::KeptOrRefused`]. It leaves the first to a shuffle if the order cannot be kept.
pub(super) fn under_lookups(sample: &Sample<'_>) -> Result<Option<SamplePlan>> {
    let can_shuffle = match sample.request().draw {
        Draw::Kept => true,
        Draw::KeptOrRefused => false,
        _ => return Ok(None),
    };
    let Some(query) = sample.query()? else {
        return Ok(None);
    };
    let rows = sample.planner()?.optimize_rows(query)?;
    let mut keeper = OrderKeeper { sample, can_shuffle, has_joins: false };
    let kept = keeper.rows(&rows)?.filter(|_| !(keeper.has_joins && sample.has_only_stages()));
    let Some(kept) = kept else {
        return if can_shuffle { Ok(None) } else { plan_err!("{LOSES_WEIGHTS}") };
    };
    if !keeper.has_joins {
        return Ok(Some(kept.without_fallback(None)));
    }
    // Without a seed nobody can tell the two orders apart, and a shuffle holds less of the other sides.
    let may_replace = can_shuffle && !sample.is_seeded();
    if may_replace && decomposes_its_samples(sample, &rows)? {
        return Ok(None);
    }
    let alternative = if can_shuffle {
        SamplePlan::computed(sample.changed(|request| request.draw = Draw::Shuffle)?)
    } else {
        SamplePlan {
            operator: Operator::Refuse(LOSES_WEIGHTS),
            inputs: Vec::new(),
            schema: kept.schema.clone(),
        }
    };
    let reason = "a key of a lookup repeats, or few rows are kept";
    let kept = kept.or_on_signal(reason, vec![(SwitchPlan(0), alternative.clone())]);
    Ok(Some(if may_replace { kept.or_on_failure(alternative, true) } else { kept.without_fallback(None) }))
}

/// Whether a shuffle of `rows` would compute none of the samples in them.
fn decomposes_its_samples(sample: &Sample<'_>, rows: &LogicalPlan) -> Result<bool> {
    let computing = Sample { avoided: None, ..sample.clone() };
    Ok(match computing.decomposer(sample.options.method)?.query(rows)? {
        Decomposition::Branches(branches) => !branches.iter().flat_map(Branch::plans).any(has_request),
        Decomposition::OneInput(_) => false,
    })
}

struct OrderKeeper<'a> {
    sample: &'a Sample<'a>,
    /// Whether a join that keeps few rows may ask for a shuffle.
    can_shuffle: bool,
    /// Whether a join has been met. Any of them may ask for a shuffle after all.
    has_joins: bool,
}

impl OrderKeeper<'_> {
    /// The rows of `plan`, which has been optimized, in the order of a sample below it. `None` if they cannot have that.
    fn rows(&mut self, plan: &LogicalPlan) -> Result<Option<SamplePlan>> {
        let input = match plan {
            LogicalPlan::TableScan(_) => {
                let is_sample =
                    RequestTable::scanned_by(plan).is_some_and(|table| table.request().draw.is_shuffle());
                return Ok(is_sample.then(|| SamplePlan::computed(plan.clone())));
            }
            LogicalPlan::Join(join) => {
                return self.join(plan, OrientedJoin::of(join, self.sample.options.has_order_version(2))?);
            }
            LogicalPlan::Filter(filter) => match OrientedJoin::below(filter)? {
                None => self.rows(&filter.input)?,
                unmatched => self.join(&filter.input, unmatched)?,
            },
            LogicalPlan::Window(window) if !sorts(window) => self.rows(&window.input)?,
            LogicalPlan::Limit(_) | LogicalPlan::Unnest(_) => self.rows(plan.inputs()[0])?,
            _ if is_row_wise(plan) => self.rows(plan.inputs()[0])?,
            _ => None,
        };
        let above = |input: SamplePlan| {
            if is_row_wise(plan) {
                return input.under_row_wise(plan, false);
            }
            Ok(SamplePlan::computed(with_input(plan, &self.sample.lowering.to_logical(&input)?)?))
        };
        input.map(above).transpose()
    }

    fn join(&mut self, plan: &LogicalPlan, join: Option<OrientedJoin<'_>>) -> Result<Option<SamplePlan>> {
        let can_keep = |join: &OrientedJoin<'_>| {
            let can_be_read = join.disjuncts().len() == 1 || is_repeatable(join.other);
            join.kind != JoinKind::Full && can_be_read && join.conditions.iter().all(is_movable)
        };
        let Some(join) = join.filter(can_keep) else {
            return Ok(None);
        };
        let swapped = (join.kind == JoinKind::Inner).then(|| join.swapped());
        for join in [join].into_iter().chain(swapped) {
            if let Some(drawn) = self.rows(join.kept)? {
                let renamed = OrientedJoin::renaming(all_columns(&drawn.placeholder()), &join.kept_columns());
                let (rows, columns) = self.looked_up(&join, drawn.project(renamed)?)?;
                let named = columns
                    .into_iter()
                    .zip(plan.schema().columns())
                    .map(|(value, name)| named_as(value, name));
                return rows.project(named.collect()).map(Some);
            }
        }
        Ok(None)
    }

    /// The rows of `join` for the `drawn` rows of its kept side, and the join's columns in terms of those.
    fn looked_up(
        &mut self,
        join: &OrientedJoin<'_>,
        mut drawn: SamplePlan,
    ) -> Result<(SamplePlan, Vec<Expr>)> {
        self.has_joins = true;
        let is_lookup = matches!(join.kind, JoinKind::Inner | JoinKind::Left);
        let disjuncts = if is_lookup { vec![join.conditions.clone()] } else { join.disjuncts() };
        let keeps = match join.kind {
            JoinKind::Inner | JoinKind::Semi => (disjuncts.len() == 1).then_some(true),
            JoinKind::Anti | JoinKind::Unmatched => Some(false),
            JoinKind::Left | JoinKind::Full | JoinKind::Mark => None,
        };
        let purpose = LookupPurpose { is_lookup, keeps: keeps.filter(|_| self.can_shuffle) };
        let (other, mut marks) = (join.other_rows()?, Vec::new());
        for (number, conditions) in disjuncts.into_iter().enumerate() {
            let mark = format!("match#found#{number}");
            marks.push(ident(&mark));
            drawn = drawn.lookup(Lookup { others: vec![other.clone()], conditions, mark, purpose })?;
        }
        let (kept, found) = (join.kept_columns(), disjunction(marks).unwrap_or(lit(false)));
        let (predicates, columns) = match join.kind {
            JoinKind::Inner => (vec![found], join.in_order(kept, join.other_columns())),
            JoinKind::Left | JoinKind::Full => (Vec::new(), join.in_order(kept, join.other_columns())),
            JoinKind::Semi => (vec![found], kept),
            JoinKind::Anti => (vec![!found], kept),
            JoinKind::Unmatched => (vec![!found], join.in_order(kept, join.nulls())),
            JoinKind::Mark => (Vec::new(), [kept, vec![found]].concat()),
        };
        Ok((drawn.filter(predicates), columns))
    }
}
