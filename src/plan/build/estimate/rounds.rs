//! The samples that an estimate draws: the earliest rows of each group, with their arrival times.
//!
//! A uniform sample misses the few rows that hold most of a heavy-tailed sum. So one pass over the inputs first measures the
//! *tails* of the values that the aggregates read, and where one is heavy, rows are drawn in proportion to it.
//!
//! The sizes of those values are also the *controls*: where a join tree gives their sums, those correct the other estimates.

use std::collections::BTreeMap;
use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch};
use arrow::datatypes::{DataType, Field, Schema};
use datafusion::common::DFSchema;
use datafusion::datasource::MemTable;
use datafusion::error::Result;
use datafusion::functions::core::expr_fn::coalesce;
use datafusion::functions::math::expr_fn::abs;
use datafusion::functions_aggregate::expr_fn::{avg, count, max, min, sum, var_pop};
use datafusion::logical_expr::utils::find_aggregate_exprs;
use datafusion::logical_expr::{
    BinaryExpr, Expr, ExprSchemable, LogicalPlan, LogicalPlanBuilder, Operator, cast, ident, lit,
};

use super::exact::ExactPlans;
use super::rows::{AggregatedRows, in_one_input, union_all};
use crate::costs::order::MOST_CONTROLS;
use crate::plan::analysis::{AggregateCall, comparison, unique_scan};
use crate::plan::build::designs::{QUOTA, by_joins};
use crate::plan::build::sample::Sample;
use crate::plan::join::Predicates;
use crate::plan::tables::RequestTable;
use crate::plan::tree::RoundPlans;
use crate::spec::{
    Design, Draw, Obstacle, Options, Request, RoundRequest, Rows, Statistic, Strata, Tail, Weighting,
    with_hidden,
};
use crate::support::batch::batch_of;
use crate::support::logical::{filtered, only_if, operands_of, project, without_overflow};

pub(super) struct Rounds {
    rows: LogicalPlan,
    keys: Vec<Expr>,
    values: Vec<Expr>,
    measured: Vec<Measured>,
    controls: Vec<Expr>,
    table: RequestTable,
    options: Options,
}

/// A value that reads one input of each branch, and whose tail is measured.
#[derive(PartialEq)]
struct Measured {
    /// A float over the aggregated rows.
    value: Expr,
    /// Whether it is the square of its distance from its mean that matters.
    is_squared: bool,
    /// For each branch, its input and the value in terms of that.
    sources: Vec<(usize, Expr)>,
}

impl Rounds {
    /// The plans that sample these `calls`, or what keeps the joins from drawing such a sample.
    pub(super) fn plans(
        exact: &ExactPlans<'_>,
        calls: &[&AggregateCall],
        sample: &Sample<'_>,
    ) -> Result<Result<RoundPlans, Obstacle>> {
        let (rows, keys) = (exact.rows, exact.canonical_keys()?);
        let (mut values, mut measured) = (Vec::new(), Vec::new());
        for call in calls {
            let value = match call.statistic {
                Statistic::Count => only_if(call.value.clone().is_not_null(), lit(1.0)),
                _ => cast(without_overflow(call.value.clone(), rows.plan.schema())?, DataType::Float64),
            };
            values.push(call.filter.iter().fold(value, |value, filter| only_if(filter.clone(), value)));
            if matches!(call.statistic, Statistic::Sum | Statistic::Mean | Statistic::Variance { .. }) {
                add_measured(
                    &call.value,
                    matches!(call.statistic, Statistic::Variance { .. }),
                    rows,
                    &mut measured,
                );
            }
            call.filter.iter().for_each(|filter| add_measured(filter, false, rows, &mut measured));
        }
        let of_value = |Measured { value, is_squared, .. }: &Measured| {
            [abs(value.clone())].into_iter().chain(is_squared.then(|| value.clone() * value.clone()))
        };
        let mut controls: Vec<Expr> =
            [lit(1.0)].into_iter().chain(measured.iter().flat_map(of_value)).collect();
        controls.truncate(MOST_CONTROLS);
        // Their pass holds a message for each input in memory.
        let totals = exact.sums(&controls)?.filter(|part| !part.may_be_large && !sample.options.is_sharded());
        let rounds = Self {
            rows: rows.plan.clone(),
            keys,
            values,
            measured,
            controls,
            table: sample.table.clone(),
            options: sample.options,
        };
        let key = |(place, key): (usize, &Expr)| {
            Ok(Field::new(format!("#{place}"), key.get_type(rows.plan.schema())?, true))
        };
        let mut fields = rounds.keys.iter().enumerate().map(key).collect::<Result<Vec<_>>>()?;
        fields.push(Field::new(QUOTA, DataType::Float64, false));
        let quotas = Some(RecordBatch::new_empty(Arc::new(Schema::new(fields))));
        let trial = rounds.request(&RoundRequest {
            number: 0,
            rows: 1,
            quotas,
            heavy_tails: &[],
            has_controls: false,
        })?;
        if let (Rows::Query(drawn), Some(_)) = (&trial.rows, trial.design.groups)
            && let Err(obstacle) = by_joins(
                &sample.of_rows(drawn.clone(), trial.draw, trial.design)?,
                drawn,
                trial.quotas.as_ref(),
            )?
        {
            return Ok(Err(obstacle));
        }
        let tails = rounds.tails(rows)?;
        let squared = rounds.measured.iter().map(|measured| measured.is_squared).collect();
        Ok(Ok(RoundPlans {
            tails,
            squared,
            controls: totals,
            sample: Arc::new(move |round| rounds.plan(round)),
        }))
    }

    /// A row for each measured value: the mean of its size, the point that is measured from, its least, its greatest, its rows and its place.
    fn tails(&self, rows: &AggregatedRows) -> Result<Option<LogicalPlan>> {
        let mut tails = Vec::new();
        for (place, measured) in self.measured.iter().enumerate() {
            let mut values = Vec::new();
            for (branch, (input, value)) in rows.branches.iter().zip(&measured.sources) {
                let predicates =
                    Predicates::place(&branch.join, &branch.predicates)?.on_inputs.swap_remove(*input);
                values.push(project(
                    filtered(branch.join.inputs[*input].plan.clone(), &predicates)?,
                    [if measured.is_squared { value.clone() } else { abs(value.clone()) }.alias("value")],
                )?);
            }
            let value = || ident("value");
            let (size, centre, ends) = if measured.is_squared {
                (var_pop(value()), avg(value()), [min(value()), max(value())])
            } else {
                (sum(value()) / cast(count(lit(1)), DataType::Float64), lit(0.0), [lit(0.0), max(value())])
            };
            let [least, greatest] = ends;
            let rows = cast(count(lit(1)), DataType::Float64);
            let figures = [size, centre, least, greatest, rows, lit(place as f64)];
            let figures: Vec<Expr> = figures
                .into_iter()
                .enumerate()
                .map(|(place, figure)| figure.alias(format!("#{place}")))
                .collect();
            let calls = find_aggregate_exprs(&figures);
            let found = LogicalPlanBuilder::new(union_all(values)?).aggregate(Vec::<Expr>::new(), calls)?;
            tails.push(found.project(figures)?.build()?);
        }
        (!tails.is_empty()).then(|| union_all(tails)).transpose()
    }

    fn plan(&self, round: &RoundRequest<'_>) -> Result<LogicalPlan> {
        let request = self.request(round)?;
        let drawn = self.table.changed(|estimate| *estimate = request)?.into_scan()?;
        let limit = self.keys.is_empty().then_some(round.rows as usize);
        LogicalPlanBuilder::new(drawn).limit(0, limit)?.build()
    }

    fn request(&self, round: &RoundRequest<'_>) -> Result<Request> {
        let weight = self.weight(round.heavy_tails);
        let controls = self.controls.iter().filter(|_| round.has_controls);
        let drawn = self
            .keys
            .iter()
            .chain(&self.values)
            .chain(controls)
            .cloned()
            .chain([weight.clone().unwrap_or(lit(1.0))]);
        let drawn = drawn.enumerate().map(|(place, value)| value.alias(format!("#{place}"))).collect();
        let design = Design {
            groups: (!self.keys.is_empty()).then_some(Strata {
                keys: self.keys.len(),
                rows: round.rows,
                has_quota: false,
            }),
            weight: weight.as_ref().map(|_| Weighting::Strict),
            ..Design::default()
        };
        let rows = with_hidden(self.rows.clone(), drawn, self.keys.iter().cloned().chain(weight).collect())?;
        let draw = if self.keys.is_empty() { Draw::TimedShuffle } else { Draw::Times };
        let quotas = round.quotas.as_ref().map(table_of_quotas).transpose()?;
        Ok(Request {
            design,
            number: round.number,
            quotas,
            ..Request::new(Rows::Query(rows), draw, self.options)
        })
    }

    /// The product, over the inputs, of 1 plus the sizes of their heavy values. So no row's value is large beside its weight,
    /// and the other rows keep a fair share of the draws.
    fn weight(&self, heavy_tails: &[Option<Tail>]) -> Option<Expr> {
        let mut factors: BTreeMap<Vec<usize>, Expr> = BTreeMap::new();
        for (measured, tail) in self.measured.iter().zip(heavy_tails) {
            let Some(Tail { centre, scale, .. }) = *tail else { continue };
            let distance = measured.value.clone() - lit(centre);
            let size = if measured.is_squared { distance.clone() * distance } else { abs(distance) };
            let factor =
                factors.entry(measured.sources.iter().map(|source| source.0).collect()).or_insert(lit(1.0));
            *factor = factor.clone() + coalesce(vec![size / lit(scale), lit(0.0)]);
        }
        factors.into_values().reduce(|a, b| a * b)
    }
}

/// Adds the largest subexpressions of `value` that are numbers or conditions of one input. For a divisor it is the inverse.
fn add_measured(value: &Expr, is_squared: bool, rows: &AggregatedRows, measured: &mut Vec<Measured>) {
    let schema: &DFSchema = rows.plan.schema();
    let is_number = |value: &Expr| {
        value.get_type(schema).is_ok_and(|data_type| data_type.is_numeric() || data_type == DataType::Boolean)
    };
    let of = |value: Expr| {
        let source = |branch| in_one_input(&rows.in_branch(&value, branch).ok()?, branch, 0);
        Some(Measured {
            sources: rows.branches.iter().map(source).collect::<Option<_>>()?,
            value,
            is_squared,
        })
    };
    let float = |value: &Expr| cast(value.clone(), DataType::Float64);
    let (found, operands) = match (of(float(value)), value) {
        _ if !value.any_column_refs() => return,
        (Some(whole), _) => (Some(whole).filter(|_| is_number(value)), Vec::new()),
        (None, Expr::BinaryExpr(BinaryExpr { left, op: Operator::Divide, right }))
            if is_number(right) && right.any_column_refs() =>
        {
            let inverse = of(only_if(float(right).not_eq(lit(0.0)), lit(1.0) / float(right)));
            let operands = if inverse.is_some() { vec![&**left] } else { vec![&**left, right] };
            (inverse, operands)
        }
        // What a condition across inputs compares says nothing about the size of a sum.
        (None, _)
            if comparison(value).is_some()
                || matches!(
                    value,
                    Expr::Between(_) | Expr::BinaryExpr(BinaryExpr { op: Operator::NotEq, .. })
                ) =>
        {
            return;
        }
        (None, _) => (None, operands_of(value)),
    };
    measured.extend(found.filter(|found| !measured.contains(found)));
    for operand in operands {
        add_measured(operand, is_squared, rows, measured);
    }
}

fn table_of_quotas(quotas: &RecordBatch) -> Result<LogicalPlan> {
    let last = quotas.num_columns() - 1;
    let field = |(place, column): (usize, &ArrayRef)| {
        Field::new(
            if place == last { QUOTA.to_owned() } else { format!("random_join#wanted{place}") },
            column.data_type().clone(),
            true,
        )
    };
    let schema = Arc::new(Schema::new(quotas.columns().iter().enumerate().map(field).collect::<Vec<_>>()));
    let rows = batch_of(&schema, quotas.columns().to_vec(), quotas.num_rows())?;
    unique_scan(Arc::new(MemTable::try_new(schema, vec![vec![rows]])?))
}
