//! A join that has been taken apart, as a table.
//!
//! A query may have operators above its join that cannot be taken apart, such as a volatile filter.
//! They are planned over this table.

use std::fmt::Debug;
use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use async_trait::async_trait;
use datafusion::catalog::{Session, TableProvider};
use datafusion::error::Result;
use datafusion::logical_expr::utils::conjunction;
use datafusion::logical_expr::{Expr, TableProviderFilterPushDown, TableType};
use datafusion::physical_plan::ExecutionPlan;

use super::apart::{Aim, Prejoin, RequestOf, Unlinked};
use super::children::{ChildPlanner, likely_limit};
use super::lower::{Lowered, Lowering};
use super::predicates::Predicates;
use super::scan::{Wanted, take_filters, take_no_filters};
use crate::exec::{Detours, RandomJoinExec, RandomJoinFetchExec, operator_for};
use crate::run::Detour;
use crate::spec::{Cut, JoinSpec, Options, Recipe, Remedy, Role, Task, count_schema, drawn_schema};

/// The most times that some inputs of one join are joined first, one time after the other.
pub(super) const MAX_DETOURS: usize = 2;

#[derive(Debug, Clone)]
pub(super) struct JoinTable {
    pub join: JoinSpec,
    pub task: Task,
    /// Whether a last column has each row's arrival time.
    pub timed: bool,
    /// With the session's settings filled in.
    pub options: Options,
    pub cut: Cut,
    pub aim: Option<Aim>,
    pub role: Role,
    pub request_of: RequestOf,
    pub cluster: Option<Arc<dyn Cluster>>,
    /// What is tried first, if the join follows ranges.
    pub unlinked: Option<Unlinked>,
    /// How often some of its inputs may still be joined first.
    pub detours: usize,
}

/// The join that runs first, and the `others` that stand by for each of its `remedies`.
struct Attempt {
    table: JoinTable,
    predicates: Predicates,
    reason: &'static str,
    remedies: Vec<(Expr, Remedy)>,
    others: Vec<JoinTable>,
}

/// Runs joins somewhere else than in one operator of this process.
#[async_trait]
pub(crate) trait Cluster: Debug + Send + Sync {
    /// A plan that gives the first `fetch` rows of `recipe` over `scans`.
    async fn stages(
        &self,
        recipe: Recipe,
        scans: Vec<Arc<dyn ExecutionPlan>>,
        fetch: Option<usize>,
        session: &dyn Session,
    ) -> Result<Arc<dyn ExecutionPlan>>;
}

impl JoinTable {
    /// The same without so many more of its first `rows`, if it can pass over them without gathering them.
    pub(super) fn after(&self, rows: usize) -> Option<Self> {
        let is_merged = self.options.is_sharded() || self.cluster.is_some();
        let cut = Cut { offset: self.cut.offset.checked_add(rows)?, ..self.cut };
        (self.task == Task::Draw && !is_merged).then(|| Self { cut, ..self.clone() })
    }

    pub(super) async fn operator(
        &self,
        wanted: Wanted<'_>,
        session: &dyn Session,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let is_alone = self.role == Role::Join && !self.options.is_sharded() && self.cluster.is_none();
        if self.cut.is_scattered && !is_alone {
            return Err(Detour::UNSCATTERED.into());
        }
        let filters =
            if let Some(Aim::Groups { predicates, .. }) = &self.aim { predicates } else { wanted.filters };
        let Attempt { table, predicates, reason, remedies, others } = self.attempt(filters)?;
        // A session from across the FFI cannot plan another.
        let planner = (!others.is_empty()).then(|| ChildPlanner::expecting(likely_limit(session), session));
        let Some(Ok(planner)) = planner else {
            return table.join_operator(wanted, &predicates, &[], session).await;
        };
        let drawn = table.join_operator(wanted, &predicates, &remedies, session).await?;
        let mut plans = Vec::new();
        for (number, other) in others.into_iter().enumerate() {
            // Its filters must run before its offset.
            let wanted = Wanted { offset: self.cut.offset, ..wanted };
            let other = Self { cut: Cut { offset: 0, ..self.cut }, ..other };
            plans.push((Detour(number), planner.plan_later(wanted.of(Arc::new(other))?).await));
        }
        let schema = drawn.schema();
        Ok(operator_for(Detours { reason, plans }, vec![drawn], schema, session.config().target_partitions()))
    }

    fn attempt(&self, filters: &[Expr]) -> Result<Attempt> {
        let linked = Self { unlinked: None, ..self.clone() };
        if let Some(Unlinked { join, ranges }) = &self.unlinked {
            let predicates = Predicates::place(join, &[filters, ranges].concat())?;
            let remedies =
                Vec::from_iter(conjunction(predicates.across.clone()).map(|all| (all, Remedy::Ranges)));
            let table = Self { join: join.clone(), ..linked.clone() };
            return Ok(Attempt {
                table,
                predicates,
                reason: "few rows are in range",
                remedies,
                others: vec![linked],
            });
        }
        let predicates = Predicates::place(&self.join, filters)?;
        let may_detour = self.detours > 0
            && self.task == Task::Draw
            && !self.options.is_sharded()
            && self.cluster.is_none();
        let (mut remedies, mut others) = (Vec::new(), Vec::new());
        for prejoin in Prejoin::all(&self.join, if may_detour { &predicates.across } else { &[] })? {
            others.push(Self {
                join: prejoin.applied_to(&self.join)?,
                detours: self.detours - 1,
                ..self.clone()
            });
            remedies.push((prejoin.predicate, Remedy::Prejoin(prejoin.inputs)));
        }
        Ok(Attempt { table: linked, predicates, reason: "few rows pass the filter", remedies, others })
    }

    async fn join_operator(
        &self,
        wanted: Wanted<'_>,
        predicates: &Predicates,
        remedies: &[(Expr, Remedy)],
        session: &dyn Session,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let schema = self.schema();
        let selected = wanted.columns(&schema);
        let output = Arc::new(schema.project(&selected)?);
        let (selected, limit, partitions) = match self.task {
            Task::Count => (Vec::new(), None, 1),
            Task::Draw | Task::Sort => (selected, wanted.limit, session.config().target_partitions()),
        };
        let lowering = Lowering {
            task: self.task,
            options: self.options,
            cut: self.cut,
            aim: self.aim.as_ref(),
            selected: &selected,
            schema: output,
            predicates,
            remedies,
            limit,
            is_on_cluster: self.cluster.is_some(),
            role: self.role,
            request_of: self.request_of,
        };
        let Lowered { recipe, children, fetch } = lowering.lower(&self.join, session).await?;
        let drawn = match &self.cluster {
            Some(cluster) => cluster.stages(recipe, children, limit, session).await?,
            None => Arc::new(RandomJoinExec::new(recipe, children, limit, partitions)),
        };
        Ok(match fetch {
            Some(fetch) => Arc::new(RandomJoinFetchExec::new(Arc::new(fetch), drawn, limit)),
            None => drawn,
        })
    }
}

#[async_trait]
impl TableProvider for JoinTable {
    fn schema(&self) -> SchemaRef {
        match self.task {
            Task::Count => count_schema(),
            Task::Draw | Task::Sort => drawn_schema(&self.join.schema, self.timed),
        }
    }

    fn table_type(&self) -> TableType {
        TableType::Temporary
    }

    fn supports_filters_pushdown(&self, filters: &[&Expr]) -> Result<Vec<TableProviderFilterPushDown>> {
        let would_change_the_rest = self.cut.offset > 0 || matches!(self.aim, Some(Aim::Groups { .. }));
        Ok(if would_change_the_rest {
            take_no_filters(filters)
        } else {
            take_filters(filters, &self.schema(), self.timed)
        })
    }

    async fn scan(
        &self,
        session: &dyn Session,
        projection: Option<&Vec<usize>>,
        filters: &[Expr],
        limit: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        self.operator(Wanted::new(projection, filters, limit), session).await
    }
}
