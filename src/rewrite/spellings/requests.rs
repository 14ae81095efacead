//! Puts a request for some rows in their place.

use std::cell::Cell;

use datafusion::common::tree_node::Transformed;
use datafusion::common::{Column, plan_err};
use datafusion::config::ConfigOptions;
use datafusion::error::Result;
use datafusion::functions::math::expr_fn::exp;
use datafusion::logical_expr::{Expr, LogicalPlan, lit};

use super::lost::{Mixing, by_ascending_numbers, lost_sample, samples_in};
use super::numbers::Numbers;
use crate::plan::{Helper, RequestTable, earliest_first, fraction_by_fresh_times, with_fresh_times};
use crate::spec::{Cut, Design, Draw, Options, Request, Rows, with_hidden};
use crate::support::logical::{any_expr, project, reads_enclosing_recursion, renamed, under_aliases};

/// Makes the requests for one place in a statement.
#[derive(Clone)]
pub(super) struct Requests<'a> {
    /// Their own options.
    pub options: Options,
    /// The session's settings, and then those of the calls around that place.
    pub inherited: Options,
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
    if ascending { Helper::Number.call(vec![time]) } else { exp(lit(0.0) - time) * lit(1.0_f64.next_down()) }
}

impl Requests<'_> {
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

    /// As [`Self::draw`], with the options of a call in `rows`. So a row has the time that it has in a fraction of them.
    pub(super) fn timed(&self, rows: LogicalPlan, draw: Draw) -> Result<LogicalPlan> {
        let lent = Self { options: self.options_for(&rows), ..self.clone() };
        let timed = lent.draw(rows, draw);
        self.made.set(lent.made.get());
        timed
    }

    /// So many random numbers for each of `rows`, which keep the order of the sample that they are from.
    pub(super) fn in_order(&self, rows: LogicalPlan, count: usize) -> Result<Numbers> {
        match self.seed_for(&rows).filter(|_| !self.must_stay_in_place(&rows)) {
            Some(seed) => Numbers::of_positions(self.with_its_order(rows)?.data, count, seed),
            None => Numbers::fresh(rows, count),
        }
    }

    /// `rows` in an order of which a `LIMIT` may take the first.
    pub(super) fn with_its_order(&self, rows: LogicalPlan) -> Result<Transformed<LogicalPlan>> {
        self.kept(rows, Mixing::Grouped)?
            .transform_data(|rows| self.unrelated_to_numbers(rows, Mixing::Grouped))
    }

    /// `rows` in the order of a sample that they have lost, if that was mixed no worse than `worst`.
    pub(super) fn kept(&self, rows: LogicalPlan, worst: Mixing) -> Result<Transformed<LogicalPlan>> {
        self.reordered(lost_sample(&rows, worst, self.config), rows)
    }

    /// `rows` shuffled, if they come by numbers that the query uses and were mixed no worse than `worst` since.
    pub(super) fn unrelated_to_numbers(
        &self,
        rows: LogicalPlan,
        worst: Mixing,
    ) -> Result<Transformed<LogicalPlan>> {
        self.reordered(
            by_ascending_numbers(&rows, worst, self.config).map(|options| (Draw::Shuffle, options)),
            rows,
        )
    }

    fn reordered(
        &self,
        order: Option<(Draw, Options)>,
        rows: LogicalPlan,
    ) -> Result<Transformed<LogicalPlan>> {
        // DataFusion runs a correlated subquery that has a limit only where its order cannot matter, as in `EXISTS`.
        match order.filter(|_| !self.reads_an_outer_row(&rows)) {
            Some((draw, options)) => {
                Self { options, made: Cell::new(0), ..*self }.draw(rows, draw).map(Transformed::yes)
            }
            None => Ok(Transformed::no(rows)),
        }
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
        self.in_place_of(rows, hidden, |rows| Request { design, ..Request::new(rows, draw, options) })
    }

    /// A call in `rows` lends its options to a sample of them, as it does to a shuffle that gets its order back.
    fn options_for(&self, rows: &LogicalPlan) -> Options {
        let lent = samples_in(rows, self.config).first().map(|table| table.request().options);
        lent.map_or(self.options, |lent| {
            Options { seed: self.repeatable.or(lent.seed), ..lent }.or(self.options)
        })
    }

    fn seed_for(&self, rows: &LogicalPlan) -> Option<i64> {
        self.options_for(rows).or(self.inherited).seed
    }

    /// Whether a sample of `rows` would have a seed.
    pub(super) fn is_seeded(&self, rows: &LogicalPlan) -> bool {
        self.seed_for(rows).is_some()
    }

    /// Whether the numbers of `rows` must not depend on what the query around them does. Order version 1 lets a `WHERE`
    /// come before them, and lets an order further up give them values of its own.
    pub(super) fn has_lasting_numbers(&self, rows: &LogicalPlan) -> bool {
        let options = self.options_for(rows).or(self.inherited);
        options.seed.is_some() && options.has_order_version(2) && !self.must_stay_in_place(rows)
    }

    /// Whether the rows of this `from` get their numbers before the other conditions of its `WHERE` apply. Those
    /// belong to a join or a call, for which they may be keys.
    pub(super) fn numbers_before_where(&self, from: &LogicalPlan) -> bool {
        let (_, relation) = under_aliases(from);
        let is_join =
            matches!(relation, LogicalPlan::Join(_)) || RequestTable::scanned_by(relation).is_some();
        !is_join && self.has_lasting_numbers(from)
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
        let request = Request { number, inherited: self.inherited, ..request(Rows::Query(rows)) };
        let scan = RequestTable::new(request)?.into_scan()?;
        project(scan.clone(), renamed(&scan, columns))
    }

    /// For rows that must stay in place.
    pub(super) fn refuse_a_seed(&self) -> Result<()> {
        if self.options.or(self.inherited).seed.is_some() {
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
            Draw::Times | Draw::Numbered => with_fresh_times(rows),
            Draw::Postponed => earliest_first(rows),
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
