//! How values of each Arrow type become the numbers that trees hold. It relies on `functions` to read shapes.
//!
//! Each encoding keeps order. Rounding may merge long decimals, so `translate` takes those as approximate.
//!
//! | Type | Held as |
//! | --- | --- |
//! | Numbers, booleans, dates, times, durations | Themselves |
//! | Decimals | The unscaled integer, rounded to `f64` |
//! | Strings and binary | A rank |
//! | Dictionaries | Their values |
//! | Intervals, short fixed-size lists | A number for each component |
//! | Geometry | Its box, and a number for its prepared outline |
//! | 3D shapes | Their numbers, behind one field |
//!
//! A string, a list or a place on a sphere can also have *sketches*: numbers that bound some functions of it.

mod component;
mod part;
mod patterns;
mod ranks;
mod regexes;
mod sequences;
mod shapes;
mod signatures;
mod sphere;
mod vectors;

use std::sync::Arc;

use bonsai_index::internal::{Values, key_type};
use bonsai_planner::internal::Type;
use datafusion::arrow::array::{ArrayRef, AsArray, Float64Array};
use datafusion::arrow::compute::cast;
use datafusion::arrow::datatypes::{DataType, Decimal32Type, Decimal64Type, Decimal128Type, Decimal256Type};
use datafusion::common::Result;

use crate::eval::{is_text, plain_type};
use crate::tasks::index_error;
pub(crate) use part::{LONGEST_LIST, Part};
pub(crate) use patterns::{Anchor, Pattern, fold_case};
pub(crate) use ranks::{Rank, Ranker, Texts};
pub(crate) use regexes::needed_texts;
pub(crate) use sequences::{SequenceValues, is_sketch, nearness, sketch_cost};
pub(crate) use shapes::{
    SHAPE_COST, ShapeValues, enclosing, is_outline, is_shape_field, plane_fields, space_bytes, space_kind,
};
pub(crate) use vectors::VectorPart;

/// The type of the number that stands for a value, if one does.
pub(crate) fn held_type(data_type: &DataType) -> Option<Type> {
    match plain_type(data_type) {
        plain if plain.is_decimal() => Some(Type::F64),
        plain if is_text(plain) => Some(Type::I64),
        plain => key_type(plain),
    }
}

/// The numbers for an array that is not text.
pub(crate) fn numbers(array: &ArrayRef) -> Result<Values> {
    Values::new(&as_numbers(array)?).map_err(index_error)
}

pub(crate) fn as_numbers(array: &ArrayRef) -> Result<ArrayRef> {
    let array = cast(array, plain_type(array.data_type()))?;
    let unscaled: Float64Array = match array.data_type() {
        DataType::Decimal32(..) => array.as_primitive::<Decimal32Type>().unary(f64::from),
        DataType::Decimal64(..) => array.as_primitive::<Decimal64Type>().unary(|value| value as f64),
        DataType::Decimal128(..) => array.as_primitive::<Decimal128Type>().unary(|value| value as f64),
        DataType::Decimal256(precision, _) => {
            let whole = array.as_primitive::<Decimal256Type>().clone();
            return Ok(cast(&whole.with_data_type(DataType::Decimal256(*precision, 0)), &DataType::Float64)?);
        }
        _ => return Ok(array),
    };
    Ok(Arc::new(unscaled))
}
