//! Turns every order that involves `random()` into a request, so that DataFusion never sorts by it.
//!
//! | Spelling | Becomes |
//! |---|---|
//! | `ORDER BY random()`, `row_number() OVER (ORDER BY random())` | A shuffle |
//! | The same by a selected `random()` | A timed shuffle, whose times give that column its values |
//! | `random()` anywhere else in the order of a sort, a window, an aggregate or `DISTINCT ON` | The same order, by a column of times |
//! | A join, a subquery, a union or groups between a call and a `LIMIT` or a window | A request to keep the call's order |
//!
//! This runs after types have been coerced and before any optimization, so it sees each query with
//! all of its columns, and it sees a prepared statement when its parameters are known.

mod keys;
mod lift;
mod lost;
mod numbering;
mod prepared;
mod requests;
mod trace;

use std::cell::Cell;

use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::config::ConfigOptions;
use datafusion::error::Result;
use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder};
use datafusion::optimizer::AnalyzerRule;

use lost::{Mixing, lost_sample};
pub(crate) use prepared::PruneLater;
use requests::Requests;
pub(crate) use trace::is_shuffle;

use super::order::{is_sample, keep_order_through};
use crate::plan::{RequestTable, has_request};
use crate::spec::{Draw, Options, Settings};
use crate::support::logical::{any_expr, any_node, any_own_expr, has_placeholder};

/// The rule for whole statements.
#[derive(Debug)]
pub(crate) struct Spellings;

impl AnalyzerRule for Spellings {
    fn name(&self) -> &'static str {
        "random_join_spellings"
    }

    fn analyze(&self, plan: LogicalPlan, config: &ConfigOptions) -> Result<LogicalPlan> {
        let settings = Settings::of(config);
        if settings.plans_children {
            return Ok(plan);
        }
        let rewriter = Rewriter::new(settings.rewrite, Options::default(), config);
        if any_expr(&plan, has_placeholder) {
            Ok(plan)
        } else {
            Ok(rewriter.for_its_reader(rewriter.rewrite(plan)?)?.data)
        }
    }
}

/// Rewrites the input of a call, whatever the setting. Its shuffles follow the call's `seed`, and one at
/// its top is dropped, since the order of an input does not matter.
pub(crate) fn rewrite_input(
    plan: LogicalPlan,
    seed: Option<i64>,
    config: &ConfigOptions,
) -> Result<LogicalPlan> {
    let plan = lift::without_shuffle(plan)?.data;
    Rewriter::new(true, Options { seed, ..Options::default() }, config).rewrite(plan)
}

struct Rewriter<'a> {
    /// If not, only what stands above a call is rewritten.
    everywhere: bool,
    options: Options,
    config: &'a ConfigOptions,
    /// The correlated subqueries around the node that is being visited.
    correlations: Cell<usize>,
}

impl<'a> Rewriter<'a> {
    fn new(everywhere: bool, options: Options, config: &'a ConfigOptions) -> Self {
        Self { everywhere, options, config, correlations: Cell::new(0) }
    }

    fn rewrite(&self, plan: LogicalPlan) -> Result<LogicalPlan> {
        let is_relevant = |node: &LogicalPlan| {
            let is_request = RequestTable::scanned_by(node).is_some();
            is_request || matches!(node, LogicalPlan::Window(_)) || any_own_expr(node, Expr::is_volatile)
        };
        // A plan with an open parameter cannot run. It comes back here once that is known.
        if !any_node(&plan, &is_relevant) || any_expr(&plan, has_placeholder) {
            return Ok(plan);
        }
        Ok(plan.transform_down_up_with_subqueries(|node| self.enter(node), |node| self.leave(node))?.data)
    }

    fn applies_to(&self, node: &LogicalPlan) -> bool {
        self.everywhere || has_request(node)
    }

    /// On the way down, shuffles are still sorts, which are easy to move.
    fn enter(&self, node: LogicalPlan) -> Result<Transformed<LogicalPlan>> {
        self.correlations.set(self.correlations.get() + usize::from(is_correlated(&node)));
        if self.applies_to(&node) {
            lift::move_shuffles(node, self.config)
        } else {
            Ok(Transformed::no(node))
        }
    }

    fn leave(&self, node: LogicalPlan) -> Result<Transformed<LogicalPlan>> {
        self.correlations.set(self.correlations.get() - usize::from(is_correlated(&node)));
        let node = match node {
            LogicalPlan::Limit(_) | LogicalPlan::Window(_) => {
                node.map_children(|rows| self.kept(rows, Mixing::Grouped))?
            }
            _ => Transformed::no(node),
        };
        let replacement = if self.applies_to(&node.data) { self.replacement(&node.data)? } else { None };
        Ok(replacement.map_or(node, Transformed::yes))
    }

    /// Whoever reads the rows of a statement may stop at any of them, as a `LIMIT` does.
    fn for_its_reader(&self, plan: LogicalPlan) -> Result<Transformed<LogicalPlan>> {
        match plan {
            LogicalPlan::Analyze(_) | LogicalPlan::Copy(_) | LogicalPlan::Dml(_) => {
                plan.map_children(|rows| self.for_its_reader(rows))
            }
            _ => self.kept(plan, Mixing::Joined),
        }
    }

    /// `rows` in the order of a sample that they have lost, if that was mixed no worse than `worst`.
    fn kept(&self, rows: LogicalPlan, worst: Mixing) -> Result<Transformed<LogicalPlan>> {
        // DataFusion runs a correlated subquery that has a limit only where its order cannot matter, as in `EXISTS`.
        let is_correlated = || self.correlations.get() > 0 && any_expr(&rows, Expr::contains_outer);
        match lost_sample(&rows, worst, self.config).filter(|_| !is_correlated()) {
            Some(options) => {
                self.requests(options.or(self.options)).draw(rows, Draw::Kept).map(Transformed::yes)
            }
            None => Ok(Transformed::no(rows)),
        }
    }

    fn requests(&self, options: Options) -> Requests<'_> {
        Requests {
            options,
            config: self.config,
            is_correlated: self.correlations.get() > 0,
            made: Cell::new(0),
        }
    }

    fn replacement(&self, node: &LogicalPlan) -> Result<Option<LogicalPlan>> {
        let requests = self.requests(self.options);
        match node {
            LogicalPlan::Sort(sort) => {
                if let Some(first) = sort.expr.first()
                    && let Some(shuffled) = requests.shuffled_by(first, &sort.input)?
                {
                    let shuffled = LogicalPlanBuilder::new(shuffled);
                    let limited =
                        if sort.fetch.is_some() { shuffled.limit(0, sort.fetch)? } else { shuffled };
                    return limited.build().map(Some);
                }
                keys::sort(sort, &requests)
            }
            LogicalPlan::Window(window) => {
                if let Some(numbered) = numbering::number_a_shuffle(window, &requests)? {
                    return Ok(Some(numbered));
                }
                match keys::window(window, &requests)? {
                    None if is_sample(&window.input, self.config) => keep_order_through(window),
                    keyed => Ok(keyed),
                }
            }
            LogicalPlan::Filter(filter) => numbering::stop_at_the_last_number(filter, self.config),
            LogicalPlan::Aggregate(aggregate) => keys::aggregate(aggregate, &requests),
            LogicalPlan::Distinct(distinct) => keys::distinct(distinct, &requests),
            _ => Ok(None),
        }
    }
}

fn is_correlated(node: &LogicalPlan) -> bool {
    matches!(node, LogicalPlan::Subquery(query) if !query.outer_ref_columns.is_empty())
}
