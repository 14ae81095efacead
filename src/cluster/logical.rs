//! A call on its way from a client to the scheduler, which has no catalog and so needs the inputs' plans.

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
use datafusion_proto::protobuf;
use prost::Message;

use super::table::Call;
use super::wire;
use crate::plan::{Input, JoinSpec, Key, Place, Provenance};
use crate::rewrite::SubqueriesIntoInputs;

#[derive(Message)]
struct CallMessage {
    /// Inputs that read the same rows share a plan, and so share a scan as they do on one machine.
    #[prost(bytes = "vec", repeated, tag = 1)]
    plans: Vec<Vec<u8>>,
    #[prost(message, repeated, tag = 2)]
    inputs: Vec<InputMessage>,
    #[prost(message, repeated, tag = 3)]
    keys: Vec<KeyMessage>,
    #[prost(uint64, repeated, tag = 4)]
    columns: Vec<u64>,
    #[prost(message, optional, tag = 5)]
    schema: Option<protobuf::Schema>,
    #[prost(string, repeated, tag = 6)]
    options: Vec<String>,
    #[prost(bool, tag = 7)]
    counts: bool,
}

#[derive(Message)]
struct InputMessage {
    #[prost(string, tag = 1)]
    label: String,
    #[prost(uint64, tag = 2)]
    plan: u64,
    #[prost(uint64, repeated, tag = 3)]
    visible: Vec<u64>,
}

#[derive(Message)]
struct KeyMessage {
    #[prost(string, tag = 1)]
    name: String,
    #[prost(message, optional, tag = 2)]
    data_type: Option<protobuf::ArrowType>,
    #[prost(uint64, repeated, tag = 3)]
    places: Vec<u64>,
}

fn numbers(places: &[Place]) -> Vec<u64> {
    wire::numbers(places.iter().flat_map(|place| [place.input, place.column]))
}

fn places(numbers: &[u64]) -> Vec<Place> {
    wire::pairs(numbers).map(|(input, column)| Place { input, column }).collect()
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

/// `None` if `table` is not one of this crate's. `codec` encodes its inputs.
pub fn encode_table(table: &dyn TableProvider, codec: &dyn LogicalExtensionCodec) -> Result<Option<Vec<u8>>> {
    let Some(Call { spec, options, counts }) = Call::of(table) else {
        return Ok(None);
    };
    let (mut plans, mut inputs) = (Vec::<(&LogicalPlan, Option<Provenance>)>::new(), Vec::new());
    for input in &spec.inputs {
        let own = (&input.plan, Provenance::of(&input.plan, &[]));
        let plan = plans.iter().position(|other| own.1.is_some() && *other == own).unwrap_or(plans.len());
        plans.extend((plan == plans.len()).then_some(own));
        let visible = wire::numbers(input.visible.iter().copied());
        inputs.push(InputMessage { label: input.label.clone(), plan: plan as u64, visible });
    }
    let key = |key: &Key| {
        Ok(KeyMessage {
            name: key.name.clone(),
            data_type: Some((&key.data_type).try_into()?),
            places: numbers(&key.places),
        })
    };
    let encode = |&(plan, _): &(&LogicalPlan, _)| {
        Ok(logical_plan_to_bytes_with_extension_codec(&without_subqueries(plan)?, codec)?.to_vec())
    };
    Ok(Some(wire::seal(&CallMessage {
        plans: plans.iter().map(encode).collect::<Result<_>>()?,
        inputs,
        keys: spec.keys.iter().map(key).collect::<Result<_>>()?,
        columns: numbers(&spec.columns),
        schema: Some(spec.schema.as_ref().try_into()?),
        options: wire::settings(&options),
        counts,
    })))
}

/// `None` if `bytes` are not from [`encode_table`].
pub fn decode_table(
    bytes: &[u8],
    context: &TaskContext,
    codec: &dyn LogicalExtensionCodec,
) -> Result<Option<Arc<dyn TableProvider>>> {
    let Some(call) = wire::open::<CallMessage>(bytes)? else {
        return Ok(None);
    };
    let plans =
        call.plans.iter().map(|plan| logical_plan_from_bytes_with_extension_codec(plan, context, codec));
    let plans = plans.collect::<Result<Vec<_>>>()?;
    let input = |input: InputMessage| {
        let plan = plans.get(input.plan as usize).ok_or_else(|| wire::damaged("no plan"))?.clone();
        Ok(Input { label: input.label, plan, visible: wire::sizes(&input.visible) })
    };
    let key = |key: KeyMessage| {
        Ok(Key {
            name: key.name,
            data_type: wire::data_type(key.data_type.as_ref())?,
            places: places(&key.places),
        })
    };
    let spec = JoinSpec::new(
        call.inputs.into_iter().map(input).collect::<Result<_>>()?,
        call.keys.into_iter().map(key).collect::<Result<_>>()?,
        places(&call.columns),
        wire::schema(call.schema.as_ref())?,
    )?;
    Ok(Some(Arc::new(Call { spec, options: wire::options(&call.options)?, counts: call.counts })))
}
