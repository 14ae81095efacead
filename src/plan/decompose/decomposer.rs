//! Walks a plan from the bottom up, and gives its rows as branches of a union.
//!
//! The plan must have been through DataFusion's optimizer, which finds the equalities in `ON`, `USING` and
//! `WHERE`, and turns subqueries into joins.

use std::ops::Range;
use std::sync::{Arc, Mutex};

use datafusion::error::Result;
use datafusion::logical_expr::expr_rewriter::unnormalize_cols;
use datafusion::logical_expr::{Aggregate, Distinct, Expr, Join, LogicalPlan, TableScan, Union};
use renum::lock;

use super::branch::{Branch, Ranges};
use super::calls::CallBranches;
use super::distinct::{add_bag, distinct_rows};
use super::joins::{Copies, JoinDecomposer};
use super::oriented::{JoinKind, OrientedJoin};
use super::partial::PartialBranch;
use super::ranges::add_implied_bounds;
use super::sources::Sources;
use crate::costs::order::{
    MOST_BRANCHES, MOST_DECOMPOSED_INPUTS, MOST_EXPRESSION_TERMS, MOST_PREJOIN_DEPTH, MOST_RELEASED_INPUTS,
};
use crate::plan::analysis::{has_joins_or_unions, is_movable, is_parquet_table, obstacle_in};
use crate::plan::children::ChildPlanner;
use crate::plan::join::{Predicates, join_by_name};
use crate::plan::tables::{RequestTable, has_request};
use crate::spec::obstacle::EQUI_JOINS_ONLY;
use crate::spec::{Draw, LogicalJoin, NamedInput, Options, Request, Rows};
use crate::support::logical::{filtered, size_of_expr, substitute};

pub(in crate::plan) enum Decomposition {
    Branches(Vec<Branch>),
    /// The rows are one input, with what it takes to compute them.
    OneInput(Option<&'static str>),
}

/// The joins that decomposers have made lookups for, so that they need not be computed. Small ones are better computed.
pub(in crate::plan) type AvoidedJoins = Arc<Mutex<Vec<LogicalPlan>>>;

pub(in crate::plan) struct Decomposer<'a> {
    planner: ChildPlanner<'a>,
    options: Options,
    /// Whether more than inner equi-joins is taken apart.
    takes_any_shape: bool,
    /// How many joins stand around the subplan that is being walked.
    joins_around: usize,
    /// Whether it does not matter how often a row of that subplan comes. A semi join is then an inner one.
    ignores_copies: bool,
    sources: Sources,
    /// `None` if no join is to be avoided.
    avoided: Option<AvoidedJoins>,
}

impl<'a> Decomposer<'a> {
    pub(in crate::plan) fn new(
        planner: ChildPlanner<'a>,
        options: Options,
        takes_any_shape: bool,
        avoided: Option<AvoidedJoins>,
    ) -> Self {
        let avoided = avoided.filter(|_| takes_any_shape && options.has_order_version(2));
        let (joins_around, ignores_copies, sources) = Default::default();
        Self { planner, options, takes_any_shape, joins_around, ignores_copies, sources, avoided }
    }

    fn oriented<'j>(&self, join: &'j Join) -> Result<Option<OrientedJoin<'j>>> {
        OrientedJoin::of(join, self.options.has_order_version(2))
    }

    pub(in crate::plan) fn query(mut self, plan: &LogicalPlan) -> Result<Decomposition> {
        let branches = match plan {
            // Its conditions need not be moved, since nothing is joined after it.
            LogicalPlan::Join(join) => self.join(plan, self.oriented(join)?, None, true)?,
            _ => self.branches(plan, None)?,
        };
        if let [only] = &branches[..]
            && only.is_one_input()
        {
            return Ok(Decomposition::OneInput(self.sources.described(only.inputs[0]).obstacle));
        }
        Ok(self.finish(branches)?.map_or(Decomposition::OneInput(obstacle_in(plan)), Decomposition::Branches))
    }

    /// The rows of `plan`, even if they are one input. The columns at the places `keys` are those of strata. If it
    /// `adds_bags`, keys from several inputs get an input that has them all.
    pub(in crate::plan) fn with_strata(
        mut self,
        plan: &LogicalPlan,
        keys: Range<usize>,
        adds_bags: bool,
    ) -> Result<Option<Vec<Branch>>> {
        let mut branches = self.branches(plan, None)?;
        for branch in &mut branches {
            if adds_bags {
                add_bag(branch, keys.clone(), &mut self.sources)?;
            }
            branch.pinned =
                branch.columns[keys.clone()].iter().rev().find_map(|key| self.sources.sole_input(key));
        }
        self.finish(branches)
    }

    /// The rows of a call that pass some `filters`. `None` if they are best joined as they are.
    pub(in crate::plan) fn call(
        mut self,
        inputs: &[NamedInput],
        filters: &[Expr],
    ) -> Result<Option<Vec<Branch>>> {
        if filters.is_empty() && !inputs.iter().any(|input| may_decompose(&input.plan)) {
            return Ok(None);
        }
        let natural = join_by_name(inputs)?;
        let branches = self.natural(&natural, filters)?;
        let is_plain = |Branch { join, lookups, .. }: &Branch| {
            let has_same_keys = join.pairs_on_keys() == natural.pairs_on_keys();
            join.inputs.len() == inputs.len() && has_same_keys && join.links.is_empty() && lookups.is_empty()
        };
        Ok(self.finish(branches)?.filter(|finished| !matches!(&finished[..], [only] if is_plain(only))))
    }

    fn finish(&mut self, mut branches: Vec<PartialBranch>) -> Result<Option<Vec<Branch>>> {
        let ranges = match (self.takes_any_shape, self.options.has_order_version(2)) {
            (false, _) => Ranges::Checked,
            (true, false) => Ranges::First,
            (true, true) => Ranges::Narrowest,
        };
        if !self.options.has_order_version(2)
            && branches.iter().any(|branch| branch.all_inputs().len() > MOST_RELEASED_INPUTS)
        {
            return Ok(None);
        }
        if self.takes_any_shape {
            let (most, sources) = (MOST_BRANCHES / branches.len(), &self.sources);
            // Each branch would have to join some of its inputs first, for the alternatives that are left.
            let is_too_split =
                |branch: &PartialBranch| branch.has_many_alternatives(MOST_PREJOIN_DEPTH, most, sources);
            if ranges == Ranges::Narrowest && branches.iter().any(is_too_split) {
                return Ok(None);
            }
            branches = branches.into_iter().flat_map(|branch| branch.split(most, sources)).collect();
        }
        if ranges == Ranges::Narrowest {
            for branch in &mut branches {
                add_implied_bounds(branch, &self.sources);
            }
        }
        let finished = branches.into_iter().map(|branch| Branch::of(branch, ranges, &mut self.sources));
        Ok(finished.collect::<Result<Vec<_>>>()?.into_iter().collect())
    }

    fn branches(&mut self, plan: &LogicalPlan, alias: Option<&str>) -> Result<Vec<PartialBranch>> {
        match plan {
            LogicalPlan::Join(join) => self.join(plan, self.oriented(join)?, alias, false),
            LogicalPlan::Union(union) if self.takes_any_shape => self.union(plan, union, alias),
            LogicalPlan::Aggregate(aggregate) => {
                Ok(self.distinct(aggregate)?.unwrap_or_else(|| self.whole(plan, alias, None)))
            }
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
                let is_large = |column: &Expr| size_of_expr(column) > MOST_EXPRESSION_TERMS;
                let has_grown = branches.iter().flat_map(|branch| &branch.columns).any(is_large)
                    && !projection.expr.iter().any(is_large);
                Ok(if has_grown { self.whole(plan, alias, Some("very large expressions")) } else { branches })
            }
            LogicalPlan::Filter(filter) if is_movable(&filter.predicate) => {
                let mut branches = match OrientedJoin::below(filter)? {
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
    ) -> Vec<PartialBranch> {
        vec![PartialBranch::whole(plan, alias.unwrap_or("query"), reason, &mut self.sources)]
    }

    /// The rows that DataFusion looks at to make those of `plan` distinct.
    pub(in crate::plan) fn witnesses(mut self, plan: &LogicalPlan) -> Result<Option<Vec<Branch>>> {
        self.ignores_copies = true;
        self.with_strata(plan, 0..0, false)
    }

    fn ignoring_copies<T>(&mut self, walk: impl FnOnce(&mut Self) -> T) -> T {
        let before = std::mem::replace(&mut self.ignores_copies, true);
        let walked = walk(self);
        self.ignores_copies = before;
        walked
    }

    /// `None` unless `aggregate` only makes the rows of some joins distinct, and a lookup can do that.
    fn distinct(&mut self, aggregate: &Aggregate) -> Result<Option<Vec<PartialBranch>>> {
        let Aggregate { input, group_expr, aggr_expr, schema, .. } = aggregate;
        let is_key = |key: &Expr| is_movable(key) && !matches!(key, Expr::GroupingSet(_));
        let is_distinct = aggr_expr.is_empty() && group_expr.iter().all(is_key) && may_decompose(input);
        let Some(avoided) = self.avoided.clone().filter(|_| is_distinct) else {
            return Ok(None);
        };
        let mut branches = self.ignoring_copies(|walker| walker.branches(input, None))?;
        if branches.iter().all(PartialBranch::is_one_input) {
            return Ok(None);
        }
        for branch in &mut branches {
            let value = |key: &Expr| substitute(key.clone(), input.schema(), &branch.columns);
            branch.columns = group_expr.iter().map(value).collect::<Result<_>>()?;
        }
        let types: Vec<_> = schema.fields().iter().map(|field| field.data_type().clone()).collect();
        let distinct = distinct_rows(&branches, &types, &mut self.sources)?;
        lock(&avoided)
            .extend(distinct.is_some().then(|| LogicalPlan::Distinct(Distinct::All(Arc::clone(input)))));
        Ok(distinct)
    }

    /// The rows of a sample that leaves none out are those that it is drawn from.
    fn scan(
        &mut self,
        plan: &LogicalPlan,
        scan: &TableScan,
        alias: Option<&str>,
    ) -> Result<Vec<PartialBranch>> {
        let runs_alike = |request: &Request| {
            let inner = request.options.or(self.options);
            matches!(request.draw, Draw::Shuffle | Draw::Kept)
                && request.is_whole()
                && (inner.method, inner.shards) == (self.options.method, self.options.shards)
        };
        let table = RequestTable::scanned_by(plan);
        let request = table.as_ref().map(RequestTable::request).filter(|request| runs_alike(request));
        let filters = unnormalize_cols(scan.filters.clone());
        let branches = match request.map(|request| &request.rows) {
            Some(Rows::Natural(inputs)) => self.natural(&join_by_name(inputs)?, &filters)?,
            Some(Rows::Query(query)) => {
                self.branches(&self.planner.optimize_rows(filtered(query.clone(), &filters)?)?, alias)?
            }
            Some(Rows::Picks(_)) | None => {
                let label = alias.unwrap_or(scan.table_name.table());
                return Ok(vec![PartialBranch::of_scan(scan, label, &mut self.sources)?]);
            }
        };
        Ok(branches.into_iter().map(|branch| branch.selecting(scan.projection.as_ref())).collect())
    }

    fn union(
        &mut self,
        plan: &LogicalPlan,
        union: &Union,
        alias: Option<&str>,
    ) -> Result<Vec<PartialBranch>> {
        let mut branches = Vec::new();
        for input in &union.inputs {
            branches.extend(self.branches(input, None)?);
        }
        // Tables are read whole in any case, unless their columns can be fetched late.
        let is_in_files =
            |branch: &PartialBranch| is_parquet_table(&self.sources.described(branch.inputs[0]).plan);
        // A seeded order must not depend on where the rows are. Within a join, each branch would multiply those of the
        // others.
        let splits_tables = if self.options.seed.is_some() && self.options.has_order_version(2) {
            self.joins_around == 0
        } else {
            branches.iter().all(is_in_files)
        };
        let pays = splits_tables || !branches.iter().all(PartialBranch::is_one_input);
        Ok(if pays && branches.len() <= MOST_BRANCHES { branches } else { self.whole(plan, alias, None) })
    }

    fn join(
        &mut self,
        plan: &LogicalPlan,
        oriented: Option<OrientedJoin<'_>>,
        alias: Option<&str>,
        is_last: bool,
    ) -> Result<Vec<PartialBranch>> {
        let can_move = |join: &OrientedJoin<'_>| {
            (is_last && join.kind == JoinKind::Inner) || join.conditions.iter().all(is_movable)
        };
        let Some(mut oriented) =
            oriented.filter(can_move).filter(|_| self.sources.len() < MOST_DECOMPOSED_INPUTS)
        else {
            return Ok(self.whole(plan, alias, None));
        };
        // DataFusion's optimizer makes such a semi join of an inner one.
        let keeps_one_side =
            self.ignores_copies && oriented.kind == JoinKind::Semi && !oriented.matches_nulls;
        if keeps_one_side {
            oriented.kind = JoinKind::Inner;
        }
        let has_key = oriented.conditions.iter().any(|condition| oriented.as_equality(condition).is_some());
        let is_equi_join = oriented.kind == JoinKind::Inner && (has_key || oriented.conditions.is_empty());
        if !is_equi_join && !self.takes_any_shape {
            return Ok(self.whole(plan, alias, Some(EQUI_JOINS_ONLY)));
        }
        let disjuncts = if oriented.kind == JoinKind::Inner { 1 } else { oriented.disjuncts().len() };
        let kept = self.copies(oriented.kept, if oriented.kind == JoinKind::Full { disjuncts } else { 1 })?;
        let is_set_operation =
            oriented.matches_nulls && matches!(oriented.kind, JoinKind::Semi | JoinKind::Anti);
        let other = if is_set_operation && self.avoided.is_some() {
            self.ignoring_copies(|walker| walker.copies(oriented.other, disjuncts))?
        } else {
            self.copies(oriented.other, disjuncts)?
        };
        let mut avoided = self.avoided.as_deref().map(lock);
        let mut decomposer = JoinDecomposer {
            oriented: &oriented,
            sources: &mut self.sources,
            avoided: avoided.as_deref_mut(),
        };
        let mut branches = decomposer.join(&kept, &other)?;
        drop(avoided);
        for branch in branches.iter_mut().filter(|_| keeps_one_side) {
            branch.columns = branch.columns.drain(oriented.kept_places()).collect();
        }

        let is_read_once = disjuncts == 1 && branches.len() == 1;
        let can_be_read = is_read_once || branches.iter().all(|branch| branch.is_repeatable(&self.sources));
        Ok(if can_be_read && branches.len() <= MOST_BRANCHES {
            branches
        } else {
            self.whole(plan, alias, None)
        })
    }

    fn copies(&mut self, plan: &LogicalPlan, count: usize) -> Result<Copies> {
        (0..count).map(|_| self.side_of_join(plan)).collect()
    }

    fn side_of_join(&mut self, plan: &LogicalPlan) -> Result<Vec<PartialBranch>> {
        self.joins_around += 1;
        let branches = self.branches(plan, None);
        self.joins_around -= 1;
        branches
    }

    /// The rows of a call, whose inputs are joined as in `natural`, that pass some `filters`.
    fn natural(&mut self, natural: &LogicalJoin, filters: &[Expr]) -> Result<Vec<PartialBranch>> {
        let Predicates { on_inputs, across } = Predicates::place(natural, filters)?;
        let mut call = CallBranches::new(natural);
        for (input, filters) in natural.inputs.iter().zip(on_inputs) {
            let plan = filtered(input.plan.clone(), &filters)?;
            let decomposed = if may_decompose(&plan) {
                let rows = self.planner.optimize_rows(plan.clone())?;
                if natural.inputs.len() > 1 { self.side_of_join(&rows)? } else { self.branches(&rows, None)? }
            } else {
                Vec::new()
            };
            call.add(plan, decomposed, &mut self.sources);
        }
        call.finish(&across, &self.sources)
    }
}

fn may_decompose(plan: &LogicalPlan) -> bool {
    has_joins_or_unions(plan) || has_request(plan)
}
