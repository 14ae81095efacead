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
use datafusion_proto::protobuf::LogicalExprNode;
use prost::Message;

use super::scheduler::Scheduler;
use super::wire::{self, SliceMessage};
use crate::plan::{RequestTable, provenance_of, request_table_on};
use crate::rewrite::SubqueriesIntoInputs;
use crate::spec::{Design, Draw, NamedInput, Provenance, Request, Rows, Strata, Weighting};

const DRAWS: [Draw; 9] = [
    Draw::Shuffle,
    Draw::TimedShuffle,
    Draw::Times,
    Draw::Count,
    Draw::Kept,
    Draw::KeptOrRefused,
    Draw::Ranked,
    Draw::Numbered,
    Draw::Postponed,
];

const WEIGHTINGS: [Weighting; 5] = [
    Weighting::Strict,
    Weighting::Sorted { descending: false, nulls_first: false },
    Weighting::Sorted { descending: false, nulls_first: true },
    Weighting::Sorted { descending: true, nulls_first: false },
    Weighting::Sorted { descending: true, nulls_first: true },
];

#[derive(Message)]
struct RequestMessage {
    /// Inputs that read the same rows share a plan, and so share a scan as they do on one machine.
    #[prost(bytes = "vec", repeated, tag = 1)]
    plans: Vec<Vec<u8>>,
    /// The inputs of a call. Empty if the rows are those of the only plan.
    #[prost(message, repeated, tag = 2)]
    inputs: Vec<InputMessage>,
    /// A place in [`DRAWS`].
    #[prost(uint64, tag = 3)]
    draw: u64,
    #[prost(string, repeated, tag = 4)]
    options: Vec<String>,
    #[prost(uint32, tag = 5)]
    number: u32,
    #[prost(message, required, tag = 6)]
    slice: SliceMessage,
    /// The number of keys and the rows of each stratum, or nothing.
    #[prost(uint64, repeated, tag = 7)]
    groups: Vec<u64>,
    /// A place in [`WEIGHTINGS`].
    #[prost(uint64, optional, tag = 8)]
    weight: Option<u64>,
    #[prost(string, repeated, tag = 9)]
    inherited: Vec<String>,
    #[prost(message, repeated, tag = 10)]
    filters: Vec<LogicalExprNode>,
}

#[derive(Message)]
struct InputMessage {
    #[prost(string, tag = 1)]
    label: String,
    #[prost(uint64, tag = 2)]
    plan: u64,
    #[prost(uint64, repeated, tag = 3)]
    columns: Vec<u64>,
    #[prost(string, repeated, tag = 4)]
    names: Vec<String>,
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

/// The distinct plans of `inputs`, and the inputs with a place among those.
fn encode_inputs(inputs: &[NamedInput]) -> (Vec<&LogicalPlan>, Vec<InputMessage>) {
    let mut plans: Vec<(&LogicalPlan, Option<Provenance>)> = Vec::new();
    let mut messages = Vec::new();
    for input in inputs {
        let identity = (&input.plan, provenance_of(&input.plan, &[]));
        let plan =
            plans.iter().position(|other| identity.1.is_some() && *other == identity).unwrap_or(plans.len());
        if plan == plans.len() {
            plans.push(identity);
        }
        let (columns, names) =
            input.columns.iter().map(|(column, name)| (*column as u64, name.clone())).unzip();
        messages.push(InputMessage { label: input.label.clone(), plan: plan as u64, columns, names });
    }
    (plans.into_iter().map(|(plan, _)| plan).collect(), messages)
}

/// Encodes the request in `table`. `None` if that is not one of this crate's. `codec` encodes its inputs.
pub fn encode_table(table: &dyn TableProvider, codec: &dyn LogicalExtensionCodec) -> Result<Option<Vec<u8>>> {
    let Some(Request { rows, draw, slice, design, options, inherited, filters, awaits_filter: _, number }) =
        table.downcast_ref().map(RequestTable::request)
    else {
        return Ok(None);
    };
    let (plans, inputs) = match rows {
        Rows::Natural(inputs) => encode_inputs(inputs),
        Rows::Query(plan) => (vec![plan], Vec::new()),
    };
    let encode =
        |plan| Ok(logical_plan_to_bytes_with_extension_codec(&without_subqueries(plan)?, codec)?.to_vec());
    Ok(Some(wire::seal(&RequestMessage {
        plans: plans.into_iter().map(encode).collect::<Result<_>>()?,
        inputs,
        draw: DRAWS.iter().take_while(|other| *other != draw).count() as u64,
        options: wire::settings(options),
        inherited: wire::settings(inherited),
        filters: serialize_exprs(filters, codec)?,
        number: *number,
        slice: (*slice).into(),
        groups: design.groups.iter().flat_map(|groups| [groups.keys as u64, groups.rows]).collect(),
        weight: design
            .weight
            .map(|weighting| WEIGHTINGS.iter().take_while(|other| **other != weighting).count() as u64),
    })))
}

/// Decodes a request as a table. `None` if `bytes` are not from [`encode_table`].
pub fn decode_table(
    bytes: &[u8],
    context: &TaskContext,
    codec: &dyn LogicalExtensionCodec,
) -> Result<Option<Arc<dyn TableProvider>>> {
    let Some(message) = wire::open::<RequestMessage>(bytes)? else {
        return Ok(None);
    };
    let decode = |plan: &Vec<u8>| logical_plan_from_bytes_with_extension_codec(plan, context, codec);
    let plans = message.plans.iter().map(decode).collect::<Result<Vec<_>>>()?;
    let plan_at = |place: u64| plans.get(place as usize).cloned().ok_or_else(|| wire::damaged("no plan"));
    let mut inputs = Vec::new();
    for InputMessage { label, plan, columns, names } in message.inputs {
        let columns = wire::sizes(&columns).into_iter().zip(names).collect();
        inputs.push(NamedInput { label, plan: plan_at(plan)?, written: None, columns });
    }
    let groups =
        <[u64; 2]>::try_from(message.groups).ok().map(|[keys, rows]| Strata { keys: keys as usize, rows });
    let weighting =
        |place: u64| WEIGHTINGS.get(place as usize).copied().ok_or_else(|| wire::damaged("no weighting"));
    let request = Request {
        slice: message.slice.into(),
        design: Design { groups, weight: message.weight.map(weighting).transpose()? },
        rows: if inputs.is_empty() { Rows::Query(plan_at(0)?) } else { Rows::Natural(inputs) },
        draw: *DRAWS.get(message.draw as usize).ok_or_else(|| wire::damaged("no way to draw"))?,
        options: wire::options(&message.options)?,
        inherited: wire::options(&message.inherited)?,
        filters: parse_exprs(&message.filters, context, codec)?,
        awaits_filter: false,
        number: message.number,
    };
    Ok(Some(Arc::new(request_table_on(request, Arc::new(Scheduler))?)))
}
