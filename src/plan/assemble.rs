//! Puts the pieces of a query together again, as a plan whose rows come in random order.
//!
//! ```text
//!  for each branch:  random join --> predicates --> matches --> columns
//!                                                                 |
//!                      merged by arrival time, if there are several --> last predicates
//! ```

use std::sync::Arc;

use datafusion::common::Column;
use datafusion::error::Result;
use datafusion::logical_expr::utils::conjunction;
use datafusion::logical_expr::{Expr, LogicalPlan, ident, lit};

use super::apart::{Pieces, RequestOf};
use super::join_table::{Cluster, JoinTable, MAX_DETOURS};
use super::match_table::with_matches;
use super::scan::unique_scan;
use super::shared_parts::SharedParts;
use super::union_table::merged;
use crate::spec::{Cut, JoinSpec, Method, Options, Purpose, Role, Task, arrival_field};
use crate::support::logical::{filtered, last_column, named_as, project};

/// The column that says whether a row of a branch is kept.
const KEPT: &str = "union#kept";

/// Fewer rows cost less to gather than it costs to run a plan twice.
const FAR_OFFSET: usize = 1 << 16;

#[derive(Clone)]
pub(super) struct Assembler {
    /// With the session's settings filled in.
    pub options: Options,
    /// That of each join. It has no offset.
    pub cut: Cut,
    pub cluster: Option<Arc<dyn Cluster>>,
    /// Whether a last column has each row's arrival time.
    pub timed: bool,
    pub request_of: RequestOf,
}

impl Assembler {
    pub(super) fn table(&self, join: JoinSpec, task: Task) -> JoinTable {
        let options = match task {
            // Counting needs slots that can be drawn without a ban, whatever method would sample best.
            Task::Count => Options { method: Some(Method::Flat), ..self.options },
            Task::Draw | Task::Sort => Options { error: None, ..self.options },
        };
        let (timed, cluster) = (self.timed, self.cluster.clone());
        JoinTable {
            join,
            task,
            timed,
            options,
            cut: self.cut,
            aim: None,
            role: Role::Join,
            request_of: self.request_of,
            cluster,
            unlinked: None,
            detours: MAX_DETOURS,
        }
    }

    /// The same for one of several branches, which is drawn independently of the others.
    pub(super) fn for_branch(&self, branch: usize) -> Self {
        Self { options: self.options.for_stream((branch as i64) << 16), timed: true, ..self.clone() }
    }

    /// The same with arrival times, if the rows of `branches` are best resumed by those after so many `rows`. One join
    /// with nothing above it skips them itself.
    pub(super) fn resuming(&self, branches: &[Pieces], rows: usize) -> Option<Self> {
        let is_one_join = matches!(branches, [only] if only.matches.is_empty()) && !self.options.is_sharded();
        let can_run_twice = self.options.seed.is_some()
            && self.cluster.is_none()
            && branches.iter().all(Pieces::is_repeatable);
        (rows >= FAR_OFFSET && !is_one_join && can_run_twice && self.cut.start().is_none()).then(|| Self {
            timed: true,
            cut: Cut { is_resumed: true, ..self.cut },
            ..self.clone()
        })
    }

    /// Has each part of `branches` that differs from run to run computed once, if it is read twice. All are if they
    /// are `read_again` by another plan. Shards could not spill such a part, and a cluster could not share it.
    pub(super) fn compute_once(&self, branches: &mut [Pieces], read_again: bool) -> Result<SharedParts> {
        let can_share = self.cluster.is_none() && !self.options.is_sharded();
        if can_share { SharedParts::among(branches, read_again) } else { Ok(SharedParts::default()) }
    }

    /// The rows of all `branches`, under these `names`.
    pub(super) fn rows(&self, mut branches: Vec<Pieces>, names: Vec<Column>) -> Result<LogicalPlan> {
        self.compute_once(&mut branches, self.cut.is_resumed)?;
        if let [only] = &branches[..] {
            let table = self.table(only.join.clone(), Task::Draw);
            return self.of_table(table, branches.remove(0), names);
        }
        let has_last_predicates = branches.iter().any(|branch| !branch.last_predicates.is_empty());
        let column_name = |place: usize| format!("union#{place}");
        let mut plans = Vec::new();
        for (number, mut branch) in branches.into_iter().enumerate() {
            let own = self.for_branch(number);
            let is_kept = conjunction(std::mem::take(&mut branch.last_predicates)).unwrap_or(lit(true));
            branch.columns.push(is_kept);
            let names =
                (0..names.len()).map(column_name).chain([KEPT.to_owned()]).map(Column::new_unqualified);
            let table = JoinTable { role: Role::Branch, ..own.table(branch.join.clone(), Task::Draw) };
            plans.push(own.of_table(table, branch, names.collect())?);
        }
        let rows =
            filtered(merged(plans)?, Vec::from_iter(has_last_predicates.then(|| ident(KEPT))).as_slice())?;
        let columns =
            names.into_iter().enumerate().map(|(place, name)| named_as(ident(column_name(place)), name));
        self.project(columns.collect(), rows)
    }

    /// The rows of one branch, whose join is `table`.
    pub(super) fn of_table(
        &self,
        table: JoinTable,
        pieces: Pieces,
        names: Vec<Column>,
    ) -> Result<LogicalPlan> {
        let arrival = ident(arrival_field(table.join.columns.len()).name());
        let mut rows = filtered(
            unique_scan(Arc::new(JoinTable { unlinked: pieces.unlinked, aim: pieces.aim, ..table }))?,
            &pieces.predicates,
        )?;
        for wanted in pieces.matches {
            rows = with_matches(rows, wanted, Purpose::default())?;
        }
        let columns = pieces.columns.into_iter().zip(names).map(|(value, name)| named_as(value, name));
        self.project_with(columns.collect(), arrival, filtered(rows, &pieces.last_predicates)?)
    }

    /// A projection that also passes on the arrival times in the last column of `input`, if there are any.
    pub(super) fn project(&self, columns: Vec<Expr>, input: LogicalPlan) -> Result<LogicalPlan> {
        if self.timed {
            self.project_with(columns, last_column(&input), input)
        } else {
            project(input, columns)
        }
    }

    fn project_with(&self, mut columns: Vec<Expr>, arrival: Expr, input: LogicalPlan) -> Result<LogicalPlan> {
        let name = arrival_field(columns.len()).name().clone();
        columns.extend(self.timed.then(|| arrival.alias(name)));
        project(input, columns)
    }
}
