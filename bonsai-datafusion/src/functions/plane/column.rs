//! Columns of geometry in any encoding, as WKB and as text.

use std::collections::HashMap;
use std::sync::Arc;

use datafusion::arrow::array::{
    Array, ArrayRef, AsArray, BinaryViewArray, BinaryViewBuilder, StringViewArray, UInt32Array,
};
use datafusion::arrow::compute::take;
use datafusion::arrow::datatypes::{DataType, Field, FieldRef};
use datafusion::common::{Result, exec_datafusion_err, plan_datafusion_err, plan_err};
use geoarrow_array::cast::to_wkb_view;
use geoarrow_array::{GeoArrowArray, WrapArray};
use geoarrow_schema::GeoArrowType;

use super::rectangles::{box_sides, of_boxes};
use super::well_known::{parse_wkt, print_wkt};
use crate::eval::{as_bytes, is_text, plain_type};

/// A join's output repeats values. From this many bytes, it pays to notice.
const LEAST_REMEMBERED: usize = 200;

/// Whether a column is marked as geometry. Functions also take binary and text that are not.
pub(crate) fn is_geometry(field: &Field) -> bool {
    field.extension_type_name().is_some_and(|name| name.starts_with("geoarrow."))
}

/// A column as WKT, if it is marked as geometry.
///
/// # Errors
///
/// If a value is malformed.
pub fn geometry_as_text(field: &Field, array: &ArrayRef) -> Result<Option<ArrayRef>> {
    is_geometry(field).then(|| as_text(field, array)).transpose()
}

pub(super) fn as_text(field: &Field, array: &ArrayRef) -> Result<ArrayRef> {
    once_each(&as_wkb(field, array)?, |wkb| {
        let texts = wkb.iter().map(|value| value.map(print_wkt).transpose());
        Ok(Arc::new(texts.collect::<Result<StringViewArray>>()?))
    })
}

/// The type of a column that is not of WKB, WKT or boxes. An error if it is not geometry at all.
pub(super) fn native_type(field: &Field) -> Result<Option<GeoArrowType>> {
    if is_text(field.data_type()) || field.data_type().is_null() || box_sides(field.data_type()).is_some() {
        return Ok(None);
    }
    // A point can be told by its type. Lists of points are ambiguous.
    let is_coordinate = |(field, name): (&FieldRef, &str)| field.name() == name && !field.is_nullable();
    let is_point = matches!(field.data_type(), DataType::Struct(axes) if axes.len() == 2 && axes.iter().zip(["x", "y"]).all(is_coordinate));
    if !is_geometry(field) && !is_point {
        return plan_err!(
            "{} is of type {}, and is not marked as GeoArrow; if it comes from a geometry column, apply ST_GeomFromWKB to that column first",
            field.name(),
            field.data_type()
        );
    }
    // The library has no use for the CRS, and fails on forms of it that files have.
    let mut bare = field.clone();
    bare.metadata_mut().retain(|key, _| key == "ARROW:extension:name");
    let native = GeoArrowType::from_arrow_field(&bare);
    native.map(Some).map_err(|error| plan_datafusion_err!("{} is not valid GeoArrow: {error}", field.name()))
}

/// Binary is passed on unchecked.
pub(crate) fn as_wkb(field: &Field, array: &ArrayRef) -> Result<BinaryViewArray> {
    let wkb = if let Some(native) = native_type(field)? {
        let converted = native.wrap_array(array).and_then(|native| to_wkb_view(&native));
        converted
            .map_err(|error| exec_datafusion_err!("reading the geometry {}: {error}", field.name()))?
            .into_array_ref()
    } else if let Some(sides) = box_sides(array.data_type()) {
        of_boxes(array.as_struct(), sides)?
    } else if plain_type(array.data_type()).is_string() {
        once_each(as_bytes(array)?.as_binary_view(), |texts| {
            let (mut parsed, mut wkb) = (BinaryViewBuilder::with_capacity(texts.len()), Vec::new());
            for text in texts {
                let outcome =
                    text.map(|text| parse_wkt(&String::from_utf8_lossy(text), &mut wkb)).transpose()?;
                parsed.append_option(outcome.map(|()| &wkb));
            }
            Ok(Arc::new(parsed.finish()))
        })?
    } else {
        as_bytes(array)?
    };
    Ok(wkb.as_binary_view().clone())
}

/// A function of each row, computed once for rows that view the same long value.
pub(super) fn once_each(
    values: &BinaryViewArray,
    compute: impl FnOnce(&BinaryViewArray) -> Result<ArrayRef>,
) -> Result<ArrayRef> {
    if values.lengths().all(|len| (len as usize) < LEAST_REMEMBERED) {
        return compute(values);
    }
    let (mut distinct, mut places) = (Vec::new(), HashMap::new());
    let place = |row: usize| {
        *places.entry(values.is_valid(row).then(|| values.views()[row])).or_insert_with(|| {
            distinct.push(row as u32);
            distinct.len() as u32 - 1
        })
    };
    let places = UInt32Array::from_iter_values((0..values.len()).map(place));
    let computed = compute(take(values, &UInt32Array::from(distinct), None)?.as_binary_view())?;
    Ok(take(&computed, &places, None)?)
}

/// A column of one row stands for a constant.
#[inline]
pub(super) fn row_of(array: &impl Array, row: usize) -> Option<usize> {
    Some(if array.len() == 1 { 0 } else { row }).filter(|&row| array.is_valid(row))
}

/// A column of the geometries that `write` adds to an empty buffer. It returns false for NULL.
pub(super) fn written(
    rows: usize,
    mut write: impl FnMut(usize, &mut Vec<u8>) -> Result<bool>,
) -> Result<ArrayRef> {
    let (mut column, mut wkb) = (BinaryViewBuilder::with_capacity(rows), Vec::new());
    for row in 0..rows {
        wkb.clear();
        if write(row, &mut wkb)? { column.try_append_value(&wkb)? } else { column.append_null() }
    }
    Ok(Arc::new(column.finish()))
}
