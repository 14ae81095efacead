//! Runs the plans of an estimate, round after round, and decides when to stop.

use std::fmt;
use std::sync::Arc;
use std::time::Instant;

use arrow::array::RecordBatch;
use arrow::error::ArrowError;
use datafusion::common::{exec_datafusion_err, internal_datafusion_err};
use datafusion::error::{DataFusionError, Result};
use datafusion::execution::TaskContext;
use datafusion::physical_plan::metrics::{Count, ExecutionPlanMetricsSet, Gauge, MetricBuilder, MetricType};
use datafusion::physical_plan::{ExecutionPlan, collect, execute_stream};
use futures::future::BoxFuture;
use futures::{Stream, TryFutureExt, TryStreamExt};
use renum::Workers;

use super::groups::Groups;
use super::progress::Progress;
use super::schedule::{Need, next_round};
use super::table::{Findings, table};
use super::tails::Tails;
use crate::costs::order::{FIRST_ROUND_ROWS, MOST_GROUP_DRAWS, MOST_ROUND_ROWS, MOST_UNASKED_ROWS};
use crate::run::resources::{Failure, Outlet, PoolBudget, RunError, RunResult, Threads, on_thread};
use crate::spec::{Estimator, RoundRequest, Statistic};
use crate::support::batch::{in_slices, own_size};
use crate::support::later::{LaterPlan, fresh};

type Plan = Arc<dyn ExecutionPlan>;

/// The plans that an estimate may run besides its children.
#[derive(Debug, Clone, Default)]
pub(crate) struct EstimatePlans {
    pub rounds: Option<RoundSampler>,
    /// The plan that measures the tails of some values, and for each of those whether it is squared.
    pub tails: Option<(LaterPlan, Vec<bool>)>,
    /// The plan that gives each group the true sums of some controls, and their number.
    pub controls: Option<(LaterPlan, usize)>,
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
        let places = (self.estimator.keys..self.estimator.grouped.fields().len()).collect::<Vec<_>>();
        self.send_exact(&[(&places, self.collect_later(plan)?)])
    }

    fn send_exact(&self, parts: &[(&[usize], Vec<RecordBatch>)]) -> RunResult<()> {
        let mut groups = Groups::new(self.estimator);
        parts.iter().try_for_each(|(places, part)| groups.add_exact(places, part))?;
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
        let Estimator { options, needs_all_rows, .. } = self.estimator;
        let left = || options.seconds.map(|seconds| seconds - started.elapsed().as_secs_f64());
        let (plan, squared) =
            self.plans.tails.as_ref().map_or((None, &[][..]), |(plan, squared)| (Some(plan), squared));
        let figures = plan
            .filter(|_| needs_all_rows.is_none())
            .map(|plan| self.unless_a_value_fails(plan))
            .transpose()?
            .flatten();
        let tails = Tails::of(figures.as_deref().unwrap_or_default(), squared);
        let mut controls = self.plans.controls.as_ref().filter(|_| figures.is_some());
        let has_controls = controls.is_some();
        let mut progress =
            Progress::new(self.estimator, controls.map_or(0, |controls| controls.1), &self.workers)?;
        let (mut wanted, mut shortest) = (None, f64::INFINITY);
        loop {
            let (begun, drawn_before) = (Instant::now(), self.rows_drawn.value());
            let mut round = progress.open_round(wanted.as_deref())?;
            self.rounds.add(1);
            let (number, quotas) = (self.rounds.value() as u32, round.quotas.take());
            let request = RoundRequest {
                number,
                rows: round.most + 1,
                quotas,
                heavy_tails: &tails.heavy,
                has_controls,
            };
            self.draw(sampler, &request, |batch| progress.add(&mut round, batch))?;
            progress.close(round)?;
            match needs_all_rows {
                Some(_) if progress.size() <= MOST_UNASKED_ROWS => return self.full_pass(),
                Some(reason) => return Err(exec_datafusion_err!("random_join_estimate: {reason}").into()),
                None if wanted.is_none() => {
                    exact.iter().try_for_each(|(places, part)| progress.groups.add_exact(places, part))?;
                }
                None => {}
            }
            let (mut needs, took) = (progress.needs(tails.reach)?, begun.elapsed().as_secs_f64());
            shortest = shortest.min(took);
            let has_time = || left().is_none_or(|left| left > shortest);
            // The controls cost a read of the inputs.
            if let Some((plan, _)) =
                controls.take_if(|_| has_time() && needs.iter().map(Need::rows).sum::<f64>() > tails.rows)
                && let Some(totals) = self.unless_a_value_fails(plan)?
            {
                progress.control_by(&totals)?;
                needs = progress.needs(tails.reach)?;
            }
            self.widest.set((progress.widest() * 1e6).ceil() as usize);
            let is_last = needs.is_empty() || !has_time();
            if is_last || options.gives_rounds {
                self.send(progress.findings()?)?;
            }
            if is_last {
                return Ok(());
            }
            if options.seconds.is_none() && self.is_better_computed(&needs, &mut progress)? {
                return self.full_pass();
            }
            let pace = (self.rows_drawn.value() - drawn_before) as f64 / took;
            let room = left().map_or(MOST_ROUND_ROWS, |left| {
                (pace * left).clamp(FIRST_ROUND_ROWS as f64, MOST_ROUND_ROWS)
            });
            wanted = Some(next_round(&mut needs, room));
        }
    }

    /// The rows of a `plan` that an estimate can do without. `None` if it fails on a row, which may be in no result.
    fn unless_a_value_fails(&self, plan: &LaterPlan) -> RunResult<Option<Vec<RecordBatch>>> {
        match self.collect_later(plan) {
            Err(RunError::Engine(error)) if is_of_a_value(&error) => Ok(None),
            rows => rows.map(Some),
        }
    }

    fn draw(
        &self,
        sampler: &RoundSampler,
        request: &RoundRequest<'_>,
        mut take: impl FnMut(&RecordBatch) -> RunResult<()>,
    ) -> RunResult<()> {
        let plan = sampler.0(request);
        let mut batches =
            self.threads.wait(async { Ok(execute_stream(plan.await?, Arc::clone(&self.context))?) })?;
        while let Some(batch) = self.threads.wait(batches.try_next().err_into())? {
            self.rows_drawn.add(batch.num_rows());
            take(&batch)?;
        }
        Ok(())
    }

    /// Whether a full pass is the way to meet the `needs`. Fails if there is none.
    fn is_better_computed(&self, needs: &[Need], progress: &mut Progress<'_>) -> RunResult<bool> {
        let (large, size) = (|| needs.iter().filter(|need| !need.fits_a_round()), progress.size());
        if size <= MOST_UNASKED_ROWS {
            return Ok(large().map(|need| need.least_rows).sum::<f64>() > size);
        }
        let keeps_rows =
            self.estimator.sampled.iter().any(|sampled| matches!(sampled.1, Statistic::Quantile(_)));
        let most = if keeps_rows { MOST_GROUP_DRAWS / 10.0 } else { MOST_GROUP_DRAWS };
        let Some(need) = large().find(|need| need.least_rows > most) else {
            return Ok(false);
        };
        Err(exec_datafusion_err!(
            "random_join_estimate: {} would take over {most:.0e} rows to come within an error of {}, as happens if it is \
             near zero or few rows have a value; write seconds => 10 for the interval that so long gives, a larger error, or \
             error => 0 to compute the whole join",
            progress.described(need)?,
            self.estimator.error
        )
        .into())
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
