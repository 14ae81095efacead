//! What logical and physical messages have in common. They are read only by the release that wrote them.
//!
//! Requests and physical joins derive their encoding, so a new field travels unless it says otherwise. Only plans and
//! expressions need a session's codec. They travel beside the rest, as DataFusion's protobuf messages.

use std::sync::Arc;

use arrow::datatypes::Schema;
use datafusion::common::{exec_datafusion_err, exec_err};
use datafusion::error::{DataFusionError, Result};
use datafusion::execution::TaskContext;
use datafusion::physical_expr::PhysicalExpr;
use datafusion_proto::physical_plan::PhysicalExtensionCodec;
use datafusion_proto::physical_plan::from_proto::parse_physical_expr;
use datafusion_proto::physical_plan::to_proto::serialize_physical_expr;
use prost::Message;
use serde::Serialize;
use serde::de::DeserializeOwned;

const MARK: &[u8] = b"random_join ";
const VERSION: &str = concat!(env!("CARGO_PKG_VERSION"), "\n");

/// One of DataFusion's protobuf messages.
pub(super) type Encoded = Vec<u8>;

pub(super) fn seal(message: &impl Serialize) -> Result<Vec<u8>> {
    postcard::to_extend(message, [MARK, VERSION.as_bytes()].concat()).map_err(damaged)
}

/// Decodes a sealed message. `None` if `bytes` are another codec's.
pub(super) fn open<M: DeserializeOwned>(bytes: &[u8]) -> Result<Option<M>> {
    let Some(rest) = bytes.strip_prefix(MARK) else {
        return Ok(None);
    };
    let Some(rest) = rest.strip_prefix(VERSION.as_bytes()) else {
        let theirs = String::from_utf8_lossy(rest.split(|&byte| byte == b'\n').next().unwrap_or_default());
        return exec_err!(
            "random_join: a plan from release {theirs} reached release {}; run one release everywhere",
            VERSION.trim_end()
        );
    };
    postcard::from_bytes(rest).map(Some).map_err(damaged)
}

pub(super) fn damaged(cause: impl std::fmt::Display) -> DataFusionError {
    exec_datafusion_err!("random_join: a plan was damaged on its way: {cause}")
}

pub(super) fn decode<M: Message + Default>(bytes: &[u8]) -> Result<M> {
    M::decode(bytes).map_err(damaged)
}

pub(super) fn encode_expr(
    expr: &Arc<dyn PhysicalExpr>,
    codec: &dyn PhysicalExtensionCodec,
) -> Result<Encoded> {
    Ok(serialize_physical_expr(expr, codec)?.encode_to_vec())
}

/// Decodes an expression over the columns of `schema`.
pub(super) fn decode_expr(
    bytes: &[u8],
    schema: &Schema,
    context: &TaskContext,
    codec: &dyn PhysicalExtensionCodec,
) -> Result<Arc<dyn PhysicalExpr>> {
    parse_physical_expr(&decode(bytes)?, context, schema, codec)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_message_is_opened_only_by_its_own_release() {
        assert_eq!(open::<String>(&seal(&"rows").unwrap()).unwrap().unwrap(), "rows");
        assert!(open::<String>(b"another codec").unwrap().is_none());
        assert!(
            open::<String>(b"random_join 0.0.1\n").unwrap_err().to_string().contains("release 0.0.1 reached")
        );
    }
}
