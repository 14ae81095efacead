//! Puts a request for some rows in their place.

use std::cell::Cell;

use datafusion::common::{Column, plan_err};
use datafusion::config::ConfigOptions;
use datafusion::error::Result;
use datafusion::functions::math::expr_fn::exp;
use datafusion::logical_expr::{Expr, LogicalPlan, SortExpr, lit};

use super::trace::Trace;
use crate::plan::{RequestTable, sorted_by_fresh_times, with_fresh_times};
use crate::rewrite::order::is_by_row;
use crate::spec::{Draw, Options, Request, Rows, Settings};
use crate::support::logical::{
    all_columns, any_expr, is_random, last_column, named_as, project, reads_enclosing_recursion,
};

/// Makes the requests for one place in a statement.
pub(super) struct Requests<'a> {
    pub options: Options,
    pub config: &'a ConfigOptions,
    /// Whether that place is inside a correlated subquery.
    pub is_correlated: bool,
    /// The requests made so far. Those for one order must be independent, as the branches of a union are.
    pub made: Cell<u32>,
}

/// What `random()` could have given a row that arrives at `time`. It rises with the time if `ascending`,
/// and falls otherwise. Either way it is uniform from 0 to below 1.
pub(super) fn uniform(time: Expr, ascending: bool) -> Expr {
    let falling = exp(lit(0.0) - time);
    if ascending { lit(1.0) - falling } else { falling * lit(1.0_f64.next_down()) }
}

impl Requests<'_> {
    /// `rows` in the order of `key`, if that is a shuffle.
    pub(super) fn shuffled_by(&self, key: &SortExpr, rows: &LogicalPlan) -> Result<Option<LogicalPlan>> {
        if is_random(&key.expr) {
            return self.draw(rows.clone(), Draw::Shuffle).map(Some);
        }
        let Some(trace) = Trace::of_expr(&key.expr, rows) else {
            return Ok(None);
        };
        if !trace.value().is_some_and(is_random) {
            return Ok(None);
        }
        if !trace.path.iter().chain([&trace.origin]).all(|node| is_by_row(node, self.config)) {
            return Ok(None);
        }
        let timed = self.draw(trace.input(), Draw::TimedShuffle)?;
        trace.with_value(uniform(last_column(&timed), key.asc), timed).map(Some)
    }

    /// A plan with the columns of `rows`, and then that of their times if the `draw` is timed.
    pub(super) fn draw(&self, rows: LogicalPlan, draw: Draw) -> Result<LogicalPlan> {
        if reads_enclosing_recursion(&rows) || (self.is_correlated && any_expr(&rows, Expr::contains_outer)) {
            return self.draw_in_place(rows, draw);
        }
        let columns = rows.schema().columns();
        // A table's columns need names that differ without their qualifiers.
        let plain = |(place, column): (usize, &Column)| {
            Expr::from(column.clone()).alias(format!("{}#{place}", column.name))
        };
        let rows = Rows::Query(project(rows, columns.iter().enumerate().map(plain))?);
        let number = self.made.replace(self.made.get() + 1);
        let scan = RequestTable::new(Request { rows, draw, options: self.options, number })?.into_scan()?;
        let mut restored = all_columns(&scan);
        for (value, column) in restored.iter_mut().zip(columns) {
            *value = named_as(value.clone(), column);
        }
        project(scan, restored)
    }

    /// For rows that cannot be planned apart from the statement, because they are computed again for
    /// each step of a recursion or each row of an outer query.
    fn draw_in_place(&self, rows: LogicalPlan, draw: Draw) -> Result<LogicalPlan> {
        if self.options.or(Settings::of(self.config).options).seed.is_some() {
            return plan_err!(
                "a seed cannot fix a shuffle, or a join above a call, in the step of a recursive CTE or in a \
                 correlated subquery; leave the seed out, as with SET random_join.seed = ''"
            );
        }
        match draw {
            Draw::Times => with_fresh_times(rows),
            Draw::TimedShuffle => sorted_by_fresh_times(rows),
            Draw::Shuffle | Draw::Kept | Draw::Count => {
                let columns = rows.schema().columns();
                project(sorted_by_fresh_times(rows)?, columns)
            }
        }
    }
}
