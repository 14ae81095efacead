//! `stable_random(seed, value, ...)`: a number from 0 to below 1 that depends only on the values of its arguments.
//!
//! What it gives must never change. Each argument is written as a tag and some bytes, which XXH64 hashes with the hash of
//! the arguments before it as its seed. The top 53 bits of the last hash are the number.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, Float64Array};
use arrow::datatypes::{DataType, Decimal128Type, Field, FieldRef, Float64Type, Int64Type, TimeUnit};
use datafusion::common::{exec_datafusion_err, plan_err};
use datafusion::error::Result;
use datafusion::logical_expr::{
    ColumnarValue, ReturnFieldArgs, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, Volatility,
};
use twox_hash::XxHash64;

use crate::support::arrays::{cast_exactly, decoded_type};

pub(crate) fn stable_random() -> Arc<ScalarUDF> {
    Arc::new(StableRandom(Signature::variadic_any(Volatility::Immutable)).into())
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct StableRandom(Signature);

/// A value, whatever its type.
enum Value<'a> {
    Null,
    Whole(i128),
    /// A number that is not a whole one of 128 bits.
    Real(f64),
    Bytes(&'a [u8]),
    Truth(bool),
    /// Nanoseconds since 1970, since midnight, or of a duration.
    Time(i128),
}

impl Value<'_> {
    fn of_float(number: f64) -> Self {
        if number.fract() == 0.0 && number.abs() < i128::MAX as f64 {
            Self::Whole(number as i128)
        } else {
            Self::Real(number)
        }
    }

    /// A decimal that is not whole counts as the nearest float.
    fn of_decimal(text: &str) -> Result<Self> {
        let whole = text.split_once('.').filter(|(_, decimals)| decimals.bytes().all(|digit| digit == b'0'));
        let as_float =
            |_| text.parse().map(Self::of_float).map_err(|_| exec_datafusion_err!("{text} is not a number"));
        whole.map_or(text, |(digits, _)| digits).parse().map(Self::Whole).or_else(as_float)
    }

    fn hash(&self, earlier: u64) -> u64 {
        let tagged = |tag: u8, bytes: &[u8]| XxHash64::oneshot(XxHash64::oneshot(earlier, &[tag]), bytes);
        match *self {
            Self::Null => tagged(0, &[]),
            Self::Whole(number) => tagged(1, &number.to_le_bytes()),
            Self::Real(number) => {
                tagged(2, &if number.is_nan() { 0x7ff8 << 48 } else { number.to_bits() }.to_le_bytes())
            }
            Self::Bytes(bytes) => tagged(3, bytes),
            Self::Truth(truth) => tagged(4, &[truth.into()]),
            Self::Time(nanoseconds) => tagged(5, &nanoseconds.to_le_bytes()),
        }
    }
}

/// The nanoseconds in each unit that a temporal type counts.
fn nanoseconds_per_tick(data_type: &DataType) -> Option<i128> {
    use DataType::{Date32, Date64, Duration, Time32, Time64, Timestamp};
    match data_type {
        Date32 => Some(86_400_000_000_000),
        Date64 => Some(1_000_000),
        Timestamp(unit, _) | Time32(unit) | Time64(unit) | Duration(unit) => Some(match unit {
            TimeUnit::Second => 1_000_000_000,
            TimeUnit::Millisecond => 1_000_000,
            TimeUnit::Microsecond => 1_000,
            TimeUnit::Nanosecond => 1,
        }),
        _ => None,
    }
}

/// Mixes each row's value in `column` into its hash.
fn absorb(column: &ArrayRef, hashes: &mut [u64]) -> Result<()> {
    let column = &cast_exactly(column, decoded_type(column.data_type()))?;
    let (data_type, tick) = (column.data_type(), nanoseconds_per_tick(column.data_type()));
    let plain = &match data_type {
        DataType::Time32(_) => cast_exactly(&cast_exactly(column, &DataType::Int32)?, &DataType::Int64),
        _ if tick.is_some() => cast_exactly(column, &DataType::Int64),
        _ if data_type.is_integer() => cast_exactly(column, &DataType::Decimal128(20, 0)),
        _ if data_type.is_floating() => cast_exactly(column, &DataType::Float64),
        _ if data_type.is_decimal() => cast_exactly(column, &DataType::LargeUtf8),
        DataType::Boolean | DataType::Null => Ok(Arc::clone(column)),
        _ => cast_exactly(column, &DataType::LargeBinary),
    }?;
    for (row, hash) in hashes.iter_mut().enumerate() {
        let value = match plain.data_type() {
            _ if data_type.is_null() || plain.is_null(row) => Value::Null,
            DataType::Int64 => {
                Value::Time(i128::from(plain.as_primitive::<Int64Type>().value(row)) * tick.unwrap_or(1))
            }
            DataType::Decimal128(..) => Value::Whole(plain.as_primitive::<Decimal128Type>().value(row)),
            DataType::Float64 => Value::of_float(plain.as_primitive::<Float64Type>().value(row)),
            DataType::LargeUtf8 => Value::of_decimal(plain.as_string::<i64>().value(row))?,
            DataType::Boolean => Value::Truth(plain.as_boolean().value(row)),
            _ => Value::Bytes(plain.as_binary::<i64>().value(row)),
        };
        *hash = value.hash(*hash);
    }
    Ok(())
}

impl ScalarUDFImpl for StableRandom {
    fn name(&self) -> &'static str {
        "stable_random"
    }

    fn signature(&self) -> &Signature {
        &self.0
    }

    fn return_type(&self, types: &[DataType]) -> Result<DataType> {
        let is_known = |data_type: &DataType| {
            let is_bytes = data_type.is_string()
                || data_type.is_binary()
                || matches!(data_type, DataType::FixedSizeBinary(_));
            is_bytes
                || data_type.is_numeric()
                || matches!(data_type, DataType::Boolean | DataType::Null)
                || nanoseconds_per_tick(data_type).is_some()
        };
        match types.iter().find(|data_type| !is_known(decoded_type(data_type))) {
            Some(other) => plan_err!(
                "stable_random cannot take a value of type {other}; pass its parts, or cast it to text"
            ),
            None if types.len() < 2 => {
                plan_err!("stable_random takes a seed and at least one value, as in stable_random(42, id)")
            }
            None => Ok(DataType::Float64),
        }
    }

    fn return_field_from_args(&self, arguments: ReturnFieldArgs<'_>) -> Result<FieldRef> {
        let types: Vec<DataType> =
            arguments.arg_fields.iter().map(|field| field.data_type().clone()).collect();
        Ok(Arc::new(Field::new(self.name(), self.return_type(&types)?, false)))
    }

    fn invoke_with_args(&self, arguments: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let mut hashes = vec![0; arguments.number_rows];
        for argument in &arguments.args {
            absorb(&argument.to_array(hashes.len())?, &mut hashes)?;
        }
        let numbers = hashes.into_iter().map(|hash| (hash >> 11) as f64 / (1_u64 << 53) as f64);
        Ok(ColumnarValue::Array(Arc::new(Float64Array::from_iter_values(numbers))))
    }
}
