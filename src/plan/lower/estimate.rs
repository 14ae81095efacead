//! Lowers an estimate. Its exact plans are its children, and the others are made when they are needed.

use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use futures::FutureExt;

use super::computed::Subplans;
use super::operators::{Lowered, Lowering};
use crate::exec::Estimate;
use crate::plan::children::ChildPlanner;
use crate::plan::tree::{EstimateNode, ExactPart};
use crate::run::{EstimatePlans, RoundSampler};

impl Lowering<'_> {
    pub(super) async fn estimate(
        self,
        node: &EstimateNode,
        selected: Vec<usize>,
        schema: SchemaRef,
    ) -> Lowered {
        let planner = ChildPlanner::new(self.session)?.owned(node.spills);
        let watched = Subplans { session: planner.session(), ..self.subplans() };
        let mut children = Vec::new();
        for part in &node.exact {
            let subplans = Subplans { watches: watched.watches && part.may_be_large, ..watched };
            children.push(subplans.plan(&part.plan, Some(node.cause)).await?);
        }
        let mut plans = EstimatePlans::default();
        if let Some(full_pass) = &node.full_pass {
            plans.full_pass = Some(watched.later(full_pass.plan.clone(), Some(node.cause)).await?);
        }
        if let Some(rounds) = &node.rounds {
            if let Some(tails) = &rounds.tails {
                plans.tails =
                    Some((watched.later(tails.clone(), Some(node.cause)).await?, rounds.squared.clone()));
            }
            if let Some(ExactPart { plan, aggregates, .. }) = &rounds.controls {
                let unwatched = Subplans { watches: false, ..watched };
                plans.controls = Some((unwatched.later(plan.clone(), None).await?, aggregates.len()));
            }
            let (sample, planner) =
                (Arc::clone(&rounds.sample), Arc::new(ChildPlanner::new(self.session)?.owned(false)));
            plans.rounds = Some(RoundSampler(Arc::new(move |round| {
                let (rows, planner) = (sample(round), Arc::clone(&planner));
                async move { planner.plan_alone(&planner.optimize(&rows?)?).await }.boxed()
            })));
        }
        Ok(self.operator(
            Estimate { estimator: Arc::clone(&node.estimator), plans, selected },
            children,
            schema,
        ))
    }
}
