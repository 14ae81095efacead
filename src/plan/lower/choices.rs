//! Lowers a choice among plans. Some are settled now, and the others while the plan runs.

use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use datafusion::common::tree_node::TreeNode;
use datafusion::physical_plan::{ExecutionPlan, ExecutionPlanProperties};

use super::operators::{Lowered, Lowering, renaming};
use crate::exec::{Choose, Fallback, RandomJoinFetchExec, keeping_its_sort};
use crate::plan::tables::Pushdown;
use crate::plan::tree::{Choice, SamplePlan};
use crate::run::SwitchPlan;
use crate::spec::obstacle::FALLBACK;

impl Lowering<'_> {
    pub(super) async fn choose(
        self,
        choice: &Choice,
        inputs: &[SamplePlan],
        needed: Pushdown,
        schema: SchemaRef,
    ) -> Lowered {
        let obstacle = if let Choice::OnFailure { obstacle, .. } = choice { *obstacle } else { None };
        let first =
            self.lower(&inputs[0], Pushdown { cause: obstacle.or(needed.cause), ..needed.clone() }).await;
        let alternative =
            async |place: usize, needed| self.optimize_and_lower(&inputs[1 + place], needed).await;
        match choice {
            &Choice::OnSignal { reason, ref signals, ref avoided, is_seeded } => {
                // A join may know before it runs that it cannot give these rows.
                let signal = first.as_ref().err().and_then(SwitchPlan::of);
                if let Some(place) = signals.iter().position(|&known| Some(known) == signal) {
                    return alternative(place, needed).await;
                }
                if self.site.has_only_stages() {
                    return with_names_of(&schema, first?);
                }
                let (first, mut plans) = (first?, Vec::new());
                for (&signal, input) in signals.iter().zip(&inputs[1..]) {
                    plans.push((signal, self.later(input, &needed).await?));
                }
                let mut counts = Vec::new();
                for rows in avoided {
                    counts.push(self.subplans().count(rows.clone()).await?);
                }

                Ok(self.operator(Choose::OnSignal { reason, plans, counts, is_seeded }, vec![first], schema))
            }
            Choice::OnFailure { .. } | Choice::IfTooLarge(_) if self.site.has_only_stages() => {
                with_names_of(&schema, first?)
            }
            &Choice::OnFailure { keeps_the_seed, is_sort, ref retry, .. } => {
                let first = keeping_its_sort(first?, self.session.config().target_partitions())?;
                let mut fallback = None;
                if let Some(input) = inputs.get(1) {
                    let plan =
                        self.later(input, &Pushdown { cause: Some(FALLBACK), ..needed.clone() }).await?;
                    fallback = Some(Fallback { plan, keeps_the_seed });
                }
                let has_limit = is_sort && needed.limit.is_some();
                let in_shards =
                    retry.as_ref().map_or(Ok(None), |retry| self.in_shards(retry, &first, &needed))?;
                Ok(self.operator(
                    Choose::OnFailure { in_shards, fallback, has_limit, obstacle },
                    vec![first],
                    schema,
                ))
            }
            Choice::IfTooLarge(retry) => {
                let first = first?;
                let in_shards @ Some(_) = self.in_shards(retry, &first, &needed)? else { return Ok(first) };
                let first = keeping_its_sort(first, self.session.config().target_partitions())?;
                let choose =
                    Choose::OnFailure { in_shards, fallback: None, has_limit: false, obstacle: None };
                Ok(self.operator(choose, vec![first], schema))
            }
            Choice::IfUnbounded => {
                let is_unbounded = |plan: &Arc<dyn ExecutionPlan>| plan.boundedness().is_unbounded();
                let may_be =
                    first.as_ref().map_or(Ok(true), |plan| plan.exists(|node| Ok(is_unbounded(node))))?;
                let unlimited = Pushdown { limit: None, ..needed.clone() };
                if may_be && is_unbounded(&alternative(0, unlimited).await?) {
                    alternative(0, needed).await
                } else {
                    first
                }
            }
            Choice::UnlessFetchedLate => {
                let first = first?;
                let fetches_few =
                    first.exists(|node| Ok(node.is::<RandomJoinFetchExec>() && node.fetch().is_some()))?;
                if fetches_few { Ok(first) } else { alternative(0, needed).await }
            }
        }
    }
}

/// `rows` under the names of `schema`, which the operator of a choice would have given them.
fn with_names_of(schema: &SchemaRef, rows: Arc<dyn ExecutionPlan>) -> Lowered {
    let names = schema.fields().iter().map(|field| field.name());
    let given = rows.schema();
    let are_given = given.fields().iter().zip(names.clone()).all(|(field, name)| field.name() == name);
    if are_given { Ok(rows) } else { renaming(rows, names.take(given.fields().len()).enumerate()) }
}
