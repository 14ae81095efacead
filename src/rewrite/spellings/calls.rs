//! Settles each call when its statement is analyzed: which seed it inherits, and which filter is its own.
//!
//! Neither is known when a call is planned, since it may be kept in a view. And both must be fixed before the optimizer
//! runs, which brings the filters of other clauses down to the call.

use std::cell::RefCell;
use std::slice;

use datafusion::common::internal_datafusion_err;
use datafusion::common::tree_node::Transformed;
use datafusion::config::ConfigOptions;
use datafusion::error::Result;
use datafusion::logical_expr::expr_rewriter::unnormalize_cols;
use datafusion::logical_expr::utils::split_conjunction;
use datafusion::logical_expr::{Distinct, Expr, Filter, LogicalPlan, TableScan};

use super::tablesample::Clause;
use crate::plan::{RequestTable, has_fixed_rows};
use crate::rewrite::order::move_subqueries;
use crate::spec::{Cut, Design, Draw, NamedInput, Options, Request, Rows, Settings};
use crate::support::logical::{
    all_columns, any_own_expr, filtered, has_subquery, ignores_order, named_as, project, substitute,
    under_aliases, with_input,
};

/// The name of a call whose alias has a list of columns. The projection that renames them is no subquery.
pub(crate) const RENAMED_CALL: &str = "random_join#renamed";

/// Rewrites something, given the options that the calls around it pass on.
type Rewrite<'a, T> = &'a dyn Fn(T, Options) -> Result<T>;

#[derive(Clone, Copy)]
pub(super) struct Settler<'a> {
    /// What the calls around the plan pass on to it.
    pub around: Options,
    /// Whether anything above can tell the order of the plan's rows.
    pub shows_order: bool,
    pub config: &'a ConfigOptions,
    pub rewrite_input: Rewrite<'a, NamedInput>,
    pub rewrite_rows: Rewrite<'a, LogicalPlan>,
}

impl Settler<'_> {
    /// `plan` with its calls settled.
    pub(super) fn settle(self, plan: LogicalPlan) -> Result<LogicalPlan> {
        // For each node from the top to the present one, whether it or one above it can tell an order.
        let path = RefCell::new(vec![self.shows_order]);
        let enter = |node: LogicalPlan| {
            let shows_order = path.borrow().last() == Some(&true) || can_tell_order(&node);
            path.borrow_mut().push(shows_order);
            let settler = Self { shows_order, ..self };
            let settled = match &node {
                LogicalPlan::Filter(filter) if Clause::of(&node).is_none() => settler.with_filter(filter)?,
                _ => unsettled(&node)
                    .map(|(scan, table)| settler.settled(&table)?.in_place_of(scan))
                    .transpose()?,
            };
            Ok(settled.map_or(Transformed::no(node), Transformed::yes))
        };
        let leave = |node| {
            path.borrow_mut().pop();
            Ok(Transformed::no(node))
        };
        Ok(plan.transform_down_up_with_subqueries(enter, leave)?.data)
    }

    /// `call` with the options that it inherits, which it passes on to the samples in its rows.
    fn settled(self, call: &RequestTable) -> Result<RequestTable> {
        let mut request = self.inheriting(call.request());
        let mut passed_on = request.options.or(self.around).for_inputs();
        if self.around.seed.is_none() {
            passed_on.seed = Settings::of(self.config).seed_for_inputs.or(passed_on.seed);
        }
        request.rows = match request.rows {
            Rows::Natural(inputs) => {
                let rewritten =
                    |input| Ok(NamedInput { written: None, ..(self.rewrite_input)(input, passed_on)? });
                Rows::Natural(inputs.into_iter().map(rewritten).collect::<Result<_>>()?)
            }
            // These are the rows of the same call without its groups or weights, which takes the same seed.
            Rows::Query(rows) => {
                let rows = Self { shows_order: request.inherited.seed.is_some(), ..self }.settle(rows)?;
                Rows::Query((self.rewrite_rows)(rows, passed_on)?)
            }
        };
        call.changed(|unsettled| *unsettled = request)
    }

    /// `call` with the settings and the options of the calls around it, and closed to further filters.
    ///
    /// A call that gives all of its rows needs no seed unless their order shows. It then takes none from a call around
    /// it, whose own order would otherwise be that of a sample of a sample.
    fn inheriting(self, call: &Request) -> Request {
        let is_all_rows =
            call.draw != Draw::Count && call.cut == Cut::default() && call.design.groups.is_none();
        let around =
            Options { seed: self.around.seed.filter(|_| self.shows_order || !is_all_rows), ..self.around };
        Request {
            inherited: Settings::of(self.config).options.or(around),
            awaits_filter: false,
            ..call.clone()
        }
    }

    /// The rows of `filter`, if it is the `WHERE` on a call that would give other rows if that came later.
    fn with_filter(self, filter: &Filter) -> Result<Option<LogicalPlan>> {
        let (aliases, call) = under_aliases(&filter.input);
        let Some((scan, table)) = unsettled(call) else {
            return below_new_names(filter);
        };
        let call = match table.request() {
            Request { rows: Rows::Query(rows), design: Design { groups: Some(_), .. }, .. } => {
                // The filter must see the call's columns under the names that it knows, and the keys under their own.
                let joined = rows.inputs()[0];
                let passing = filtered(named(&aliases, joined.clone())?, slice::from_ref(&filter.predicate))?;
                let restored = all_columns(&passing).into_iter().zip(joined.schema().columns());
                let rows = with_input(
                    rows,
                    &project(passing, restored.map(|(value, name)| named_as(value, name)))?,
                )?;
                self.settled(&table.changed(|request| request.rows = Rows::Query(rows))?)?
            }
            call if has_fixed_rows(&self.inheriting(call)) => {
                let open = self.settled(&table)?.changed(|request| request.awaits_filter = true)?;
                let rewrite = |query| (self.rewrite_rows)(query, self.around).map(Transformed::yes);
                let filter = LogicalPlan::Filter(filter.clone()).map_subqueries(rewrite)?.data;
                return self
                    .bound(with_input(&filter, &named(&aliases, open.in_place_of(scan)?)?)?)
                    .map(Some);
            }
            _ => return Ok(None),
        };
        named(&aliases, call.in_place_of(scan)?).map(Some)
    }

    /// `rows`, which are a call and its `WHERE`, with as much of that inside the call as can apply before its cut.
    fn bound(self, rows: LogicalPlan) -> Result<LogicalPlan> {
        let moved = if let LogicalPlan::Filter(filter) = &rows {
            move_subqueries(filter, self.config)?
        } else {
            None
        };
        let rows = moved.unwrap_or(rows);
        let (conditions, from) = match &rows {
            LogicalPlan::Filter(filter) => (split_conjunction(&filter.predicate), &*filter.input),
            call => (Vec::new(), call),
        };
        let is_plain = |condition: &Expr| {
            !condition.is_volatile() && !has_subquery(condition) && !condition.contains_outer()
        };
        let (plain, others): (Vec<Expr>, Vec<Expr>) = conditions.into_iter().cloned().partition(is_plain);
        let (aliases, call) = under_aliases(from);
        let (scan, table) =
            unsettled(call).ok_or_else(|| internal_datafusion_err!("a filter has lost its call"))?;
        let closed = table
            .changed(|request| (request.filters, request.awaits_filter) = (unnormalize_cols(plain), false))?;
        filtered(named(&aliases, closed.in_place_of(scan)?)?, &others)
    }
}

/// The rows of `filter` with its conditions directly on its call, if that has a list of new names for its columns.
fn below_new_names(filter: &Filter) -> Result<Option<LogicalPlan>> {
    let (aliases, renaming @ LogicalPlan::Projection(names)) = under_aliases(&filter.input) else {
        return Ok(None);
    };
    if !matches!(&*names.input, LogicalPlan::SubqueryAlias(call) if call.alias.table() == RENAMED_CALL) {
        return Ok(None);
    }
    let (staying, moving): (Vec<Expr>, Vec<Expr>) =
        split_conjunction(&filter.predicate).into_iter().cloned().partition(has_subquery);
    let with_old_names = |condition| substitute(condition, filter.input.schema(), &names.expr);
    let moved = moving.into_iter().map(with_old_names).collect::<Result<Vec<_>>>()?;
    let rows = with_input(renaming, &filtered(LogicalPlan::clone(&names.input), &moved)?)?;
    filtered(named(&aliases, rows)?, &staying).map(Some)
}

/// `plan` under `aliases`, the outermost first.
fn named(aliases: &[&LogicalPlan], plan: LogicalPlan) -> Result<LogicalPlan> {
    aliases.iter().rev().try_fold(plan, |plan, alias| with_input(alias, &plan))
}

/// The scan that this very node is and its table, if that is a call which is not settled.
fn unsettled(node: &LogicalPlan) -> Option<(&TableScan, RequestTable)> {
    let LogicalPlan::TableScan(scan) = node else {
        return None;
    };
    Some((scan, RequestTable::scanned_by(node).filter(|table| table.request().awaits_filter)?))
}

/// Whether the rows of this very node may depend on the order of those below it.
fn can_tell_order(node: &LogicalPlan) -> bool {
    match node {
        LogicalPlan::Limit(_) | LogicalPlan::Window(_) | LogicalPlan::Distinct(Distinct::On(_)) => true,
        LogicalPlan::Aggregate(aggregate) if !aggregate.aggr_expr.iter().all(ignores_order) => true,
        _ => any_own_expr(node, Expr::is_volatile),
    }
}
