//! The one type in which all columns of a key are compared.
//!
//! SQL's `=` coerces two columns at a time. That is an equivalence only if no cast merges distinct
//! values; otherwise `a = b AND b = c` need not give `a = c`, and the rows would depend on the order
//! of the inputs. So a mix is accepted only where every cast to the common type is one-to-one.
//!
//! Floats beside integers that no float type holds are the exception. They are compared as integers,
//! and a float that is not a whole number matches nothing.

use arrow::datatypes::{DataType, IntervalUnit, TimeUnit};
use arrow::row::{RowConverter, SortField};
use datafusion::logical_expr::Operator;
use datafusion::logical_expr::binary::BinaryTypeCoercer;
use renum::Relation;

use crate::support::arrays::decoded_type;

/// Why some columns cannot be a key. Places refer to the list of their types.
#[derive(Debug, PartialEq)]
pub(in crate::plan) enum Mismatch {
    /// `=` does not accept these two.
    Incomparable(usize, usize),
    /// Comparing these two would take a cast that can merge distinct values.
    Lossy(usize, usize),
    /// Values of this type cannot be compared at all.
    Unsupported(usize),
}

pub(in crate::plan) fn common_type(types: &[&DataType]) -> Result<DataType, Mismatch> {
    let types: Vec<&DataType> = types.iter().map(|data_type| decoded_type(data_type)).collect();
    let widest = widest_type(&types);
    let are_numbers = types
        .iter()
        .all(|data_type| data_type.is_integer() || data_type.is_floating() || data_type.is_null());
    if widest.is_err() && are_numbers {
        return widest_type(
            &types.into_iter().filter(|data_type| data_type.is_integer()).collect::<Vec<_>>(),
        );
    }
    widest
}

/// The type in which a link or a match can compare values of these two types by their codes or hashes.
pub(crate) fn type_to_compare_in(a: &DataType, relation: Relation, b: &DataType) -> Option<DataType> {
    let common = widest_type(&[decoded_type(a), decoded_type(b)]).ok().filter(|common| !common.is_null())?;
    let is_ordered = !common.is_nested() && !matches!(common, DataType::Interval(_));
    (relation == Relation::Equal || is_ordered).then_some(common)
}

/// The type that holds every value of all `types`.
fn widest_type(types: &[&DataType]) -> Result<DataType, Mismatch> {
    let mut common = DataType::Null;
    for (place, &data_type) in types.iter().enumerate() {
        if !RowConverter::supports_fields(&[SortField::new(data_type.clone())]) {
            return Err(Mismatch::Unsupported(place));
        }
        let differs = |other: &&DataType| *other != data_type && !other.is_null();
        let other = types[..place].iter().position(differs).unwrap_or(0);
        common = coerce(&common, data_type).ok_or(Mismatch::Incomparable(other, place))?;
        if !types[..=place].iter().all(|data_type| is_one_to_one(data_type, &common))
            || has_two_readings(&types[..=place])
        {
            return Err(Mismatch::Lossy(other, place));
        }
    }
    Ok(common)
}

fn coerce(left: &DataType, right: &DataType) -> Option<DataType> {
    match (left, right) {
        (DataType::Null, other) | (other, DataType::Null) => Some(other.clone()),
        _ if left == right => Some(left.clone()),
        _ => {
            let (left, right) = BinaryTypeCoercer::new(left, &Operator::Eq, right).get_input_types().ok()?;
            // Timestamps of one unit are compared without a cast, whatever their zones.
            (left == right || left.is_temporal()).then_some(left)
        }
    }
}

/// Whether a local time meets two time zones, in which it is two different instants.
fn has_two_readings(types: &[&DataType]) -> bool {
    let zone = |data_type: &&DataType| match data_type {
        DataType::Timestamp(_, zone) => zone.clone(),
        _ => None,
    };
    let zones: Vec<_> = types.iter().filter_map(zone).collect();
    types.iter().any(|data_type| data_type.is_temporal() && zone(data_type).is_none())
        && zones.iter().any(|z| *z != zones[0])
}

fn is_one_to_one(from: &DataType, to: &DataType) -> bool {
    use DataType::{Date32, Date64, Duration, Interval, Struct, Time32, Time64, Timestamp};
    let (from, to) = (decoded_type(from), decoded_type(to));
    if from == to || from.is_null() {
        return true;
    }
    if let (Some(from), Some(to)) = (element(from), element(to)) {
        return is_one_to_one(from, to);
    }
    match (from, to) {
        (Date32, Date64 | Timestamp(..)) | (Interval(_), Interval(IntervalUnit::MonthDayNano)) => true,
        (Date64, Timestamp(unit, _)) => *unit >= TimeUnit::Millisecond,
        (Timestamp(from, _), Timestamp(to, _))
        | (Time32(from) | Time64(from), Time32(to) | Time64(to))
        | (Duration(from), Duration(to)) => from <= to,
        (Struct(from), Struct(to)) => {
            let mut pairs = from.iter().zip(to);
            from.len() == to.len()
                && pairs.all(|(a, b)| a.name() == b.name() && is_one_to_one(a.data_type(), b.data_type()))
        }
        _ if from.is_string() => to.is_string() || to.is_binary(),
        _ if from.is_binary() => to.is_binary(),
        _ if to.is_floating() && !from.is_decimal() => {
            from.is_numeric() && from.primitive_width() < to.primitive_width()
        }
        _ if from.is_integer() && to.is_integer() => {
            from.primitive_width() < to.primitive_width()
                && (to.is_signed_integer() || from.is_unsigned_integer())
        }
        _ => digits(from).zip(digits(to)).is_some_and(|(from, to)| from.0 <= to.0 && from.1 <= to.1),
    }
}

fn element(data_type: &DataType) -> Option<&DataType> {
    use DataType::{FixedSizeList, LargeList, LargeListView, List, ListView};
    match data_type {
        List(item) | LargeList(item) | FixedSizeList(item, _) | ListView(item) | LargeListView(item) => {
            Some(item.data_type())
        }
        _ => None,
    }
}

/// The decimal digits before and after the point.
fn digits(data_type: &DataType) -> Option<(i16, i16)> {
    use DataType::{Decimal32, Decimal64, Decimal128, Decimal256};
    match *data_type {
        DataType::Int8 | DataType::UInt8 => Some((3, 0)),
        DataType::Int16 | DataType::UInt16 => Some((5, 0)),
        DataType::Int32 | DataType::UInt32 => Some((10, 0)),
        DataType::Int64 => Some((19, 0)),
        DataType::UInt64 => Some((20, 0)),
        Decimal32(all, after) | Decimal64(all, after) | Decimal128(all, after) | Decimal256(all, after) => {
            Some((i16::from(all) - i16::from(after), after.into()))
        }
        _ => None,
    }
}
