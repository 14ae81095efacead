//! Puts a request for some rows in their place.

use std::cell::Cell;

use datafusion::common::{Column, plan_err};
use datafusion::config::ConfigOptions;
use datafusion::error::Result;
use datafusion::functions::math::expr_fn::exp;
use datafusion::logical_expr::{Expr, LogicalPlan, SortExpr, lit};

use super::lost::samples_in;
use super::trace::Trace;
use crate::plan::{RequestTable, earliest_first, fraction_by_fresh_times, with_fresh_times};
use crate::rewrite::order::is_by_row;
use crate::spec::{Cut, Design, Draw, Options, Request, Rows, Settings, with_hidden};
use crate::support::logical::{
    any_expr, is_random, last_column, project, reads_enclosing_recursion, renamed,
};

/// Makes the requests for one place in a statement.
pub(super) struct Requests<'a> {
    pub options: Options,
    /// The seed of a `REPEATABLE`, which wins over all others.
    pub repeatable: Option<i64>,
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
        if self.must_stay_in_place(&rows) {
            return self.draw_in_place(rows, draw);
        }
        self.in_place_of(rows, Vec::new(), |rows| Request::new(rows, draw, self.options))
    }

    /// A shuffle of `rows`, with a fraction cut from it.
    pub(super) fn cut(&self, rows: LogicalPlan, cut: Cut) -> Result<LogicalPlan> {
        if self.must_stay_in_place(&rows) {
            self.refuse_a_seed()?;
            let columns = rows.schema().columns();
            return project(fraction_by_fresh_times(rows, cut)?, columns);
        }
        let options = self.options_for(&rows);
        self.in_place_of(rows, Vec::new(), |rows| Request {
            cut,
            ..Request::new(rows, Draw::Shuffle, options)
        })
    }

    /// A timed shuffle of `rows`, which has the seed of a call in them.
    pub(super) fn timed(&self, rows: LogicalPlan) -> Result<LogicalPlan> {
        Self { options: self.options_for(&rows), made: self.made.clone(), ..*self }
            .draw(rows, Draw::TimedShuffle)
    }

    /// As [`Self::draw`], for `rows` that need not stay in place. The `hidden` columns are over theirs.
    pub(super) fn by_design(
        &self,
        rows: LogicalPlan,
        draw: Draw,
        design: Design,
        hidden: Vec<Expr>,
    ) -> Result<LogicalPlan> {
        let options = self.options_for(&rows);
        // A request that knows of its seed takes no filter that would change its other rows.
        let options = Options { seed: options.or(Settings::of(self.config).options).seed, ..options };
        self.in_place_of(rows, hidden, |rows| Request { design, ..Request::new(rows, draw, options) })
    }

    /// A call in `rows` lends its options to a sample of them, as it does to a shuffle that gets its order back.
    fn options_for(&self, rows: &LogicalPlan) -> Options {
        let lent = samples_in(rows, self.config).first().map(|table| table.request().options);
        lent.map_or(self.options, |lent| {
            Options { seed: self.repeatable.or(lent.seed), ..lent }.or(self.options)
        })
    }

    /// Whether a sample of `rows` would have a seed.
    pub(super) fn is_seeded(&self, rows: &LogicalPlan) -> bool {
        self.options_for(rows).or(Settings::of(self.config).options).seed.is_some()
    }

    pub(super) fn reads_an_outer_row(&self, rows: &LogicalPlan) -> bool {
        self.is_correlated && any_expr(rows, Expr::contains_outer)
    }

    /// Whether `rows` are computed again for each step of a recursion or each row of an outer query, and so cannot be
    /// planned apart from the statement.
    pub(super) fn must_stay_in_place(&self, rows: &LogicalPlan) -> bool {
        reads_enclosing_recursion(rows) || self.reads_an_outer_row(rows)
    }

    fn in_place_of(
        &self,
        rows: LogicalPlan,
        hidden: Vec<Expr>,
        request: impl FnOnce(Rows) -> Request,
    ) -> Result<LogicalPlan> {
        let columns = rows.schema().columns();
        // A table's columns need names that differ without their qualifiers.
        let plain = |(place, column): (usize, &Column)| {
            Expr::from(column.clone()).alias(format!("{}#{place}", column.name))
        };
        let rows = with_hidden(rows, columns.iter().enumerate().map(plain).collect(), hidden)?;
        let number = self.made.replace(self.made.get() + 1);
        let scan = RequestTable::new(Request { number, ..request(Rows::Query(rows)) })?.into_scan()?;
        project(scan.clone(), renamed(&scan, columns))
    }

    /// For rows that must stay in place.
    fn refuse_a_seed(&self) -> Result<()> {
        if self.options.or(Settings::of(self.config).options).seed.is_some() {
            return plan_err!(
                "a seed cannot fix a sample, or a join above a call, in the step of a recursive CTE or in a \
                 correlated subquery; leave the seed out, as with SET random_join.seed = ''"
            );
        }
        Ok(())
    }

    fn draw_in_place(&self, rows: LogicalPlan, draw: Draw) -> Result<LogicalPlan> {
        self.refuse_a_seed()?;
        match draw {
            Draw::Times => with_fresh_times(rows),
            Draw::TimedShuffle => earliest_first(with_fresh_times(rows)?),
            Draw::KeptOrRefused => plan_err!(
                "a join above a call with a weight loses its order in the step of a recursive CTE; give the call its \
                 LIMIT in a subquery"
            ),
            Draw::Shuffle | Draw::Kept | Draw::Ranked | Draw::Count => {
                let columns = rows.schema().columns();
                project(earliest_first(with_fresh_times(rows)?)?, columns)
            }
        }
    }
}
