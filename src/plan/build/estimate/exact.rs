//! Plans that give aggregates exactly. Each has a row for every group, with its keys and then those aggregates.

use std::sync::Arc;

use arrow::datatypes::DataType;
use datafusion::common::DFSchema;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode, TreeNodeRecursion};
use datafusion::error::Result;
use datafusion::functions::core::expr_fn::coalesce;
use datafusion::functions_aggregate::expr_fn::{count, max, min, sum};
use datafusion::logical_expr::{
    Aggregate, Expr, ExprSchemable, LogicalPlan, LogicalPlanBuilder, cast, ident, lit,
};

use super::join_tree::{JoinTree, Pass, group_name, measure_name};
use super::measures::{Fold, Measure, Measures};
use super::rows::{AggregatedRows, in_one_input, union_all};
use crate::plan::analysis::{AggregateCall, AggregateQuery};
use crate::plan::build::designs::{by_joins, has_empty_slots};
use crate::plan::build::sample::Sample;
use crate::plan::decompose::Branch;
use crate::plan::tree::ExactPart;
use crate::spec::{Design, Draw, Statistic, Strata, with_hidden};
use crate::support::grouping::canonical;
use crate::support::logical::{
    all_columns, counts_rows, filtered, has_join, last_column, null_of, only_if, project, unaliased,
};

/// The most digits after the point of an exact sum. It has 28 digits in all.
const MOST_SCALE: i8 = 12;

pub(super) struct ExactPlans<'a> {
    pub query: &'a AggregateQuery,
    pub rows: &'a AggregatedRows,
}

/// What one branch adds to an aggregate: the measures for its value, and for a mean those for its number of values.
type Contribution = [Vec<Measure>; 2];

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
            pass.plan(&Vec::from_iter(
                calls.iter().map(|(_, call, contributions)| (*call, &contributions[number])),
            ))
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
            Vec::from_iter((0..keys.len()).map(|place| ident(group_name(place)))),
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

/// A pass up the join tree of one branch.
struct BranchPass<'a> {
    branch: &'a Branch,
    tree: JoinTree<'a>,
    /// The values of single inputs that the keys read, and the keys in terms of those.
    groups: Vec<(usize, Expr)>,
    keys: Vec<Expr>,
}

impl<'a> BranchPass<'a> {
    /// The root is the input that the most `keys` read, and among those that of the last.
    fn of(branch: &'a Branch, keys: &[Expr]) -> Result<Option<Self>> {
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
    fn may_be_large(&self) -> bool {
        self.groups.iter().any(|group| group.0 != self.tree.root) || self.branch.plans().any(has_join)
    }

    fn contribution(&self, call: &AggregateCall, rows: &AggregatedRows) -> Option<Contribution> {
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
                [measures.of_sum(&value, filter, fold)?, measures.of_count(&value, filter, fold)?]
            }
            Statistic::Min => [vec![measures.of_extreme(&value, filter, Fold::Min)?], Vec::new()],
            Statistic::Max => [vec![measures.of_extreme(&value, filter, Fold::Max)?], Vec::new()],
            _ => return None,
        })
    }

    /// Rows with the keys, and with a value and a number of values for each of the `calls`. Keys may repeat.
    fn plan(&self, calls: &[(&AggregateCall, &Contribution)]) -> Result<LogicalPlan> {
        let (root, mut measures) = (self.tree.root, Vec::new());
        let mut total = |terms: &[Measure], data_type: &DataType| {
            let mut column = |measure: &Measure| {
                if !measures.contains(measure) {
                    measures.push(measure.clone());
                }
                let place = measures
                    .iter()
                    .position(|known| known == measure)
                    .filter(|_| !measure.factors.is_empty());
                cast(ident(measure_name(root, place)), data_type.clone())
            };
            let columns: Vec<Expr> = terms.iter().map(&mut column).collect();
            match &columns[..] {
                [] => null_of(data_type),
                [only] => only.clone(),
                _ => {
                    let is_any = columns.iter().cloned().map(Expr::is_not_null).fold(lit(false), Expr::or);
                    let or_zero = columns
                        .into_iter()
                        .map(|column| coalesce(vec![column, cast(lit(0), data_type.clone())]));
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
