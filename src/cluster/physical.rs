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

use super::stage::StageExec;
use super::steps::{Split, Step};
use super::wire;
use crate::spec::{Filter, Origin, Recipe, RecipeInput, RecipeScan, Selection, Task, Variable};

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
    output: Option<SelectionMessage>,
    #[prost(message, optional, tag = 10)]
    predicate: Option<protobuf::PhysicalExprNode>,
    #[prost(message, optional, tag = 11)]
    filtered: Option<SelectionMessage>,
    #[prost(string, repeated, tag = 12)]
    options: Vec<String>,
    #[prost(bool, tag = 13)]
    mixes_rows_into_seed: bool,
}

#[derive(Message)]
struct InputMessage {
    #[prost(string, tag = 1)]
    label: String,
    #[prost(uint64, tag = 2)]
    scan: u64,
    #[prost(uint64, repeated, tag = 3)]
    keys: Vec<u64>,
    #[prost(uint64, repeated, tag = 4)]
    tiebreak: Vec<u64>,
    #[prost(uint64, repeated, tag = 5)]
    identity: Vec<u64>,
}

#[derive(Message)]
struct VariableMessage {
    #[prost(string, tag = 1)]
    name: String,
    #[prost(message, optional, tag = 2)]
    data_type: Option<protobuf::ArrowType>,
}

#[derive(Message)]
struct SelectionMessage {
    #[prost(message, optional, tag = 1)]
    schema: Option<protobuf::Schema>,
    /// Two for each column: 0 for an arrival, 1 and a variable, or 2 more than an input and its column.
    #[prost(uint64, repeated, tag = 2)]
    origins: Vec<u64>,
}

fn encode_selection(selection: &Selection) -> Result<SelectionMessage> {
    let origin = |origin: &Origin| match *origin {
        Origin::Arrival => [0, 0],
        Origin::Decoded { variable } => [1, variable],
        Origin::Gathered { input, column } => [2 + input, column],
    };
    let origins = wire::numbers(selection.columns.iter().flat_map(origin));
    Ok(SelectionMessage { schema: Some(selection.schema.as_ref().try_into()?), origins })
}

fn decode_selection(message: Option<&SelectionMessage>) -> Result<Selection> {
    let message = message.ok_or_else(|| wire::damaged("no columns"))?;
    let origin = |pair| match pair {
        (0, _) => Origin::Arrival,
        (1, variable) => Origin::Decoded { variable },
        (input, column) => Origin::Gathered { input: input - 2, column },
    };
    Ok(Selection {
        schema: wire::schema(message.schema.as_ref())?,
        columns: wire::pairs(&message.origins).map(origin).collect(),
    })
}

/// `None` if `plan` is not one of this crate's stages. `codec` encodes the functions of its filter.
pub fn encode_plan(plan: &dyn ExecutionPlan, codec: &dyn PhysicalExtensionCodec) -> Result<Option<Vec<u8>>> {
    let Some(StageExec { step, split, .. }) = plan.downcast_ref() else {
        return Ok(None);
    };
    let Recipe { inputs, scans, task, variables, output, filter, options, mixes_rows_into_seed } =
        &*split.recipe;
    let input = |RecipeInput { label, scan, keys, tiebreak, identity }: &RecipeInput| InputMessage {
        label: label.clone(),
        scan: *scan as u64,
        keys: wire::numbers(keys.iter().flat_map(|&(column, variable)| [column, variable])),
        tiebreak: wire::numbers(tiebreak.iter().copied()),
        identity: wire::numbers(identity.iter().copied()),
    };
    let variable = |own: &Variable| {
        Ok(VariableMessage { name: own.name.clone(), data_type: Some((&own.data_type).try_into()?) })
    };
    Ok(Some(wire::seal(&StageMessage {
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
        output: Some(encode_selection(output)?),
        predicate: filter
            .as_ref()
            .map(|filter| serialize_physical_expr(&filter.predicate, codec))
            .transpose()?,
        filtered: filter.as_ref().map(|filter| encode_selection(&filter.selection)).transpose()?,
        options: wire::settings(options),
        mixes_rows_into_seed: *mixes_rows_into_seed,
    })))
}

/// `None` if `bytes` are not from [`encode_plan`].
pub fn decode_plan(
    bytes: &[u8],
    children: &[Arc<dyn ExecutionPlan>],
    context: &TaskContext,
    codec: &dyn PhysicalExtensionCodec,
) -> Result<Option<Arc<dyn ExecutionPlan>>> {
    let Some(stage) = wire::open::<StageMessage>(bytes)? else {
        return Ok(None);
    };
    let input = |input: InputMessage| RecipeInput {
        label: input.label,
        scan: input.scan as usize,
        keys: wire::pairs(&input.keys).collect(),
        tiebreak: wire::sizes(&input.tiebreak),
        identity: wire::sizes(&input.identity),
    };
    let variable = |own: VariableMessage| {
        Ok(Variable { name: own.name, data_type: wire::data_type(own.data_type.as_ref())? })
    };
    let filter = |predicate| -> Result<Filter> {
        let selection = decode_selection(stage.filtered.as_ref())?;
        Ok(Filter {
            predicate: parse_physical_expr(predicate, context, &selection.schema, codec)?,
            selection,
        })
    };
    let recipe = Arc::new(Recipe {
        filter: stage.predicate.as_ref().map(filter).transpose()?,
        inputs: stage.inputs.into_iter().map(input).collect(),
        scans: vec![RecipeScan::default(); stage.scans as usize],
        task: if stage.counts { Task::Count } else { Task::Draw },
        variables: stage.variables.into_iter().map(variable).collect::<Result<_>>()?,
        output: decode_selection(stage.output.as_ref())?,
        options: wire::options(&stage.options)?,
        mixes_rows_into_seed: stage.mixes_rows_into_seed,
    });
    let step = match stage.step as usize {
        0 => Step::Merge,
        1 => Step::Shards,
        scan => Step::Route(scan - 2),
    };
    let (fetch, sizes) = (stage.fetch.map(|fetch| fetch as usize), wire::sizes(&stage.sizes));
    let split = Split { recipe, fetch, sizes, partitions: stage.partitions as usize };
    StageExec::try_new(step, Arc::new(split), children.to_vec()).map(Some)
}
