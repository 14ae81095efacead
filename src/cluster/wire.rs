//! What logical and physical messages have in common. They are read only by the release that wrote them.

use arrow::datatypes::{DataType, Schema, SchemaRef};
use datafusion::common::{exec_datafusion_err, exec_err};
use datafusion::error::Result;
use datafusion_proto::protobuf;
use prost::Message;
use renum::Share;

use crate::spec::{Fraction, Options, Slice};

const MARK: &[u8] = b"random_join ";
const VERSION: &str = concat!(env!("CARGO_PKG_VERSION"), "\n");

pub(super) fn seal(message: &impl Message) -> Vec<u8> {
    [MARK, VERSION.as_bytes(), &message.encode_to_vec()].concat()
}

/// Decodes a sealed message. `None` if `bytes` are another codec's.
pub(super) fn open<M: Message + Default>(bytes: &[u8]) -> Result<Option<M>> {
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
    M::decode(rest).map(Some).map_err(damaged)
}

pub(super) fn damaged(cause: impl std::fmt::Display) -> datafusion::error::DataFusionError {
    exec_datafusion_err!("random_join: a plan was damaged on its way: {cause}")
}

pub(super) fn numbers(numbers: impl IntoIterator<Item = usize>) -> Vec<u64> {
    numbers.into_iter().map(|number| number as u64).collect()
}

pub(super) fn sizes(numbers: &[u64]) -> Vec<usize> {
    numbers.iter().map(|&number| number as usize).collect()
}

pub(super) fn pairs(numbers: &[u64]) -> impl Iterator<Item = (usize, usize)> {
    numbers.chunks_exact(2).map(|pair| (pair[0] as usize, pair[1] as usize))
}

pub(super) fn schema(message: Option<&protobuf::Schema>) -> Result<SchemaRef> {
    Ok(Schema::try_from(message.ok_or_else(|| damaged("no schema"))?)?.into())
}

pub(super) fn data_type(message: Option<&protobuf::ArrowType>) -> Result<DataType> {
    Ok(message.ok_or_else(|| damaged("no type"))?.try_into()?)
}

pub(super) fn settings(options: &Options) -> Vec<String> {
    options.shown().iter().map(|(name, value)| format!("{name}={value}")).collect()
}

pub(super) fn options(settings: &[String]) -> Result<Options> {
    let mut options = Options::default();
    for (name, value) in settings.iter().map(|setting| setting.split_once('=').unwrap_or_default()) {
        options.parse(name, value).map_err(damaged)?;
    }
    Ok(options)
}

#[derive(Message)]
pub(super) struct SliceMessage {
    /// The two ends of a fraction, or nothing.
    #[prost(double, repeated, tag = 1)]
    fraction: Vec<f64>,
    /// A part and the number of parts, or nothing.
    #[prost(uint32, repeated, tag = 2)]
    share: Vec<u32>,
    #[prost(uint64, tag = 3)]
    offset: u64,
}

impl From<Slice> for SliceMessage {
    /// No order is resumed on a cluster.
    fn from(Slice { fraction, share, offset, is_resumed: _, is_scattered: _ }: Slice) -> Self {
        Self {
            fraction: fraction.iter().flat_map(|fraction| [fraction.from, fraction.to]).collect(),
            share: share.iter().flat_map(|share| [share.part, share.parts]).collect(),
            offset: offset as u64,
        }
    }
}

impl From<SliceMessage> for Slice {
    fn from(SliceMessage { fraction, share, offset }: SliceMessage) -> Self {
        let share = <[u32; 2]>::try_from(share).ok().map(|[part, parts]| Share { part, parts });
        let fraction = <[f64; 2]>::try_from(fraction).ok().map(|[from, to]| Fraction { from, to });
        Self { fraction, share, offset: offset as usize, is_resumed: false, is_scattered: false }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_message_is_opened_only_by_its_own_release() {
        assert_eq!(open::<String>(&seal(&"rows".to_owned())).unwrap().unwrap(), "rows");
        assert!(open::<String>(b"another codec").unwrap().is_none());
        assert!(
            open::<String>(b"random_join 0.0.1\n").unwrap_err().to_string().contains("release 0.0.1 reached")
        );
    }
}
