//! Walks a statement or an input of a call, and hands each node to the rule for its spelling.
//!
//! The first walk settles the calls. The second finds orders and conditions. The third gives values to the `random()`
//! calls of select lists that no order has taken.

use std::cell::Cell;

use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::config::ConfigOptions;
use datafusion::error::Result;
use datafusion::logical_expr::{Distinct, Expr, Filter, LogicalPlan, LogicalPlanBuilder, Sort};

use super::calls::Settler;
use super::changes::{self, changes_rows};
use super::lost::Mixing;
use super::requests::Requests;
use super::tablesample::Clause;
use super::trace::Trace;
use super::{fractions, groups, keys, lift, numbering, selected, shuffles, weights};
use crate::plan::{RequestTable, has_request};
use crate::rewrite::order::{is_sample, keep_order_through};
use crate::spec::{NamedInput, Options, Rows, Settings};
use crate::support::logical::{any_expr, any_node, any_own_expr, has_random, ignores_order};
use crate::support::stack::with_room;

pub(super) fn rewrite_statement(plan: LogicalPlan, config: &ConfigOptions) -> Result<LogicalPlan> {
    let rewriter = Rewriter::new(Settings::of(config).rewrite, Options::default(), config);
    let rewriter = Rewriter { is_change: any_node(&plan, &changes_rows), ..rewriter };
    Ok(rewriter.for_its_reader(rewriter.rewrite(plan, &Ok)?)?.data)
}

/// Rewrites an `input` of a call, whatever the setting. Its samples inherit the options of the calls `around` them. A
/// shuffle at its top is dropped, since the order of an input does not matter.
pub(crate) fn rewrite_input(
    input: NamedInput,
    around: Options,
    config: &ConfigOptions,
) -> Result<NamedInput> {
    let written = input.written.as_ref().unwrap_or(&input.plan).clone();
    if !is_relevant(&written) {
        return Ok(input);
    }
    let rewriter = Rewriter::new(true, around, config);
    let unordered = |rows| Ok(lift::without_shuffle(rows, &rewriter.requests())?.data);
    Ok(NamedInput {
        plan: with_room(|| rewriter.rewrite(written.clone(), &unordered))?,
        written: Some(written),
        ..input
    })
}

fn is_relevant(plan: &LogicalPlan) -> bool {
    any_node(plan, &|node| {
        let is_request = RequestTable::scanned_by(node).is_some();
        is_request || matches!(node, LogicalPlan::Window(_)) || any_own_expr(node, Expr::is_volatile)
    })
}

struct Rewriter<'a> {
    /// If not, only what stands above a call is rewritten.
    everywhere: bool,
    /// Whether it is a `DELETE` or an `UPDATE`. That hands its expressions to its table, and would not find one in a request.
    is_change: bool,
    /// What the calls around the plan pass on to it.
    around: Options,
    config: &'a ConfigOptions,
    /// The correlated subqueries around the node that is being visited.
    correlations: Cell<usize>,
}

impl<'a> Rewriter<'a> {
    fn new(everywhere: bool, around: Options, config: &'a ConfigOptions) -> Self {
        Self { everywhere, is_change: false, around, config, correlations: Cell::new(0) }
    }

    /// All three walks. The plan is `prepared` after the first.
    fn rewrite(
        &self,
        plan: LogicalPlan,
        prepared: &dyn Fn(LogicalPlan) -> Result<LogicalPlan>,
    ) -> Result<LogicalPlan> {
        if !is_relevant(&plan) {
            return Ok(plan);
        }
        let settler = Settler {
            around: self.around,
            shows_order: false,
            config: self.config,
            rewrite_input: &|input, around| rewrite_input(input, around, self.config),
            rewrite_rows: &|rows, around| Self::new(self.everywhere, around, self.config).rewrite(rows, &Ok),
        };
        let settled = settler.settle(plan)?;
        Ok(self.select_lists(self.orders_and_conditions(prepared(settled)?)?)?.data)
    }

    fn orders_and_conditions(&self, plan: LogicalPlan) -> Result<LogicalPlan> {
        Ok(self.walk(plan, &|node| self.enter(node), &|node| self.leave(node))?.data)
    }

    fn select_lists(&self, plan: LogicalPlan) -> Result<Transformed<LogicalPlan>> {
        self.walk(plan, &|node| Ok(Transformed::no(node)), &|node| self.select_list(node))
    }

    fn walk(
        &self,
        plan: LogicalPlan,
        enter: Visit<'_>,
        leave: Visit<'_>,
    ) -> Result<Transformed<LogicalPlan>> {
        let down = |node: LogicalPlan| {
            self.correlations.set(self.correlations.get() + usize::from(is_correlated(&node)));
            enter(node)
        };
        let up = |node: LogicalPlan| {
            self.correlations.set(self.correlations.get() - usize::from(is_correlated(&node)));
            leave(node)
        };
        plan.transform_down_up_with_subqueries(down, up)
    }

    fn applies_to(&self, node: &LogicalPlan) -> bool {
        self.everywhere || has_request(node)
    }

    /// On the way down, shuffles are still sorts, which are easy to move, and windows are as they were written.
    fn enter(&self, node: LogicalPlan) -> Result<Transformed<LogicalPlan>> {
        if !self.applies_to(&node) {
            return Ok(Transformed::no(node));
        }
        let node = lift::move_shuffles(node, &self.requests())?;
        node.transform_data(|node| {
            let (rewrite, requests) = (&|rows| self.orders_and_conditions(rows), &self.requests());
            let drawn = match &node {
                LogicalPlan::Filter(_) if Clause::of(&node).is_some() => None,
                LogicalPlan::Filter(filter) => groups::first_of_each(filter, requests, rewrite)?,
                LogicalPlan::Window(window) => groups::all_of_each(window, requests, rewrite)?,
                LogicalPlan::Join(join) => fractions::above_inner_join(join)?,
                _ => None,
            };
            Ok(drawn.map_or(Transformed::no(node), Transformed::yes))
        })
    }

    fn leave(&self, node: LogicalPlan) -> Result<Transformed<LogicalPlan>> {
        let requests = self.requests();
        let node = match &node {
            LogicalPlan::Limit(_) => node.map_children(|rows| self.under_limit(rows))?,
            LogicalPlan::Window(_) => node.map_children(|rows| requests.kept(rows, Mixing::Grouped))?,
            // A view or a subquery may be read again, and a filter uses the numbers. No order above may change them.
            LogicalPlan::SubqueryAlias(_) => self.with_lasting_numbers(node)?,
            LogicalPlan::Projection(list) if is_select_list(&list.input) => {
                self.with_lasting_numbers(node)?
            }
            LogicalPlan::Filter(filter) if reads_a_draw(filter) => self.with_lasting_numbers(node)?,
            _ => Transformed::no(node),
        };
        let replacement = match (Clause::of(&node.data), self.applies_to(&node.data)) {
            (Some(clause), true) if self.is_change => {
                return Err(clause.refusal("DELETE and UPDATE take no sample; write WHERE random() < 0.1"));
            }
            (Some(clause), true) => Some(clause.sample(node.data.inputs()[0].clone(), requests)?),
            (Some(_), false) => Some(node.data.inputs()[0].clone()),
            (None, true) => self.replacement(&node.data)?,
            (None, false) => None,
        };
        Ok(replacement.map_or(node, Transformed::yes))
    }

    fn under_limit(&self, rows: LogicalPlan) -> Result<Transformed<LogicalPlan>> {
        let requests = self.requests();
        let sampled = if self.applies_to(&rows) { selected::under_limit(&rows, &requests)? } else { None };
        let rows = sampled.map_or(Transformed::no(rows), Transformed::yes);
        rows.transform_data(|rows| self.select_lists(rows))?
            .transform_data(|rows| requests.with_its_order(rows))
    }

    fn with_lasting_numbers(&self, node: LogicalPlan) -> Result<Transformed<LogicalPlan>> {
        let is_due = any_expr(&node, has_random) && self.requests().has_lasting_numbers(&node);
        if is_due { node.map_children(|rows| self.select_lists(rows)) } else { Ok(Transformed::no(node)) }
    }

    /// The third walk's step. The second has hidden some select lists inside its requests.
    fn select_list(&self, node: LogicalPlan) -> Result<Transformed<LogicalPlan>> {
        let has_draws = any_own_expr(&node, has_random) && self.applies_to(&node);
        let changed = match &node {
            LogicalPlan::TableScan(scan) => {
                match RequestTable::scanned_by(&node).as_ref().map(|table| (table, &table.request().rows)) {
                    Some((table, Rows::Query(rows))) => {
                        let rows = with_room(|| self.select_lists(rows.clone()))?;
                        let replace = || {
                            table.changed(|request| request.rows = Rows::Query(rows.data))?.in_place_of(scan)
                        };
                        rows.transformed.then(replace).transpose()?
                    }
                    _ => None,
                }
            }
            LogicalPlan::Projection(_) if has_draws && self.is_change => {
                changes::drawn_once(&node, self.config)?
            }
            LogicalPlan::Projection(_)
            | LogicalPlan::Aggregate(_)
            | LogicalPlan::Window(_)
            | LogicalPlan::Distinct(Distinct::On(_))
                if has_draws =>
            {
                selected::with_numbers(&node, &self.requests())?
            }
            _ => None,
        };
        changed
            .map_or(Transformed::no(node), Transformed::yes)
            .transform_data(|node| self.with_unrelated_order(node))
    }

    /// `node`, with its rows shuffled if it depends on their order and that follows their numbers.
    fn with_unrelated_order(&self, node: LogicalPlan) -> Result<Transformed<LogicalPlan>> {
        let shuffle = |rows| self.requests().unrelated_to_numbers(rows, Mixing::Grouped);
        match &node {
            LogicalPlan::Aggregate(aggregate) if aggregate.aggr_expr.iter().all(ignores_order) => {
                Ok(Transformed::no(node))
            }
            LogicalPlan::Aggregate(_)
            | LogicalPlan::Window(_)
            | LogicalPlan::Sort(_)
            | LogicalPlan::Distinct(Distinct::On(_)) => node.map_children(shuffle),
            _ => Ok(Transformed::no(node)),
        }
    }

    /// Whoever reads the rows of a statement may stop at any of them, as a `LIMIT` does.
    fn for_its_reader(&self, plan: LogicalPlan) -> Result<Transformed<LogicalPlan>> {
        if let LogicalPlan::Analyze(_) | LogicalPlan::Copy(_) | LogicalPlan::Dml(_) = plan {
            return plan.map_children(|rows| self.for_its_reader(rows));
        }
        let requests = self.requests();
        requests
            .kept(plan, Mixing::Joined)?
            .transform_data(|rows| requests.unrelated_to_numbers(rows, Mixing::Joined))
    }

    fn requests(&self) -> Requests<'a> {
        Requests {
            options: Options::default(),
            inherited: Settings::of(self.config).options.or(self.around),
            repeatable: None,
            config: self.config,
            is_correlated: self.correlations.get() > 0,
            made: Cell::new(0),
        }
    }

    fn replacement(&self, node: &LogicalPlan) -> Result<Option<LogicalPlan>> {
        let requests = self.requests();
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
            LogicalPlan::Filter(_) if self.is_change => changes::drawn_once(node, self.config),
            LogicalPlan::Filter(filter) => {
                let stopped = numbering::stop_at_the_last_number(filter, self.config)?;
                let fraction = fractions::filter(stopped.as_ref().unwrap_or(filter), &requests)?;
                Ok(fraction.or(stopped.map(LogicalPlan::Filter)))
            }
            LogicalPlan::Join(join) => fractions::for_each_pair(join, &requests),
            LogicalPlan::Aggregate(aggregate) => keys::aggregate(aggregate, &requests),
            LogicalPlan::Distinct(distinct) => keys::distinct(distinct, &requests),
            _ => Ok(None),
        }
    }
}

type Visit<'v> = &'v dyn Fn(LogicalPlan) -> Result<Transformed<LogicalPlan>>;

fn sorted(sort: &Sort, requests: &Requests<'_>) -> Result<Option<LogicalPlan>> {
    let shuffled = sort.expr.first().map(|first| shuffles::shuffled_by(first, &sort.input, requests));
    let mut drawn = shuffled.transpose()?.flatten();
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

/// Whether `filter` reads a column that may be computed from a selected `random()`.
fn reads_a_draw(filter: &Filter) -> bool {
    let mut traces =
        filter.predicate.column_refs().into_iter().filter_map(|column| Trace::of(column, &filter.input));
    traces.any(|trace| trace.value().is_some() && any_expr(trace.origin, has_random))
}

/// Whether `rows` are those of a `SELECT`, filtered or not. A subquery with no name has no other sign.
fn is_select_list(rows: &LogicalPlan) -> bool {
    match rows {
        LogicalPlan::Filter(filter) => is_select_list(&filter.input),
        _ => matches!(rows, LogicalPlan::Projection(_)),
    }
}

fn is_correlated(node: &LogicalPlan) -> bool {
    matches!(node, LogicalPlan::Subquery(query) if !query.outer_ref_columns.is_empty())
}
