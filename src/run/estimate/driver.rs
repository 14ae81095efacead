//! Runs the plans of an estimate, round after round, and decides when to stop.

use std::fmt;
use std::sync::Arc;
use std::time::Instant;

use arrow::array::{ArrayRef, BooleanArray, Float64Array, RecordBatch, UInt32Array};
use arrow::error::ArrowError;
use datafusion::common::{ScalarValue, exec_datafusion_err, internal_datafusion_err};
use datafusion::error::{DataFusionError, Result};
use datafusion::execution::TaskContext;
use datafusion::physical_plan::metrics::{Count, ExecutionPlanMetricsSet, Gauge, MetricBuilder, MetricType};
use datafusion::physical_plan::{ExecutionPlan, collect, execute_stream};
use futures::future::BoxFuture;
use futures::{Stream, TryFutureExt, TryStreamExt};
use renum::{Lease, Workers};

use super::groups::{Groups, RoundRows};
use super::intervals::{Interval, Intervals, is_estimated};
use super::schedule::{Need, next_round};
use super::sums::GroupSums;
use super::table::{Findings, table};
use super::tails::Tails;
use crate::costs::order::{
    EVEN_ROUND_WASTE, FIRST_ROUND_ROWS, MOST_GROUP_DRAWS, MOST_ROUND_ROWS, MOST_UNASKED_ROWS,
};
use crate::run::resources::{Failure, Outlet, PoolBudget, RunError, RunResult, Threads, on_thread};
use crate::spec::{Estimator, RoundRequest, Statistic};
use crate::support::arrays::{cast_exactly, take};
use crate::support::batch::{in_slices, own_size, unnamed_batch};
use crate::support::later::{LaterPlan, fresh};

type Plan = Arc<dyn ExecutionPlan>;

/// The groups whose intervals are evaluated at a time.
const GROUPS_AT_A_TIME: usize = 64;

/// The plans that an estimate may run besides its children.
#[derive(Debug, Clone, Default)]
pub(crate) struct EstimatePlans {
    pub rounds: Option<RoundSampler>,
    /// The plan that measures the tails of some values, and for each of those whether it is squared.
    pub tails: Option<(LaterPlan, Vec<bool>)>,
    /// The plan that gives all aggregates by looking at every row.
    pub full_pass: Option<LaterPlan>,
}

type PlanRound = dyn Fn(&RoundRequest<'_>) -> BoxFuture<'static, Result<Plan>> + Send + Sync;

/// Makes the plan for the sample of a round.
#[derive(Clone)]
pub(crate) struct RoundSampler(pub Arc<PlanRound>);

impl fmt::Debug for RoundSampler {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("RoundSampler")
    }
}

/// The result of `estimator`, whose `exact` plans give the aggregates that need no sample.
pub(crate) fn estimate(
    estimator: Arc<Estimator>,
    plans: EstimatePlans,
    exact: Vec<Plan>,
    metrics: &ExecutionPlanMetricsSet,
    context: Arc<TaskContext>,
) -> Result<impl Stream<Item = Result<RecordBatch>> + use<>> {
    let summary = || MetricBuilder::new(metrics).with_type(MetricType::Summary);
    let (rounds, rows_drawn) = (summary().counter("rounds", 0), summary().counter("rows_drawn", 0));
    let (widest, budget) =
        (summary().gauge("widest_error_ppm", 0), PoolBudget::leaving(0, "RandomJoinEstimate", &context));
    on_thread(
        context.session_config().target_partitions(),
        summary().output_rows(0),
        move |outlet, threads| {
            let workers = threads.workers(&budget);
            let driver = Driver {
                estimator: &estimator,
                plans,
                context,
                outlet,
                threads,
                workers,
                rounds,
                rows_drawn,
                widest,
            };
            Ok(driver.run(&exact)?)
        },
    )
}

struct Driver<'a> {
    estimator: &'a Estimator,
    plans: EstimatePlans,
    context: Arc<TaskContext>,
    outlet: &'a Outlet,
    threads: &'a Threads,
    workers: Workers,
    rounds: Count,
    rows_drawn: Count,
    /// The relative error of the widest interval, in millionths.
    widest: Gauge,
}

/// What the rounds have found so far.
struct Progress<'a> {
    groups: Groups<'a>,
    sums: Vec<GroupSums>,
    intervals: Vec<Vec<Interval>>,
    memory: Lease,
}

impl Driver<'_> {
    fn run(&self, exact: &[Plan]) -> RunResult<()> {
        let started = Instant::now();
        let mut parts = Vec::new();
        for (places, plan) in self.estimator.exact.iter().zip(exact) {
            match self.collect(Arc::clone(plan)) {
                Ok(batches) => parts.push((&places[..], batches)),
                Err(RunError::Engine(error)) if is_too_large(&error) && self.plans.full_pass.is_some() => {
                    return Err(exec_datafusion_err!("random_join_estimate: {TOO_LARGE}").into());
                }
                // The row that failed may be in no result.
                Err(RunError::Engine(error)) if is_of_a_value(&error) && self.plans.full_pass.is_some() => {
                    return self.full_pass();
                }
                Err(error) => return Err(error),
            }
        }
        match &self.plans.rounds {
            Some(sampler) => self.sample(sampler, &parts, started),
            None => self.send_exact(&parts),
        }
    }

    fn collect(&self, plan: Plan) -> RunResult<Vec<RecordBatch>> {
        self.threads.wait(collect(plan, Arc::clone(&self.context)).err_into())
    }

    fn collect_later(&self, plan: &LaterPlan) -> RunResult<Vec<RecordBatch>> {
        self.collect(self.threads.wait(fresh(plan).err_into())?)
    }

    fn full_pass(&self) -> RunResult<()> {
        let plan = self
            .plans
            .full_pass
            .as_ref()
            .ok_or_else(|| internal_datafusion_err!("an estimate has no full pass"))?;
        let places = Vec::from_iter(self.estimator.keys..self.estimator.grouped.fields().len());
        self.send_exact(&[(&places, self.collect_later(plan)?)])
    }

    fn send_exact(&self, parts: &[(&[usize], Vec<RecordBatch>)]) -> RunResult<()> {
        let mut groups = Groups::new(self.estimator);
        groups.add_exact(parts)?;
        let _memory = self.workers.lease(2 * groups.bytes())?;
        let grouped = (0..self.estimator.grouped.fields().len())
            .map(|place| groups.column(place))
            .collect::<Result<_>>()?;
        self.send(Findings { grouped, intervals: None, are_exact: vec![true; groups.len()].into() })
    }

    fn send(&self, findings: Findings<'_>) -> RunResult<()> {
        let table = table(self.estimator, findings)?;
        let most = if self.estimator.options.gives_rounds {
            usize::MAX
        } else {
            self.context.session_config().batch_size()
        };
        let lease = self.workers.lease(own_size(&table))?;
        Ok(self.outlet.send(in_slices(&[table], most), lease)?)
    }

    fn sample(
        &self,
        sampler: &RoundSampler,
        exact: &[(&[usize], Vec<RecordBatch>)],
        started: Instant,
    ) -> RunResult<()> {
        let Estimator { error, options, needs_all_rows, .. } = self.estimator;
        let tails = self.tails()?;
        let intervals = Intervals::new(self.estimator, tails.reach)?;
        let memory = self.workers.lease(0)?;
        let mut progress =
            Progress { groups: Groups::new(self.estimator), sums: Vec::new(), intervals: Vec::new(), memory };
        let (mut round, mut shortest) = (None, f64::INFINITY);
        loop {
            let (begun, drawn_before) = (Instant::now(), self.rows_drawn.value());
            let changed = self.draw(sampler, round.as_deref(), &tails, &mut progress)?;
            if round.is_none() {
                progress.groups.add_exact(exact)?;
                if progress.groups.len() > progress.sums.len() {
                    return Err(exec_datafusion_err!(
                        "random_join_estimate: a table changed while it was read; try again"
                    )
                    .into());
                }
            }
            let size: f64 = progress.sums.iter().map(GroupSums::size).sum();
            match needs_all_rows {
                Some(_) if size <= MOST_UNASKED_ROWS => return self.full_pass(),
                Some(reason) => return Err(exec_datafusion_err!("random_join_estimate: {reason}").into()),
                None => self.evaluate(&intervals, &changed, &mut progress)?,
            }
            let groups = progress.sums.iter().zip(&progress.intervals).enumerate();
            let mut needs: Vec<Need> = groups
                .filter_map(|(group, (sums, intervals))| Need::of(group, sums, intervals, *error))
                .collect();
            let widest = progress.intervals.iter().flatten().map(Interval::error).fold(0.0, f64::max);
            self.widest.set((widest * 1e6).ceil() as usize);

            let (took, left) = (
                begun.elapsed().as_secs_f64(),
                options.seconds.map(|seconds| seconds - started.elapsed().as_secs_f64()),
            );
            shortest = shortest.min(took);
            let is_last = needs.is_empty() || left.is_some_and(|left| left < shortest);
            if is_last || options.gives_rounds {
                self.send_estimates(&mut progress)?;
            }
            if is_last {
                return Ok(());
            }
            if left.is_none() && self.is_better_computed(&needs, size, &mut progress.groups)? {
                return self.full_pass();
            }
            let pace = (self.rows_drawn.value() - drawn_before) as f64 / took;
            let room = left.map_or(MOST_ROUND_ROWS, |left| {
                (pace * left).clamp(FIRST_ROUND_ROWS as f64, MOST_ROUND_ROWS)
            });
            round = Some(next_round(&mut needs, room));
        }
    }

    fn tails(&self) -> RunResult<Tails> {
        let Some((plan, squared)) = &self.plans.tails else {
            return Ok(Tails::of(&[], &[]));
        };
        match self.collect_later(plan) {
            // The row that failed may be in no result. If it is in one, the sample may fail on it too.
            Err(RunError::Engine(error)) if is_of_a_value(&error) => Ok(Tails::of(&[], squared)),
            figures => Ok(Tails::of(&figures?, squared)),
        }
    }

    /// Draws a `round`, which gives rows to some groups, or the first, which finds them all. Returns the groups that got rows.
    fn draw(
        &self,
        sampler: &RoundSampler,
        round: Option<&[(usize, u64)]>,
        tails: &Tails,
        progress: &mut Progress<'_>,
    ) -> RunResult<Vec<usize>> {
        let Progress { groups, sums, memory, .. } = progress;
        let most =
            round.and_then(|round| round.iter().map(|&(_, rows)| rows).max()).unwrap_or(FIRST_ROUND_ROWS);
        let mut rows: Vec<RoundRows> = (0..groups.len())
            .map(|_| RoundRows::with_quota(if round.is_none() { most } else { 0 }))
            .collect();
        let mut quotas = None;
        if let Some(round) = round {
            // A quota for each group costs a lookup for each row.
            let is_even = most as f64 * groups.len() as f64
                <= EVEN_ROUND_WASTE * round.iter().map(|&(_, rows)| rows as f64).sum::<f64>();
            round
                .iter()
                .for_each(|&(group, quota)| rows[group].quota = if is_even { most } else { quota } as usize);
            quotas = (!is_even).then(|| self.quotas(round, groups)).transpose()?;
        }
        self.rounds.add(1);
        let request = RoundRequest {
            number: self.rounds.value() as u32,
            rows: most + 1,
            quotas,
            heavy_tails: &tails.heavy,
        };
        let plan = self.threads.wait(sampler.0(&request).err_into())?;
        let (mut batches, held) = (
            self.threads.wait(async { Ok(execute_stream(plan, Arc::clone(&self.context))?) })?,
            memory.bytes(),
        );
        let mut bytes = 0;
        while let Some(batch) = self.threads.wait(batches.try_next().err_into())? {
            let numbers = groups.numbers(&batch)?;
            if round.is_some() && groups.len() > rows.len() {
                return Err(exec_datafusion_err!(
                    "random_join_estimate: a table changed while it was read; try again"
                )
                .into());
            }
            rows.resize_with(groups.len(), || RoundRows::with_quota(most));
            RoundRows::deal(&batch, self.estimator.keys, &numbers, &mut rows);
            self.rows_drawn.add(batch.num_rows());
            bytes += 2 * batch.num_rows() * (batch.num_columns() - self.estimator.keys) * size_of::<f64>();
            if bytes > memory.bytes() - held {
                bytes = rows.iter().map(RoundRows::bytes).sum();
                memory.resize(held + bytes + bytes / 4)?;
            }
        }
        drop(batches);
        sums.resize_with(groups.len(), GroupSums::default);
        let statistics: Vec<Statistic> = self.estimator.sampled.iter().map(|sampled| sampled.1).collect();
        let changed: Vec<usize> = (0..rows.len()).filter(|&group| rows[group].quota > 0).collect();
        let drawn = rows.into_iter().zip(sums.iter_mut()).filter(|(rows, _)| rows.quota > 0);
        self.workers.map(drawn, |(rows, sums)| -> RunResult<()> {
            rows.add_to(sums, &statistics);
            Ok(())
        })?;
        memory.resize(groups.bytes() + sums.iter().map(GroupSums::bytes).sum::<usize>())?;
        Ok(changed)
    }

    /// The keys of the groups of a `round`, and the rows to ask of each.
    fn quotas(&self, round: &[(usize, u64)], groups: &mut Groups<'_>) -> Result<RecordBatch> {
        let numbers = UInt32Array::from_iter_values(round.iter().map(|&(group, _)| group as u32));
        let keys = (0..self.estimator.keys).map(|place| Ok(take(&groups.column(place)?, &numbers)?));
        let mut columns = keys.collect::<Result<Vec<_>>>()?;
        columns
            .push(Arc::new(Float64Array::from_iter_values(round.iter().map(|&(_, rows)| (rows + 1) as f64))));
        Ok(unnamed_batch(columns, round.len())?)
    }

    /// Brings the intervals of the `changed` groups up to date.
    fn evaluate(
        &self,
        intervals: &Intervals<'_>,
        changed: &[usize],
        progress: &mut Progress<'_>,
    ) -> RunResult<()> {
        let mut known = Vec::new();
        for (place, field) in self.estimator.grouped.fields().iter().enumerate() {
            known.push(cast_exactly(&progress.groups.column(place)?, field.data_type())?);
        }
        let groups: Vec<(usize, &GroupSums)> =
            changed.iter().map(|&group| (group, &progress.sums[group])).collect();
        let found = self.workers.map(groups.chunks(GROUPS_AT_A_TIME), |groups| -> RunResult<_> {
            Ok(intervals.of(groups, &known)?)
        })?;
        progress.intervals.resize(progress.sums.len(), Vec::new());
        changed
            .iter()
            .zip(found.into_iter().flatten())
            .for_each(|(&group, found)| progress.intervals[group] = found);
        Ok(())
    }

    /// Whether a full pass over a join of this `size` is the way to meet the `needs`. Fails if there is none.
    fn is_better_computed(&self, needs: &[Need], size: f64, groups: &mut Groups<'_>) -> RunResult<bool> {
        let large = || needs.iter().filter(|need| !need.fits_a_round());
        if size <= MOST_UNASKED_ROWS {
            return Ok(large().map(|need| need.least_rows).sum::<f64>() > size);
        }
        let keeps_rows =
            self.estimator.sampled.iter().any(|sampled| matches!(sampled.1, Statistic::Quantile(_)));
        let most = if keeps_rows { MOST_GROUP_DRAWS / 10.0 } else { MOST_GROUP_DRAWS };
        let Some(need) = large().find(|need| need.least_rows > most) else {
            return Ok(false);
        };
        let mut estimated =
            self.estimator.columns.iter().filter(|column| is_estimated(self.estimator, column));
        let name = estimated.nth(need.widest.0).map_or("", |column| &column.name);
        let key = |place| Ok(ScalarValue::try_from_array(&groups.column(place)?, need.group)?.to_string());
        let keys = (0..self.estimator.keys).map(key).collect::<Result<Vec<_>>>()?;
        let group =
            if keys.is_empty() { String::new() } else { format!(" in the group ({})", keys.join(", ")) };
        Err(exec_datafusion_err!(
            "random_join_estimate: {name}{group} would take over {most:.0e} rows to come within an error of {}, as happens if it is \
             near zero or few rows have a value; write seconds => 10 for the interval that so long gives, a larger error, or \
             error => 0 to compute the whole join",
            self.estimator.error
        )
        .into())
    }

    fn send_estimates(&self, progress: &mut Progress<'_>) -> RunResult<()> {
        let mut grouped = Vec::new();
        for place in 0..self.estimator.grouped.fields().len() {
            grouped.push(match self.estimator.sampled.iter().position(|sampled| sampled.0 == place) {
                Some(number) => {
                    let statistic = self.estimator.sampled[number].1;
                    Arc::new(
                        progress
                            .sums
                            .iter()
                            .map(|sums| sums.value(number, statistic))
                            .collect::<Float64Array>(),
                    ) as ArrayRef
                }
                None => progress.groups.column(place)?,
            });
        }
        let is_exact =
            |(sums, intervals): (&GroupSums, &Vec<Interval>)| Some(sums.is_whole || intervals.is_empty());
        let are_exact: BooleanArray = progress.sums.iter().zip(&progress.intervals).map(is_exact).collect();
        self.send(Findings { grouped, intervals: Some(&progress.intervals), are_exact })
    }
}

const TOO_LARGE: &str = "a count or a sum is too large to be exact: what one row of a table adds to it may have 28 digits; \
    write sum(1.0) for count(*), and multiply other values by 1.0";

/// Whether `error` says that a decimal has too many digits.
fn is_too_large(error: &DataFusionError) -> bool {
    let DataFusionError::ArrowError(cause, _) = error.find_root() else { return false };
    match &**cause {
        ArrowError::ArithmeticOverflow(_) => true,
        other => other.to_string().contains("Decimal128"),
    }
}

fn is_of_a_value(error: &DataFusionError) -> bool {
    Failure::of_evaluation(error.find_root()).is_some()
}
