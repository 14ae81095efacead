//! Turns every order and condition that involves `random()` into a request, so that DataFusion never sorts by it or
//! pushes it into an input.
//!
//! | Spelling | Becomes |
//! |---|---|
//! | `ORDER BY random()`, `row_number() OVER (ORDER BY random())` | A shuffle |
//! | The same by a selected `random()` | A timed shuffle, whose times give that column its values |
//! | `WHERE random() < p`, `TABLESAMPLE` | A shuffle with a fraction or a limit |
//! | `row_number() OVER (PARTITION BY g ORDER BY random()) <= k`, `DISTINCT ON (g) ... ORDER BY g, random()` | A request with groups |
//! | `ORDER BY -ln(random()) / w` and the like | A request with weights |
//! | `random()` anywhere else in a `WHERE`, or in the order of a sort, a window, an aggregate or `DISTINCT ON` | The same, by a column of times |
//! | A join, a subquery, a union or groups between a call and a `LIMIT` or a window | A request to keep the call's order |
//!
//! This runs after types have been coerced and before any optimization, so it sees each query with
//! all of its columns, and it sees a prepared statement when its parameters are known.

mod fractions;
mod groups;
mod keys;
mod lift;
mod lost;
mod numbering;
mod prepared;
mod requests;
mod tablesample;
mod trace;
mod weights;

use std::cell::Cell;

use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::config::ConfigOptions;
use datafusion::error::Result;
use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder, Sort, WriteOp};
use datafusion::optimizer::AnalyzerRule;

use lost::{Mixing, lost_sample};
pub(crate) use prepared::PruneLater;
use requests::Requests;
pub(crate) use tablesample::{Clause, Unit};
pub(crate) use trace::is_shuffle;

use super::order::{is_sample, keep_order_through};
use crate::plan::{RequestTable, has_request};
use crate::spec::{Options, Settings};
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
        let rewriter = Rewriter { keeps_filters: any_node(&plan, &changes_rows), ..rewriter };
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
    /// A `DELETE` or an `UPDATE` hands its filters to its table, and would not find one inside a request.
    keeps_filters: bool,
    options: Options,
    config: &'a ConfigOptions,
    /// The correlated subqueries around the node that is being visited.
    correlations: Cell<usize>,
}

impl<'a> Rewriter<'a> {
    fn new(everywhere: bool, options: Options, config: &'a ConfigOptions) -> Self {
        Self { everywhere, keeps_filters: false, options, config, correlations: Cell::new(0) }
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

    /// On the way down, shuffles are still sorts, which are easy to move, and windows are as they were written.
    fn enter(&self, node: LogicalPlan) -> Result<Transformed<LogicalPlan>> {
        self.correlations.set(self.correlations.get() + usize::from(is_correlated(&node)));
        if !self.applies_to(&node) {
            return Ok(Transformed::no(node));
        }
        let node = lift::move_shuffles(node, self.config)?;
        node.transform_data(|node| {
            let (rewrite, requests) = (&|rows| self.rewrite(rows), &self.requests(self.options));
            let drawn = match &node {
                LogicalPlan::Filter(_) if Clause::of(&node).is_some() => None,
                LogicalPlan::Filter(filter) => match groups::filter_first(filter, rewrite)? {
                    None => groups::first_of_each(filter, requests, rewrite)?,
                    filtered => filtered,
                },
                LogicalPlan::Window(window) => groups::all_of_each(window, requests, rewrite)?,
                LogicalPlan::Join(join) => fractions::for_each_pair(join)?,
                _ => None,
            };
            Ok(drawn.map_or(Transformed::no(node), Transformed::yes))
        })
    }

    fn leave(&self, node: LogicalPlan) -> Result<Transformed<LogicalPlan>> {
        self.correlations.set(self.correlations.get() - usize::from(is_correlated(&node)));
        let node = match node {
            LogicalPlan::Limit(_) | LogicalPlan::Window(_) => {
                node.map_children(|rows| self.kept(rows, Mixing::Grouped))?
            }
            _ => Transformed::no(node),
        };
        let replacement = match (Clause::of(&node.data), self.applies_to(&node.data)) {
            (Some(clause), true) if self.keeps_filters => {
                return Err(clause.refusal("DELETE and UPDATE take no sample; write WHERE random() < 0.1"));
            }
            (Some(clause), true) => {
                Some(clause.sample(node.data.inputs()[0].clone(), self.requests(self.options))?)
            }
            (Some(_), false) => Some(node.data.inputs()[0].clone()),
            (None, true) => self.replacement(&node.data)?,
            (None, false) => None,
        };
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
            Some((draw, options)) => {
                self.requests(options.or(self.options)).draw(rows, draw).map(Transformed::yes)
            }
            None => Ok(Transformed::no(rows)),
        }
    }

    fn requests(&self, options: Options) -> Requests<'_> {
        Requests {
            options,
            repeatable: None,
            config: self.config,
            is_correlated: self.correlations.get() > 0,
            made: Cell::new(0),
        }
    }

    fn replacement(&self, node: &LogicalPlan) -> Result<Option<LogicalPlan>> {
        let requests = self.requests(self.options);
        match node {
            LogicalPlan::Sort(sort) => sorted(sort, &requests),
            LogicalPlan::Window(window) => {
                if let Some(numbered) = numbering::number_a_shuffle(window, &requests)? {
                    return Ok(Some(numbered));
                }
                match keys::window(window, &requests)? {
                    None if is_sample(&window.input, self.config) => keep_order_through(window),
                    keyed => Ok(keyed),
                }
            }
            LogicalPlan::Filter(filter) => {
                let stopped = numbering::stop_at_the_last_number(filter, self.config)?;
                let filter = stopped.as_ref().unwrap_or(filter);
                let fraction = if self.keeps_filters { None } else { fractions::filter(filter, &requests)? };
                Ok(fraction.or(stopped.map(LogicalPlan::Filter)))
            }
            LogicalPlan::TableScan(_) => groups::settled(node),
            LogicalPlan::Aggregate(aggregate) => keys::aggregate(aggregate, &requests),
            LogicalPlan::Distinct(distinct) => keys::distinct(distinct, &requests),
            _ => Ok(None),
        }
    }
}

fn sorted(sort: &Sort, requests: &Requests<'_>) -> Result<Option<LogicalPlan>> {
    let mut drawn =
        sort.expr.first().map(|first| requests.shuffled_by(first, &sort.input)).transpose()?.flatten();
    // A further key would order the rows that have no weight.
    if let (None, [only]) = (&drawn, &sort.expr[..]) {
        drawn = weights::sorted_by(only, &sort.input, requests)?;
    }
    match drawn {
        Some(drawn) if sort.fetch.is_some() => {
            LogicalPlanBuilder::new(drawn).limit(0, sort.fetch)?.build().map(Some)
        }
        None => keys::sort(sort, requests),
        drawn => Ok(drawn),
    }
}

fn is_correlated(node: &LogicalPlan) -> bool {
    matches!(node, LogicalPlan::Subquery(query) if !query.outer_ref_columns.is_empty())
}

fn changes_rows(node: &LogicalPlan) -> bool {
    matches!(node, LogicalPlan::Dml(dml) if matches!(dml.op, WriteOp::Delete | WriteOp::Update))
}
