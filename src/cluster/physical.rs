//! A stage on its way from the scheduler to an executor.

use std::sync::Arc;

use datafusion::error::Result;
use datafusion::execution::TaskContext;
use datafusion::physical_plan::ExecutionPlan;
use datafusion_proto::physical_plan::PhysicalExtensionCodec;
use datafusion_proto::physical_plan::from_proto::parse_physical_expr;
use datafusion_proto::physical_plan::to_proto::serialize_physical_expr;
use datafusion_proto::protobuf;
use prost::Message;

use super::columns::{
    ProjectionMessage, StrataMessage, WeightsMessage, decode_projection, encode_projection,
};
use super::files::{FetchMessage, ScanMessage};
use super::stage::StageExec;
use super::steps::{Split, Step};
use super::wire::{self, SliceMessage};
use crate::spec::{
    Filter, FingerprintSource, PhysicalInput, PhysicalJoin, PhysicalScan, Role, Task, Variable,
};

/// One operator. Exactly one of the fields is set.
#[derive(Message)]
struct OperatorMessage {
    #[prost(message, optional, tag = 1)]
    stage: Option<StageMessage>,
    #[prost(message, optional, tag = 2)]
    scan: Option<ScanMessage>,
    #[prost(message, optional, tag = 3)]
    fetch: Option<FetchMessage>,
}

#[derive(Message)]
struct StageMessage {
    /// 0 merges, 1 samples, and the numbers after those route a scan each.
    #[prost(uint64, tag = 1)]
    step: u64,
    #[prost(uint64, optional, tag = 2)]
    fetch: Option<u64>,
    #[prost(uint64, repeated, tag = 3)]
    sizes: Vec<u64>,
    #[prost(uint64, tag = 4)]
    partitions: u64,
    #[prost(message, repeated, tag = 5)]
    inputs: Vec<InputMessage>,
    #[prost(uint64, tag = 6)]
    scans: u64,
    #[prost(bool, tag = 7)]
    counts: bool,
    #[prost(message, repeated, tag = 8)]
    variables: Vec<VariableMessage>,
    #[prost(message, optional, tag = 9)]
    output: Option<ProjectionMessage>,
    #[prost(message, optional, tag = 10)]
    predicate: Option<protobuf::PhysicalExprNode>,
    #[prost(message, optional, tag = 11)]
    filtered: Option<ProjectionMessage>,
    #[prost(string, repeated, tag = 12)]
    options: Vec<String>,
    #[prost(bool, tag = 13)]
    is_whole_query: bool,
    #[prost(message, required, tag = 14)]
    slice: SliceMessage,
    #[prost(message, optional, tag = 15)]
    strata: Option<StrataMessage>,
    #[prost(message, optional, tag = 16)]
    weights: Option<WeightsMessage>,
}

#[derive(Message)]
struct InputMessage {
    #[prost(string, tag = 1)]
    label: String,
    #[prost(uint64, tag = 2)]
    scan: u64,
    #[prost(uint64, repeated, tag = 3)]
    keys: Vec<u64>,
    /// Whether `fingerprinted` is a column of fingerprints, or the columns to compute them from. `None` if it needs none.
    #[prost(bool, optional, tag = 4)]
    has_fingerprints: Option<bool>,
    #[prost(uint64, repeated, tag = 5)]
    fingerprinted: Vec<u64>,
}

#[derive(Message)]
struct VariableMessage {
    #[prost(string, optional, tag = 1)]
    name: Option<String>,
    #[prost(message, optional, tag = 2)]
    data_type: Option<protobuf::ArrowType>,
}

/// Encodes an operator. `None` if `plan` is not one of this crate's operators. `codec` encodes the functions in its
/// expressions.
pub fn encode_plan(plan: &dyn ExecutionPlan, codec: &dyn PhysicalExtensionCodec) -> Result<Option<Vec<u8>>> {
    let message = OperatorMessage {
        stage: plan.downcast_ref().map(|stage| encode_stage(stage, codec)).transpose()?,
        scan: plan.downcast_ref().map(|scan| ScanMessage::new(scan, codec)).transpose()?,
        fetch: plan.downcast_ref().map(|fetch| FetchMessage::new(fetch, codec)).transpose()?,
    };
    let is_ours = message.stage.is_some() || message.scan.is_some() || message.fetch.is_some();
    Ok(is_ours.then(|| wire::seal(&message)))
}

fn encode_stage(
    StageExec { step, split, .. }: &StageExec,
    codec: &dyn PhysicalExtensionCodec,
) -> Result<StageMessage> {
    // A join that is planned for a cluster has no links. Its remarks and its likely limit decide no row.
    let PhysicalJoin {
        inputs,
        scans,
        task,
        variables,
        links: _,
        remarks: _,
        likely_limit: _,
        output,
        filter,
        slice,
        strata,
        weights,
        options,
        role,
    } = &*split.join;
    let input =
        |PhysicalInput { label, scan, keys, fingerprint_source: source }: &PhysicalInput| InputMessage {
            label: label.clone(),
            scan: *scan as u64,
            keys: wire::numbers(keys.iter().flat_map(|&(column, variable)| [column, variable])),
            has_fingerprints: source
                .as_ref()
                .map(|source| matches!(source, FingerprintSource::Fingerprints(_))),
            fingerprinted: wire::numbers(source.iter().flat_map(FingerprintSource::columns).copied()),
        };
    let variable = |variable: &Variable| {
        Ok(VariableMessage {
            name: variable.name.clone(),
            data_type: Some((&variable.data_type).try_into()?),
        })
    };
    Ok(StageMessage {
        step: match *step {
            Step::Merge => 0,
            Step::Shards => 1,
            Step::Route(scan) => 2 + scan as u64,
        },
        fetch: split.fetch.map(|fetch| fetch as u64),
        sizes: wire::numbers(split.sizes.iter().copied()),
        partitions: split.partitions as u64,
        inputs: inputs.iter().map(input).collect(),
        scans: scans.len() as u64,
        counts: *task == Task::Count,
        variables: variables.iter().map(variable).collect::<Result<_>>()?,
        output: Some(encode_projection(output)?),
        predicate: filter
            .as_ref()
            .map(|filter| serialize_physical_expr(&filter.predicate, codec))
            .transpose()?,
        filtered: filter.as_ref().map(|filter| encode_projection(&filter.projection)).transpose()?,
        slice: (*slice).into(),
        strata: strata.as_ref().map(Into::into),
        weights: weights.as_ref().map(|weights| WeightsMessage::new(weights, codec)).transpose()?,
        options: wire::settings(options),
        is_whole_query: *role == Role::WholeQuery,
    })
}

/// Decodes an operator. `None` if `bytes` are not from [`encode_plan`].
pub fn decode_plan(
    bytes: &[u8],
    children: &[Arc<dyn ExecutionPlan>],
    context: &TaskContext,
    codec: &dyn PhysicalExtensionCodec,
) -> Result<Option<Arc<dyn ExecutionPlan>>> {
    Ok(Some(match wire::open::<OperatorMessage>(bytes)? {
        None => return Ok(None),
        Some(OperatorMessage { stage: Some(stage), .. }) => decode_stage(stage, children, context, codec)?,
        Some(OperatorMessage { scan: Some(scan), .. }) => scan.plan(children, context, codec)?,
        Some(OperatorMessage { fetch: Some(fetch), .. }) => fetch.plan(children, context, codec)?,
        Some(_) => return Err(wire::damaged("no operator")),
    }))
}

fn decode_stage(
    stage: StageMessage,
    children: &[Arc<dyn ExecutionPlan>],
    context: &TaskContext,
    codec: &dyn PhysicalExtensionCodec,
) -> Result<Arc<dyn ExecutionPlan>> {
    let input = |input: InputMessage| PhysicalInput {
        label: input.label,
        scan: input.scan as usize,
        keys: wire::pairs(&input.keys).collect(),
        fingerprint_source: input.has_fingerprints.map(|has_fingerprints| match input.fingerprinted[..] {
            [column] if has_fingerprints => FingerprintSource::Fingerprints(column as usize),
            _ => FingerprintSource::Columns(wire::sizes(&input.fingerprinted)),
        }),
    };
    let variable = |variable: VariableMessage| {
        Ok(Variable { name: variable.name, data_type: wire::data_type(variable.data_type.as_ref())? })
    };
    let filter = |predicate| -> Result<Filter> {
        let projection = decode_projection(stage.filtered.as_ref())?;
        Ok(Filter {
            predicate: parse_physical_expr(predicate, context, &projection.schema, codec)?,
            projection,
            pilot_predicates: Vec::new(),
        })
    };
    let join = Arc::new(PhysicalJoin {
        filter: stage.predicate.as_ref().map(filter).transpose()?,
        inputs: stage.inputs.into_iter().map(input).collect(),
        scans: vec![PhysicalScan::default(); stage.scans as usize],
        task: if stage.counts { Task::Count } else { Task::Draw },
        variables: stage.variables.into_iter().map(variable).collect::<Result<_>>()?,
        links: Vec::new(),
        remarks: Vec::new(),
        likely_limit: None,
        output: decode_projection(stage.output.as_ref())?,
        slice: stage.slice.into(),
        strata: stage.strata.map(Into::into),
        weights: stage.weights.map(|weights| weights.weights(context, codec)).transpose()?,
        options: wire::options(&stage.options)?,
        role: if stage.is_whole_query { Role::WholeQuery } else { Role::Join },
    });
    let step = match stage.step as usize {
        0 => Step::Merge,
        1 => Step::Shards,
        scan => Step::Route(scan - 2),
    };
    let (fetch, sizes) = (stage.fetch.map(|fetch| fetch as usize), wire::sizes(&stage.sizes));
    let split = Split { join, fetch, sizes, partitions: stage.partitions as usize };
    StageExec::try_new(step, Arc::new(split), children.to_vec())
}
