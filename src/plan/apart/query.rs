//! Walks a plan from the bottom up, and gives its rows as branches of a union.
//!
//! The plan must have been through DataFusion's optimizer, which finds the equalities in `ON`, `USING` and
//! `WHERE`, and turns subqueries into joins.

use datafusion::common::internal_datafusion_err;
use datafusion::error::Result;
use datafusion::logical_expr::expr_rewriter::unnormalize_cols;
use datafusion::logical_expr::{Expr, LogicalPlan, TableScan, Union};
use renum::MAX_ATOMS;

use super::branch::{Branch, MAX_BRANCHES};
use super::calls::CallBranches;
use super::conditions::is_movable;
use super::joins::{Copies, Joiner};
use super::meeting::{Kind, Meeting};
use super::natural::join_by_name;
use super::obstacles::{has_parts, obstacle_in};
use super::pieces::Pieces;
use super::sources::Sources;
use crate::plan::children::ChildPlanner;
use crate::plan::predicates::Predicates;
use crate::plan::scan::is_parquet_table;
use crate::spec::{Draw, JoinSpec, Method, NamedInput, Options, Request, Rows};
use crate::support::logical::{any_node, filtered, size_of_expr, substitute};

const EQUI_JOINS_ONLY: &str = "shards, the tree method and clusters take only inner equi-joins apart";

/// A side of a join may be walked several times. Once so many inputs have been met, further joins are computed.
const MAX_SOURCES: usize = 4 * MAX_ATOMS;
/// The most parts of a column's expression. Each layer of views may multiply them.
const MAX_EXPRESSION: usize = 256;

/// Gives the request that a node scans, if it is one.
pub(in crate::plan) type RequestOf = fn(&LogicalPlan) -> Option<Request>;

pub(in crate::plan) enum Apart {
    Branches(Vec<Pieces>),
    /// The rows are one input, with what it takes to compute them.
    Whole(Option<&'static str>),
}

/// `plan` as a join of one input, which is computed in full.
pub(in crate::plan) fn as_one_input(plan: &LogicalPlan) -> Result<Pieces> {
    let mut sources = Sources::default();
    let branch = match plan {
        LogicalPlan::TableScan(scan) if scan.fetch.is_none() => {
            Branch::of_scan(scan, scan.table_name.table(), &mut sources)?
        }
        _ => Branch::whole(plan, "query", None, &mut sources),
    };
    Pieces::of(branch, false, &mut sources)?.ok_or_else(|| internal_datafusion_err!("one input was refused"))
}

pub(in crate::plan) struct Walk<'a> {
    planner: &'a ChildPlanner,
    request_of: RequestOf,
    options: Options,
    /// Whether there may be more than one inner equi-join.
    takes_any_shape: bool,
    /// How many joins stand around the part that is being walked.
    joins_around: usize,
    sources: Sources,
}

impl<'a> Walk<'a> {
    pub(in crate::plan) fn new(
        planner: &'a ChildPlanner,
        request_of: RequestOf,
        options: Options,
        is_on_cluster: bool,
    ) -> Self {
        let takes_any_shape = !is_on_cluster && !options.is_sharded() && options.method != Some(Method::Tree);
        Self { planner, request_of, options, takes_any_shape, joins_around: 0, sources: Sources::default() }
    }

    pub(in crate::plan) fn query(mut self, plan: &LogicalPlan) -> Result<Apart> {
        let branches = match plan {
            // Its conditions need not be moved, since nothing is joined after it.
            LogicalPlan::Join(join) => self.join(plan, Meeting::of(join)?, None, true)?,
            _ => self.branches(plan, None)?,
        };
        if let [only] = &branches[..]
            && only.is_one_input()
        {
            return Ok(Apart::Whole(self.sources.described(only.inputs[0]).obstacle));
        }
        Ok(self.finish(branches)?.map_or(Apart::Whole(obstacle_in(plan)), Apart::Branches))
    }

    /// The rows of `plan`, even if they are one input. Its last columns are so many `keys` of groups.
    pub(in crate::plan) fn with_groups(
        mut self,
        plan: &LogicalPlan,
        keys: usize,
    ) -> Result<Option<Vec<Pieces>>> {
        let mut branches = self.branches(plan, None)?;
        for branch in &mut branches {
            branch.pinned =
                branch.columns.iter().rev().take(keys).find_map(|key| self.sources.sole_input(key));
        }
        self.finish(branches)
    }

    /// The rows of a call that pass some `filters`. `None` if they are best joined as they are.
    pub(in crate::plan) fn call(
        mut self,
        inputs: &[NamedInput],
        filters: &[Expr],
    ) -> Result<Option<Vec<Pieces>>> {
        if filters.is_empty() && !inputs.iter().any(|input| self.may_have_parts(&input.plan)) {
            return Ok(None);
        }
        let natural = join_by_name(inputs)?;
        let branches = self.natural(&natural, filters)?;
        let is_plain = |Pieces { join, matches, .. }: &Pieces| {
            let has_same_keys = join.pairs_on_keys() == natural.pairs_on_keys();
            join.inputs.len() == inputs.len() && has_same_keys && join.links.is_empty() && matches.is_empty()
        };
        Ok(self.finish(branches)?.filter(|pieces| !matches!(&pieces[..], [only] if is_plain(only))))
    }

    fn finish(&mut self, mut branches: Vec<Branch>) -> Result<Option<Vec<Pieces>>> {
        if self.takes_any_shape {
            let most = MAX_BRANCHES / branches.len();
            branches = branches.into_iter().flat_map(|branch| branch.split(most, &self.sources)).collect();
        }
        let pieces =
            branches.into_iter().map(|branch| Pieces::of(branch, self.takes_any_shape, &mut self.sources));
        Ok(pieces.collect::<Result<Vec<_>>>()?.into_iter().collect())
    }

    fn may_have_parts(&self, plan: &LogicalPlan) -> bool {
        has_parts(plan) || any_node(plan, &|node| (self.request_of)(node).is_some())
    }

    fn branches(&mut self, plan: &LogicalPlan, alias: Option<&str>) -> Result<Vec<Branch>> {
        match plan {
            LogicalPlan::Join(join) => self.join(plan, Meeting::of(join)?, alias, false),
            LogicalPlan::Union(union) if self.takes_any_shape => self.union(plan, union, alias),
            LogicalPlan::SubqueryAlias(named) => self.branches(&named.input, Some(named.alias.table())),
            LogicalPlan::Sort(sort) if sort.fetch.is_none() => self.branches(&sort.input, alias),
            LogicalPlan::TableScan(scan) if scan.fetch.is_none() => self.scan(plan, scan, alias),
            LogicalPlan::Projection(projection) if projection.expr.iter().all(is_movable) => {
                let mut branches = self.branches(&projection.input, alias)?;
                for branch in &mut branches {
                    let value =
                        |expr: &Expr| substitute(expr.clone(), projection.input.schema(), &branch.columns);
                    branch.columns = projection.expr.iter().map(value).collect::<Result<_>>()?;
                }
                let is_large = |column: &Expr| size_of_expr(column) > MAX_EXPRESSION;
                let has_grown = branches.iter().flat_map(|branch| &branch.columns).any(is_large)
                    && !projection.expr.iter().any(is_large);
                Ok(if has_grown { self.whole(plan, alias, Some("very large expressions")) } else { branches })
            }
            LogicalPlan::Filter(filter) if is_movable(&filter.predicate) => {
                let mut branches = match Meeting::below(filter)? {
                    None => self.branches(&filter.input, alias)?,
                    unmatched => self.join(&filter.input, unmatched, alias, false)?,
                };
                for branch in &mut branches {
                    let predicate = substitute(filter.predicate.clone(), plan.schema(), &branch.columns)?;
                    branch.require(predicate, &self.sources);
                }
                Ok(branches)
            }
            _ => Ok(self.whole(plan, alias, None)),
        }
    }

    fn whole(
        &mut self,
        plan: &LogicalPlan,
        alias: Option<&str>,
        reason: Option<&'static str>,
    ) -> Vec<Branch> {
        vec![Branch::whole(plan, alias.unwrap_or("query"), reason, &mut self.sources)]
    }

    /// The rows of a sample that leaves none out are those that it is drawn from.
    fn scan(&mut self, plan: &LogicalPlan, scan: &TableScan, alias: Option<&str>) -> Result<Vec<Branch>> {
        let runs_alike = |request: &Request| {
            let own = request.options.or(self.options);
            matches!(request.draw, Draw::Shuffle | Draw::Kept)
                && request.is_whole()
                && (own.method, own.shards) == (self.options.method, self.options.shards)
        };
        let Some(request) = (self.request_of)(plan).filter(runs_alike) else {
            return Ok(vec![Branch::of_scan(
                scan,
                alias.unwrap_or(scan.table_name.table()),
                &mut self.sources,
            )?]);
        };
        let filters = unnormalize_cols(scan.filters.clone());
        let branches = match &request.rows {
            Rows::Natural(inputs) => self.natural(&join_by_name(inputs)?, &filters)?,
            Rows::Query(query) => {
                self.branches(&self.planner.optimize_rows(filtered(query.clone(), &filters)?)?, alias)?
            }
        };
        Ok(branches.into_iter().map(|branch| branch.selecting(scan.projection.as_ref())).collect())
    }

    fn union(&mut self, plan: &LogicalPlan, union: &Union, alias: Option<&str>) -> Result<Vec<Branch>> {
        let mut branches = Vec::new();
        for input in &union.inputs {
            branches.extend(self.branches(input, None)?);
        }
        // Tables are read whole in any case, unless their columns can be fetched late.
        let is_in_files = |branch: &Branch| is_parquet_table(&self.sources.described(branch.inputs[0]).plan);
        // A seeded order must not depend on where the rows are. Within a join, each branch would multiply those of the others.
        let splits_tables = if self.options.seed.is_some() && self.options.has_order_version(2) {
            self.joins_around == 0
        } else {
            branches.iter().all(is_in_files)
        };
        let pays = splits_tables || !branches.iter().all(Branch::is_one_input);
        Ok(if pays && branches.len() <= MAX_BRANCHES { branches } else { self.whole(plan, alias, None) })
    }

    fn join(
        &mut self,
        plan: &LogicalPlan,
        meeting: Option<Meeting<'_>>,
        alias: Option<&str>,
        is_last: bool,
    ) -> Result<Vec<Branch>> {
        let can_move =
            |own: &Meeting<'_>| (is_last && own.kind == Kind::Inner) || own.conditions.iter().all(is_movable);
        let Some(meeting) = meeting.filter(can_move).filter(|_| self.sources.len() < MAX_SOURCES) else {
            return Ok(self.whole(plan, alias, None));
        };
        let has_key = meeting.conditions.iter().any(|condition| meeting.as_equality(condition).is_some());
        let is_equi_join = meeting.kind == Kind::Inner && (has_key || meeting.conditions.is_empty());
        if !is_equi_join && !self.takes_any_shape {
            return Ok(self.whole(plan, alias, Some(EQUI_JOINS_ONLY)));
        }
        let ways = if meeting.kind == Kind::Inner { 1 } else { meeting.ways().len() };
        let kept = self.copies(meeting.kept, if meeting.kind == Kind::Full { ways } else { 1 })?;
        let other = self.copies(meeting.other, ways)?;
        let branches = Joiner { meeting: &meeting, sources: &mut self.sources }.join(&kept, &other)?;

        let is_read_once = ways == 1 && branches.len() == 1;
        let can_be_read = is_read_once || branches.iter().all(|branch| branch.is_repeatable(&self.sources));
        Ok(if can_be_read && branches.len() <= MAX_BRANCHES {
            branches
        } else {
            self.whole(plan, alias, None)
        })
    }

    fn copies(&mut self, plan: &LogicalPlan, count: usize) -> Result<Copies> {
        (0..count).map(|_| self.side_of_join(plan)).collect()
    }

    fn side_of_join(&mut self, plan: &LogicalPlan) -> Result<Vec<Branch>> {
        self.joins_around += 1;
        let branches = self.branches(plan, None);
        self.joins_around -= 1;
        branches
    }

    /// The rows of a call, whose inputs are joined as in `natural`, that pass some `filters`.
    fn natural(&mut self, natural: &JoinSpec, filters: &[Expr]) -> Result<Vec<Branch>> {
        let Predicates { on_inputs, across } = Predicates::place(natural, filters)?;
        let mut call = CallBranches::new(natural);
        for (input, filters) in natural.inputs.iter().zip(on_inputs) {
            let plan = filtered(input.plan.clone(), &filters)?;
            let has_parts = self.may_have_parts(&plan);
            let apart = if has_parts {
                let rows = self.planner.optimize_rows(plan.clone())?;
                if natural.inputs.len() > 1 { self.side_of_join(&rows)? } else { self.branches(&rows, None)? }
            } else {
                Vec::new()
            };
            call.add(plan, apart, &mut self.sources);
        }
        call.finish(&across, &self.sources)
    }
}
