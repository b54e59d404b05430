//! Areas and lengths, in the plane and on the sphere. Those of an empty shape are 0.

use std::sync::Arc;

use bonsai_index::internal::Role;
use datafusion::arrow::array::{Array, ArrayRef, BinaryViewArray, Float64Array};
use datafusion::common::Result;

use super::geometries::Geometries;
use super::pairs::check_latitudes;
use super::well_known::{Coordinates, Visitor, visit};

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum Measure {
    Area,
    /// Of lines.
    Length,
    /// Of rings.
    Perimeter,
}

impl Measure {
    pub(super) fn in_plane(self, wkb: &BinaryViewArray) -> Result<ArrayRef> {
        let measure = |value: &[u8]| {
            let mut sum = Sum { measure: self, finished: 0.0, latest: 0.0, has_nan: false };
            visit(value, &mut sum).map(|()| if sum.has_nan { 0.0 } else { sum.finished })
        };
        Ok(Arc::new(
            wkb.iter().map(|value| value.map(measure).transpose()).collect::<Result<Float64Array>>()?,
        ))
    }

    pub(super) fn on_sphere(self, name: &str, wkb: &BinaryViewArray) -> Result<ArrayRef> {
        let mut geometries = Geometries::of_wkb(wkb.clone());
        let measure = |row| {
            let Some(shape) = geometries.borrowed(row)? else { return Ok(None) };
            check_latitudes(name, shape)?;
            Ok(Some(shape.figure().map_or(0.0, |figure| match self {
                Measure::Area => figure.area_on_sphere(),
                Measure::Length => figure.length_on_sphere(1),
                Measure::Perimeter => figure.length_on_sphere(2),
            })))
        };
        Ok(Arc::new((0..wkb.len()).map(measure).collect::<Result<Float64Array>>()?))
    }
}

struct Sum {
    measure: Measure,
    finished: f64,
    /// Of the line or the polygon that is open.
    latest: f64,
    has_nan: bool,
}

impl Visitor for Sum {
    fn path(&mut self, role: Role, coordinates: Coordinates<'_>) {
        coordinates.for_each_in_plane(|[x, y]| self.has_nan |= x.is_nan() | y.is_nan());
        let edges = coordinates.in_plane().zip(coordinates.in_plane().skip(1));
        self.latest += match (self.measure, role.dimension()) {
            (Measure::Area, 2) => {
                // Measured from the ring's start, so that a small ring far away keeps its digits.
                let [x, y] = coordinates.in_plane().next().unwrap_or_default();
                let twice =
                    edges.fold(0.0, |sum, (a, b)| sum + ((a[0] - x) * (b[1] - y) - (a[1] - y) * (b[0] - x)));
                twice.abs() / if role == Role::Hole { -2.0 } else { 2.0 }
            }
            (Measure::Length, 1) | (Measure::Perimeter, 2) => {
                edges.fold(0.0, |sum, (a, b)| sum + (b[0] - a[0]).hypot(b[1] - a[1]))
            }
            _ => 0.0,
        };
    }

    fn close(&mut self) {
        self.finished += std::mem::take(&mut self.latest).abs();
    }
}
