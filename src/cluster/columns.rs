//! The parts of a recipe that read the columns of drawn rows, on their way to an executor.

use datafusion::error::Result;
use datafusion::execution::TaskContext;
use datafusion_proto::physical_plan::PhysicalExtensionCodec;
use datafusion_proto::physical_plan::from_proto::parse_physical_expr;
use datafusion_proto::physical_plan::to_proto::serialize_physical_expr;
use datafusion_proto::protobuf;
use prost::Message;
use renum::Quota;

use super::wire;
use crate::spec::{Factor, Factors, Grouping, JoinDesign, Origin, Selection};

#[derive(Message)]
pub(super) struct SelectionMessage {
    #[prost(message, optional, tag = 1)]
    schema: Option<protobuf::Schema>,
    /// Two for each column: 0 for an arrival, 1 and a variable, or 2 more than an input and its column.
    #[prost(uint64, repeated, tag = 2)]
    origins: Vec<u64>,
}

pub(super) fn encode_selection(selection: &Selection) -> Result<SelectionMessage> {
    let origin = |origin: &Origin| match *origin {
        Origin::Arrival => [0, 0],
        Origin::Decoded { variable } => [1, variable],
        Origin::Gathered { input, column } => [2 + input, column],
    };
    let origins = wire::numbers(selection.columns.iter().flat_map(origin));
    Ok(SelectionMessage { schema: Some(selection.schema.as_ref().try_into()?), origins })
}

pub(super) fn decode_selection(message: Option<&SelectionMessage>) -> Result<Selection> {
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

/// It has a slack if it is for weights. A join that is planned for a cluster has no absent inputs and no sieve,
/// and its groups are timed.
#[derive(Message)]
pub(super) struct DesignMessage {
    /// Each input that has a factor, or the one that has the groups.
    #[prost(uint64, repeated, tag = 1)]
    inputs: Vec<u64>,
    #[prost(uint64, repeated, tag = 2)]
    variables: Vec<u64>,
    #[prost(message, optional, tag = 3)]
    slack: Option<protobuf::PhysicalExprNode>,
    #[prost(message, optional, tag = 4)]
    selection: Option<SelectionMessage>,
    #[prost(uint64, tag = 5)]
    per_group: u64,
}

impl DesignMessage {
    pub(super) fn new(design: &JoinDesign, codec: &dyn PhysicalExtensionCodec) -> Result<Self> {
        Ok(match design {
            JoinDesign::Weighted(Factors { each: factors, slack, selection }) => Self {
                inputs: wire::numbers(factors.iter().map(|factor| factor.input)),
                variables: wire::numbers(factors.iter().map(|factor| factor.variable)),
                slack: Some(serialize_physical_expr(slack, codec)?),
                selection: Some(encode_selection(selection)?),
                per_group: 0,
            },
            JoinDesign::Grouped(Grouping { input, variables, quota, sieve: _ }) => Self {
                inputs: wire::numbers([*input]),
                variables: wire::numbers(variables.iter().copied()),
                per_group: quota.rows,
                ..Self::default()
            },
        })
    }

    pub(super) fn design(
        &self,
        context: &TaskContext,
        codec: &dyn PhysicalExtensionCodec,
    ) -> Result<JoinDesign> {
        let (inputs, variables) = (wire::sizes(&self.inputs), wire::sizes(&self.variables));
        let Some(slack) = &self.slack else {
            let input = *inputs.first().ok_or_else(|| wire::damaged("no groups"))?;
            let quota = Quota { rows: self.per_group, timed: true };
            return Ok(JoinDesign::Grouped(Grouping { input, variables, quota, sieve: None }));
        };
        let factors =
            inputs.into_iter().zip(variables).map(|(input, variable)| Factor { input, variable, absent: 0 });
        let selection = decode_selection(self.selection.as_ref())?;
        let slack = parse_physical_expr(slack, context, &selection.schema, codec)?;
        Ok(JoinDesign::Weighted(Factors { each: factors.collect(), slack, selection }))
    }
}
