//! The plans that give the rows of a query in random order: the one that is preferred, and a sort.
//!
//! Without a seed, a sort orders by a column of fresh arrival times. With one, it gives the very order
//! that a random join of one input gives. DataFusion's own sort by `random()` is never used: it
//! evaluates the function several times for a row, which biases the order.

use datafusion::error::Result;
use datafusion::functions::math::expr_fn::{ln, random};
use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder, lit};

use super::apart::{Apart, Walk, as_one_input, is_movable};
use super::assemble::Assembler;
use super::join_table::JoinTable;
use super::scan::is_parquet_table;
use crate::spec::{Cut, Method, Options, Role, Task, arrival_field};
use crate::support::logical::{
    all_columns, any_expr, any_own_expr, asks_its_file, filtered, is_row_wise, last_column, project,
    with_input,
};

/// Gives back a node that is in random order already, with the arrival times and the fraction that are asked for.
pub(super) type AlreadyShuffled<'a> = &'a (dyn Fn(&LogicalPlan) -> Result<Option<LogicalPlan>> + Sync);

/// Plans whose rows come in random order.
pub(super) struct Attempts {
    pub preferred: LogicalPlan,
    /// Whether it has arrival times, by which to reach the offset.
    pub is_resumed: bool,
    pub fallback: Option<LogicalPlan>,
    pub fallback_keeps_the_seed: bool,
    /// Whether the fallback is better, unless the preferred plan fetches only the rows within its limit.
    pub counts_on_late_fetch: bool,
    /// What the preferred plan must compute, if no random join shows it.
    pub obstacle: Option<&'static str>,
}

impl Attempts {
    fn only(preferred: LogicalPlan, obstacle: Option<&'static str>) -> Self {
        Self {
            preferred,
            is_resumed: false,
            fallback: None,
            fallback_keeps_the_seed: true,
            counts_on_late_fetch: false,
            obstacle,
        }
    }
}

pub(super) struct Shuffler<'a> {
    pub assembler: &'a Assembler,
    pub has_limit: bool,
    pub offset: usize,
    pub already_shuffled: AlreadyShuffled<'a>,
}

impl Shuffler<'_> {
    /// For `rows` that have been optimized.
    pub(super) fn attempts(&self, rows: &LogicalPlan, walk: Walk<'_>) -> Result<Attempts> {
        let (by_row, core) = split_by_row(rows);
        if let Some(shuffled) = (self.already_shuffled)(core)? {
            return Ok(Attempts::only(restore(self.assembler, &by_row, shuffled)?, None));
        }
        let Assembler { options, cut, cluster, .. } = self.assembler;
        let is_seeded = options.seed.is_some();
        let sorted = if is_seeded {
            restore(self.assembler, &by_row, self.one_input(core, Task::Sort)?)?
        } else {
            earliest_first(fraction_by_fresh_times(rows.clone(), *cut)?)?
        };
        // A cluster would send the address of every row to one task.
        let has_addresses = is_parquet_table(core) && cluster.is_none();
        let could_be_top_k = self.has_limit && !is_seeded;
        let holds_only_the_sample =
            (could_be_top_k && !has_addresses) || (cut.fraction.is_some() && !is_seeded);

        // A filter directly above a join may turn it into another kind.
        let (above, joined) = match by_row.split_last() {
            Some((&node @ LogicalPlan::Filter(filter), above)) if is_movable(&filter.predicate) => {
                (above, node)
            }
            _ => (&by_row[..], core),
        };
        let mut resuming = None;
        let (preferred, has_another_order) = match walk.query(joined)? {
            Apart::Branches(branches) => {
                resuming = self
                    .assembler
                    .resuming(&branches, self.offset)
                    .filter(|_| !any_expr(rows, Expr::is_volatile));
                let assembler = resuming.as_ref().unwrap_or(self.assembler);
                (restore(assembler, above, assembler.rows(branches, joined.schema().columns())?)?, true)
            }
            Apart::Whole(obstacle) if holds_only_the_sample => {
                return Ok(Attempts::only(sorted, obstacle));
            }
            Apart::Whole(_) => {
                (restore(self.assembler, &by_row, self.one_input(core, Task::Draw)?)?, options.is_sharded())
            }
        };
        Ok(Attempts {
            preferred,
            is_resumed: resuming.is_some(),
            fallback: Some(sorted),
            fallback_keeps_the_seed: !(is_seeded && has_another_order),
            counts_on_late_fetch: could_be_top_k && has_addresses,
            obstacle: None,
        })
    }

    /// `core`, computed in full and then drawn from.
    fn one_input(&self, core: &LogicalPlan, task: Task) -> Result<LogicalPlan> {
        let pieces = as_one_input(core)?;
        let table = self.assembler.table(pieces.join.clone(), task);
        // One input leaves a method nothing to choose, and a sort repeats the order of this one.
        let shards = table.options.shards.filter(|_| task == Task::Draw);
        let options = Options { method: Some(Method::Flat), shards, ..table.options };
        self.assembler.of_table(
            JoinTable { role: Role::WholeQuery, options, ..table },
            pieces,
            core.schema().columns(),
        )
    }
}

/// Puts the operators `by_row`, the topmost first, back on `core`.
fn restore(assembler: &Assembler, by_row: &[&LogicalPlan], mut core: LogicalPlan) -> Result<LogicalPlan> {
    for node in by_row.iter().rev() {
        core = match node {
            LogicalPlan::Projection(projection) => assembler.project(projection.expr.clone(), core)?,
            _ => with_input(node, &core)?,
        };
    }
    Ok(core)
}

/// The operators at the top of `plan` that treat each row by itself, and what is below them. A sort
/// among them is left out, since a shuffle undoes it.
fn split_by_row(mut plan: &LogicalPlan) -> (Vec<&LogicalPlan>, &LogicalPlan) {
    let mut by_row = Vec::new();
    loop {
        match plan {
            _ if is_row_wise(plan) && !any_own_expr(plan, asks_its_file) => {
                by_row.push(plan);
            }
            LogicalPlan::Sort(sort) if sort.fetch.is_none() => {}
            _ => return (by_row, plan),
        }
        plan = plan.inputs()[0];
    }
}

/// `rows`, with a last column of arrival times that follow no seed.
pub(crate) fn with_fresh_times(rows: LogicalPlan) -> Result<LogicalPlan> {
    let mut columns = all_columns(&rows);
    let time = lit(0.0) - ln(lit(1.0) - random());
    columns.push(time.alias(arrival_field(columns.len()).name()));
    project(rows, columns)
}

/// Those of them that are in the fraction of `cut`, if it has one.
pub(crate) fn fraction_by_fresh_times(rows: LogicalPlan, cut: Cut) -> Result<LogicalPlan> {
    let timed = with_fresh_times(rows)?;
    let (time, deadline) = (last_column(&timed), cut.deadline());
    let after = cut.start().map(|start| time.clone().gt(lit(start)));
    let before = deadline.is_finite().then(|| time.lt(lit(deadline)));
    filtered(timed, &after.into_iter().chain(before).collect::<Vec<_>>())
}

/// `timed` rows in the order of the times in their last column.
pub(crate) fn earliest_first(timed: LogicalPlan) -> Result<LogicalPlan> {
    let key = last_column(&timed).sort(true, false);
    LogicalPlanBuilder::new(timed).sort([key])?.build()
}
