//! Keeps the order of a sample under the joins that stand above it.
//!
//! A join that makes at most one row of each drawn row leaves a uniform order uniform. A semi or anti join always
//! does. An inner or left join does if no key of its other side repeats, which shows only when that side is read.
//! The rows are shuffled instead if one does, or if a join keeps none of the first rows that are drawn.

use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use async_trait::async_trait;
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::plan_datafusion_err;
use datafusion::error::{DataFusionError, Result};
use datafusion::logical_expr::utils::disjunction;
use datafusion::logical_expr::{Expr, LogicalPlan, TableType, ident, lit};
use datafusion::physical_plan::ExecutionPlan;

use super::apart::{Kind, Match, Meeting, RequestOf, is_movable, is_repeatable};
use super::match_table::with_matches;
use crate::spec::Purpose;
use crate::support::logical::{filtered, is_row_wise, named_as, project, sorts, with_input};

pub(super) struct OrderKeeper {
    request_of: RequestOf,
    /// Whether a join has been met, any of which may ask for a shuffle after all.
    pub has_joins: bool,
    /// If not, a join that keeps few rows does not ask for one.
    can_shuffle: bool,
}

impl OrderKeeper {
    pub(super) fn new(request_of: RequestOf, can_shuffle: bool) -> Self {
        Self { request_of, has_joins: false, can_shuffle }
    }

    /// The rows of `plan`, which has been optimized, in the order of a sample below it. `None` if they cannot have it.
    pub(super) fn rows(&mut self, plan: &LogicalPlan) -> Result<Option<LogicalPlan>> {
        let input = match plan {
            LogicalPlan::TableScan(_) => {
                let is_sample = (self.request_of)(plan).is_some_and(|request| request.draw.is_shuffle());
                return Ok(is_sample.then(|| plan.clone()));
            }
            LogicalPlan::Join(join) => return self.join(plan, Meeting::of(join)?),
            LogicalPlan::Filter(filter) => match Meeting::below(filter)? {
                None => self.rows(&filter.input)?,
                unmatched => self.join(&filter.input, unmatched)?,
            },
            LogicalPlan::Window(window) if !sorts(window) => self.rows(&window.input)?,
            LogicalPlan::Limit(_) | LogicalPlan::Unnest(_) => self.rows(plan.inputs()[0])?,
            _ if is_row_wise(plan) => self.rows(plan.inputs()[0])?,
            _ => None,
        };
        input.map(|input| with_input(plan, &input)).transpose()
    }

    fn join(&mut self, plan: &LogicalPlan, meeting: Option<Meeting<'_>>) -> Result<Option<LogicalPlan>> {
        let can_keep = |own: &Meeting<'_>| {
            let can_be_read = own.ways().len() == 1 || is_repeatable(own.other);
            own.kind != Kind::Full && can_be_read && own.conditions.iter().all(is_movable)
        };
        let Some(meeting) = meeting.filter(can_keep) else {
            return Ok(None);
        };
        let swapped = (meeting.kind == Kind::Inner).then(|| meeting.swapped());
        for meeting in [meeting].into_iter().chain(swapped) {
            if let Some(drawn) = self.rows(meeting.kept)? {
                let (rows, columns) =
                    self.matched(&meeting, Meeting::renamed(&drawn, &meeting.kept_columns())?)?;
                let named = columns
                    .into_iter()
                    .zip(plan.schema().columns())
                    .map(|(value, name)| named_as(value, name));
                return project(rows, named).map(Some);
            }
        }
        Ok(None)
    }

    /// The rows of `meeting` for the `drawn` rows of its kept side, and the join's columns in terms of those.
    fn matched(&mut self, meeting: &Meeting<'_>, mut drawn: LogicalPlan) -> Result<(LogicalPlan, Vec<Expr>)> {
        let is_lookup = matches!(meeting.kind, Kind::Inner | Kind::Left);
        self.has_joins = true;
        let ways = if is_lookup { vec![meeting.conditions.clone()] } else { meeting.ways() };
        let keeps = match meeting.kind {
            Kind::Inner | Kind::Semi => (ways.len() == 1).then_some(true),
            Kind::Anti | Kind::Unmatched => Some(false),
            Kind::Left | Kind::Full | Kind::Mark => None,
        };
        let (other, mut marks) = (Meeting::renamed(meeting.other, &meeting.other_columns())?, Vec::new());
        for (number, conditions) in ways.into_iter().enumerate() {
            let mark = format!("match#found#{number}");
            marks.push(ident(&mark));
            drawn = with_matches(
                drawn,
                Match { other: other.clone(), conditions, mark },
                Purpose { is_lookup, keeps: keeps.filter(|_| self.can_shuffle) },
            )?;
        }
        let (kept, found) = (meeting.kept_columns(), disjunction(marks).unwrap_or(lit(false)));
        let (predicates, columns) = match meeting.kind {
            Kind::Inner => (vec![found], meeting.in_order(kept, meeting.other_columns())),
            Kind::Left | Kind::Full => (Vec::new(), meeting.in_order(kept, meeting.other_columns())),
            Kind::Semi => (vec![found], kept),
            Kind::Anti => (vec![!found], kept),
            Kind::Unmatched => (vec![!found], meeting.in_order(kept, meeting.nulls())),
            Kind::Mark => (Vec::new(), [kept, vec![found]].concat()),
        };
        Ok((filtered(drawn, &predicates)?, columns))
    }
}

/// Stands in for the shuffle of rows whose order by weight cannot be kept. It has this schema, and fails.
#[derive(Debug)]
pub(super) struct LostWeights(pub SchemaRef);

impl LostWeights {
    pub(super) fn error() -> DataFusionError {
        plan_datafusion_err!(
            "random_join: a join, a union or a grouping above a call with a weight would lose its order; give the \
             call its LIMIT in a subquery, or make the other tables inputs of the call"
        )
    }
}

#[async_trait]
impl TableProvider for LostWeights {
    fn schema(&self) -> SchemaRef {
        Arc::clone(&self.0)
    }

    fn table_type(&self) -> TableType {
        TableType::Temporary
    }

    async fn scan(
        &self,
        _: &dyn Session,
        _: Option<&Vec<usize>>,
        _: &[Expr],
        _: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        Err(Self::error())
    }
}
