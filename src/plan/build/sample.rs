//! A request with all that the rules need to know: its final seed, its filters, and how much of it is read.

use std::sync::Arc;

use datafusion::catalog::TableProvider;
use datafusion::common::{DFSchema, internal_err, plan_err};
use datafusion::error::Result;
use datafusion::logical_expr::{Expr, LogicalPlan};

use crate::costs::order::MOST_PREJOIN_DEPTH;
use crate::plan::children::ChildPlanner;
use crate::plan::decompose::{AvoidedJoins, Branch, Decomposer};
use crate::plan::join::JoinDesign;
use crate::plan::lower::Lowering;
use crate::plan::tables::{Pushdown, RequestTable, fraction_passing};
use crate::plan::tree::{JoinNode, SamplePlan};
use crate::spec::{Design, Draw, Fraction, LogicalJoin, Method, Options, Request, Role, Rows, Slice, Task};
use crate::support::logical::{filtered, project, renamed, substitute};

#[derive(Clone)]
pub(in crate::plan) struct Sample<'a> {
    /// The request, without its offset and its filters.
    pub(super) table: RequestTable,
    /// The predicates that apply before the rows are drawn.
    pub(super) filters: Vec<Expr>,
    /// The request's options with the session's settings filled in, and with its final seed.
    pub(super) options: Options,
    pub(super) has_limit: bool,
    pub(super) offset: usize,
    pub(super) lowering: Lowering<'a>,
    /// Where the joins that need not be computed are noted. `None` if they are to be computed.
    pub(super) avoided: Option<AvoidedJoins>,
}

/// The samples that a plan takes of its own intermediate rows. Each number picks a stream of the seed, and so is part of
/// every order version.
#[derive(Clone, Copy)]
pub(super) enum Nested {
    Shuffle = 1,
    Times = 5,
}

/// The stream of the seed that says when rows are drawn again.
pub(super) const REPEATS: i64 = 7 << 32;

impl<'a> Sample<'a> {
    /// `filters` are those that the optimizer has handed to `table`. If they stay above it too, they take the limit of
    /// `pushdown` with them.
    pub(in crate::plan) fn new(
        table: &RequestTable,
        filters: &[Expr],
        pushdown: &mut Pushdown,
        lowering: Lowering<'a>,
    ) -> Result<Self> {
        let (mut request, mut filters) = (table.request().clone(), filters.to_vec());
        let bounded = filters.iter().filter_map(|filter| fraction_passing(filter, &request));
        if let Some(passing) = bounded.reduce(Fraction::intersection) {
            request.slice.fraction =
                Some(passing.intersection(request.slice.fraction.unwrap_or(Fraction::ALL)));
            (filters, pushdown.limit) = (Vec::new(), None);
        }
        if !request.filters.is_empty() {
            let row = SamplePlan::computed(table.clone().into_scan()?).placeholder();
            let planner = ChildPlanner::new(lowering.session)?;
            filters = planner.simplify(std::mem::take(&mut request.filters), row)?;
            // A rule that scans the table again must be able to hand these filters back to it.
            request.awaits_filter = true;
        }
        request.slice.offset = 0;
        let options = table.options_in(lowering.session.config_options())?;
        if request.slice.share.is_some() && options.seed.is_none() {
            return plan_err!(
                "random_join: parts need a seed, so that they are of one order; add one, as in seed => 42"
            );
        }
        let table = table.with_same_columns(request);
        Ok(Self {
            table,
            filters,
            options,
            has_limit: pushdown.limit.is_some(),
            offset: pushdown.offset,
            lowering,
            avoided: Some(AvoidedJoins::default()),
        })
    }

    pub(super) fn request(&self) -> &Request {
        self.table.request()
    }

    pub(super) fn is_seeded(&self) -> bool {
        self.options.seed.is_some()
    }

    pub(super) fn has_only_stages(&self) -> bool {
        self.lowering.site.has_only_stages()
    }

    pub(super) fn planner(&self) -> Result<ChildPlanner<'a>> {
        let mut planner = ChildPlanner::new(self.lowering.session)?;
        planner.orders_wide_joins = self.options.has_order_version(2);
        Ok(planner)
    }

    /// A decomposer for joins that are drawn by this `method`.
    pub(super) fn decomposer(&self, method: Option<Method>) -> Result<Decomposer<'a>> {
        let options = Options { method, ..self.options };
        let takes_any_shape = options.takes_any_shape() && !self.has_only_stages();
        Ok(Decomposer::new(self.planner()?, options, takes_any_shape, self.avoided.clone()))
    }

    /// The branches of some `rows`, to learn something about them and not to draw them. There may be none.
    pub(super) fn inspect(&self, rows: LogicalPlan) -> Result<Vec<Branch>> {
        let apart = Self { avoided: self.avoided.as_ref().map(|_| AvoidedJoins::default()), ..self.clone() };
        Ok(apart
            .decomposer(None)?
            .with_strata(&self.planner()?.optimize_rows(rows)?, 0..0, false)?
            .unwrap_or_default())
    }

    /// The rows of the request that pass the filters. `None` if they are the inputs of a call.
    pub(super) fn query(&self) -> Result<Option<LogicalPlan>> {
        let Rows::Query(query) = &self.request().rows else {
            return Ok(None);
        };
        filtered(query.clone(), &self.filters).map(Some)
    }

    /// For a request with a design: the rows that pass the filters, and the request's columns in terms of those.
    pub(super) fn select_list(&self) -> Result<(LogicalPlan, Vec<Expr>)> {
        let Rows::Query(LogicalPlan::Projection(list)) = &self.request().rows else {
            return internal_err!("a design needs a projection");
        };
        let filters = self.filters.iter().map(|filter| substitute(filter.clone(), &list.schema, &list.expr));
        Ok((
            filtered(LogicalPlan::clone(&list.input), &filters.collect::<Result<Vec<_>>>()?)?,
            list.expr.clone(),
        ))
    }

    /// A sample with the seed of this one, of all of some other `rows`.
    pub(super) fn of_rows(&self, rows: LogicalPlan, draw: Draw, design: Design) -> Result<Self> {
        let table = self.table.changed(|request| {
            *request =
                Request { rows: Rows::Query(rows), draw, design, slice: Slice::default(), ..request.clone() };
        })?;
        Ok(Self { table, filters: Vec::new(), has_limit: false, offset: 0, ..self.clone() })
    }

    /// `plan`, whose top operators give the schema of the request's table.
    pub(in crate::plan) fn for_its_table(&self, plan: SamplePlan) -> Result<SamplePlan> {
        Ok(plan.for_table(&Arc::new(DFSchema::try_from(self.table.schema())?)))
    }

    /// A node that does `task` with all rows of `join`, under the options and the slice of this sample.
    pub(super) fn join_node(&self, join: LogicalJoin, task: Task) -> JoinNode {
        let options = match task {
            // Counting needs slots that can be drawn without a ban, whatever method would sample best.
            Task::Count => Options { method: Some(Method::Flat), ..self.options },
            Task::Draw | Task::Sort => Options { error: None, ..self.options },
        };
        // A pilot sample of one shard says nothing about the others, and stages cannot switch plans while it runs.
        let is_local = !options.is_sharded() && !self.has_only_stages();
        let can_switch = task == Task::Draw && is_local && self.request().draw != Draw::Listed;
        JoinNode {
            join,
            predicates: Vec::new(),
            unlinked: None,
            pilots: Vec::new(),
            prejoin_depth: if can_switch { MOST_PREJOIN_DEPTH } else { 0 },
            design: JoinDesign::default(),
            task,
            options,
            slice: self.request().slice,
            resumption: None,
            role: Role::Join,
            branches: 1,
            reads_all_fingerprints: false,
        }
    }

    /// The rows that pass the filters of this request after a `change`. It is planned when they are needed.
    pub(super) fn changed(&self, change: impl FnOnce(&mut Request)) -> Result<LogicalPlan> {
        filtered(self.table.changed(change)?.into_scan()?, &self.filters)
    }

    /// A further sample, of some intermediate `rows`. It has the options of this one, and another stream of its seed.
    pub(super) fn nested(&self, rows: LogicalPlan, nested: Nested) -> Result<LogicalPlan> {
        let names = rows.schema().columns();
        let draw = match nested {
            Nested::Shuffle => Draw::Shuffle,
            Nested::Times => Draw::Times,
        };
        let request =
            Request { number: nested as u32, ..Request::new(Rows::Query(rows), draw, self.options) };
        let scan = self.table.changed(|outer| *outer = request)?.into_scan()?;
        project(scan.clone(), renamed(&scan, names))
    }
}
