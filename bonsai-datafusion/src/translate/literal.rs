//! Translates constants.

use bonsai_planner::internal::{Arena, ExprId, Type, Value};
use datafusion::common::ScalarValue;

pub(super) fn translate(scalar: &ScalarValue, ty: Type, arena: &mut Arena) -> Option<ExprId> {
    if scalar.is_null() { Some(arena.null(ty)) } else { Some(arena.literal(value(scalar, ty)?)) }
}

fn value(scalar: &ScalarValue, ty: Type) -> Option<Value> {
    use ScalarValue::*;
    let whole: i128 = match *scalar {
        Boolean(truth) => return truth.map(Value::bool),
        Float16(number) => return Some(Value::float(ty, number?.into())),
        Float32(number) => return Some(Value::float(ty, number?.into())),
        Float64(number) => return Some(Value::float(ty, number?)),
        Int8(n) => n?.into(),
        Int16(n) => n?.into(),
        Int32(n) | Date32(n) | Time32Second(n) | Time32Millisecond(n) => n?.into(),
        Int64(n) | Date64(n) | Time64Microsecond(n) | Time64Nanosecond(n) => n?.into(),
        TimestampSecond(n, _)
        | TimestampMillisecond(n, _)
        | TimestampMicrosecond(n, _)
        | TimestampNanosecond(n, _) => n?.into(),
        DurationSecond(n) | DurationMillisecond(n) | DurationMicrosecond(n) | DurationNanosecond(n) => {
            n?.into()
        }
        UInt8(n) => n?.into(),
        UInt16(n) => n?.into(),
        UInt32(n) => n?.into(),
        UInt64(n) => n?.into(),
        _ => return None,
    };
    Some(Value::int(ty, whole))
}
