//! A request on its way to the scheduler or to a task. Those have no catalog, and so need the inputs' plans.

use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use datafusion::catalog::TableProvider;
use datafusion::common::{TableReference, not_impl_datafusion_err, not_impl_err};
use datafusion::error::Result;
use datafusion::execution::TaskContext;
use datafusion::logical_expr::{Expr, Extension, LogicalPlan, ScalarUDF};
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

use super::wire::{self, Encoded};
use crate::plan::{InternalFunction, RequestPlanner, RequestTable, provenance_of};
use crate::rewrite::SubqueriesIntoInputs;
use crate::spec::{Request, Rows};
use crate::sql::stable_random;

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

/// `codec` encodes the request's inputs.
pub(super) fn encode_request(request: &Request, codec: &dyn LogicalExtensionCodec) -> Result<Encoded> {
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
    let filters = encode_filters(&request.filters, codec)?;
    wire::seal(&RequestMessage { request: request.clone(), plans, places, filters })
}

/// `None` if `bytes` are not from [`encode_request`].
pub(super) fn decode_request(
    bytes: &[u8],
    context: &TaskContext,
    codec: &dyn LogicalExtensionCodec,
) -> Result<Option<Request>> {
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
    request.filters = decode_filters(&filters, context, codec)?;
    Ok(Some(request))
}

pub(super) fn encode_filters(filters: &[Expr], codec: &dyn LogicalExtensionCodec) -> Result<Vec<Encoded>> {
    Ok(serialize_exprs(filters, codec)?.iter().map(Message::encode_to_vec).collect())
}

pub(super) fn decode_filters(
    filters: &[Encoded],
    context: &TaskContext,
    codec: &dyn LogicalExtensionCodec,
) -> Result<Vec<Expr>> {
    let filters = filters.iter().map(|filter| wire::decode(filter)).collect::<Result<Vec<_>>>()?;
    Ok(parse_exprs(&filters, context, codec)?)
}

/// The function with this `name`, if it is one that the plan for a request may call.
#[must_use]
pub fn function(name: &str) -> Option<Arc<ScalarUDF>> {
    InternalFunction::named(name)
        .map(Arc::new)
        .or(Some(stable_random()).filter(|function| function.name() == name))
}

/// A codec for this crate's own tables and functions, and no others. It gives the requests that it decodes to a planner.
#[derive(Debug)]
pub(super) struct OwnCodec(pub Arc<dyn RequestPlanner>);

impl LogicalExtensionCodec for OwnCodec {
    fn try_decode_table_provider(
        &self,
        bytes: &[u8],
        _: &TableReference,
        _: SchemaRef,
        context: &TaskContext,
    ) -> Result<Arc<dyn TableProvider>> {
        let request = decode_request(bytes, context, self)?.ok_or_else(|| wire::damaged("no request"))?;
        Ok(Arc::new(RequestTable::new(request, Arc::clone(&self.0))?))
    }

    fn try_encode_table_provider(
        &self,
        name: &TableReference,
        table: Arc<dyn TableProvider>,
        bytes: &mut Vec<u8>,
    ) -> Result<()> {
        let table = table
            .downcast_ref::<RequestTable>()
            .ok_or_else(|| not_impl_datafusion_err!("a codec for {name}"))?;
        bytes.extend(encode_request(table.request(), self)?);
        Ok(())
    }

    fn try_decode(&self, _: &[u8], _: &[LogicalPlan], _: &TaskContext) -> Result<Extension> {
        Err(wire::damaged("an unknown node"))
    }

    fn try_encode(&self, extension: &Extension, _: &mut Vec<u8>) -> Result<()> {
        not_impl_err!("a codec for {}", extension.node.name())
    }

    fn try_decode_udf(&self, name: &str, _: &[u8]) -> Result<Arc<ScalarUDF>> {
        function(name).ok_or_else(|| not_impl_datafusion_err!("a codec for {name}"))
    }
}
