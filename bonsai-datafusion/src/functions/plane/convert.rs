//! Functions that give WKB: checked input, and boxes.

use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, AsArray, BinaryViewArray, BinaryViewBuilder};
use datafusion::arrow::datatypes::Float64Type;
use datafusion::common::Result;

use super::Geometries;
use super::well_known::{Dimensions, WkbType, Writer, plain_copy, visit};

pub(super) fn checked(wkb: &BinaryViewArray) -> Result<ArrayRef> {
    // Little-endian, and with no flag of the extended form in its type.
    if !wkb.iter().flatten().all(|value| matches!(value, [1, _, _, _, 0, ..])) {
        return plain_copies(wkb, false);
    }
    wkb.iter().flatten().try_for_each(|value| visit(value, &mut ()))?;
    Ok(Arc::new(wkb.clone()))
}

/// The [`plain_copy`] of each.
pub(super) fn plain_copies(wkb: &BinaryViewArray, drops_empty: bool) -> Result<ArrayRef> {
    let copies = wkb.iter().map(|value| value.map(|value| plain_copy(value, drops_empty)).transpose());
    Ok(Arc::new(copies.collect::<Result<BinaryViewArray>>()?))
}

/// A box with no area is a line or a point, and an empty geometry is its own envelope.
pub(super) fn envelopes(wkb: &BinaryViewArray) -> Result<ArrayRef> {
    let mut geometries = Geometries::of_wkb(wkb.clone());
    let (mut envelopes, mut envelope) = (BinaryViewBuilder::with_capacity(wkb.len()), Vec::new());
    for (row, value) in wkb.iter().enumerate() {
        let Some(extent) = geometries.shape(row)?.and_then(|shape| shape.borrowed().extent()) else {
            envelopes.append_option(value);
            continue;
        };
        envelope.clear();
        let mut out = Writer { wkb: &mut envelope, dimensions: Dimensions::default() };
        let (min, max): ([f64; 2], [f64; 2]) = (extent.min.into(), extent.max.into());
        if min == max {
            out.header(WkbType::Point);
            out.vertex(&min);
        } else if min[0] == max[0] || min[1] == max[1] {
            out.header(WkbType::LineString);
            out.count(2);
            [min, max].iter().for_each(|vertex| out.vertex(vertex));
        } else {
            rectangle(&mut out, [min[0], min[1], max[0], max[1]]);
        }
        envelopes.append_value(&envelope);
    }
    Ok(Arc::new(envelopes.finish()))
}

/// From columns of the least x and y, and of the greatest.
pub(super) fn rectangles(sides: &[ArrayRef]) -> ArrayRef {
    let (mut rectangles, mut wkb) = (BinaryViewBuilder::with_capacity(sides[0].len()), Vec::new());
    for row in 0..sides[0].len() {
        wkb.clear();
        let values = std::array::from_fn(|side| sides[side].as_primitive::<Float64Type>().value(row));
        rectangle(&mut Writer { wkb: &mut wkb, dimensions: Dimensions::default() }, values);
        rectangles.append_option(sides.iter().all(|side| side.is_valid(row)).then_some(&wkb));
    }
    Arc::new(rectangles.finish())
}

/// Clockwise from the least corner, as in PostGIS.
fn rectangle(out: &mut Writer<'_>, [left, bottom, right, top]: [f64; 4]) {
    out.header(WkbType::Polygon);
    out.count(1);
    out.count(5);
    for vertex in [[left, bottom], [left, top], [right, top], [right, bottom], [left, bottom]] {
        out.vertex(&vertex);
    }
}
