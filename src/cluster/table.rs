//! A call as the scheduler sees it.

use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use async_trait::async_trait;
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::{internal_datafusion_err, plan_err};
use datafusion::error::Result;
use datafusion::logical_expr::{Expr, TableProviderFilterPushDown, TableType};
use datafusion::physical_optimizer::optimizer::PhysicalOptimizer;
use datafusion::physical_plan::projection::{ProjectionExec, ProjectionExpr};
use datafusion::physical_plan::{ExecutionPlan, execute_stream};
use futures::TryStreamExt;

use super::stage::StageExec;
use super::steps::{Split, Step};
use crate::options::{Options, Settings};
use crate::plan::{CountTable, JoinSpec, JoinTable, RandomJoinExec};
use crate::run::read::exact_rows;

#[derive(Debug, Clone)]
pub(super) struct Call {
    pub spec: JoinSpec,
    pub options: Options,
    pub counts: bool,
}

impl Call {
    pub(super) fn of(table: &dyn TableProvider) -> Option<Self> {
        let call = |spec: &JoinSpec, options, counts| Self { spec: spec.clone(), options, counts };
        let sampled = table.downcast_ref::<JoinTable>().map(|table| call(&table.spec, table.options, false));
        let counted = table.downcast_ref::<CountTable>().map(|table| call(&table.spec, table.options, true));
        sampled.or(counted).or(table.downcast_ref().cloned())
    }

    /// The table that would run it on one machine.
    fn local(&self, options: Options) -> Box<dyn TableProvider> {
        let spec = self.spec.clone();
        if self.counts {
            Box::new(CountTable { spec, options })
        } else {
            Box::new(JoinTable::new(spec, options))
        }
    }
}

#[async_trait]
impl TableProvider for Call {
    fn schema(&self) -> SchemaRef {
        self.local(self.options).schema()
    }

    fn table_type(&self) -> TableType {
        TableType::Temporary
    }

    fn supports_filters_pushdown(&self, filters: &[&Expr]) -> Result<Vec<TableProviderFilterPushDown>> {
        self.local(self.options).supports_filters_pushdown(filters)
    }

    async fn scan(
        &self,
        session: &dyn Session,
        projection: Option<&Vec<usize>>,
        filters: &[Expr],
        limit: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        if session.config_options().extensions.get::<Settings>().is_none() {
            return plan_err!(
                "random_join: the scheduler would ignore the random_join.* settings; \
                 pass its configuration through random_join_cluster::configure"
            );
        }
        // A task that is run again must draw the rows that it drew before.
        let mut options = self.options.in_session(session.config_options());
        options.seed.get_or_insert_with(rand::random);
        let local = self.local(options).scan(session, projection, filters, limit).await?;
        let local =
            local.downcast_ref::<RandomJoinExec>().ok_or_else(|| internal_datafusion_err!("not a join"))?;
        let (recipe, mut scans, mut sizes) = (local.recipe(), Vec::new(), Vec::new());
        scans.extend(local.children().into_iter().cloned());
        if options.is_sharded() {
            for scan in &scans {
                sizes.push(count_rows(scan, session).await?);
            }
            sizes = recipe.inputs.iter().map(|input| sizes[input.scan]).collect();
            scans = recipe.inputs.iter().map(|input| Arc::clone(&scans[input.scan])).collect();
        }
        let partitions = session.config().target_partitions();
        let split =
            Arc::new(Split { recipe: Arc::new(recipe.by_shard()), fetch: local.fetch(), sizes, partitions });
        let stage = |step, children| StageExec::try_new(step, Arc::clone(&split), children);
        let routes =
            scans.into_iter().enumerate().map(|(number, scan)| stage(Step::Route(number), vec![scan]));
        stage(Step::Merge, vec![stage(Step::Shards, routes.collect::<Result<_>>()?)?])
    }
}

/// Shares must come from the true sizes, or a seed would not fix the order. Where statistics do not
/// have them, the scheduler counts.
async fn count_rows(scan: &Arc<dyn ExecutionPlan>, session: &dyn Session) -> Result<usize> {
    if let Some(rows) = exact_rows(&**scan) {
        return Ok(rows);
    }
    let mut plan: Arc<dyn ExecutionPlan> =
        Arc::new(ProjectionExec::try_new(Vec::<ProjectionExpr>::new(), Arc::clone(scan))?);
    for rule in PhysicalOptimizer::new().rules {
        plan = rule.optimize(plan, session.config_options())?;
    }
    execute_stream(plan, session.task_ctx())?
        .try_fold(0, async |rows, batch| Ok(rows + batch.num_rows()))
        .await
}
