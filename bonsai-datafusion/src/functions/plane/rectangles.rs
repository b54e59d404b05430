//! Boxes as geometry.

use std::sync::Arc;

use bonsai_index::internal::Extent;
use datafusion::arrow::array::{Array, ArrayRef, AsArray, BinaryViewArray, StructArray};
use datafusion::arrow::compute::cast;
use datafusion::arrow::datatypes::{DataType, Float64Type};
use datafusion::common::Result;

use super::well_known::{Dimensions, Drawing, WkbType, Writer};

/// A box with no area is a line or a point.
pub(super) fn write_envelope(extent: Extent, wkb: &mut Vec<u8>) {
    let mut out = Writer { wkb, dimensions: Dimensions::default() };
    let (min, max): ([f64; 2], [f64; 2]) = (extent.min.into(), extent.max.into());
    if min == max {
        out.header(WkbType::Point);
        out.vertex(&min);
    } else if min[0] == max[0] || min[1] == max[1] {
        out.header(WkbType::LineString);
        out.count(2);
        [min, max].iter().for_each(|vertex| out.vertex(vertex));
    } else {
        write_rectangle([min[0], min[1], max[0], max[1]], wkb);
    }
}

/// Clockwise from the least corner, as in PostGIS.
pub(super) fn write_rectangle([left, bottom, right, top]: [f64; 4], wkb: &mut Vec<u8>) {
    let mut out = Writer { wkb, dimensions: Dimensions::default() };
    out.header(WkbType::Polygon);
    out.count(1);
    out.count(5);
    for vertex in [[left, bottom], [left, top], [right, top], [right, bottom], [left, bottom]] {
        out.vertex(&vertex);
    }
}

/// Where the least x and y and the greatest are, in a struct that is laid out as GeoArrow's `box`.
pub(super) fn box_sides(data_type: &DataType) -> Option<[usize; 4]> {
    let DataType::Struct(fields) = data_type else { return None };
    let place =
        |name| fields.find(name).filter(|(_, field)| field.data_type().is_numeric()).map(|(at, _)| at);
    Some([place("xmin")?, place("ymin")?, place("xmax")?, place("ymax")?])
}

/// As GeoArrow says, a box whose y runs backwards is empty, and one whose x does crosses the antimeridian.
pub(super) fn of_boxes(boxes: &StructArray, sides: [usize; 4]) -> Result<ArrayRef> {
    let sides =
        sides.iter().map(|&at| cast(boxes.column(at), &DataType::Float64)).collect::<Result<Vec<_>, _>>()?;
    let shape = |row: usize| {
        let [left, bottom, right, top] =
            [0, 1, 2, 3].map(|side| sides[side].as_primitive::<Float64Type>().value(row));
        let mut wkb = Vec::new();
        if bottom <= top && left <= right {
            write_rectangle([left, bottom, right, top], &mut wkb);
        } else if bottom <= top && -180.0 <= right && left <= 180.0 {
            let mut out = Writer { wkb: &mut wkb, dimensions: Dimensions::default() };
            out.header(WkbType::MultiPolygon);
            out.count(2);
            write_rectangle([left, bottom, 180.0, top], &mut wkb);
            write_rectangle([-180.0, bottom, right, top], &mut wkb);
        } else {
            wkb = Drawing::empty(WkbType::Polygon).to_wkb();
        }
        wkb
    };
    let is_some = |row: usize| boxes.is_valid(row) && sides.iter().all(|side| side.is_valid(row));
    Ok(Arc::new((0..boxes.len()).map(|row| is_some(row).then(|| shape(row))).collect::<BinaryViewArray>()))
}
