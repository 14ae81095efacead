//! Replaces a subplan by the scan of a request for its rows.

use std::cell::Cell;

use datafusion::common::tree_node::Transformed;
use datafusion::common::{Column, plan_err};
use datafusion::config::ConfigOptions;
use datafusion::error::Result;
use datafusion::functions::math::expr_fn::exp;
use datafusion::logical_expr::{Expr, LogicalPlan, lit};

use super::numbers::RandomNumbers;
use super::order::{OrderLoss, numbered_request_options, restoring_draw, samples_in};
use crate::plan::{
    InternalFunction, RequestTable, earliest_first, fraction_by_fresh_times, request_table, with_fresh_times,
};
use crate::spec::{Design, Draw, Options, Picks, Request, Rows, Slice, with_hidden};
use crate::support::logical::{any_expr, project, reads_enclosing_recursion, renamed, under_aliases};

/// Makes the requests for one place in a statement.
#[derive(Clone)]
pub(super) struct RequestBuilder<'a> {
    /// The options of the new requests.
    pub options: Options,
    /// The session's settings, and then the options of the calls around this place.
    pub inherited: Options,
    /// The seed of a `REPEATABLE`, which wins over all others.
    pub repeatable: Option<i64>,
    pub config: &'a ConfigOptions,
    /// Whether this place is inside a correlated subquery.
    pub is_correlated: bool,
    /// Counts the requests made so far. Two requests for one order must be independent, as the branches of a
    /// union are.
    pub made: Cell<u32>,
}

/// Returns what `random()` could have given a row that arrives at `time`. The value rises with the time if
/// `ascending`, and falls otherwise. Either way it is uniform from 0 to below 1.
pub(super) fn uniform(time: Expr, ascending: bool) -> Expr {
    if ascending {
        InternalFunction::Number.call(vec![time])
    } else {
        exp(lit(0.0) - time) * lit(1.0_f64.next_down())
    }
}

impl RequestBuilder<'_> {
    /// Draws `rows`. The result has their columns, and then their arrival times if `draw` is timed.
    pub(super) fn draw(&self, rows: LogicalPlan, draw: Draw) -> Result<LogicalPlan> {
        if self.must_stay_in_place(&rows) {
            return self.draw_in_place(rows, draw);
        }
        self.in_place_of(rows, Vec::new(), Vec::new(), |rows| Request::new(rows, draw, self.options))
    }

    /// Returns a `slice` of a shuffle of `rows`.
    pub(super) fn slice(&self, rows: LogicalPlan, slice: Slice) -> Result<LogicalPlan> {
        if self.must_stay_in_place(&rows) {
            self.refuse_a_seed()?;
            let columns = rows.schema().columns();
            return project(fraction_by_fresh_times(rows, slice)?, columns);
        }
        let options = self.options_for(&rows);
        self.in_place_of(rows, Vec::new(), Vec::new(), |rows| Request {
            slice,
            ..Request::new(rows, Draw::Shuffle, options)
        })
    }

    /// Like [`Self::draw`], but with the options of a call in `rows`. So a row has the arrival time that it
    /// has in a fraction of the same rows.
    pub(super) fn draw_timed(&self, rows: LogicalPlan, draw: Draw) -> Result<LogicalPlan> {
        let builder = Self { options: self.options_for(&rows), ..self.clone() };
        let timed = builder.draw(rows, draw);
        self.made.set(builder.made.get());
        timed
    }

    /// Gives each of `rows` `count` random numbers, and keeps the order of the sample that they are from.
    pub(super) fn numbers_in_order(&self, rows: LogicalPlan, count: usize) -> Result<RandomNumbers> {
        match self.seed_for(&rows).filter(|_| !self.must_stay_in_place(&rows)) {
            Some(seed) => RandomNumbers::of_positions(self.order_for_limit(rows)?.data, count, seed),
            None => RandomNumbers::fresh(rows, count),
        }
    }

    /// Puts `rows` in an order whose first rows are a fair sample, as a `LIMIT` needs.
    pub(super) fn order_for_limit(&self, rows: LogicalPlan) -> Result<Transformed<LogicalPlan>> {
        self.restore_order(rows, OrderLoss::Grouped)?
            .transform_data(|rows| self.shuffle_if_by_number(rows, OrderLoss::Grouped))
    }

    /// Puts `rows` back in the order of a sample below them, if they have lost it by no more than `worst`.
    pub(super) fn restore_order(
        &self,
        rows: LogicalPlan,
        worst: OrderLoss,
    ) -> Result<Transformed<LogicalPlan>> {
        self.redraw(restoring_draw(&rows, worst, self.config), rows)
    }

    /// Shuffles `rows` if they come by ascending numbers that the query uses, and have lost that order by no
    /// more than `worst`.
    pub(super) fn shuffle_if_by_number(
        &self,
        rows: LogicalPlan,
        worst: OrderLoss,
    ) -> Result<Transformed<LogicalPlan>> {
        self.redraw(
            numbered_request_options(&rows, worst, self.config).map(|options| (Draw::Shuffle, options)),
            rows,
        )
    }

    fn redraw(&self, order: Option<(Draw, Options)>, rows: LogicalPlan) -> Result<Transformed<LogicalPlan>> {
        // DataFusion runs a correlated subquery that has a limit only where its order cannot matter, as in `EXISTS`.
        match order.filter(|_| !self.reads_an_outer_row(&rows)) {
            Some((draw, options)) => {
                Self { options, made: Cell::new(0), ..*self }.draw(rows, draw).map(Transformed::yes)
            }
            None => Ok(Transformed::no(rows)),
        }
    }

    /// Like [`Self::draw`], but with strata or weights, whose keys and weight are the `hidden` expressions
    /// over `rows`. The rows must not be ones that [`Self::must_stay_in_place`].
    pub(super) fn draw_with_design(
        &self,
        rows: LogicalPlan,
        draw: Draw,
        design: Design,
        hidden: Vec<Expr>,
    ) -> Result<LogicalPlan> {
        self.draw_with_columns(rows, Vec::new(), draw, design, hidden)
    }

    /// Like [`Self::draw_with_design`], with some `further` columns after those of `rows`.
    pub(super) fn draw_with_columns(
        &self,
        rows: LogicalPlan,
        further: Vec<(Column, Expr)>,
        draw: Draw,
        design: Design,
        hidden: Vec<Expr>,
    ) -> Result<LogicalPlan> {
        let options = self.options_for(&rows);
        self.in_place_of(rows, further, hidden, |rows| Request {
            design,
            ..Request::new(rows, draw, options)
        })
    }

    /// Returns the scan of a request for `picks`, whose outer rows are a shuffle of `outer`.
    pub(super) fn pick(&self, picks: Picks, outer: &LogicalPlan) -> Result<LogicalPlan> {
        self.scan_of(Request::new(Rows::Picks(picks), Draw::Shuffle, self.options_for(outer)))
    }

    fn scan_of(&self, request: Request) -> Result<LogicalPlan> {
        let number = self.made.replace(self.made.get() + 1);
        request_table(Request { number, inherited: self.inherited, ..request })?.into_scan()
    }

    /// Returns the options for a sample of `rows`. A call in `rows` lends its options to that sample, as it
    /// does to a shuffle that restores its order.
    fn options_for(&self, rows: &LogicalPlan) -> Options {
        let of_call = samples_in(rows, self.config).first().map(|table| table.request().options);
        of_call.map_or(self.options, |of_call| {
            Options { seed: self.repeatable.or(of_call.seed), ..of_call }.or(self.options)
        })
    }

    fn seed_for(&self, rows: &LogicalPlan) -> Option<i64> {
        self.options_for(rows).or(self.inherited).seed
    }

    /// Whether a sample of `rows` would be drawn in shards.
    pub(super) fn is_sharded(&self, rows: &LogicalPlan) -> bool {
        self.options_for(rows).or(self.inherited).is_sharded()
    }

    /// Whether a sample of `rows` would have a seed.
    pub(super) fn is_seeded(&self, rows: &LogicalPlan) -> bool {
        self.seed_for(rows).is_some()
    }

    /// Whether the numbers of `rows` must not depend on what the query around them does. Order version 1 lets a `WHERE`
    /// come before them, and lets an order further up give them values of its own.
    pub(super) fn has_stable_numbers(&self, rows: &LogicalPlan) -> bool {
        let options = self.options_for(rows).or(self.inherited);
        options.seed.is_some() && options.has_order_version(2) && !self.must_stay_in_place(rows)
    }

    /// Whether a sample of `rows` may be drawn in the ways that came with order version 2.
    pub(super) fn has_newer_draws(&self, rows: &LogicalPlan) -> bool {
        self.options_for(rows).or(self.inherited).has_order_version(2) && !self.must_stay_in_place(rows)
    }

    /// Whether the rows of `from` get their numbers before the other conditions of its `WHERE` apply. Over a
    /// join or a call they do not, since those conditions may be its keys.
    pub(super) fn numbers_before_where(&self, from: &LogicalPlan) -> bool {
        let (_, relation) = under_aliases(from);
        let is_join =
            matches!(relation, LogicalPlan::Join(_)) || RequestTable::scanned_by(relation).is_some();
        !is_join && self.has_stable_numbers(from)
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
        further: Vec<(Column, Expr)>,
        hidden: Vec<Expr>,
        request: impl FnOnce(Rows) -> Request,
    ) -> Result<LogicalPlan> {
        let of_rows = rows.schema().columns().into_iter().map(|column| (column.clone(), Expr::from(column)));
        let (columns, values): (Vec<Column>, Vec<Expr>) = of_rows.chain(further).unzip();
        // A table's columns need names that differ without their qualifiers.
        let plain = |(place, value): (usize, Expr)| value.alias(format!("{}#{place}", columns[place].name));
        let rows = with_hidden(rows, values.into_iter().enumerate().map(plain).collect(), hidden)?;
        let scan = self.scan_of(request(Rows::Query(rows)))?;
        project(scan.clone(), renamed(&scan, columns))
    }

    /// Fails if there is a seed, which cannot fix a sample of rows that must stay in place.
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
            Draw::Shuffle
            | Draw::Kept
            | Draw::Ranked
            | Draw::Count
            | Draw::Estimate(_)
            | Draw::Sizes
            | Draw::Listed => {
                let columns = rows.schema().columns();
                project(earliest_first(with_fresh_times(rows)?)?, columns)
            }
        }
    }
}
