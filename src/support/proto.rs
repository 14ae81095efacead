//! Lets serde carry Arrow's schemas and types, as DataFusion's protobuf messages.

use std::sync::Arc;

use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_expr::expressions::NoOp;

/// Stands for an expression until that has been decoded, which takes a session. It fails if it is evaluated.
pub(crate) fn missing_expr() -> Arc<dyn PhysicalExpr> {
    Arc::new(NoOp::new())
}

/// Defines a module for serde's `with`, which carries a `$value` as the `$message` that its `$target` converts to.
macro_rules! as_message {
    ($name:ident, $value:ty, $target:ty, $message:ty) => {
        pub(crate) mod $name {
            use prost::Message;
            use serde::{Deserialize, Deserializer, Serializer, de, ser};

            pub(crate) fn serialize<S: Serializer>(value: &$target, to: S) -> Result<S::Ok, S::Error> {
                to.serialize_bytes(&<$message>::try_from(value).map_err(ser::Error::custom)?.encode_to_vec())
            }

            pub(crate) fn deserialize<'a, D: Deserializer<'a>>(from: D) -> Result<$value, D::Error> {
                let message = <$message>::decode(<&[u8]>::deserialize(from)?).map_err(de::Error::custom)?;
                <$target>::try_from(&message).map(Into::into).map_err(de::Error::custom)
            }
        }
    };
}

as_message!(
    schema,
    arrow::datatypes::SchemaRef,
    arrow::datatypes::Schema,
    datafusion_proto::protobuf::Schema
);
as_message!(
    data_type,
    arrow::datatypes::DataType,
    arrow::datatypes::DataType,
    datafusion_proto::protobuf::ArrowType
);
