//! A request on its way from a client to the scheduler, which has no catalog and so needs the inputs' plans.

use std::sync::Arc;

use datafusion::catalog::TableProvider;
use datafusion::error::Result;
use datafusion::execution::TaskContext;
use datafusion::logical_expr::LogicalPlan;
use datafusion::optimizer::decorrelate_predicate_subquery::DecorrelatePredicateSubquery;
use datafusion::optimizer::rewrite_set_comparison::RewriteSetComparison;
use datafusion::optimizer::{Optimizer, OptimizerContext};
use datafusion_proto::bytes::{
    logical_plan_from_bytes_with_extension_codec, logical_plan_to_bytes_with_extension_codec,
};
use datafusion_proto::logical_plan::LogicalExtensionCodec;
use datafusion_proto::logical_plan::from_proto::parse_exprs;
use datafusion_proto::logical_plan::to_proto::serialize_exprs;
use prost::Message;
use serde::{Deserialize, Serialize};

use super::scheduler::Scheduler;
use super::wire::{self, Encoded};
use crate::plan::{RequestTable, provenance_of, request_table_on};
use crate::rewrite::SubqueriesIntoInputs;
use crate::spec::{Request, Rows};

#[derive(Serialize, Deserialize)]
struct RequestMessage {
    request: Request,
    /// Inputs that read the same rows share a plan, and so share a scan as they do on one machine.
    plans: Vec<Encoded>,
    /// For each plan of the request, its place among those.
    places: Vec<usize>,
    filters: Vec<Encoded>,
}

/// `EXISTS` and `IN` subqueries have no encoding, and an input has not been optimized yet.
fn without_subqueries(plan: &LogicalPlan) -> Result<LogicalPlan> {
    let optimizer = Optimizer::with_rules(vec![
        Arc::new(SubqueriesIntoInputs),
        Arc::new(RewriteSetComparison::new()),
        Arc::new(DecorrelatePredicateSubquery::new()),
    ]);
    optimizer.optimize(plan.clone(), &OptimizerContext::new(), |_, _| {})
}

/// Encodes the request in `table`. `None` if that is not one of this crate's. `codec` encodes its inputs.
pub fn encode_table(table: &dyn TableProvider, codec: &dyn LogicalExtensionCodec) -> Result<Option<Vec<u8>>> {
    let Some(request) = table.downcast_ref().map(RequestTable::request) else {
        return Ok(None);
    };
    let (mut distinct, mut plans, mut places) = (Vec::new(), Vec::new(), Vec::new());
    for plan in request.rows.plans() {
        let identity = (plan, provenance_of(plan, &[]));
        let known = distinct.iter().position(|other| identity.1.is_some() && *other == identity);
        places.push(known.unwrap_or(plans.len()));
        if known.is_none() {
            plans.push(
                logical_plan_to_bytes_with_extension_codec(&without_subqueries(plan)?, codec)?.to_vec(),
            );
            distinct.push(identity);
        }
    }
    let filters = serialize_exprs(&request.filters, codec)?.iter().map(Message::encode_to_vec).collect();
    wire::seal(&RequestMessage { request: request.clone(), plans, places, filters }).map(Some)
}

/// Decodes a request as a table. `None` if `bytes` are not from [`encode_table`].
pub fn decode_table(
    bytes: &[u8],
    context: &TaskContext,
    codec: &dyn LogicalExtensionCodec,
) -> Result<Option<Arc<dyn TableProvider>>> {
    let Some(RequestMessage { mut request, plans, places, filters }) = wire::open(bytes)? else {
        return Ok(None);
    };
    let decode = |plan: &Encoded| logical_plan_from_bytes_with_extension_codec(plan, context, codec);
    let plans = plans.iter().map(decode).collect::<Result<Vec<_>>>()?;
    let missing = match &mut request.rows {
        Rows::Natural(inputs) => inputs.iter_mut().map(|input| &mut input.plan).collect(),
        Rows::Query(plan) => vec![plan],
        Rows::Picks(picks) => {
            picks.plans.resize(places.len(), LogicalPlan::default());
            picks.plans.iter_mut().collect()
        }
    };
    for (plan, place) in missing.into_iter().zip(places) {
        *plan = plans.get(place).cloned().ok_or_else(|| wire::damaged("no plan"))?;
    }
    let filters = filters.iter().map(|filter| wire::decode(filter)).collect::<Result<Vec<_>>>()?;
    request.filters = parse_exprs(&filters, context, codec)?;
    Ok(Some(Arc::new(request_table_on(request, Arc::new(Scheduler))?)))
}
