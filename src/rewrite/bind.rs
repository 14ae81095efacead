//! Binds each call when its statement is analyzed: fixes the seed that it inherits, and the filter that
//! belongs to it.
//!
//! A call stands in the plan as a table. A seeded order depends on all of its rows, so a filter that reaches
//! the inputs gives another order. That is harmless for a whole order, and wrong for a fraction or a part of
//! one. DataFusion's optimizer merges the filters of all clauses and brings them down to the call. So before
//! the optimizer runs, the call takes the `WHERE` that stands directly on it. After that, `plan` lets a
//! filter in only if the rows stay the same.
//!
//! Binding cannot happen when the call is planned, since the call may be kept in a view.

use std::cell::RefCell;
use std::slice;

use datafusion::common::internal_datafusion_err;
use datafusion::common::tree_node::Transformed;
use datafusion::config::ConfigOptions;
use datafusion::error::Result;
use datafusion::logical_expr::expr_rewriter::unnormalize_cols;
use datafusion::logical_expr::utils::split_conjunction;
use datafusion::logical_expr::{Distinct, Expr, Filter, LogicalPlan, TableScan};

use super::order::move_subqueries;
use super::patterns::tablesample::SampleClause;
use crate::plan::{RequestTable, has_fixed_rows};
use crate::spec::{NamedInput, Options, Request, Rows, Settings, Slice};
use crate::support::logical::{
    all_columns, any_own_expr, filtered, has_subquery, ignores_order, named_as, project, substitute,
    under_aliases, with_input,
};

/// The name of a call whose alias has a list of columns. The projection that renames them is no subquery.
pub(crate) const RENAMED_CALL: &str = "random_join#renamed";

/// Rewrites an input or a query, given the options that the calls around it pass on.
type Rewrite<'a, T> = &'a dyn Fn(T, Options) -> Result<T>;

/// Binds the calls of one plan.
#[derive(Clone, Copy)]
pub(super) struct Binder<'a> {
    /// The options that the calls around the plan pass on to it.
    pub around: Options,
    /// Whether anything above can tell the order of the plan's rows.
    pub shows_order: bool,
    pub config: &'a ConfigOptions,
    pub rewrite_input: Rewrite<'a, NamedInput>,
    pub rewrite_rows: Rewrite<'a, LogicalPlan>,
}

impl Binder<'_> {
    /// Returns `plan` with all of its calls bound.
    pub(super) fn bind(self, plan: LogicalPlan) -> Result<LogicalPlan> {
        // For each node from the top to the present one, whether it or one above it can tell an order.
        let path = RefCell::new(vec![self.shows_order]);
        let enter = |node: LogicalPlan| {
            let shows_order = path.borrow().last() == Some(&true) || depends_on_order(&node);
            path.borrow_mut().push(shows_order);
            let binder = Self { shows_order, ..self };
            let bound = match &node {
                LogicalPlan::Filter(filter) if SampleClause::of(&node).is_none() => {
                    binder.bind_filter(filter)?
                }
                _ => unbound_call(&node)
                    .map(|(scan, table)| binder.bind_call(&table)?.in_place_of(scan))
                    .transpose()?,
            };
            Ok(bound.map_or(Transformed::no(node), Transformed::yes))
        };
        let leave = |node| {
            path.borrow_mut().pop();
            Ok(Transformed::no(node))
        };
        Ok(plan.transform_down_up_with_subqueries(enter, leave)?.data)
    }

    /// Gives `call` the options that it inherits, and passes them on to the samples in its inputs.
    fn bind_call(self, call: &RequestTable) -> Result<RequestTable> {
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
            picks @ Rows::Picks(_) => picks,
            // These are the rows of the same call without its strata or weights, which takes the same seed.
            Rows::Query(rows) => {
                let rows = Self { shows_order: request.inherited.seed.is_some(), ..self }.bind(rows)?;
                Rows::Query((self.rewrite_rows)(rows, passed_on)?)
            }
        };
        call.changed(|unbound| *unbound = request)
    }

    /// Returns `call` with the settings and the options of the calls around it, and closed to further
    /// filters.
    ///
    /// A call that gives all of its rows needs no seed unless their order shows. It then takes none from a
    /// call around it, whose own order would otherwise be that of a sample of a sample.
    fn inheriting(self, call: &Request) -> Request {
        let is_all_rows = !call.draw.is_summary()
            && call.slice == Slice::default()
            && !call.design.is_subset()
            && !call.design.replaces;
        let around =
            Options { seed: self.around.seed.filter(|_| self.shows_order || !is_all_rows), ..self.around };
        Request {
            inherited: Settings::of(self.config).options.or(around),
            awaits_filter: false,
            ..call.clone()
        }
    }

    /// Binds the call below `filter` together with that filter, if the call would give other rows were it
    /// filtered later.
    fn bind_filter(self, filter: &Filter) -> Result<Option<LogicalPlan>> {
        let (aliases, call) = under_aliases(&filter.input);
        let Some((scan, table)) = unbound_call(call) else {
            return push_below_renaming(filter);
        };
        let call = match table.request() {
            Request { rows: Rows::Query(rows), design, .. } if design.is_subset() => {
                // The filter must see the call's columns under the names that it knows, and the keys under their own.
                let joined = rows.inputs()[0];
                let passing =
                    filtered(with_aliases(&aliases, joined.clone())?, slice::from_ref(&filter.predicate))?;
                let restored = all_columns(&passing).into_iter().zip(joined.schema().columns());
                let rows = with_input(
                    rows,
                    &project(passing, restored.map(|(value, name)| named_as(value, name)))?,
                )?;
                self.bind_call(&table.changed(|request| request.rows = Rows::Query(rows))?)?
            }
            call if has_fixed_rows(&self.inheriting(call)) => {
                let open = self.bind_call(&table)?.changed(|request| request.awaits_filter = true)?;
                let rewrite = |query| (self.rewrite_rows)(query, self.around).map(Transformed::yes);
                let filter = LogicalPlan::Filter(filter.clone()).map_subqueries(rewrite)?.data;
                let rows = with_input(&filter, &with_aliases(&aliases, open.in_place_of(scan)?)?)?;
                return self.with_where_inside(rows).map(Some);
            }
            _ => return Ok(None),
        };
        with_aliases(&aliases, call.in_place_of(scan)?).map(Some)
    }

    /// Moves as much of a call's `WHERE` inside the call as can apply before its slice. `rows` is the call
    /// under that `WHERE`.
    fn with_where_inside(self, rows: LogicalPlan) -> Result<LogicalPlan> {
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
            unbound_call(call).ok_or_else(|| internal_datafusion_err!("a filter has lost its call"))?;
        let closed = table
            .changed(|request| (request.filters, request.awaits_filter) = (unnormalize_cols(plain), false))?;
        filtered(with_aliases(&aliases, closed.in_place_of(scan)?)?, &others)
    }
}

/// Moves the conditions of `filter` directly onto its call, if the call's alias renames its columns.
fn push_below_renaming(filter: &Filter) -> Result<Option<LogicalPlan>> {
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
    filtered(with_aliases(&aliases, rows)?, &staying).map(Some)
}

/// Puts `plan` under `aliases`, which are listed from the outermost.
fn with_aliases(aliases: &[&LogicalPlan], plan: LogicalPlan) -> Result<LogicalPlan> {
    aliases.iter().rev().try_fold(plan, |plan, alias| with_input(alias, &plan))
}

/// Returns the scan and the table of `node`, if it is a call that is not bound yet.
fn unbound_call(node: &LogicalPlan) -> Option<(&TableScan, RequestTable)> {
    let LogicalPlan::TableScan(scan) = node else {
        return None;
    };
    Some((scan, RequestTable::scanned_by(node).filter(|table| table.request().awaits_filter)?))
}

/// Whether the rows of `node` may depend on the order of its input.
fn depends_on_order(node: &LogicalPlan) -> bool {
    match node {
        LogicalPlan::Limit(_) | LogicalPlan::Window(_) | LogicalPlan::Distinct(Distinct::On(_)) => true,
        LogicalPlan::Aggregate(aggregate) if !aggregate.aggr_expr.iter().all(ignores_order) => true,
        _ => any_own_expr(node, Expr::is_volatile),
    }
}
