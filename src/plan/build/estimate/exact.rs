//! Plans that give aggregates exactly. Each has a row for every group, with its keys and then those aggregates.

use std::sync::Arc;

use arrow::datatypes::DataType;
use datafusion::error::Result;
use datafusion::functions::core::expr_fn::coalesce;
use datafusion::functions_aggregate::expr_fn::{count, max, min, sum};
use datafusion::logical_expr::{
    Aggregate, Expr, ExprSchemable, LogicalPlan, LogicalPlanBuilder, cast, ident, lit,
};

use super::join_tree::group_name;
use super::pass::BranchPass;
use super::rows::{AggregatedRows, in_one_input, union_all};
use crate::plan::analysis::{AggregateCall, AggregateQuery};
use crate::plan::build::designs::{by_joins, has_empty_slots};
use crate::plan::build::sample::Sample;
use crate::plan::decompose::Branch;
use crate::plan::tree::ExactPart;
use crate::spec::{Design, Draw, Statistic, Strata, with_hidden};
use crate::support::grouping::canonical;
use crate::support::logical::{all_columns, counts_rows, last_column, only_if, project, unaliased};

pub(super) struct ExactPlans<'a> {
    pub query: &'a AggregateQuery,
    pub rows: &'a AggregatedRows,
}

impl ExactPlans<'_> {
    /// The plans for all aggregates that passes up the join trees can give.
    pub(super) fn by_join_trees(&self) -> Result<Vec<ExactPart>> {
        let Self { query, rows } = *self;
        let mut parts = Vec::new();
        let Some(passes) = self.passes(&query.keys)?.filter(|_| !rows.branches.is_empty()) else {
            return Ok(parts);
        };
        let mut calls = Vec::new();
        for (number, call) in query.calls.iter().enumerate() {
            let (place, of_branch) =
                (query.keys.len() + number, passes.iter().map(|pass| pass.contribution(call, rows)));
            if call.statistic == Statistic::CountDistinct {
                parts.extend(self.distinct_count(call, place)?);
            } else if let Some(contributions) = of_branch.collect::<Option<Vec<_>>>() {
                calls.push((place, call, contributions));
            }
        }
        if calls.is_empty() && !query.calls.is_empty() {
            return Ok(parts);
        }
        let branch = |(number, pass): (usize, &BranchPass<'_>)| {
            pass.plan(
                &calls
                    .iter()
                    .map(|(_, call, contributions)| (*call, &contributions[number]))
                    .collect::<Vec<_>>(),
            )
        };
        let all = union_all(passes.iter().enumerate().map(branch).collect::<Result<_>>()?)?;
        let (mut keys, mut folds, mut values) = (all_columns(&all), Vec::new(), Vec::new());
        for ((_, call, _), pair) in calls.iter().zip(keys.split_off(query.keys.len()).chunks(2)) {
            let (value, count) = (format!("value{}", folds.len()), format!("count{}", folds.len()));
            let fold = match call.statistic {
                Statistic::Min => min,
                Statistic::Max => max,
                _ => sum,
            };
            folds.extend([fold(pair[0].clone()).alias(&value), sum(pair[1].clone()).alias(&count)]);
            values.push(match call.statistic {
                Statistic::Count => coalesce(vec![ident(value), lit(0)]),
                Statistic::Mean => ident(value) / ident(count),
                _ => ident(value),
            });
        }
        let grouped = LogicalPlanBuilder::new(all).aggregate(keys.clone(), folds)?.build()?;
        let named =
            values.into_iter().enumerate().map(|(place, value)| value.alias(format!("aggregate{place}")));
        parts.push(ExactPart {
            plan: project(grouped, keys.into_iter().chain(named))?,
            aggregates: calls.iter().map(|call| call.0).collect(),
            may_be_large: passes.iter().any(BranchPass::may_be_large),
        });
        Ok(parts)
    }

    /// The plan for the sums of some floats, if passes up the join trees can give all of them.
    pub(super) fn sums(&self, values: &[Expr]) -> Result<Option<ExactPart>> {
        let call = |value: &Expr| AggregateCall::of(&sum(value.clone()), self.query.rows.schema());
        let query =
            &AggregateQuery { calls: values.iter().map(call).collect::<Result<_>>()?, ..self.query.clone() };
        Ok(ExactPlans { query, ..*self }
            .by_join_trees()?
            .pop()
            .filter(|part| part.aggregates.len() == values.len()))
    }

    /// Takes the value for a further key, and counts the groups that that gives.
    fn distinct_count(&self, call: &AggregateCall, place: usize) -> Result<Option<ExactPart>> {
        let value =
            call.filter.iter().fold(call.value.clone(), |value, filter| only_if(filter.clone(), value));
        let is_of_one_input = |branch| {
            self.rows.in_branch(&value, branch).is_ok_and(|value| in_one_input(&value, branch, 0).is_some())
        };
        let keys = [&self.query.keys[..], std::slice::from_ref(&value)].concat();
        let Some(passes) = self.passes(&keys)?.filter(|_| self.rows.branches.iter().all(is_of_one_input))
        else {
            return Ok(None);
        };
        let all = union_all(passes.iter().map(|pass| pass.plan(&[])).collect::<Result<_>>()?)?;
        let (mut keys, value) = (all_columns(&all), last_column(&all));
        keys.pop();
        let plan = LogicalPlanBuilder::new(all).distinct()?.aggregate(keys, [count(value)])?.build()?;
        Ok(Some(ExactPart {
            plan,
            aggregates: vec![place],
            may_be_large: passes.iter().any(BranchPass::may_be_large),
        }))
    }

    /// The plan for a `count(*)` at `place` that asks the random joins for the sizes of their strata. `None` if that would
    /// take a look at each row, unless it `may_look`.
    pub(super) fn by_slots(
        &self,
        place: usize,
        may_look: bool,
        sample: &Sample<'_>,
    ) -> Result<Option<ExactPart>> {
        let is_cheap = |branch: &Branch| {
            branch.lookups.is_empty() && branch.last_predicates.is_empty() && !has_empty_slots(branch)
        };
        if !counts_rows(&self.query.call_at(place).call)
            || !(may_look || self.rows.branches.iter().all(is_cheap))
        {
            return Ok(None);
        }
        let keys = self.canonical_keys()?;
        let named = keys.iter().enumerate().map(|(place, key)| key.clone().alias(group_name(place)));
        let rows = with_hidden(self.rows.plan.clone(), named.collect(), keys.clone())?;
        let groups = Some(Strata { keys: keys.len(), rows: u64::MAX, has_quota: false });
        let sizes = sample.of_rows(rows.clone(), Draw::Sizes, Design { groups, ..Design::default() })?;
        if by_joins(&sizes, &rows, None)?.is_err() {
            return Ok(None);
        }
        let sizes = sizes.table.into_scan()?;
        let (size, keys) = (
            cast(last_column(&sizes), DataType::Decimal128(20, 0)),
            (0..keys.len()).map(|place| ident(group_name(place))).collect::<Vec<_>>(),
        );
        let grouped =
            LogicalPlanBuilder::new(sizes).aggregate(keys.clone(), [sum(size).alias("size")])?.build()?;
        let plan =
            project(grouped, keys.into_iter().chain([coalesce(vec![ident("size"), lit(0)]).alias("rows")]))?;
        Ok(Some(ExactPart { plan, aggregates: vec![place], may_be_large: false }))
    }

    /// The plan that looks at every row. Its sums of integers cannot wrap around.
    pub(super) fn by_full_pass(&self) -> Result<ExactPart> {
        let AggregateQuery { keys, calls, .. } = self.query;
        let widened = |(number, call): (usize, &AggregateCall)| {
            let mut widened = unaliased(&call.call).clone();
            if let (Statistic::Sum | Statistic::Mean, Expr::AggregateFunction(function)) =
                (call.statistic, &mut widened)
            {
                function.params.args = vec![cast(call.value.clone(), call.data_type.clone())];
            }
            widened.alias(format!("aggregate{number}"))
        };
        let named =
            self.canonical_keys()?.into_iter().enumerate().map(|(place, key)| key.alias(group_name(place)));
        let grouped = Aggregate::try_new(
            Arc::new(self.query.rows.clone()),
            named.collect(),
            calls.iter().enumerate().map(widened).collect(),
        )?;
        Ok(ExactPart {
            plan: LogicalPlan::Aggregate(grouped),
            aggregates: (keys.len()..keys.len() + calls.len()).collect(),
            may_be_large: true,
        })
    }

    pub(super) fn canonical_keys(&self) -> Result<Vec<Expr>> {
        let key =
            |key: &Expr| Ok(canonical(unaliased(key).clone(), &key.get_type(self.query.rows.schema())?));
        self.query.keys.iter().map(key).collect()
    }

    /// The pass over each branch that groups by `keys`. `None` unless all branches have a join tree.
    fn passes(&self, keys: &[Expr]) -> Result<Option<Vec<BranchPass<'_>>>> {
        let pass = |branch| {
            BranchPass::of(
                branch,
                &keys.iter().map(|key| self.rows.in_branch(key, branch)).collect::<Result<Vec<_>>>()?,
            )
        };
        self.rows.branches.iter().map(pass).collect()
    }
}
