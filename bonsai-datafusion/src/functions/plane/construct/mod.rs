//! Functions that make a geometry of others.
//!
//! | Stage | Job |
//! | --- | --- |
//! | `areas` | Combines polygons on a grid of integers, through `i_overlay` |
//! | `overlay`, `buffer`, `repair` | Set operations, buffers and valid forms, whose areas come from that |
//! | `summaries` | Hulls, simpler paths and inner points |
//! | `parts`, `gather` | Take geometries apart, and put them together |
//!
//! `geo` overlays on 30 bits, and so moves even the vertices that it is given. It has no overlay of lines or points, and its
//! buffers and inner points are not those of PostGIS.

mod areas;
mod buffer;
mod gather;
mod overlay;
mod parts;
mod repair;
mod summaries;

use bonsai_index::internal::SetOperation;
use datafusion::arrow::array::{Array, ArrayRef, AsArray, BinaryViewArray};
use datafusion::arrow::datatypes::Float64Type;
use datafusion::common::{Result, internal_err};

use super::column::{row_of, written};
use super::geometries::{Geometries, extent_of};
use super::well_known::{Drawing, WkbType};
pub(crate) use buffer::Style;
pub(crate) use gather::Gathering;
pub(super) use parts::{dump, dump_field};
pub use repair::polygons_of_rings;

/// A function of one geometry, and perhaps of a number.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum Derivation {
    Buffer,
    UnaryUnion,
    MakeValid,
    ConvexHull,
    Simplify,
    PointOnSurface,
    Part(Selection),
}

/// These need no edge to be straight.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum Selection {
    GeometryN,
    ExteriorRing,
    InteriorRingN,
    PointN,
    Multi,
    FlipCoordinates,
}

impl Derivation {
    /// `others` are the arguments after the first, with a value for each row.
    pub(super) fn compute(self, wkb: &BinaryViewArray, others: &[ArrayRef]) -> Result<ArrayRef> {
        let styles = others.get(1).map(Style::of_each).transpose()?;
        let numbers = others.first().map(|numbers| numbers.as_primitive::<Float64Type>());
        written(others.first().map_or(wkb.len(), |other| other.len()), |row, out| {
            let is_given = others.iter().all(|other| other.is_valid(row) && !other.data_type().is_null());
            let Some(value) = row_of(wkb, row).filter(|_| is_given).map(|row| wkb.value(row)) else {
                return Ok(false);
            };
            let number = numbers.map_or(0.0, |numbers| numbers.value(row));
            let made =
                self.of(value, number, styles.as_ref().map_or_else(Style::default, |styles| styles[row]))?;
            Ok(made.map(|made| *out = made.to_wkb()).is_some())
        })
    }

    fn of(self, wkb: &[u8], number: f64, style: Style) -> Result<Option<Drawing>> {
        let drawing = Drawing::read(wkb)?;
        let is_empty = match self {
            Derivation::Part(selection) => return parts::select(selection, drawing, number),
            Derivation::MakeValid => return repair::valid_form(drawing).map(Some),
            _ => extent_of(wkb)?.is_none(),
        };
        Ok(match self {
            Derivation::Buffer => Some(buffer::buffer(drawing.figure(), number, style)?),
            Derivation::UnaryUnion => Some(overlay::union_of(&drawing)),
            Derivation::PointOnSurface if is_empty => Some(Drawing::empty(WkbType::Point)),
            _ if is_empty => Some(drawing),
            Derivation::ConvexHull => Some(summaries::convex_hull(&drawing)),
            Derivation::Simplify => summaries::simplified(drawing, number),
            Derivation::PointOnSurface => Some(summaries::point_on_surface(&drawing)),
            _ => return internal_err!("{self:?} was not made"),
        })
    }
}

pub(super) fn overlays(operation: SetOperation, both: [BinaryViewArray; 2], rows: usize) -> Result<ArrayRef> {
    let [mut first, mut second] = both.clone().map(Geometries::of_wkb);
    written(rows, |row, out| {
        let (Some(a), Some(b)) = (first.borrowed(row)?, second.borrowed(row)?) else { return Ok(false) };
        let declared = |at: usize| {
            let value = row_of(&both[at], row).and_then(|row| Drawing::read(both[at].value(row)).ok());
            value.and_then(|drawing| {
                drawing.singles().iter().filter_map(|single| single.kind.dimension()).max()
            })
        };
        let figures = [a.figure(), b.figure()];
        *out = overlay::overlay(operation, figures.each_ref().map(Option::as_deref), declared).to_wkb();
        Ok(true)
    })
}
