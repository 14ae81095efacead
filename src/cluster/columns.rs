//! The projections, weights and strata of a physical join, on their way to an executor.

use datafusion::error::Result;
use datafusion::execution::TaskContext;
use datafusion_proto::physical_plan::PhysicalExtensionCodec;
use datafusion_proto::physical_plan::from_proto::parse_physical_expr;
use datafusion_proto::physical_plan::to_proto::serialize_physical_expr;
use datafusion_proto::protobuf;
use prost::Message;
use renum::Quota;

use super::wire;
use crate::spec::{ColumnSource, Factor, JoinProjection, JoinStrata, JoinWeights};

#[derive(Message)]
pub(super) struct ProjectionMessage {
    #[prost(message, optional, tag = 1)]
    schema: Option<protobuf::Schema>,
    /// Two for each column: 0 for an arrival, 1 and a variable, or 2 more than an input and its column.
    #[prost(uint64, repeated, tag = 2)]
    sources: Vec<u64>,
}

pub(super) fn encode_projection(projection: &JoinProjection) -> Result<ProjectionMessage> {
    let source = |source: &ColumnSource| match *source {
        ColumnSource::Arrival => [0, 0],
        ColumnSource::Decoded { variable } => [1, variable],
        ColumnSource::Gathered { input, column } => [2 + input, column],
    };
    let sources = wire::numbers(projection.columns.iter().flat_map(source));
    Ok(ProjectionMessage { schema: Some(projection.schema.as_ref().try_into()?), sources })
}

pub(super) fn decode_projection(message: Option<&ProjectionMessage>) -> Result<JoinProjection> {
    let message = message.ok_or_else(|| wire::damaged("no columns"))?;
    let source = |pair| match pair {
        (0, _) => ColumnSource::Arrival,
        (1, variable) => ColumnSource::Decoded { variable },
        (input, column) => ColumnSource::Gathered { input: input - 2, column },
    };
    Ok(JoinProjection {
        schema: wire::schema(message.schema.as_ref())?,
        columns: wire::pairs(&message.sources).map(source).collect(),
    })
}

/// A join that is planned for a cluster has no input that may be absent, so no factor has a class for that.
#[derive(Message)]
pub(super) struct WeightsMessage {
    /// Two for each factor: its input and its variable.
    #[prost(uint64, repeated, tag = 1)]
    factors: Vec<u64>,
    #[prost(message, required, tag = 2)]
    slack: protobuf::PhysicalExprNode,
    #[prost(message, optional, tag = 3)]
    projection: Option<ProjectionMessage>,
}

impl WeightsMessage {
    pub(super) fn new(weights: &JoinWeights, codec: &dyn PhysicalExtensionCodec) -> Result<Self> {
        let JoinWeights { factors, slack, projection } = weights;
        Ok(Self {
            factors: wire::numbers(factors.iter().flat_map(|factor| [factor.input, factor.variable])),
            slack: serialize_physical_expr(slack, codec)?,
            projection: Some(encode_projection(projection)?),
        })
    }

    pub(super) fn weights(
        &self,
        context: &TaskContext,
        codec: &dyn PhysicalExtensionCodec,
    ) -> Result<JoinWeights> {
        let factors =
            wire::pairs(&self.factors).map(|(input, variable)| Factor { input, variable, absent: 0 });
        let projection = decode_projection(self.projection.as_ref())?;
        let slack = parse_physical_expr(&self.slack, context, &projection.schema, codec)?;
        Ok(JoinWeights { factors: factors.collect(), slack, projection })
    }
}

/// The strata of a join that is planned for a cluster have no lookup filter, and their rows have arrival times.
#[derive(Message)]
pub(super) struct StrataMessage {
    #[prost(uint64, tag = 1)]
    input: u64,
    #[prost(uint64, repeated, tag = 2)]
    variables: Vec<u64>,
    #[prost(uint64, tag = 3)]
    rows_of_each: u64,
}

impl From<&JoinStrata> for StrataMessage {
    fn from(JoinStrata { input, variables, quota, lookup_filter: _ }: &JoinStrata) -> Self {
        Self {
            input: *input as u64,
            variables: wire::numbers(variables.iter().copied()),
            rows_of_each: quota.rows,
        }
    }
}

impl From<StrataMessage> for JoinStrata {
    fn from(StrataMessage { input, variables, rows_of_each }: StrataMessage) -> Self {
        let quota = Quota { rows: rows_of_each, timed: true };
        Self { input: input as usize, variables: wire::sizes(&variables), quota, lookup_filter: None }
    }
}
