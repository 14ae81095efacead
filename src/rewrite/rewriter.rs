//! Walks a statement or an input of a call, and hands each node to the rule for its pattern.
//!
//! The first walk binds the calls. The second finds orders and conditions. The third gives values to the
//! `random()` calls of select lists that no order has taken.

use std::cell::Cell;

use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::config::ConfigOptions;
use datafusion::error::Result;
use datafusion::logical_expr::{Distinct, Expr, Filter, LogicalPlan, LogicalPlanBuilder, Sort, TableScan};

use super::bind::Binder;
use super::builder::RequestBuilder;
use super::counts::count_calls;
use super::endless::refuse_endless;
use super::lineage::ColumnLineage;
use super::order::{OrderLoss, is_sample, keep_order_through};
use super::patterns::dml::{self, is_delete_or_update};
use super::patterns::tablesample::SampleClause;
use super::patterns::{
    fractions, picks, pull_up, row_numbers, select_lists, shuffles, sort_keys, strata, weights,
};
use crate::plan::{RequestTable, has_request};
use crate::spec::{NamedInput, Options, Rows, Settings};
use crate::support::logical::{any_expr, any_node, any_own_expr, has_random, ignores_order};
use crate::support::stack::with_room;

pub(super) fn rewrite_statement(plan: LogicalPlan, config: &ConfigOptions) -> Result<LogicalPlan> {
    refuse_endless(&plan, false)?;
    let rewriter = Rewriter::new(Settings::of(config).rewrite, Options::default(), config);
    let rewriter = Rewriter { is_dml: any_node(&plan, &is_delete_or_update), ..rewriter };
    count_calls(rewriter.order_for_reader(rewriter.rewrite(plan, &Ok)?)?.data)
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
    refuse_endless(&written, true)?;
    let rewriter = Rewriter::new(true, around, config);
    let unordered = |rows| Ok(pull_up::without_shuffle(rows, &rewriter.builder())?.data);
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
    /// Whether every plain sample is rewritten. If not, only those above a call are.
    everywhere: bool,
    /// Whether the statement is a `DELETE` or an `UPDATE`, which hands its expressions to its table and would
    /// not find one inside a request.
    is_dml: bool,
    /// The options that the calls around the plan pass on to it.
    around: Options,
    config: &'a ConfigOptions,
    /// The number of correlated subqueries around the node that is being visited.
    correlations: Cell<usize>,
}

impl<'a> Rewriter<'a> {
    fn new(everywhere: bool, around: Options, config: &'a ConfigOptions) -> Self {
        Self { everywhere, is_dml: false, around, config, correlations: Cell::new(0) }
    }

    /// Makes all three walks, and applies `after_binding` between the first and the second.
    fn rewrite(
        &self,
        plan: LogicalPlan,
        after_binding: &dyn Fn(LogicalPlan) -> Result<LogicalPlan>,
    ) -> Result<LogicalPlan> {
        if !is_relevant(&plan) {
            return Ok(plan);
        }
        let binder = Binder {
            around: self.around,
            shows_order: false,
            config: self.config,
            rewrite_input: &|input, around| rewrite_input(input, around, self.config),
            rewrite_rows: &|rows, around| Self::new(self.everywhere, around, self.config).rewrite(rows, &Ok),
        };
        let bound = binder.bind(plan)?;
        Ok(self.select_lists(self.orders_and_conditions(after_binding(bound)?)?)?.data)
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
        let rewrite = &|rows| with_room(|| self.orders_and_conditions(rows));
        let picked = picks::for_each_outer_row(&node, &self.builder(), rewrite)?;
        let node = picked.map_or(Transformed::no(node), Transformed::yes);
        let node = node.transform_data(|node| pull_up::move_shuffles(node, &self.builder()))?;
        node.transform_data(|node| {
            let builder = &self.builder();
            let drawn = match &node {
                LogicalPlan::Filter(_) if SampleClause::of(&node).is_some() => None,
                LogicalPlan::Filter(filter) => strata::first_rows_per_stratum(filter, builder, rewrite)?,
                LogicalPlan::Window(window) => strata::all_rows_per_stratum(window, builder, rewrite)?,
                LogicalPlan::Join(join) => fractions::above_inner_join(join)?,
                _ => None,
            };
            Ok(drawn.map_or(Transformed::no(node), Transformed::yes))
        })
    }

    fn leave(&self, node: LogicalPlan) -> Result<Transformed<LogicalPlan>> {
        let builder = self.builder();
        let node = match &node {
            LogicalPlan::Limit(_) => node.map_children(|rows| self.under_limit(rows))?,
            LogicalPlan::Window(_) => {
                node.map_children(|rows| builder.restore_order(rows, OrderLoss::Grouped))?
            }
            // A view or a subquery may be read again, and a filter uses the numbers. No order above may change them.
            LogicalPlan::SubqueryAlias(_) => self.with_stable_numbers(node)?,
            LogicalPlan::Projection(list) if is_select_list(&list.input) => self.with_stable_numbers(node)?,
            LogicalPlan::Filter(filter) if reads_a_draw(filter) => self.with_stable_numbers(node)?,
            _ => Transformed::no(node),
        };
        let replacement = match (SampleClause::of(&node.data), self.applies_to(&node.data)) {
            (Some(clause), true) if self.is_dml => {
                return Err(clause.refusal("DELETE and UPDATE take no sample; write WHERE random() < 0.1"));
            }
            (Some(clause), true) => Some(clause.sample(node.data.inputs()[0].clone(), builder)?),
            (Some(_), false) => Some(node.data.inputs()[0].clone()),
            (None, true) => self.replacement(&node.data)?,
            (None, false) => None,
        };
        Ok(replacement.map_or(node, Transformed::yes))
    }

    fn under_limit(&self, rows: LogicalPlan) -> Result<Transformed<LogicalPlan>> {
        let builder = self.builder();
        let sampled = if self.applies_to(&rows) { select_lists::under_limit(&rows, &builder)? } else { None };
        let rows = sampled.map_or(Transformed::no(rows), Transformed::yes);
        rows.transform_data(|rows| self.select_lists(rows))?
            .transform_data(|rows| builder.order_for_limit(rows))
    }

    fn with_stable_numbers(&self, node: LogicalPlan) -> Result<Transformed<LogicalPlan>> {
        let is_due = any_expr(&node, has_random) && self.builder().has_stable_numbers(&node);
        if is_due { node.map_children(|rows| self.select_lists(rows)) } else { Ok(Transformed::no(node)) }
    }

    /// Visits a node in the third walk. It looks inside requests, where the second walk has hidden some
    /// select lists.
    fn select_list(&self, node: LogicalPlan) -> Result<Transformed<LogicalPlan>> {
        let has_draws = any_own_expr(&node, has_random) && self.applies_to(&node);
        let changed = match &node {
            LogicalPlan::TableScan(scan) => RequestTable::scanned_by(&node)
                .map(|table| self.select_lists_inside(&table, scan))
                .transpose()?
                .flatten(),
            LogicalPlan::Projection(_) if has_draws && self.is_dml => dml::drawn_once(&node, self.config)?,
            LogicalPlan::Projection(_)
            | LogicalPlan::Aggregate(_)
            | LogicalPlan::Window(_)
            | LogicalPlan::Distinct(Distinct::On(_))
                if has_draws =>
            {
                select_lists::with_numbers(&node, &self.builder())?
            }
            _ => None,
        };
        changed
            .map_or(Transformed::no(node), Transformed::yes)
            .transform_data(|node| self.shuffle_inputs_if_by_number(node))
    }

    /// The `scan` of `table` after the third walk over its rows. `None` if that changes nothing.
    fn select_lists_inside(&self, table: &RequestTable, scan: &TableScan) -> Result<Option<LogicalPlan>> {
        let mut rows = table.request().rows.clone();
        let query = match &mut rows {
            Rows::Query(query) => query,
            Rows::Picks(picks) => &mut picks.plans[0],
            Rows::Natural(_) => return Ok(None),
        };
        let numbered = with_room(|| self.select_lists(query.clone()))?;
        *query = numbered.data;
        numbered
            .transformed
            .then(|| table.changed(|request| request.rows = rows)?.in_place_of(scan))
            .transpose()
    }

    /// Shuffles the input of `node`, if `node` depends on its order and its rows come by their numbers.
    fn shuffle_inputs_if_by_number(&self, node: LogicalPlan) -> Result<Transformed<LogicalPlan>> {
        let shuffle = |rows| self.builder().shuffle_if_by_number(rows, OrderLoss::Grouped);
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

    /// Puts the rows of a statement in a fair order. Their reader may stop at any row, as a `LIMIT` does.
    fn order_for_reader(&self, plan: LogicalPlan) -> Result<Transformed<LogicalPlan>> {
        if let LogicalPlan::Analyze(_) | LogicalPlan::Copy(_) | LogicalPlan::Dml(_) = plan {
            return plan.map_children(|rows| self.order_for_reader(rows));
        }
        let builder = self.builder();
        builder
            .restore_order(plan, OrderLoss::Joined)?
            .transform_data(|rows| builder.shuffle_if_by_number(rows, OrderLoss::Joined))
    }

    fn builder(&self) -> RequestBuilder<'a> {
        RequestBuilder {
            options: Options::default(),
            inherited: Settings::of(self.config).options.or(self.around),
            repeatable: None,
            config: self.config,
            is_correlated: self.correlations.get() > 0,
            made: Cell::new(0),
        }
    }

    fn replacement(&self, node: &LogicalPlan) -> Result<Option<LogicalPlan>> {
        let builder = self.builder();
        match node {
            LogicalPlan::Sort(sort) => rewrite_sort(sort, &builder),
            LogicalPlan::Window(window) => {
                if let Some(numbered) = row_numbers::number_a_shuffle(window, &builder)? {
                    return Ok(Some(numbered));
                }
                match sort_keys::window(window, &builder)? {
                    None if is_sample(&window.input, self.config) => keep_order_through(window),
                    rewritten => Ok(rewritten),
                }
            }
            LogicalPlan::Filter(_) if self.is_dml => dml::drawn_once(node, self.config),
            LogicalPlan::Filter(filter) => {
                let thinned = fractions::of_selected_number(filter, &builder)?;
                let filter = thinned.as_ref().unwrap_or(filter);
                let stopped = row_numbers::limit_to_last_number(filter, self.config)?;
                let fraction = fractions::filter(stopped.as_ref().unwrap_or(filter), &builder)?;
                Ok(fraction.or(stopped.or(thinned).map(LogicalPlan::Filter)))
            }
            LogicalPlan::Join(join) => fractions::for_each_pair(join, &builder),
            LogicalPlan::Aggregate(aggregate) => sort_keys::aggregate(aggregate, &builder),
            LogicalPlan::Distinct(distinct) => sort_keys::distinct(distinct, &builder),
            _ => Ok(None),
        }
    }
}

type Visit<'v> = &'v dyn Fn(LogicalPlan) -> Result<Transformed<LogicalPlan>>;

fn rewrite_sort(sort: &Sort, builder: &RequestBuilder<'_>) -> Result<Option<LogicalPlan>> {
    let shuffled = sort.expr.first().map(|first| shuffles::shuffled_by(first, &sort.input, builder));
    let mut drawn = shuffled.transpose()?.flatten();
    // A further key would order the rows that have no weight.
    if let (None, [only]) = (&drawn, &sort.expr[..]) {
        drawn = weights::sorted_by(only, &sort.input, builder)?;
    }
    match drawn {
        Some(drawn) if sort.fetch.is_some() => {
            LogicalPlanBuilder::new(drawn).limit(0, sort.fetch)?.build().map(Some)
        }
        None => sort_keys::sort(sort, builder),
        drawn => Ok(drawn),
    }
}

/// Whether `filter` reads a column that may be computed from a selected `random()`.
fn reads_a_draw(filter: &Filter) -> bool {
    let mut lineages = filter
        .predicate
        .column_refs()
        .into_iter()
        .filter_map(|column| ColumnLineage::of(column, &filter.input));
    lineages.any(|lineage| lineage.value().is_some() && any_expr(lineage.source, has_random))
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
