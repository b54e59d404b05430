//! Functions that change how a geometry is written, or that make one straight from numbers.

use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, AsArray, BinaryViewArray, Float64Array, StringViewArray};
use datafusion::arrow::datatypes::Float64Type;
use datafusion::common::{Result, exec_datafusion_err};

use super::column::{row_of, written};
use super::geometries::extent_of;
use super::rectangles::{write_envelope, write_rectangle};
use super::well_known::{
    Boxed, Dimensions, Drawing, GeoJsonWkb, WkbType, Writer, plain_copy, plain_point, print_geojson, quoted,
    visit,
};
use crate::eval::as_strings;

/// As in PostGIS.
const GEOJSON_DECIMALS: f64 = 9.0;

pub(super) fn checked(wkb: &BinaryViewArray) -> Result<ArrayRef> {
    for value in wkb.iter().flatten() {
        match value {
            [1, 1, 0, 0, 0, numbers @ ..] if numbers.len() == 16 => {}
            // Little-endian, and with no flag of the extended form in its type.
            [1, _, _, _, 0, ..] => visit(value, &mut ())?,
            _ => return plain_copies(wkb, false),
        }
    }
    Ok(Arc::new(wkb.clone()))
}

/// The [`plain_copy`] of each.
pub(super) fn plain_copies(wkb: &BinaryViewArray, drops_empty: bool) -> Result<ArrayRef> {
    let copies = wkb.iter().map(|value| value.map(|value| plain_copy(value, drops_empty)).transpose());
    Ok(Arc::new(copies.collect::<Result<BinaryViewArray>>()?))
}

/// An empty geometry is its own envelope. With `margins`, each is a polygon that is grown by its margin.
pub(super) fn envelopes(
    wkb: &BinaryViewArray,
    margins: Option<&Float64Array>,
    rows: usize,
) -> Result<ArrayRef> {
    written(margins.map_or(wkb.len(), |_| rows), |row, out| {
        let Some(value) = row_of(wkb, row).map(|row| wkb.value(row)) else { return Ok(false) };
        match (extent_of(value)?, margins.map(|margins| margins.value(row))) {
            (None, _) => out.extend(value),
            (Some(extent), None) => write_envelope(extent, out),
            (Some(extent), Some(by)) => {
                let sides = [extent.min.x - by, extent.min.y - by, extent.max.x + by, extent.max.y + by];
                let is_some = sides[0] <= sides[2] && sides[1] <= sides[3];
                if is_some {
                    write_rectangle(sides, out)
                } else {
                    *out = Drawing::empty(WkbType::Polygon).to_wkb()
                }
            }
        }
        Ok(margins.is_none_or(|margins| margins.is_valid(row)))
    })
}

/// From columns of the least x and y, and of the greatest.
pub(super) fn rectangles(sides: &[ArrayRef]) -> Result<ArrayRef> {
    written(sides[0].len(), |row, out| {
        write_rectangle(
            std::array::from_fn(|side| sides[side].as_primitive::<Float64Type>().value(row)),
            out,
        );
        Ok(sides.iter().all(|side| side.is_valid(row)))
    })
}

pub(super) fn points(xs: &Float64Array, ys: &Float64Array) -> Result<ArrayRef> {
    written(xs.len(), |row, wkb| {
        write_point([xs.value(row), ys.value(row)], wkb);
        Ok(xs.is_valid(row) && ys.is_valid(row))
    })
}

#[inline]
fn write_point(point: [f64; 2], wkb: &mut Vec<u8>) {
    let mut out = Writer { wkb, dimensions: Dimensions::default() };
    out.header(WkbType::Point);
    out.vertex(&point);
}

/// Moves each of `points` into the box of its shape. Rounding, or a ring that crosses itself, can put a centroid outside.
pub(super) fn kept_in_boxes(points: &BinaryViewArray, shapes: &BinaryViewArray) -> Result<ArrayRef> {
    written(points.len(), |row, out| {
        let extent = shapes.is_valid(row).then(|| Boxed::of(shapes.value(row))).transpose()?;
        match extent.and_then(|boxed| boxed.extent()) {
            Some(extent) => {
                let [x, y] = plain_point(points.value(row)).unwrap_or(extent.min.into());
                write_point([x.clamp(extent.min.x, extent.max.x), y.clamp(extent.min.y, extent.max.y)], out)
            }
            None => out.extend(points.value(row)),
        }
        Ok(points.is_valid(row))
    })
}

pub(super) fn to_geojson(
    wkb: &BinaryViewArray,
    decimals: Option<&Float64Array>,
    rows: usize,
) -> Result<ArrayRef> {
    let text = |row: usize| {
        let decimals =
            decimals.map_or(Some(GEOJSON_DECIMALS), |all| all.is_valid(row).then(|| all.value(row)));
        let given = row_of(wkb, row).zip(decimals);
        given.map(|(row, decimals)| print_geojson(wkb.value(row), decimals as usize)).transpose()
    };
    Ok(Arc::new((0..rows).map(text).collect::<Result<StringViewArray>>()?))
}

pub(super) fn from_geojson(texts: &ArrayRef) -> Result<ArrayRef> {
    let parse = |text: &str| {
        let wkb =
            serde_json::from_str(text).map_err(|error| error.to_string()).and_then(|GeoJsonWkb(wkb)| wkb);
        wkb.map_err(|reason| exec_datafusion_err!("{} is not a GeoJSON geometry: {reason}", quoted(text)))
    };
    Ok(Arc::new(
        as_strings(texts)?
            .iter()
            .map(|text| text.map(parse).transpose())
            .collect::<Result<BinaryViewArray>>()?,
    ))
}
